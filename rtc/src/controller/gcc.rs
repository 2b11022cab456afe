//! Google Congestion Control as libwebrtc has it, through the `goog_cc` port.

use std::time::Duration;

use base::{Bitrate, DataSize, Spec, Time};
use goog_cc::network_control::{NetworkControllerConfig, NetworkControllerInterface};
use goog_cc::transport::{
    self as goog, NetworkAvailability, NetworkControlUpdate, NetworkStateEstimate, PacedPacketInfo,
    PacketResult, ProcessInterval, RoundTripTimeUpdate, StreamsConfig, TargetRateConstraints,
    TransportLossReport, TransportPacketsFeedback,
};
use goog_cc::units::{self, DataRate, TimeDelta, Timestamp};
use goog_cc::{GoogCcConfig, GoogCcNetworkController, LossBasedBweV2Config};

use super::{
    Context, Controller, ControllerError, Decision, Feedback, Probe, ReceiverReport, SentPacket,
};
use crate::RateLimits;

pub const ABOUT: &str = "WebRTC's controller: delay trend, loss and probes (reprobe=0, pacing=1.1, burst=40ms, usage=0.93)";

/// libwebrtc's, when transport-wide feedback is on. The port's own default, 2.5, is for when it is off.
const PACING_FACTOR: f64 = 1.1;
/// How far libwebrtc's pacer lets packets get ahead of its rate.
const BURST: Duration = Duration::from_millis(40);
/// The share of the estimate that Chromium's encoder sends, as measured on training traces.
const USAGE: f64 = 0.93;
const PROCESS_INTERVAL: Duration = Duration::from_millis(25);
/// libwebrtc's clock never reads zero, and some of its timers count on that.
const EPOCH: TimeDelta = TimeDelta::from_seconds(100_000);
/// libwebrtc pushes back by dropping at most every other frame.
const STRONGEST_PUSHBACK: f64 = 0.5;

struct Gcc {
    /// Those of the estimate.
    limits: RateLimits,
    pacing_factor: f64,
    burst: Duration,
    usage: f64,
    /// How often to probe after the start; zero for never, as in libwebrtc.
    reprobe: Duration,
    /// Made at the first decision, since it needs the time.
    core: Option<GoogCcNetworkController>,
    next_process: Time,
    estimate: Bitrate,
    pacing: Option<Bitrate>,
    probes: Vec<Probe>,
    pushback: Pushback,
}

/// Lowers the encoder's rate while more than the congestion window is in flight.
///
/// The port has this stage too, but every 25 ms it overwrites the bytes in flight with the window,
/// which undoes the pushback. So it is switched off there, and done here with libwebrtc's steps.
struct Pushback {
    window: Option<units::DataSize>,
    ratio: f64,
}

pub fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Controller>, ControllerError> {
    let (call, usage) =
        (context.settings.limits(), spec.take_in("usage", 0.1..=1.0)?.unwrap_or(USAGE));
    // So that the call still reaches its highest rate.
    let limits = RateLimits { max: call.max * usage.recip(), ..call };
    Ok(Box::new(Gcc {
        limits,
        usage,
        pacing_factor: spec.take_in("pacing", 1.0..=10.0)?.unwrap_or(PACING_FACTOR),
        burst: spec.take_duration("burst")?.unwrap_or(BURST),
        reprobe: spec.take_duration("reprobe")?.unwrap_or_default(),
        core: None,
        next_process: Time::ZERO,
        estimate: limits.start,
        pacing: None,
        probes: Vec::new(),
        pushback: Pushback { window: None, ratio: 1.0 },
    }))
}

impl Controller for Gcc {
    fn on_sent(&mut self, packet: &SentPacket) {
        if let Some(core) = &mut self.core {
            core.on_sent_packet(sent_packet(packet));
            self.pushback.update(packet.in_flight);
        }
    }

    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        let at_time = timestamp(feedback.now);
        if self.core.is_none() {
            self.start(at_time);
        }
        if let Some(report) = feedback.report {
            self.on_report(report, at_time);
        }
        // The port panics on feedback in which nothing arrived.
        if feedback.packets.iter().any(|packet| packet.received.is_some()) {
            self.tell(|core| core.on_transport_packets_feedback(packets_feedback(feedback)));
        }
        if feedback.now >= self.next_process {
            self.next_process = feedback.now + PROCESS_INTERVAL;
            self.tell(|core| {
                core.on_process_interval(ProcessInterval { at_time, pacer_queue: None })
            });
            self.pushback.update(feedback.in_flight);
        }
        Ok(Decision {
            pacing: self.pacing,
            burst: self.burst,
            probes: std::mem::take(&mut self.probes),
            ..Decision::rate(
                self.estimate * self.usage * self.pushback.ratio.max(STRONGEST_PUSHBACK),
            )
        })
    }
}

impl Gcc {
    fn start(&mut self, at_time: Timestamp) {
        let [min_data_rate, starting_rate, max_data_rate] =
            [self.limits.min, self.limits.start, self.limits.max].map(|rate| Some(data_rate(rate)));
        let mut config = NetworkControllerConfig {
            constraints: TargetRateConstraints {
                at_time,
                min_data_rate,
                max_data_rate,
                starting_rate,
            },
            stream_based_config: StreamsConfig {
                at_time,
                pacing_factor: Some(self.pacing_factor),
                ..StreamsConfig::default()
            },
            ..NetworkControllerConfig::default()
        };
        config.field_trials.congestion_window.min_bitrate_bps = 0;
        config.field_trials.loss_based_bwe_v2 = loss_model();
        let reprobe = TimeDelta::from_micros(self.reprobe.as_micros() as i64);
        config.field_trials.probing_configuration.network_state_interval = reprobe;
        self.core = Some(GoogCcNetworkController::new(config, GoogCcConfig::default()));
        if !self.reprobe.is_zero() {
            // libwebrtc probes periodically while below the capacity that it is told may be there.
            let link_capacity_upper = data_rate(self.limits.max);
            let estimate = NetworkStateEstimate { link_capacity_upper, ..Default::default() };
            self.tell(|core| core.on_network_state_estimate(estimate));
        }
        let availability = NetworkAvailability { at_time, network_available: true };
        self.tell(|core| core.on_network_availability(availability));
    }

    fn on_report(&mut self, report: ReceiverReport, receive_time: Timestamp) {
        if let Some(rtt) = report.rtt {
            let round_trip_time = TimeDelta::from_micros(rtt.as_micros().max(1) as i64);
            let update = RoundTripTimeUpdate { receive_time, round_trip_time, smoothed: false };
            self.tell(|core| core.on_round_trip_time_update(update));
        }
        if report.expected > report.lost {
            let loss = TransportLossReport {
                receive_time,
                packets_lost_delta: report.lost,
                packets_received_delta: report.expected - report.lost,
                ..TransportLossReport::default()
            };
            self.tell(|core| core.on_transport_loss_report(loss));
        }
    }

    /// Passes an event to the port, and keeps what it changes.
    fn tell(&mut self, event: impl FnOnce(&mut GoogCcNetworkController) -> NetworkControlUpdate) {
        let Some(update) = self.core.as_mut().map(event) else { return };
        if let Some(target) = update.target_rate {
            self.estimate = bitrate(target.target_rate);
        }
        self.pacing = update.pacer_config.map(|pacer| bitrate(pacer.data_rate())).or(self.pacing);
        self.pushback.window = update.congestion_window.or(self.pushback.window);
        self.probes.extend(update.probe_cluster_configs.iter().map(|cluster| Probe {
            id: cluster.id as u32,
            rate: bitrate(cluster.target_data_rate),
            size: DataSize::from_bytes(
                (cluster.target_data_rate * cluster.target_duration).bytes() as u64,
            ),
            packets: cluster.target_probe_count as u32,
        }));
    }
}

impl Pushback {
    fn update(&mut self, in_flight: DataSize) {
        let Some(window) = self.window else { return };
        self.ratio = match in_flight.bytes() as f64 / window.bytes() as f64 {
            ..0.1 => 1.0,
            ..=1.0 => (self.ratio * 1.05).min(1.0),
            ..=1.5 => self.ratio * 0.95,
            _ => self.ratio * 0.9,
        };
    }
}

/// libwebrtc's defaults as of Chromium 154, where they differ from the port's.
fn loss_model() -> LossBasedBweV2Config {
    LossBasedBweV2Config {
        bw_rampup_upper_bound_factor: 1.5,
        bw_rampup_upper_bound_in_hold_factor: 1.2,
        loss_threshold_of_high_bandwidth_preference: 0.2,
        inherent_loss_upper_bound_bw_balance: DataRate::from_kilobits_per_sec(100),
        instant_upper_bound_bw_balance: DataRate::from_kilobits_per_sec(100),
        observation_window_size: 15,
        use_in_start_phase: true,
        lower_bound_by_acked_rate_factor: 1.0,
        hold_duration_factor: 2.0,
        use_byte_loss_rate: true,
        padding_duration: TimeDelta::from_seconds(2),
        bound_best_candidate: true,
        ..LossBasedBweV2Config::default()
    }
}

fn packets_feedback(feedback: &Feedback) -> TransportPacketsFeedback {
    let results = feedback.packets.iter().map(|packet| PacketResult {
        sent_packet: sent_packet(&packet.sent),
        receive_time: packet.received.map_or(Timestamp::plus_infinity(), timestamp),
        ..PacketResult::default()
    });
    TransportPacketsFeedback {
        feedback_time: timestamp(feedback.now),
        data_in_flight: data_size(feedback.in_flight),
        packet_feedbacks: results.collect(),
        sendless_arrival_times: Vec::new(),
    }
}

fn sent_packet(packet: &SentPacket) -> goog::SentPacket {
    let probe = |probe: Probe| {
        PacedPacketInfo::new(probe.id as i32, probe.packets.into(), probe.size.bytes() as i64)
    };
    goog::SentPacket {
        send_time: timestamp(packet.time),
        size: data_size(packet.size),
        pacing_info: packet.probe.map(probe).unwrap_or_default(),
        audio: packet.audio,
        sequence_number: packet.sequence as i64,
        data_in_flight: data_size(packet.in_flight),
        ..goog::SentPacket::default()
    }
}

fn timestamp(time: Time) -> Timestamp {
    Timestamp::from_micros((time.as_nanos() / 1000) as i64) + EPOCH
}

fn data_size(size: DataSize) -> units::DataSize {
    units::DataSize::from_bytes(size.bytes() as i64)
}

fn data_rate(rate: Bitrate) -> DataRate {
    DataRate::from_bits_per_sec(rate.bps() as i64)
}

fn bitrate(rate: DataRate) -> Bitrate {
    Bitrate::from_bps(rate.bps_float())
}

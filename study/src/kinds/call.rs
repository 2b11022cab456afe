//! `kind = "rtc"`: a video call over RTP, at the rate that its controller picks.

mod chromium;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use base::{Bitrate, Time};
use emulator::host::Host;
use emulator::link::Direction;
use futures_util::future::LocalBoxFuture;
use rtc::controller::SentPacket;
use rtc::{CallLog, CallSettings, Controller, ControllerError, Decision, Feedback};

use super::{AgentChoice, Context, Decisions, Figures, Kind, Ready, Traffic, Wire};
use crate::environment::CallReward;
use crate::live::{self, Metric, Panel, View};
use crate::presentation::{GOODPUT, LOSS, Measure, Plot, Presentation};
use crate::results::{Row, series_csv_or_header};
use crate::run::CellError;
use crate::scenario::{Engine, Keys, ScenarioError};
use crate::tolerance::{self, Tolerances, relative};

pub(super) const KIND: Kind = Kind {
    description: "a video call over RTP",
    keys: &[&["controller", "agent_timeout", "stack"], CallSettings::KEYS],
    fields: &[
        "goodput_kbps", "target_kbps", "sent_kbps", "received_kbps", "capacity_kbps",
        "link_use", "loss", "rtt_p50_ms", "rtt_p95_ms", "rtt_p99_ms", "one_way_p50_ms",
        "one_way_p95_ms", "one_way_p99_ms", "queue_p95_ms", "delay_gradient_ms",
        "frame_delay_p50_ms", "frame_delay_p95_ms", "frame_delay_p99_ms", "shown_fps",
        "freezes", "freeze_s", "key_frames", "retransmissions", "audio_kbps", "audio_loss",
        "audio_delay_p50_ms", "audio_delay_p95_ms", "audio_delay_p99_ms", "ecn_marked", "reward",
    ],
    read,
    presentation: &PRESENTATION,
    view: Some(&VIEW),
    tolerances: Tolerances {
        legend: "Calls: errors against kernel, the median over the calls (loss: the mean).",
        figures: &[tolerance::GOODPUT, relative("rtt_p95_ms", "rtt_p95", "p95 RTT", 0.1), tolerance::LOSS],
        has_chunks: false,
    },
};

/// A controller that takes longer than this on average shows in its own call's delays.
const SLOW_DECISION: Duration = Duration::from_millis(5);

const TARGET_MBPS: Metric = Metric::of_flow("call_target_mbps");
const RECEIVED_MBPS: Metric = Metric::of_flow("call_received_mbps");
const RTT_MS: Metric = Metric::of_flow("call_rtt_ms");
const FRAME_DELAY_MS: Metric = Metric::of_flow("call_frame_delay_ms");
const LOSS_PERCENT: Metric = Metric::of_flow("call_loss_percent");
const VIEW: View = View {
    name: "call",
    needs: Some(TARGET_MBPS),
    is_by_flow: false,
    rows: &[
        &[live::THROUGHPUT],
        &[
            Panel::against("Received and target (grey), Mbit/s", RECEIVED_MBPS, TARGET_MBPS),
            Panel::plain("Round-trip time, ms", RTT_MS),
        ],
        &[Panel::plain("Frame delay, ms", FRAME_DELAY_MS), Panel::plain("Loss, %", LOSS_PERCENT)],
    ],
    figures: &[(RECEIVED_MBPS, "Mbit/s"), (RTT_MS, "ms RTT"), (LOSS_PERCENT, "% loss")],
};

const RTT: Measure = Measure::new("rtt_p95_ms", "p95 RTT, ms", 1.0, 0).lower_is_better(2.0);
const FREEZE: Measure = Measure::new("freeze_s", "Frozen, s", 1.0, 1).lower_is_better(0.25);

const PRESENTATION: Presentation = Presentation {
    kind: "rtc",
    heading: "Calls",
    compared: &[GOODPUT, RTT],
    summary: &[
        GOODPUT,
        RTT,
        LOSS,
        Measure::new("frame_delay_p95_ms", "p95 frame delay, ms", 1.0, 0).lower_is_better(5.0),
        FREEZE,
    ],
    brief: &[
        GOODPUT.brief("Mbit/s", 2),
        Measure::new("link_use", "use %", 100.0, 0),
        RTT.brief("p95 RTT ms", 0),
        LOSS.brief("loss %", 2),
        FREEZE.brief("frozen s", 1),
    ],
    plots: &[
        Plot::TradeOff {
            name: "goodput-delay",
            title: "Goodput against delay",
            across: RTT,
            up: &[GOODPUT],
        },
        Plot::TradeOff {
            name: "goodput-loss",
            title: "Goodput against loss",
            across: LOSS,
            up: &[GOODPUT],
        },
        Plot::Cdf { name: "call-goodput-cdf", of: GOODPUT },
        Plot::Cdf { name: "call-rtt-cdf", of: RTT },
    ],
    ranking: &[],
    time_column: "time_s",
    timeline: |seconds| {
        vec![seconds.rate("goodput", "goodput_kbps"), seconds.delay("p95 RTT", "rtt_p95_ms")]
    },
};

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Call {
    pub settings: CallSettings,
    pub controller: AgentChoice,
}

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CallFigures {
    pub log: CallLog,
    /// Only on `kernel`, where thinking takes time.
    pub decisions: Option<Decisions>,
    /// What `linklab/Call-v0` would have paid its controller.
    pub reward: Option<f64>,
    warmup: Time,
    shortfall: Option<String>,
}

struct Caller<'a> {
    context: Context<'a>,
    settings: CallSettings,
    /// Lent to the call, and dropped after it: a program may be slow to leave.
    controller: Rc<RefCell<(Box<dyn Controller>, Decisions)>>,
}

struct TimedController {
    controller: Rc<RefCell<(Box<dyn Controller>, Decisions)>>,
    /// The link's clock, where decisions are timed.
    clock: Option<Arc<dyn Host>>,
    reward: Rc<RefCell<CallReward>>,
}

fn read(keys: &Keys) -> Result<Arc<dyn Traffic>, ScenarioError> {
    let mut settings = CallSettings::default();
    for setting in keys.all().filter(|it| CallSettings::KEYS.contains(&it.key.leaf())) {
        settings.set(setting.key.leaf(), &setting.text()).map_err(|error| setting.origin.error(error))?;
    }
    chromium::hand_over(keys, Call { settings, controller: AgentChoice::read(keys, "controller", "gcc", "rtc")? })
}

impl Call {
    fn built_in_controller(&self, context: Context) -> Result<Box<dyn Controller>, ScenarioError> {
        let (seed, origin) = (context.flow.seed(context.cell), &self.controller.origin);
        let call = rtc::controller::Context { settings: &self.settings, seed, folder: origin.folder() };
        call.build(&context.options.agents.controllers, &self.controller.text).map_err(|error| origin.error(error))
    }
}

impl Traffic for Call {
    fn prepare<'a>(&'a self, context: Context<'a>) -> Result<Box<dyn Ready + 'a>, CellError> {
        let controller = match self.controller.outside_controller(context, self.settings.limits())? {
            Some(controller) => controller,
            None => self.built_in_controller(context)?,
        };
        let controller = Rc::new(RefCell::new((controller, Decisions::default())));
        let settings = self.settings.clone().sampled(context.cell.sampling);
        Ok(Box::new(Caller { context, settings, controller }))
    }

    fn demand(&self) -> Bitrate {
        self.settings.limits().max
    }

    fn least_mtu(&self) -> u64 {
        self.settings.largest_packet().bytes()
    }

    fn direction(&self) -> Direction {
        match self.settings.direction() {
            rtc::Direction::Down => Direction::Down,
            rtc::Direction::Up => Direction::Up,
        }
    }

    fn agent(&self) -> Option<&AgentChoice> {
        Some(&self.controller)
    }

    fn check(&self, context: Context<'_>) -> Result<(), ScenarioError> {
        if self.controller.check_outside_controller(context, self.settings.limits())? { Ok(()) } else { self.built_in_controller(context).map(drop) }
    }
}

impl Ready for Caller<'_> {
    fn run(&mut self, wire: Wire) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>> {
        let Caller { context, settings, controller } = &*self;
        let Context { cell, flow, options, .. } = *context;
        let is_timed = options.engine == Engine::Kernel;
        let clock = is_timed.then(|| wire.ends.server.clone());
        let reward = Rc::new(RefCell::new(CallReward::after(cell.sampling.warmup)));
        let call = rtc::Call {
            flow: flow.id,
            settings,
            controller: Box::new(TimedController { controller: controller.clone(), clock, reward: reward.clone() }),
            seed: flow.seed(cell),
            capacity: cell.narrowest(flow),
        };
        let sampler = context.sampler();
        let show = move |state: &rtc::Live| {
            let values = [
                (TARGET_MBPS, Some(state.target_kbps / 1e3)),
                (RECEIVED_MBPS, Some(state.goodput_kbps / 1e3)),
                (RTT_MS, state.rtt_ms),
                (FRAME_DELAY_MS, state.frame_delay_ms),
                (LOSS_PERCENT, Some(state.loss * 100.0)),
            ];
            sampler.send(Time::from_secs_f64(state.time_s), values);
        };
        Box::pin(async move {
            let hops = flow.hops();
            let drops = || {
                let at = |hop: &emulator::network::Hop| {
                    let monitor = wire.network.monitor(hop.link);
                    monitor.read(hop.direction, |link| link.flow(flow.id).dropped.packets)
                };
                hops.iter().map(at).sum()
            };
            let log = rtc::call_with_drops(&wire.ends, call, drops, &wire.stop, show).await?;
            let decisions = is_timed.then(|| controller.borrow().1.clone());
            let reward = Some(reward.borrow().total);
            Ok(Box::new(CallFigures { log, decisions, reward, warmup: cell.sampling.warmup, shortfall: None }) as _)
        })
    }
}

impl Controller for TimedController {
    fn interval(&self) -> Option<Duration> {
        self.controller.borrow().0.interval()
    }

    fn on_sent(&mut self, packet: &SentPacket) {
        self.controller.borrow_mut().0.on_sent(packet);
    }

    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        self.reward.borrow_mut().add(feedback);
        let (controller, decisions) = &mut *self.controller.borrow_mut();
        match &self.clock {
            Some(clock) => decisions.time(clock.now(), || controller.decide(feedback)),
            None => controller.decide(feedback),
        }
    }
}

impl Figures for CallFigures {
    fn fields(&self) -> Row {
        let mut fields = Row::default();
        fields.extend(&self.log.totals);
        fields.set("reward", self.reward);
        fields
    }

    fn is_measured(&self) -> bool {
        let last = self.log.seconds.last().and_then(|row| row.time_s);
        last.is_some_and(|began| began >= self.warmup.as_secs_f64())
    }

    fn series(&self) -> Vec<u8> {
        series_csv_or_header(&self.log.seconds)
    }

    fn decisions(&self) -> Option<&Decisions> {
        self.decisions.as_ref()
    }

    fn shortfall(&self) -> Option<&str> {
        self.shortfall.as_deref()
    }

    fn warnings(&self) -> Vec<String> {
        // The first decision waits for a program to start, before any packet is sent.
        let later = self.decisions.as_ref().and_then(|it| it.times.get(1..)).unwrap_or_default();
        let total: Duration = later.iter().map(|(_, took)| *took).sum();
        Vec::from_iter((total > SLOW_DECISION * later.len() as u32).then(|| {
            "both ends of the call stood still while its controller thought, which adds to its \
             delays (see decision_mean_ms); on virtual, thinking takes no time"
                .to_owned()
        }))
    }
}

//! Cross traffic that does not back off: evenly spaced UDP packets at a constant rate.
//!
//! Rates and sizes count whole IP packets, as a link does.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::ops::{Range, RangeInclusive};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use base::{Bitrate, DataSize, Time};
use emulator::host::{DatagramSocket, Host, Sampling, Timer};
use hdrhistogram::Histogram;
use serde::Serialize;

use crate::flow::Route;
use crate::task::{in_own_task, lock};
use crate::{Error, Flow, Progress, Ticker};

/// The least has room for the headers of IPv6 and UDP, a sequence number and a time.
const PACKET_BYTES: RangeInclusive<u64> = 64..=1500;
const PACKETS_PER_SECOND: RangeInclusive<f64> = 0.001..=1e7;
/// The most packets sent, and received, before other tasks get their turn.
const TURN: usize = 64;
/// A sender that wakes later than this skips what it missed, which would be a burst.
const CATCH_UP: Duration = Duration::from_millis(50);
/// How long a packet may take before it counts as lost, when none has arrived to go by.
const DEFAULT_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct UdpSettings {
    rate: Bitrate,
    packet_size: DataSize,
    upload: bool,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum UdpSettingsError {
    #[error("a packet must have from 64 to 1500 bytes with its headers, not {}", .0.bytes())]
    PacketSize(DataSize),
    #[error("the rate must come to between 0.001 and 10 million packets a second; {0} does not")]
    Rate(Bitrate),
}

#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub struct UdpLog {
    pub sent: DataSize,
    /// A duplicate counts once.
    pub received: DataSize,
    pub duration: Duration,
    /// The share that never arrived, of the packets that had time to: a quarter more than the
    /// longest delay seen. `None` if there were none.
    pub loss: Option<f64>,
    /// Packets that were never sent, because the machine did not keep up with the rate.
    pub skipped: u64,
    pub one_way_p50: Option<Duration>,
    pub one_way_p95: Option<Duration>,
    pub one_way_p99: Option<Duration>,
    pub seconds: Vec<UdpSecond>,
}

/// A row of a UDP flow's CSV: one interval, usually a second, or at the end a part of one.
#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize)]
#[non_exhaustive]
pub struct UdpSecond {
    /// When it ended.
    pub time_s: f64,
    /// What arrived.
    pub bytes: u64,
    pub sent_kbps: f64,
    pub goodput_kbps: f64,
    /// Of the packets sent in this second.
    pub loss: Option<f64>,
    /// The mean of the packets that arrived in it.
    pub one_way_ms: Option<f64>,
}

/// Counts from the start of the stream.
#[derive(Debug, Clone, Copy, Default)]
struct Totals {
    sent: u64,
    skipped: u64,
    received: u64,
    delay: Duration,
}

/// What has become of the packets.
struct Tally {
    totals: Totals,
    /// A bit for each sequence number.
    arrived: Vec<u64>,
    delay_micros: Histogram<u64>,
}

/// Both ends of the stream. One task runs them, since the hosts share a thread and a clock.
struct Stream {
    settings: UdpSettings,
    host: Arc<dyn Host>,
    timer: Box<dyn Timer>,
    sender: Box<dyn DatagramSocket>,
    receiver: Box<dyn DatagramSocket>,
    to: SocketAddr,
    start: Time,
    payload: Vec<u8>,
    tally: Arc<Mutex<Tally>>,
}

impl UdpSettings {
    pub const DEFAULT_PACKET_SIZE: DataSize = DataSize::from_bytes(1500);

    /// `upload` sends from the client to the server.
    pub fn new(
        rate: Bitrate,
        packet_size: DataSize,
        upload: bool,
    ) -> Result<UdpSettings, UdpSettingsError> {
        if !PACKET_BYTES.contains(&packet_size.bytes()) {
            return Err(UdpSettingsError::PacketSize(packet_size));
        }
        if !PACKETS_PER_SECOND.contains(&(rate.bps() / packet_size.bits())) {
            return Err(UdpSettingsError::Rate(rate));
        }
        Ok(UdpSettings { rate, packet_size, upload })
    }

    /// The same rate in packets no larger than `mtu`.
    pub fn within(&self, mtu: DataSize) -> UdpSettings {
        let least = DataSize::from_bytes(*PACKET_BYTES.start());
        UdpSettings { packet_size: self.packet_size.min(mtu.max(least)), ..*self }
    }

    pub fn rate(&self) -> Bitrate {
        self.rate
    }

    pub fn packet_size(&self) -> DataSize {
        self.packet_size
    }

    pub fn is_upload(&self) -> bool {
        self.upload
    }

    fn size_of(&self, packets: u64) -> DataSize {
        DataSize::from_bytes(packets * self.packet_size.bytes())
    }
}

impl UdpLog {
    pub fn goodput(&self) -> Bitrate {
        Bitrate::of(self.received, self.duration)
    }
}

/// Sends until the flow is stopped.
pub async fn constant_rate(
    flow: Flow<'_>,
    settings: &UdpSettings,
    mut observer: impl FnMut(&Progress),
) -> Result<UdpLog, Error> {
    let route = Route::new(&flow, settings.upload);
    let mut stream = Stream::open(&route, *settings).map_err(Error::Udp)?;
    let tally = stream.tally.clone();
    let mut readings = vec![(stream.start, Totals::default())];
    // The reading that the totals count from.
    let mut warm = readings[0];
    let mut tick = |time| {
        let totals = lock(&tally).totals;
        readings.push((time, totals));
        let row = |time| flow.sampling.row_at(time - readings[0].0);
        if warm.0 < flow.sampling.warmup && row(time) > row(readings[readings.len() - 2].0) {
            warm = (time, totals);
            lock(&tally).delay_micros.reset();
        }
        observer(&Progress { time, received: settings.size_of(totals.received), sender: None });
    };
    let running = in_own_task(&route.origin, poll_fn(move |cx| stream.poll(cx)));
    if let Some(ended) = Ticker::new(&flow, None).during(running, &mut tick).await {
        let Err(error) = ended.map_err(io::Error::other).flatten();
        return Err(Error::Udp(error));
    }
    tick(route.origin.now());
    let warm = if warm.0 < flow.sampling.warmup { readings[readings.len() - 1] } else { warm };
    Ok(lock(&tally).log(settings, flow.sampling, &readings, warm))
}

impl Stream {
    fn open(route: &Route, settings: UdpSettings) -> io::Result<Stream> {
        let sender = route.origin.udp(route.port)?;
        let receiver = route.client.udp(route.client_port)?;
        let to = SocketAddr::new(route.client.address(), receiver.local_address().port());
        let headers = if to.is_ipv4() { 28 } else { 48 };
        let delay_micros = Histogram::new(3).expect("three digits are a valid precision");
        let tally = Tally { totals: Totals::default(), arrived: Vec::new(), delay_micros };
        Ok(Stream {
            settings,
            host: route.origin.clone(),
            timer: route.origin.timer(),
            sender,
            receiver,
            to,
            start: route.origin.now(),
            payload: vec![0; settings.packet_size.bytes() as usize - headers],
            tally: Arc::new(Mutex::new(tally)),
        })
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Infallible>> {
        for _ in 0..TURN {
            let (received, sent) = (self.poll_receive(cx)?, self.poll_send(cx)?);
            if received.is_pending() && sent.is_pending() {
                return Poll::Pending;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Totals { sent, skipped, .. } = &mut lock(&self.tally).totals;
        let UdpSettings { rate, packet_size, .. } = self.settings;
        // Counting from the start keeps rounding from adding up.
        let due = self.start + rate.time_for(self.settings.size_of(*sent + *skipped));
        ready!(self.timer.poll_until(cx, due));
        let now = self.host.now();
        if now - due > CATCH_UP {
            *skipped += rate.over(now - due).bytes() / packet_size.bytes();
        }
        self.payload[..8].copy_from_slice(&sent.to_be_bytes());
        self.payload[8..16].copy_from_slice(&now.as_nanos().to_be_bytes());
        match self.sender.send(&self.payload, self.to, 0) {
            Ok(()) => *sent += 1,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => *skipped += 1,
            Err(error) => return Poll::Ready(Err(error)),
        }
        Poll::Ready(Ok(()))
    }

    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut header = [[0; 8]; 2];
        let received = ready!(self.receiver.poll_receive(cx, header.as_flattened_mut()))?;
        if received.from.port() == self.sender.local_address().port() {
            let [sequence, nanos] = header.map(u64::from_be_bytes);
            lock(&self.tally).on_arrival(sequence, self.host.now() - Time::from_nanos(nanos));
        }
        Poll::Ready(Ok(()))
    }
}

impl Tally {
    fn has_arrived(&self, sequence: u64) -> bool {
        self.arrived
            .get(sequence as usize / 64)
            .is_some_and(|word| word >> (sequence % 64) & 1 == 1)
    }

    fn on_arrival(&mut self, sequence: u64, delay: Duration) {
        if sequence >= self.totals.sent || self.has_arrived(sequence) {
            return;
        }
        self.arrived.resize(self.totals.sent.div_ceil(64) as usize, 0);
        self.arrived[sequence as usize / 64] |= 1 << (sequence % 64);
        self.totals.received += 1;
        self.totals.delay = self.totals.delay.saturating_add(delay);
        self.delay_micros.record(delay.as_micros() as u64).expect("the histogram grows to fit");
    }

    fn loss(&self, sequences: Range<u64>) -> Option<f64> {
        let lost = sequences.clone().filter(|&sequence| !self.has_arrived(sequence)).count();
        (!sequences.is_empty()).then(|| lost as f64 / (sequences.end - sequences.start) as f64)
    }

    fn delay(&self, quantile: f64) -> Option<Duration> {
        let micros = self.delay_micros.value_at_quantile(quantile);
        (!self.delay_micros.is_empty()).then(|| Duration::from_micros(micros))
    }

    /// `readings` run from the start to the end, and the totals from the `warm` one.
    fn log(
        &self,
        settings: &UdpSettings,
        sampling: Sampling,
        readings: &[(Time, Totals)],
        (warm_at, warm): (Time, Totals),
    ) -> UdpLog {
        let (first, last) = (readings[0], readings[readings.len() - 1]);
        let (start, end) = (first.0, last.0);
        let patience = self.delay(1.0).map_or(DEFAULT_PATIENCE, |longest| longest.mul_f64(1.25));
        let overdue = readings.iter().rfind(|(time, _)| end - *time >= patience);
        let settled = overdue.map_or(0, |(_, totals)| totals.sent);

        let mut marks = readings.to_vec();
        marks.dedup_by_key(|(time, _)| sampling.row_at(*time - start));
        marks.retain(|(time, _)| *time == start || end - *time >= sampling.shortest_row());
        marks.push(last);
        let row = |[(began, before), (ended, after)]: &[(Time, Totals); 2]| {
            let kbps = |packets| {
                Bitrate::of(settings.size_of(packets), *ended - *began).bps().round() / 1e3
            };
            let (received, delay) = (after.received - before.received, after.delay - before.delay);
            UdpSecond {
                time_s: ended.as_secs_f64(),
                bytes: settings.size_of(received).bytes(),
                sent_kbps: kbps(after.sent - before.sent),
                goodput_kbps: kbps(received),
                loss: self.loss(before.sent..after.sent.min(settled)),
                one_way_ms: delay
                    .as_micros()
                    .checked_div(received.into())
                    .map(|it| it as f64 / 1e3),
            }
        };
        UdpLog {
            sent: settings.size_of(self.totals.sent - warm.sent),
            received: settings.size_of(self.totals.received - warm.received),
            duration: end - warm_at,
            loss: self.loss(warm.sent..settled),
            skipped: self.totals.skipped,
            one_way_p50: self.delay(0.5),
            one_way_p95: self.delay(0.95),
            one_way_p99: self.delay(0.99),
            seconds: marks.array_windows().map(row).collect(),
        }
    }
}

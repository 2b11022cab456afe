//! `kind = "udp"`: datagrams at a constant rate, whatever becomes of them.

use std::sync::Arc;
use std::time::Duration;

use base::{Bitrate, DataSize};
use emulator::link::Direction;
use futures_util::future::LocalBoxFuture;
use transport::{UdpLog, UdpSettings};

use super::{Context, Figures, Kind, Ready, Traffic, Wire, read_direction};
use crate::presentation::{GOODPUT, LOSS, ONE_WAY_P50, ONE_WAY_P95, Plot, Presentation};
use crate::results::{Row, series_csv};
use crate::run::CellError;
use crate::scenario::{Keys, ScenarioError};
use crate::tolerance::{self, Tolerances};

pub(super) const KIND: Kind = Kind {
    description: "datagrams at a constant rate, as cross traffic",
    keys: &[&["rate", "packet_size", "direction"]],
    fields: &[
        "goodput_kbps", "sent_kbps", "bytes", "duration_s", "loss", "one_way_p50_ms",
        "one_way_p95_ms",
    ],
    read,
    presentation: &PRESENTATION,
    view: None,
    tolerances: Tolerances {
        legend: "UDP flows: errors against kernel, the median over the flows (loss: the mean).",
        figures: &[tolerance::GOODPUT, tolerance::LOSS],
        has_chunks: false,
    },
};

const USUAL_RATE: Bitrate = Bitrate::from_mbps(1.0);


const PRESENTATION: Presentation = Presentation {
    kind: "udp",
    heading: "UDP",
    compared: &[GOODPUT, ONE_WAY_P95],
    summary: &[GOODPUT, LOSS, ONE_WAY_P50, ONE_WAY_P95],
    brief: &[
        GOODPUT.brief("Mbit/s", 2),
        LOSS.brief("loss %", 2),
        ONE_WAY_P50.brief("p50 one-way ms", 1),
        ONE_WAY_P95.brief("p95 one-way ms", 1),
    ],
    plots: &[
        Plot::TradeOff {
            name: "udp-goodput-delay",
            title: "Goodput against delay",
            across: ONE_WAY_P95,
            up: &[GOODPUT],
        },
        Plot::Cdf { name: "udp-loss-cdf", of: LOSS },
    ],
    ranking: &[],
    time_column: "time_s",
    timeline: |seconds| vec![seconds.rate("goodput", "goodput_kbps")],
};

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Udp {
    pub settings: UdpSettings,
    rate: Bitrate,
    direction: Direction,
    /// If not, its packets shrink to fit the MTU.
    has_own_size: bool,
}

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct UdpFigures {
    pub log: UdpLog,
}

fn read(keys: &Keys) -> Result<Arc<dyn Traffic>, ScenarioError> {
    let (rate, direction) = (keys.read("rate", str::parse)?.unwrap_or(USUAL_RATE), read_direction(keys)?);
    let with = |size, key| {
        UdpSettings::new(rate, size, direction == Direction::Up).map_err(|error| keys.at(key).error(error))
    };
    let usual = with(UdpSettings::DEFAULT_PACKET_SIZE, "rate")?;
    let settings = keys.read("packet_size", str::parse)?.map_or(Ok(usual), |size| with(size, "packet_size"))?;
    Ok(Arc::new(Udp { settings, rate, direction, has_own_size: keys.get("packet_size").is_some() }))
}

impl Traffic for Udp {
    fn prepare<'a>(&'a self, context: Context<'a>) -> Result<Box<dyn Ready + 'a>, CellError> {
        Ok(Box::new((self, context)))
    }

    fn demand(&self) -> Bitrate {
        self.rate
    }

    fn direction(&self) -> Direction {
        self.direction
    }

    fn least_mtu(&self) -> u64 {
        if self.has_own_size { self.settings.packet_size().bytes() } else { 0 }
    }

    fn needs_feedback(&self) -> bool {
        false
    }
}

impl Ready for (&Udp, Context<'_>) {
    fn run(&mut self, wire: Wire) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>> {
        let (udp, context) = *self;
        Box::pin(async move {
            let flow = context.on(&wire);
            let mtu = DataSize::from_bytes(flow.ends.server.mtu().into());
            let log = transport::constant_rate(flow, &udp.settings.within(mtu), |_| ()).await?;
            Ok(Box::new(UdpFigures { log }) as _)
        })
    }
}

impl Figures for UdpFigures {
    fn fields(&self) -> Row {
        let (mut fields, log) = (Row::default(), &self.log);
        let millis = |delay: Option<Duration>| delay.map(|it| it.as_micros() as f64 / 1e3);
        fields.set("goodput_kbps", Bitrate::of(log.received, log.duration).kbps());
        fields.set("sent_kbps", Bitrate::of(log.sent, log.duration).kbps());
        fields.set("bytes", log.received.bytes());
        fields.set("duration_s", log.duration.as_secs_f64());
        fields.set("loss", log.loss);
        fields.set("one_way_p50_ms", millis(log.one_way_p50));
        fields.set("one_way_p95_ms", millis(log.one_way_p95));
        fields
    }

    fn is_measured(&self) -> bool {
        !self.log.duration.is_zero()
    }

    fn series(&self) -> Vec<u8> {
        series_csv(&self.log.seconds)
    }

    fn warnings(&self) -> Vec<String> {
        let warning = "the machine could not send the UDP flow at its full rate; see sent_kbps";
        Vec::from_iter((self.log.skipped > 0).then(|| warning.to_owned()))
    }
}

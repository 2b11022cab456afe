//! `kind = "bulk"`: a transfer that goes as fast as its congestion control allows.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use base::{Bitrate, DataSize};
use emulator::link::Direction;
use futures_util::future::LocalBoxFuture;
use transport::{BulkLog, BulkSettings, Progress};

use super::{Carriage, Context, Figures, Kind, Ready, Traffic, Wire, read_direction};
use crate::live;
use crate::presentation::{DROPS, GOODPUT, Plot, Presentation, QUEUE};
use crate::results::{Row, series_csv};
use crate::run::CellError;
use crate::scenario::{Keys, ScenarioError, positive_duration};
use crate::tolerance::{self, Tolerances};

pub(super) const KIND: Kind = Kind {
    description: "a transfer that takes what it can get",
    keys: &[&["direction", "size", "idle"], Carriage::KEYS],
    fields: &["goodput_kbps", "bytes", "duration_s"],
    read,
    presentation: &PRESENTATION,
    view: None,
    tolerances: Tolerances {
        legend: "Bulk flows: errors against kernel, the median over the flows.",
        figures: &[tolerance::GOODPUT],
        has_chunks: false,
    },
};

const PRESENTATION: Presentation = Presentation {
    kind: "bulk",
    heading: "Bulk transfers",
    compared: &[GOODPUT, QUEUE],
    summary: &[GOODPUT, QUEUE],
    brief: &[GOODPUT.brief("Mbit/s", 2), QUEUE.brief("queue ms", 0), DROPS],
    plots: &[
        Plot::TradeOff {
            name: "bulk-goodput-queue",
            title: "Goodput against queueing delay",
            across: QUEUE,
            up: &[GOODPUT],
        },
        Plot::Cdf { name: "bulk-goodput-cdf", of: GOODPUT },
    ],
    ranking: &[],
    time_column: "time_s",
    timeline: |seconds| vec![seconds.rate("goodput", "goodput_kbps"), seconds.window("time_s")],
};

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Bulk {
    pub settings: BulkSettings,
    pub carriage: Carriage,
}

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct BulkFigures {
    pub log: BulkLog,
}

fn read(keys: &Keys) -> Result<Arc<dyn Traffic>, ScenarioError> {
    let settings = BulkSettings {
        upload: read_direction(keys)? == Direction::Up,
        size: keys.read("size", parse_sizes)?,
        idle: keys.read("idle", positive_duration)?,
    };
    if settings.idle.is_some() && settings.size.is_none() {
        return Err(keys.at("idle").error("an endless transfer is never idle; give it a size"));
    }
    Ok(Arc::new(Bulk { settings, carriage: Carriage::read(keys)? }))
}

/// One size, or a range such as `100kB..1MB`.
fn parse_sizes(text: &str) -> Result<RangeInclusive<DataSize>, String> {
    let (least, most) = text.split_once("..").unwrap_or((text, text));
    let [least, most] =
        [least, most].map(|size| size.parse::<DataSize>().map_err(|error| error.to_string()));
    Some(least?..=most?)
        .filter(|sizes| !sizes.is_empty() && *sizes.start() > DataSize::ZERO)
        .ok_or_else(|| "write a size above zero, or a rising range such as 100kB..1MB".to_owned())
}

impl Traffic for Bulk {
    fn prepare<'a>(&'a self, context: Context<'a>) -> Result<Box<dyn Ready + 'a>, CellError> {
        Ok(Box::new((self, context)))
    }

    fn direction(&self) -> Direction {
        if self.settings.upload { Direction::Up } else { Direction::Down }
    }

    fn length(&self, rate: Bitrate) -> Option<Duration> {
        let sizes = self.settings.size.as_ref().filter(|_| self.settings.ends_by_itself())?;
        Some(rate.time_for(*sizes.end()))
    }

    fn least_length(&self, rate: Bitrate) -> Duration {
        self.settings.size.as_ref().map_or(Duration::MAX, |sizes| rate.time_for(*sizes.start()))
    }

    fn carriage(&self) -> Option<&Carriage> {
        Some(&self.carriage)
    }
}

impl Ready for (&Bulk, Context<'_>) {
    fn run(&mut self, wire: Wire) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>> {
        let (bulk, context) = *self;
        let show = move |state: &Progress| {
            let window = state.sender.map(|sender| sender.cwnd.bytes() as f64 / 1e3);
            context.sampler().send(state.time, [(live::CWND_KILOBYTES, window)]);
        };
        Box::pin(async move {
            let log = transport::bulk(context.on(&wire), &bulk.settings, show).await?;
            Ok(Box::new(BulkFigures { log }) as _)
        })
    }
}

impl Figures for BulkFigures {
    fn fields(&self) -> Row {
        let mut fields = Row::default();
        fields.set("goodput_kbps", self.log.goodput().kbps());
        fields.set("bytes", self.log.received.bytes());
        fields.set("duration_s", self.log.duration.as_secs_f64());
        fields
    }

    fn is_measured(&self) -> bool {
        !self.log.duration.is_zero()
    }

    fn series(&self) -> Vec<u8> {
        series_csv(&self.log.seconds)
    }
}

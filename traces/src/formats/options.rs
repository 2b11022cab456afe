//! What a user may tell us about a file.

use std::time::Duration;

use super::date::DateOrder;
use super::table::Decimal;
use super::units::{rate_unit, time_unit};
use crate::spec::choose;
use crate::units::parse_duration;
use crate::{Bitrate, Direction, Purpose, Spec, SpecError};

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Options {
    pub(super) format: Option<String>,
    /// Columns, by title or by number from 1.
    pub(super) time: Option<String>,
    pub(super) rate: Option<String>,
    pub(super) bytes: Option<String>,
    pub(super) rtt: Option<String>,
    /// One way.
    pub(super) delay: Option<String>,
    pub(super) loss: Option<String>,
    pub(super) time_unit: Option<Duration>,
    pub(super) rate_unit: Option<Bitrate>,
    pub(super) rtt_unit: Option<Duration>,
    pub(super) delay_unit: Option<Duration>,
    /// The share of packets that a loss of 1 stands for.
    pub(super) loss_unit: Option<f64>,
    /// How long each value lasts, where the file has no times.
    pub(super) step: Option<Duration>,
    pub(super) stamp: Option<Stamp>,
    pub(super) direction: Option<Direction>,
    pub(super) decimal: Option<Decimal>,
    pub(super) dates: Option<DateOrder>,
    /// Known from how the file is used and named, not from an option.
    pub purpose: Purpose,
    pub has_mahimahi_name: bool,
}

/// Which end of its interval a row's time marks.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Stamp {
    Start,
    End,
}

impl Options {
    pub fn take(spec: &mut Spec) -> Result<Options, SpecError> {
        let stamps = [("end", Stamp::End), ("start", Stamp::Start)];
        let directions = [("down", Direction::Down), ("up", Direction::Up)];
        let decimals = [("point", Decimal::Point), ("comma", Decimal::Comma)];
        let shares = [("fraction", 1.0), ("percent", 0.01), ("%", 0.01)];
        let orders = [
            ("day-first", DateOrder::Day),
            ("month-first", DateOrder::Month),
            ("year-first", DateOrder::Year),
        ];
        let time_unit = |text: &str| {
            let counted = || parse_duration(text).ok().filter(|span| !span.is_zero());
            time_unit(text)
                .or_else(counted)
                .ok_or("write s, ms, us, ns, min, or a time such as 100ms")
        };
        let rate_unit = |text: &str| {
            let counted = || text.parse().ok().filter(|rate| *rate > Bitrate::ZERO);
            let known = "write bit, kbit, Mbit, Gbit, kB/s, KiB/s, or a rate such as 12kbit";
            rate_unit(text).or_else(counted).ok_or(known)
        };
        let options = Options {
            format: spec.take("format")?,
            time: spec.take("time")?,
            rate: spec.take("rate")?,
            bytes: spec.take("bytes")?,
            rtt: spec.take("rtt")?,
            delay: spec.take("delay")?,
            loss: spec.take("loss")?,
            time_unit: spec.take_with("time-unit", time_unit)?,
            rate_unit: spec.take_with("rate-unit", rate_unit)?,
            rtt_unit: spec.take_with("rtt-unit", time_unit)?,
            delay_unit: spec.take_with("delay-unit", time_unit)?,
            loss_unit: take_choice(spec, "loss-unit", &shares)?,
            step: spec.take_duration("step")?,
            stamp: take_choice(spec, "stamp", &stamps)?,
            direction: take_choice(spec, "direction", &directions)?,
            decimal: take_choice(spec, "decimal", &decimals)?,
            dates: take_choice(spec, "dates", &orders)?,
            ..Options::default()
        };
        for (one, other) in [
            ("rate", "bytes"),
            ("rate-unit", "bytes"),
            ("rate", "direction"),
            ("rtt", "delay"),
            ("time", "step"),
            ("time-unit", "step"),
            ("stamp", "step"),
        ] {
            if options.given().filter(|given| [one, other].contains(given)).count() == 2 {
                return Err(spec.invalid(one, format!("it does not go with {other}; keep one")));
            }
        }
        for (key, is_stray) in [
            ("rtt", options.rtt_unit.is_some() && options.rtt.is_none()),
            ("delay", options.delay_unit.is_some() && options.delay.is_none()),
            ("loss", options.loss_unit.is_some() && options.loss.is_none()),
        ] {
            if is_stray {
                return Err(spec.invalid(&format!("{key}-unit"), format!("add {key}=COLUMN too")));
            }
        }
        Ok(options)
    }

    /// Takes `unit` for the rates, unless the user has named one.
    pub fn assume_rate_unit(&mut self, unit: Option<Bitrate>) {
        self.rate_unit = self.rate_unit.or(unit);
    }

    /// The names of the options that are set, `format` aside.
    pub(super) fn given(&self) -> impl Iterator<Item = &'static str> {
        let options = [
            ("time", self.time.is_some()),
            ("rate", self.rate.is_some()),
            ("bytes", self.bytes.is_some()),
            ("rtt", self.rtt.is_some()),
            ("delay", self.delay.is_some()),
            ("loss", self.loss.is_some()),
            ("time-unit", self.time_unit.is_some()),
            ("rate-unit", self.rate_unit.is_some()),
            ("rtt-unit", self.rtt_unit.is_some()),
            ("delay-unit", self.delay_unit.is_some()),
            ("loss-unit", self.loss_unit.is_some()),
            ("step", self.step.is_some()),
            ("stamp", self.stamp.is_some()),
            ("direction", self.direction.is_some()),
            ("decimal", self.decimal.is_some()),
            ("dates", self.dates.is_some()),
        ];
        options.into_iter().filter(|(_, given)| *given).map(|(name, _)| name)
    }

    /// The direction that the option names, or else the one that the trace is wanted for.
    pub(super) fn direction(&self) -> Option<Direction> {
        self.direction.or(self.purpose.direction())
    }

    pub(super) fn name_a_column(&self) -> bool {
        self.time.is_some() || self.rate.is_some() || self.bytes.is_some()
    }
}

fn take_choice<T: Copy>(
    spec: &mut Spec,
    key: &'static str,
    choices: &[(&str, T)],
) -> Result<Option<T>, SpecError> {
    spec.take_with(key, |name| choose("value", name, choices).copied())
}

//! Puts the settings of both directions together, with what their traces recorded.

use std::fmt::Display;
use std::time::Duration;

use traces::units::parse_fraction;
use traces::{Bitrate, Capacity, Purpose, Schedule, Trace};

use super::values::{self, Reason};
use super::{LinkSettings, SettingError};
use crate::link::effects::Effects;
use crate::link::{Direction, LinkConfig, Loss, PathConfig, QueueConfig};

type Built<T> = Result<T, SettingError>;

pub struct Builder<'a> {
    settings: &'a LinkSettings,
    open_trace: &'a mut dyn FnMut(&str, Purpose) -> Result<Trace, Reason>,
    pub warnings: Vec<String>,
    /// What a rate of zero stands for, where it is no mistake.
    pub zero_rate: Option<Trace>,
}

/// A setting that a trace may have recorded.
struct Recordable<T> {
    name: &'static str,
    purpose: fn(traces::Direction) -> Purpose,
    parse: fn(&str) -> Result<T, Reason>,
    recorded: fn(&Trace) -> Option<T>,
    /// Whether one direction's recording serves the other too.
    is_round_trip: bool,
}

const DELAY: Recordable<Schedule<Duration>> = Recordable {
    name: "delay",
    purpose: Purpose::Delay,
    parse: values::delay,
    recorded: |trace| {
        Schedule::new(trace.rtt.as_ref()?.steps().map(|(span, rtt)| (span, rtt / 2))).ok()
    },
    is_round_trip: true,
};

const LOSS: Recordable<Loss> = Recordable {
    name: "loss",
    purpose: Purpose::Loss,
    parse: values::loss,
    recorded: |trace| trace.loss.clone().map(values::random_loss),
    is_round_trip: false,
};

impl<'a> Builder<'a> {
    pub fn new(
        settings: &'a LinkSettings,
        open_trace: &'a mut dyn FnMut(&str, Purpose) -> Result<Trace, Reason>,
    ) -> Builder<'a> {
        Builder { settings, open_trace, warnings: Vec::new(), zero_rate: None }
    }

    /// Everything but the queues.
    pub fn path(&mut self) -> Built<PathConfig> {
        let (down, up) = (self.trace(Direction::Down)?, self.trace(Direction::Up)?);
        Ok(PathConfig {
            down: self.link(Direction::Down, [&down, &up])?,
            up: self.link(Direction::Up, [&up, &down])?,
        })
    }

    /// The queue of `link`, if one is given.
    pub fn queue(
        &self,
        direction: Direction,
        link: &LinkConfig,
        rtt: Duration,
    ) -> Built<Option<QueueConfig>> {
        let rate = link.capacity.as_ref().map(Capacity::mean);
        self.read(direction, "queue", |text| QueueConfig::parse(text, rate, rtt))
    }

    fn trace(&mut self, direction: Direction) -> Built<Option<Trace>> {
        let source = self.settings.exactly(direction.name());
        if self.zero_rate.is_some() && source.is_some_and(|it| it.text.parse() == Ok(Bitrate::ZERO))
        {
            return Ok(self.zero_rate.clone());
        }
        let mut open = |text: &str| (self.open_trace)(text, Purpose::Rate(direction.into()));
        source.map_or(Ok(None), |source| source.read(|text| values::trace(text, &mut open)))
    }

    /// Everything but the queue, whose limit may depend on both directions' delay. `traces` has
    /// this direction's first.
    fn link(&mut self, direction: Direction, traces: [&Option<Trace>; 2]) -> Built<LinkConfig> {
        let mut plain = LinkConfig::default();
        let (jitter_reorders, reorder) =
            self.read(direction, "reorder", values::reorder)?.unwrap_or_default();
        let jitter = self.read(direction, "jitter", values::jitter)?;
        let widest = jitter.iter().flat_map(Schedule::values).copied().max_by_key(|it| it.spread);
        let policer = self.read(direction, "policer", values::policer)?;
        let first_policer = policer.iter().flat_map(Schedule::values).find_map(|it| *it);
        plain.queue.effects = Effects {
            jitter: jitter.filter(|it| !matches!(it.values(), [only] if only.is_plain())),
            policer: policer.filter(|it| it.values().len() > 1),
            reorder,
            corrupt: self.read(direction, "corrupt", values::share)?.unwrap_or(0.0),
            slot: self.read(direction, "slot", values::slot)?.flatten(),
            mtu: self.read(direction, "mtu", values::mtu)?,
            port_losses: self
                .read(direction, "port_loss", values::port_losses)?
                .unwrap_or_default(),
        };
        Ok(LinkConfig {
            capacity: traces[0].as_ref().map(|trace| trace.capacity.clone()),
            queue: plain.queue,
            delay: self.or_recorded(direction, &DELAY, traces)?.unwrap_or(plain.delay),
            loss: self.or_recorded(direction, &LOSS, traces)?.unwrap_or(plain.loss),
            jitter: widest.and_then(|widest| widest.plain(jitter_reorders)),
            duplicate: self.read(direction, "duplicate", parse_fraction)?.unwrap_or(0.0),
            policer: first_policer,
            port_delays: self
                .read(direction, "port_delay", values::port_delays)?
                .unwrap_or_default(),
        })
    }

    /// What the user wrote comes before what the trace recorded.
    fn or_recorded<T>(
        &mut self,
        direction: Direction,
        what: &Recordable<T>,
        traces: [&Option<Trace>; 2],
    ) -> Built<Option<T>> {
        let Recordable { name, purpose, parse, recorded, is_round_trip } = *what;
        let [own, opposite] = traces.map(|trace| trace.as_ref().and_then(recorded));
        let opposite_has_one = opposite.is_some();
        let own = own.or(opposite.filter(|_| is_round_trip));
        let Some(setting) = self.settings.find(direction, name) else { return Ok(own) };
        let missing = format!("the trace records no {name}; give a value or a schedule");
        if setting.text == "trace" {
            let is_of_use = own.is_some() || (setting.key == name && opposite_has_one);
            return setting.read(|_| if is_of_use { Ok(own) } else { Err(missing) });
        }
        if let Some(source) = setting.text.strip_prefix("trace:") {
            let trace = setting.read(|_| (self.open_trace)(source, purpose(direction.into())))?;
            return setting.read(|_| recorded(&trace).map(Some).ok_or(missing));
        }
        if own.is_some() {
            self.warnings.push(format!(
                "{} replaces the {name} that the trace records; set it to \"trace\" to replay that",
                setting.key
            ));
        }
        self.read(direction, name, parse)
    }

    fn read<T, E: Display>(
        &self,
        direction: Direction,
        name: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Built<Option<T>> {
        // A mistake is reported even where it is overridden.
        let shared = self.settings.exactly(name).filter(|shared| !shared.text.starts_with("trace"));
        shared.map(|shared| shared.read(&parse)).transpose()?;
        self.settings.find(direction, name).map(|setting| setting.read(parse)).transpose()
    }
}

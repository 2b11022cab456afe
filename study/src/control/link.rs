//! One link's settings through its changes, with what lies over them: a scale, an outage, a hold.

use std::error::Error;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use base::spec::UnknownName;
use base::units::MAX_DURATION;
use base::{Bitrate, Seed, Time, folder};
use emulator::link::{Direction, LinkChange, LinkSettings, PathConfig, SettingError};
use emulator::network::{Change, LinkId};
use traces::{Capacity, Edits, Opened, Purpose, RateTrace, Trace};

/// The keys that only a change has.
const OWN_KEYS: [&str; 4] = ["scale", "down_scale", "up_scale", "outage"];
/// How far all scales together may take a rate.
const SCALES: RangeInclusive<f64> = 1e-6..=1e6;

/// Keys and values with their traces already open, so that applying them reads no file.
#[derive(Debug, Clone)]
pub struct Edit {
    /// Files are named by their absolute paths.
    pub pairs: Vec<(String, String)>,
    traces: Vec<(String, Purpose, Trace)>,
}

#[derive(Debug, Clone)]
pub struct LinkState {
    pub id: LinkId,
    /// As its keys describe it.
    config: PathConfig,
    sides: [Side; 2],
    pub outage: bool,
    /// Whether its traces and schedules stand at their beginning.
    held: bool,
    /// The one that its hosts were given. They do not learn of a change.
    first_mtu: u16,
}

/// A time is `None` while the change that begins that trace has yet to be made.
#[derive(Debug, Clone, Copy)]
struct Side {
    scale: f64,
    capacity_began: Option<Time>,
    delay_began: Option<Time>,
}

impl LinkState {
    pub fn new(id: LinkId, config: &PathConfig, held: bool) -> LinkState {
        let began = Some(Time::ZERO);
        let side = Side { scale: 1.0, capacity_began: began, delay_began: began };
        LinkState {
            id,
            config: config.clone(),
            sides: [side; 2],
            outage: false,
            held,
            first_mtu: config.down.mtu(),
        }
    }

    /// Checks `pairs` against the link as it is, and opens their traces, which are in `folder`.
    pub fn open<E: Display>(
        &self,
        pairs: &[(String, String)],
        folder: &Path,
        mut open_trace: impl FnMut(&str, Purpose) -> Result<Trace, E>,
    ) -> Result<Edit, SettingError> {
        let mut traces = Vec::new();
        self.with(pairs, |source, purpose| {
            let trace = open_trace(source, purpose)?;
            traces.push((absolute(source, folder), purpose, trace.clone()));
            Ok::<_, E>(trace)
        })?;
        let pairs = pairs.iter().map(|(key, value)| (key.clone(), portable(key, value, folder)));
        Ok(Edit { pairs: pairs.collect(), traces })
    }

    /// The link after `edit`, and the change that makes it so.
    pub fn edited(&self, edit: &Edit) -> Result<(LinkState, Change), SettingError> {
        self.with(&edit.pairs, |source, purpose| {
            let found = edit.traces.iter().find(|it| it.0 == source && it.1 == purpose);
            found.map(|it| it.2.clone()).ok_or("its file has just been moved; try again")
        })
    }

    /// The link once its hold has ended, and the change that begins its traces.
    pub fn started(&self) -> (LinkState, Change) {
        let sides = self.sides.map(|it| Side { capacity_began: None, delay_began: None, ..it });
        let after = LinkState { held: false, sides, ..self.clone() };
        let change = after.timed_parts();
        (after, change)
    }

    /// Sets everything that a hold stops.
    pub fn timed_parts(&self) -> Change {
        let mut change = Change::new(self.id);
        for (direction, part) in parts(&mut change) {
            let config = self.config.link(direction);
            part.capacity = Some(self.capacity(direction));
            part.restart_schedules(config);
            self.hold(part);
        }
        change
    }

    /// Notes when the change that led here was made.
    pub fn took_effect(mut self, at: Time) -> LinkState {
        for side in &mut self.sides {
            side.capacity_began.get_or_insert(at);
            side.delay_began.get_or_insert(at);
        }
        self
    }

    pub fn scale(&self, direction: Direction) -> f64 {
        self.sides[direction as usize].scale
    }

    /// `None` without a bottleneck.
    pub fn rate_at(&self, direction: Direction, now: Time) -> Option<Bitrate> {
        let into = since(self.sides[direction as usize].capacity_began, now);
        Some(match self.capacity(direction)? {
            Capacity::Rates(rates) => rates.rate_at(into),
            bursts => bursts.mean_between(into, into + Duration::from_secs(1)),
        })
    }

    pub fn delay_at(&self, direction: Direction, now: Time) -> Duration {
        let began = self.sides[direction as usize].delay_began.filter(|_| !self.held);
        self.config.link(direction).delay.at(since(began, now))
    }

    /// Whether that direction would never deliver again, if it were left so.
    pub fn is_dead(&self, direction: Direction) -> bool {
        let config = self.config.link(direction);
        let is_stopped =
            |capacity: &Capacity| capacity.bits_until(Time::ZERO + MAX_DURATION) == 0.0;
        self.outage
            || config.mtu() < self.first_mtu
            || config.dead().is_some()
            || config.capacity.as_ref().is_some_and(is_stopped)
    }

    fn with<E: Display>(
        &self,
        pairs: &[(String, String)],
        open_trace: impl FnMut(&str, Purpose) -> Result<Trace, E>,
    ) -> Result<(LinkState, Change), SettingError> {
        pairs.iter().try_for_each(|(key, value)| check(key, value))?;
        let pairs = pairs.iter().map(|(key, value)| (key.as_str(), value.trim()));
        let (own, plain): (Vec<_>, Vec<_>) = pairs.partition(|(key, _)| OWN_KEYS.contains(key));
        let mut change = Change::from_settings(self.id, &self.config, &plain, open_trace)?;
        let mut after = self.clone();
        for (direction, part) in parts(&mut change) {
            part.update(after.config.link_mut(direction));
            let side = &mut after.sides[direction as usize];
            if part.capacity.is_some() {
                (side.scale, side.capacity_began) = (1.0, None);
            }
            side.delay_began.take_if(|_| part.delay.is_some());
        }
        for (key, value) in own {
            after.set_own(key, value).map_err(|reason| refusal(key, reason))?;
        }
        for (direction, part) in parts(&mut change) {
            let is_scaled = after.scale(direction) != self.scale(direction);
            if part.capacity.is_some() || is_scaled || after.outage != self.outage {
                part.capacity = Some(after.capacity(direction));
                part.capacity_began = after.sides[direction as usize].capacity_began;
            }
            after.hold(part);
        }
        Ok((after, change))
    }

    fn set_own(&mut self, key: &str, value: &str) -> Result<(), String> {
        if key == "outage" {
            self.outage = value.parse().map_err(|_| {
                format!("{value:?} is neither true nor false; outage=true lasts until outage=false")
            })?;
            return Ok(());
        }
        let factor = value.parse().ok().filter(|factor| SCALES.contains(factor));
        let factor: f64 =
            factor.ok_or_else(|| format!("{value:?} is no factor; 0.5 halves the rate"))?;
        let mut has_rate = false;
        for direction in Direction::BOTH {
            let is_meant = key == "scale" || key.starts_with(direction.name());
            let capacity = self.config.link(direction).capacity.as_ref();
            let Some(capacity) = capacity.filter(|_| is_meant) else { continue };
            let scale = &mut self.sides[direction as usize].scale;
            *scale *= factor;
            if !SCALES.contains(scale) || capacity.to_rates().peak() * *scale > Bitrate::MAX {
                return Err("that takes the rate too far; set a new one, as in down=10Mbit".into());
            }
            has_rate = true;
        }
        let unlimited = "an unlimited link has no rate to scale; give it one, as in down=10Mbit";
        if has_rate { Ok(()) } else { Err(unlimited.into()) }
    }

    fn capacity(&self, direction: Direction) -> Option<Capacity> {
        if self.outage {
            return Some(stopped());
        }
        let written = self.config.link(direction).capacity.clone()?;
        let capacity = if self.held { first_rate(written) } else { written };
        let scale = Edits { scale: Some(self.scale(direction)), ..Edits::default() };
        Some(scale.apply(capacity.into()).map_or_else(|_| stopped(), |it| it.capacity))
    }

    fn hold(&self, part: &mut LinkChange) {
        if self.held {
            part.hold_schedules();
        }
    }
}

fn parts(change: &mut Change) -> [(Direction, &mut LinkChange); 2] {
    [(Direction::Down, &mut change.down), (Direction::Up, &mut change.up)]
}

fn since(began: Option<Time>, now: Time) -> Time {
    Time::ZERO + (now - began.unwrap_or(now))
}

fn check(key: &str, value: &str) -> Result<(), SettingError> {
    let keys = || LinkSettings::KEYS.iter().map(|key| key.name).chain(OWN_KEYS);
    if keys().all(|known| known != key) {
        Err(refusal(key, UnknownName::new("link setting", key, keys())))
    } else if value.trim().is_empty() && !key.contains("port_") {
        Err(refusal(key, "the value is missing"))
    } else if value.contains(char::is_control) {
        Err(refusal(key, "write the value on one line, without control characters"))
    } else {
        Ok(())
    }
}

fn refusal(key: &str, reason: impl Display) -> SettingError {
    SettingError { key: key.to_owned(), reason: reason.to_string() }
}

/// A trace must carry something, so this one does after a year.
fn stopped() -> Capacity {
    let steps = [(MAX_DURATION, Bitrate::ZERO), (Duration::from_secs(1), Bitrate::from_mbps(1.0))];
    Capacity::Rates(RateTrace::new(steps).expect("the last step carries bits"))
}

/// The first rate that is not zero. Opportunities have no rate but their mean.
fn first_rate(capacity: Capacity) -> Capacity {
    let rate = match &capacity {
        Capacity::Rates(rates) => {
            let mut steps = rates.schedule().steps();
            // Nothing follows an outage that was set without an end.
            let first = steps.find(|(span, rate)| *rate > Bitrate::ZERO || *span >= MAX_DURATION);
            first.map_or(Bitrate::ZERO, |(_, rate)| rate)
        }
        Capacity::Opportunities(opportunities) => opportunities.mean(),
    };
    RateTrace::constant(rate).map_or(capacity, Capacity::Rates)
}

/// The value of a link's `key`, such that it names the same file from any folder.
pub fn portable(key: &str, value: &str, folder: &Path) -> String {
    match (key, value.trim()) {
        ("down" | "up", source) if !source.eq_ignore_ascii_case("unlimited") => {
            absolute(source, folder)
        }
        (_, value) => match value.strip_prefix("trace:") {
            Some(source) => format!("trace:{}", absolute(source, folder)),
            None => value.to_owned(),
        },
    }
}

fn absolute(source: &str, folder: &Path) -> String {
    let (name, _) = traces::split_options(source, folder);
    let is_file = source.parse::<Bitrate>().is_err() && folder::join(folder, name).exists();
    let path = is_file.then(|| std::path::absolute(folder.join(source)).ok()).flatten();
    path.map_or(source.to_owned(), folder::spelt)
}

/// Opens a trace for a change, which a replay must be able to open again.
pub fn open_trace(
    source: &str,
    purpose: Purpose,
    folder: &Path,
    seed: Seed,
) -> Result<Opened, Box<dyn Error + Send + Sync>> {
    let path: PathBuf = folder::join(folder, traces::split_options(source, folder).0);
    // These would be the descriptors of the process that has the link, and not the caller's.
    let is_own = ["/dev/stdin", "/dev/fd", "/proc/self"].iter().any(|it| path.starts_with(it));
    if is_own || path.metadata().is_ok_and(|about| !about.is_file() && !about.is_dir()) {
        return Err(format!("{source} is no plain file; save the trace in one").into());
    }
    Ok(traces::open_for(purpose, source, folder, seed)?)
}

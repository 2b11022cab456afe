//! The links of a running network, changed by hand or by a replay.

use std::collections::VecDeque;
use std::io;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use base::spec::UnknownName;
use base::{Seed, Time};
use emulator::link::{Direction, SettingError};
use emulator::network::{Control, ControlError, NetworkMonitor, Topology};
use serde_json::{Map, Value, json};

use super::link::{Edit, LinkState, open_trace};
use super::log::Log;
use super::{Changes, lock, stats};
use crate::Failure;
use crate::results::Row;

/// A replayed change that is later than this is worth a warning.
const MOST_LATE: Duration = Duration::from_millis(5);

/// What is to become of a network's links. Start from [`Plan::new`] and set what you need.
#[non_exhaustive]
pub struct Plan<'a> {
    topology: &'a Topology,
    /// Of the traces that changes name.
    seed: Seed,
    /// By link, what to replay.
    pub changes: &'a [Changes],
    /// By link, where changes by hand are saved.
    pub files: Vec<Option<PathBuf>>,
    /// Whether traces and replays wait for [`LiveLinks::start`].
    pub hold: bool,
    /// Is told when a hold ends.
    pub on_start: Option<Box<dyn FnOnce(Time) + Send>>,
}

/// Changes a running network from any thread. Clones share it.
#[derive(Clone)]
pub struct LiveLinks(Arc<Shared>);

/// The owner of [`LiveLinks`]. Once it is dropped, nothing changes them any more.
pub struct Steered(LiveLinks);

struct Shared {
    control: Control,
    monitor: NetworkMonitor,
    seed: Seed,
    names: Vec<String>,
    /// Time zero, on a network that runs in real time.
    epoch: Option<Instant>,
    state: Mutex<State>,
    /// Wakes the replay when a hold or the network has ended.
    stirred: Condvar,
}

struct State {
    links: Vec<(LinkState, Log)>,
    /// When the traces began, from which the times of changes count. `None` during a hold.
    began: Option<Time>,
    on_start: Option<Box<dyn FnOnce(Time) + Send>>,
    /// Each with its time and its link.
    to_replay: VecDeque<(Time, usize, Edit)>,
    not_replayed: Option<String>,
    was_late: bool,
    has_ended: bool,
}

impl<'a> Plan<'a> {
    pub fn new(topology: &'a Topology, seed: Seed) -> Plan<'a> {
        Plan { topology, seed, changes: &[], files: Vec::new(), hold: false, on_start: None }
    }

    /// Takes charge of the network. With the `epoch` of one that runs in real time, a thread makes
    /// the replay, so that no busy flow can delay it; without, call [`LiveLinks::replay_until`].
    pub fn begin(
        self,
        control: Control,
        monitor: NetworkMonitor,
        epoch: Option<Instant>,
    ) -> io::Result<Steered> {
        let Plan { topology, seed, changes, files, hold, on_start } = self;
        let mut files = files.into_iter();
        let links = topology.links().map(|(id, link)| {
            (LinkState::new(id, &link.config, hold), Log::at(files.next().flatten()))
        });
        let links: Vec<_> = links.collect();
        for (link, _) in links.iter().filter(|_| hold) {
            control.apply(&link.timed_parts()).map_err(io::Error::other)?;
        }
        let steps = changes.iter().enumerate().flat_map(|(link, changes)| {
            changes.steps.iter().map(move |(at, edit)| (*at, link, edit.clone()))
        });
        let mut to_replay: Vec<_> = steps.collect();
        to_replay.sort_by_key(|(at, ..)| *at);
        let needs_thread = epoch.is_some() && !to_replay.is_empty();
        let state = Mutex::new(State {
            links,
            began: (!hold).then_some(Time::ZERO),
            on_start,
            to_replay: to_replay.into(),
            not_replayed: None,
            was_late: false,
            has_ended: false,
        });
        let names = topology.links().map(|(_, link)| link.name.clone()).collect();
        let stirred = Condvar::new();
        let shared = Shared { control, monitor, seed, names, epoch, state, stirred };
        let links = LiveLinks(Arc::new(shared));
        links.replay_until(Time::ZERO);
        if needs_thread {
            let shared = links.0.clone();
            std::thread::Builder::new().name("replay".into()).spawn(move || shared.replay())?;
        }
        Ok(Steered(links))
    }
}

impl LiveLinks {
    pub fn names(&self) -> &[String] {
        &self.0.names
    }

    /// Changes links by hand, and gives the time of that and any warnings. A key is one of `link`,
    /// or names its own, as `links.radio.down` does. Files are in `folder`. If any key or value is
    /// refused, nothing changes.
    pub fn set(
        &self,
        link: Option<&str>,
        pairs: &[(String, String)],
        folder: &Path,
    ) -> Result<(Time, Vec<String>), Failure> {
        let mut by_link = vec![Vec::new(); self.names().len()];
        for (key, value) in pairs {
            let (own, key) = key.rsplit_once('.').map_or((None, &**key), |(a, b)| (Some(a), b));
            let own = own.map(|name| name.strip_prefix("links.").unwrap_or(name));
            by_link[self.find(own.or(link))?].push((key.replace('-', "_"), value.clone()));
        }
        let (mut edits, mut warnings) = (Vec::new(), Vec::new());
        for (link, pairs) in by_link.iter().enumerate().filter(|(_, pairs)| !pairs.is_empty()) {
            // A copy, so that a large file holds up no other change.
            let state = lock(&self.0.state).links[link].0.clone();
            let edit = state.open(pairs, folder, |source, purpose| {
                open_trace(source, purpose, folder, self.0.seed).map(|opened| {
                    warnings.extend(opened.warnings);
                    opened.trace
                })
            });
            edits.push((link, edit.map_err(refusal)?));
        }
        let mut state = lock(&self.0.state);
        let mut at = Time::ZERO;
        for (link, edit) in &edits {
            at = self.0.apply(&mut state, *link, edit, None)?;
            warnings.extend(state.links[*link].1.trouble.clone());
        }
        warnings.dedup();
        Ok((at, warnings))
    }

    /// Ends the hold, and gives the time of that. `None` if there was none.
    pub fn start(&self) -> Result<Option<Time>, Failure> {
        let mut state = lock(&self.0.state);
        if state.began.is_some() {
            return Ok(None);
        }
        let mut at = Time::ZERO;
        for (link, _) in &mut state.links {
            let (after, change) = link.started();
            at = self.0.control.apply(&change).map_err(Failure::failed)?;
            *link = after.took_effect(at);
        }
        state.began = Some(at);
        state.on_start.take().into_iter().for_each(|tell| tell(at));
        self.0.replay_until(&mut state, at);
        self.0.stirred.notify_all();
        Ok(Some(at))
    }

    /// Makes the changes that are due by `now`, and gives the time of the next.
    pub fn replay_until(&self, now: Time) -> Option<Time> {
        self.0.replay_until(&mut lock(&self.0.state), now)
    }

    /// When the traces began. `None` while they are held.
    pub fn began(&self) -> Option<Time> {
        lock(&self.0.state).began
    }

    pub fn has_outage(&self, link: usize) -> bool {
        lock(&self.0.state).links[link].0.outage
    }

    /// What the rate of the downlink, or else of the uplink, is multiplied by.
    pub fn scale(&self, link: usize) -> f64 {
        let state = lock(&self.0.state);
        let mut scales = Direction::BOTH.into_iter().map(|it| state.links[link].0.scale(it));
        scales.find(|scale| *scale != 1.0).unwrap_or(1.0)
    }

    /// The link's changes, a line each, if any was by hand and no file has them.
    pub fn unsaved(&self, link: usize) -> Vec<String> {
        let log = &lock(&self.0.state).links[link].1;
        if log.by_hand && log.saved().is_none() { log.lines.clone() } else { Vec::new() }
    }

    pub fn saved(&self, link: usize) -> Option<PathBuf> {
        lock(&self.0.state).links[link].1.saved().map(Path::to_owned)
    }

    /// What kept a change from being saved or replayed on time.
    pub fn troubles(&self) -> Vec<String> {
        let state = lock(&self.0.state);
        let unsaved = state.links.iter().filter_map(|(_, log)| log.trouble.clone());
        let late = format!("the machine was busy, and replayed a change over {MOST_LATE:?} late");
        unsaved.chain(state.not_replayed.clone()).chain(state.was_late.then_some(late)).collect()
    }

    /// Says in a row which links were changed by hand, and where those changes are.
    pub(crate) fn describe(&self, row: &mut Row) {
        row.warn(self.troubles());
        for (name, (_, log)) in self.names().iter().zip(&lock(&self.0.state).links) {
            let name_part =
                if self.names().len() > 1 { format!(" {name:?}") } else { String::new() };
            row.warn(log.by_hand.then(|| format!(
                "the link{name_part} was changed by hand, with lab ctl or a key; the row's `changes` has the file that replays it"
            )));
            if let Some(file) = log.saved() {
                row.0.entry("changes").or_insert(json!({}))[name] =
                    base::folder::spelt(file).into();
            }
        }
    }

    /// One link's fields, or for all of several, `links`.
    pub(super) fn stats(&self, link: Option<&str>) -> Result<Map<String, Value>, Failure> {
        let (now, mut all) = (self.0.now(), Row::default());
        let of = |link: usize| {
            let (state, changes) = {
                let (state, log) = &lock(&self.0.state).links[link];
                (state.clone(), log.lines.len())
            };
            stats::of_link(&state, changes, &self.0.monitor.link(state.id), now)
        };
        all.set("time_s", now.as_secs_f64());
        all.set("held", self.began().is_none());
        if link.is_some() || self.names().len() == 1 {
            all.extend(of(self.find(link)?));
        } else {
            let links =
                self.names().iter().enumerate().map(|(link, name)| (name.clone(), of(link)));
            all.set("links", links.collect::<Map<_, _>>());
        }
        Ok(all.0)
    }

    fn find(&self, name: Option<&str>) -> Result<usize, Failure> {
        match (name, self.names()) {
            (None, [_]) => Ok(0),
            (None, names) => Err(Failure::bad_input(format!(
                "this network has the links {}; pick one, as in --link {}",
                names.join(", "),
                names[0]
            ))),
            (Some(name), names) => {
                let unknown = || Failure::bad_input(UnknownName::new("link", name, names));
                names.iter().position(|known| known == name).ok_or_else(unknown)
            }
        }
    }
}

impl Shared {
    fn now(&self) -> Time {
        Time::ZERO + self.epoch.map(|epoch| epoch.elapsed()).unwrap_or_default()
    }

    /// A change that is `scheduled` for no time is by hand.
    fn apply(
        &self,
        state: &mut State,
        link: usize,
        edit: &Edit,
        scheduled: Option<Time>,
    ) -> Result<Time, Failure> {
        if state.has_ended {
            return Err(Failure::failed(ControlError::Stopped));
        }
        let (link, log) = &mut state.links[link];
        let (after, change) = link.edited(edit).map_err(refusal)?;
        let at = self.control.apply(&change).map_err(Failure::failed)?;
        *link = after.took_effect(at);
        let into_trace = Time::ZERO + (at - state.began.unwrap_or(at));
        log.add(scheduled.unwrap_or(into_trace), edit, scheduled.is_none());
        Ok(at)
    }

    fn replay_until(&self, state: &mut State, now: Time) -> Option<Time> {
        let began = state.began?;
        let due = |at: Time| began + at.since_start();
        while let Some((at, link, edit)) = state.to_replay.pop_front_if(|(at, ..)| due(*at) <= now)
        {
            match self.apply(state, link, &edit, Some(at)) {
                Ok(made) => state.was_late |= made - due(at) > MOST_LATE,
                // Only a change by hand can have made it invalid.
                Err(Failure::BadInput(why)) => {
                    state
                        .not_replayed
                        .get_or_insert(format!("the change at {at} was left out: {why}"));
                }
                Err(_) => {}
            }
        }
        state.to_replay.front().map(|(at, ..)| due(*at))
    }

    fn replay(&self) {
        let mut state = lock(&self.state);
        while !state.has_ended && !state.to_replay.is_empty() {
            let next = self.replay_until(&mut state, self.now()).unwrap_or(Time::MAX);
            let woken = self.stirred.wait_timeout(state, next - self.now());
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}

/// An unknown key's reason names it already.
fn refusal(error: SettingError) -> Failure {
    let is_named = error.reason.contains(&format!("{:?}", error.key));
    Failure::bad_input(if is_named { error.reason } else { error.to_string() })
}

impl std::fmt::Debug for LiveLinks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("LiveLinks").field(&self.0.names).finish()
    }
}

impl Deref for Steered {
    type Target = LiveLinks;

    fn deref(&self) -> &LiveLinks {
        &self.0
    }
}

impl Drop for Steered {
    fn drop(&mut self) {
        let LiveLinks(shared) = &self.0;
        lock(&shared.state).has_ended = true;
        shared.stirred.notify_all();
    }
}

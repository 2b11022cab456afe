//! One flow of a cell: what every kind has, and its own traffic.

use std::any::Any;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use base::spec::UnknownName;
use base::units::parse_duration;
use base::{Seed, Time};
use emulator::host::FlowId;
use emulator::link::{Direction, Loss};
use emulator::network::{EndsId, Hop, Route};

use super::inputs::Inputs;
use super::setting::positive_duration;
use super::{Cell, Keys, Origin, ScenarioError, Setting};
use crate::kinds::{self, Kind, Traffic};

const COMMON_KEYS: &[&str] =
    &["kind", "start", "duration", "delay", "loss", "down_loss", "up_loss", "between", "via"];

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Flow {
    pub name: String,
    pub id: FlowId,
    pub start: Time,
    /// How long after its start it is stopped.
    pub duration: Option<Duration>,
    /// More delay each way, for this flow alone.
    pub delay: Duration,
    /// From its serving host to its client: one, or one for each subflow.
    pub routes: Vec<Route>,
    /// More loss for this flow alone, by its own directions, each with where it was set.
    pub(super) losses: Vec<(Direction, Loss, Origin)>,
    pub(crate) ends: EndsId,
    pub(crate) kind: &'static Kind,
    pub(crate) traffic: Arc<dyn Traffic>,
    /// Where its kind was chosen.
    pub(crate) origin: Origin,
    pub(super) between: Option<Setting>,
    pub(super) via: Option<Setting>,
    /// For a flow with no end of its own on a route that dies: when, and the error if it is
    /// still going then.
    pub(crate) cut_off: Option<(Time, ScenarioError)>,
}

impl Flow {
    /// `settings` are those of this flow, and there is at least one. Of those `shared` by every
    /// flow, the ones that its kind has take precedence. It has no route yet.
    pub(super) fn read(
        name: &str,
        id: FlowId,
        settings: &[&Setting],
        shared: &[&Setting],
        inputs: &Inputs,
    ) -> Result<Flow, ScenarioError> {
        let Some(chosen) = settings.iter().find(|setting| setting.key.leaf() == "kind") else {
            let names: Vec<_> = kinds::ALL.iter().map(|kind| kind.name()).collect();
            return Err(settings[0].origin.error(format_args!(
                "the flow {name:?} has no kind; add one, as in kind = \"video\". The kinds are {}",
                names.join(", ")
            )));
        };
        let kind = chosen.read(kinds::named)?;
        let known = || kind.keys().chain(COMMON_KEYS.iter().copied());
        let is_known = |setting: &&Setting| known().any(|key| key == setting.key.leaf());
        if let Some(stray) = settings.iter().find(|setting| !is_known(setting)) {
            let what = format!("{} flow key", kind.name());
            return Err(stray.origin.error(UnknownName::new(&what, stray.key.leaf(), known())));
        }
        if let Some(stray) =
            shared.iter().find(|it| keys_of_any_kind().all(|key| key != it.key.leaf()))
        {
            let keys: BTreeSet<_> = keys_of_any_kind().collect();
            return Err(stray.origin.error(UnknownName::new("flow key", stray.key.leaf(), keys)));
        }
        let overridden = |own: &&Setting| shared.iter().any(|it| it.key.leaf() == own.key.leaf());
        let own = settings.iter().copied().filter(|own| !overridden(own));
        let settings: Vec<_> = own.chain(shared.iter().copied().filter(is_known)).collect();
        let keys = Keys { settings: &settings, kind: chosen, inputs };
        Ok(Flow {
            name: name.to_owned(),
            id,
            start: Time::ZERO + keys.read("start", parse_duration)?.unwrap_or_default(),
            duration: keys.read("duration", positive_duration)?,
            delay: keys.read("delay", parse_duration)?.unwrap_or_default(),
            routes: Vec::new(),
            losses: read_losses(&keys)?,
            ends: EndsId::FIRST,
            kind,
            traffic: (kind.read)(&keys)?,
            origin: chosen.origin.clone(),
            between: keys.get("between").cloned(),
            via: keys.get("via").cloned(),
            cut_off: None,
        })
    }

    /// The name of its kind.
    pub fn kind(&self) -> &'static str {
        self.kind.name()
    }

    /// Its kind's own settings, such as a [`kinds::Video`], if it is of that kind.
    pub fn settings<T: Any>(&self) -> Option<&T> {
        (&*self.traffic as &dyn Any).downcast_ref()
    }

    /// The flow's own randomness, which does not change when other flows are added.
    pub fn seed(&self, cell: &Cell) -> Seed {
        cell.seed.derive("flow").derive(&self.name)
    }

    /// When it is stopped if it is still going; `Time::MAX` for never.
    pub fn end(&self, cell: &Cell) -> Time {
        let ends = [
            self.duration.map(|own| self.start + own),
            cell.duration.map(|all| Time::ZERO + all),
            self.cut_off.as_ref().map(|(time, _)| *time),
        ];
        ends.into_iter().flatten().min().unwrap_or(Time::MAX)
    }

    /// The hops that its payload crosses, in order, and each once however many routes share it.
    pub fn hops(&self) -> Vec<Hop> {
        let mut hops = Vec::new();
        for hop in self.routes.iter().flat_map(|it| it.hops_towards(self.traffic.direction())) {
            if !hops.contains(&hop) {
                hops.push(hop);
            }
        }
        hops
    }
}

fn read_losses(keys: &Keys) -> Result<Vec<(Direction, Loss, Origin)>, ScenarioError> {
    let read = |key| {
        let loss = keys.read(key, |text| text.parse::<Loss>().map_err(|error| error.reason))?;
        Ok::<_, ScenarioError>(loss.map(|loss| (loss, keys.at(key).origin.clone())))
    };
    let both = read("loss")?;
    let own = Direction::BOTH.into_iter().zip([read("down_loss")?, read("up_loss")?]);
    let losses = own.filter_map(|(direction, own)| Some((direction, own.or(both.clone())?)));
    Ok(losses.map(|(direction, (loss, origin))| (direction, loss, origin)).collect())
}

/// Every key of every kind of flow, but for `kind` itself.
pub(super) fn keys_of_any_kind() -> impl Iterator<Item = &'static str> {
    kinds::ALL.iter().flat_map(|kind| kind.keys()).chain(COMMON_KEYS[1..].iter().copied())
}

//! The agents and controllers that scenarios may name.

use std::any::Any;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use base::Spec;
use player::abr::{self, Agent, AgentError, AgentKind};
use rtc::controller::{self, Entry};
use rtc::{Controller, ControllerError, Controllers};

use crate::environment::replay;
use crate::protocol::{Channel, Opening};
use crate::run::CellError;

/// The default holds all that ship. Whatever is added takes the place of any that has its name.
#[derive(Debug, Clone)]
pub struct Agents {
    pub(crate) abr: abr::Registry,
    pub(crate) controllers: Controllers,
    pub(crate) channels: BTreeMap<String, Opener>,
    pub(crate) terminal: Option<LendTerminal>,
}

#[derive(Clone)]
pub(crate) struct Opener(pub Arc<Open>);

type Open = dyn Fn(Opening) -> Result<Box<dyn Channel>, CellError> + Send + Sync;

/// Waits until the terminal is free and lends it, if there is one.
pub type LendTerminal = fn() -> Option<TerminalLoan>;

/// A terminal that a `python:` agent has to itself at a `breakpoint()`.
pub struct TerminalLoan {
    pub path: PathBuf,
    /// Dropped to give the terminal back.
    pub guard: Box<dyn Any>,
}

impl std::fmt::Debug for Opener {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Opener")
    }
}

impl Default for Agents {
    fn default() -> Agents {
        Agents {
            abr: abr::Registry::default().with(&learn::agents()),
            controllers: learn::all_controllers(),
            channels: BTreeMap::new(),
            terminal: None,
        }
        .with_abr(replay::AGENT)
        .with_controller_fn(replay::NAME, replay::ABOUT_CONTROLLER, replay::controller)
    }
}

impl Agents {
    pub fn with_abr(self, kind: AgentKind) -> Agents {
        Agents { abr: self.abr.with(&[kind]), ..self }
    }

    /// Adds a bitrate agent that a closure builds.
    pub fn with_abr_fn(
        self,
        name: &'static str,
        description: &'static str,
        build: impl Fn(&mut Spec, &abr::Context) -> Result<Box<dyn Agent>, AgentError>
        + Send
        + Sync
        + 'static,
    ) -> Agents {
        Agents { abr: self.abr.with_fn(name, description, build), ..self }
    }

    pub fn with_controller(mut self, entry: Entry) -> Agents {
        entry.add_to(&mut self.controllers);
        self
    }

    /// Adds a call's rate controller that a closure builds.
    pub fn with_controller_fn(
        mut self,
        name: &'static str,
        description: &'static str,
        build: impl Fn(&mut Spec, &controller::Context) -> Result<Box<dyn Controller>, ControllerError>
        + Send
        + Sync
        + 'static,
    ) -> Agents {
        self.controllers.add(name, description, Arc::new(build));
        self
    }

    /// Adds an agent or controller that speaks the [protocol](crate::protocol). `open` is called
    /// once for each flow of each cell, before the cell's clock starts.
    pub fn with_channel(
        mut self,
        name: impl Into<String>,
        open: impl Fn(Opening) -> Result<Box<dyn Channel>, CellError> + Send + Sync + 'static,
    ) -> Agents {
        self.channels.insert(name.into(), Opener(Arc::new(open)));
        self
    }

    /// Without this, a `breakpoint()` in a `python:` agent fails its cell.
    pub fn with_terminal(self, lend: LendTerminal) -> Agents {
        Agents { terminal: Some(lend), ..self }
    }

    /// Each bitrate agent's name and description.
    pub fn abr_listing(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        self.abr.listing()
    }

    pub fn controller_listing(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        self.controllers.entries().iter().map(|entry| (entry.name, entry.description))
    }
}

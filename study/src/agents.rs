//! The agents and controllers that scenarios may name.

use std::sync::Arc;

use base::Spec;
use player::abr::{self, Agent, AgentError, AgentKind};
use rtc::controller::{self, Entry};
use rtc::{Controller, ControllerError, Controllers};

use crate::environment::replay;

/// The default holds all that ship. Whatever is added takes the place of any that has its name.
#[derive(Debug, Clone)]
pub struct Agents {
    pub(crate) abr: abr::Registry,
    pub(crate) controllers: Controllers,
}

impl Default for Agents {
    fn default() -> Agents {
        Agents {
            abr: abr::Registry::default().with(&learn::agents()),
            controllers: learn::all_controllers(),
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

    /// Each bitrate agent's name and description.
    pub fn abr_listing(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        self.abr.listing()
    }

    pub fn controller_listing(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        self.controllers.entries().iter().map(|entry| (entry.name, entry.description))
    }
}

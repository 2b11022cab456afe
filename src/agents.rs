//! The agents and controllers that scenarios may name.

use player::abr::{AgentKind, Registry};
use rtc::controller::Entry;

/// The default holds all that ship. Add your own and pass it to [`crate::main_with`].
#[derive(Debug, Clone)]
pub struct Agents {
    pub(crate) abr: Registry,
    pub(crate) controllers: Vec<Entry>,
}

impl Default for Agents {
    fn default() -> Agents {
        Agents {
            abr: Registry::default().with(&learn::agents()),
            controllers: [rtc::CONTROLLERS, &learn::controllers()].concat(),
        }
    }
}

impl Agents {
    /// Adds a bitrate agent, in place of any that has its name.
    pub fn with_abr(mut self, kind: AgentKind) -> Agents {
        self.abr = self.abr.with(&[kind]);
        self
    }

    /// Adds a call's rate controller, in place of any that has its name.
    pub fn with_controller(mut self, entry: Entry) -> Agents {
        self.controllers.retain(|known| known.name != entry.name);
        self.controllers.push(entry);
        self
    }
}

//! Controllers as lists of entries, the form that came before [`Controllers`].

use std::sync::Arc;

use crate::controller::{BUILT_IN, Constructor, Context, Controller, ControllerError, Controllers};

/// The controllers of this crate. Other lists can be joined to it and given to [`build`].
pub const CONTROLLERS: &[Entry] = &{
    let mut entries = [Entry::of(BUILT_IN[0]); BUILT_IN.len()];
    let mut index = 1;
    while index < entries.len() {
        entries[index] = Entry::of(BUILT_IN[index]);
        index += 1;
    }
    entries
};

/// A controller by name, as `lab list` shows it.
#[derive(Debug, Clone, Copy)]
pub struct Entry {
    pub name: &'static str,
    pub about: &'static str,
    /// Takes the settings it knows from the spec; [`build`] refuses any that are left.
    pub build: Constructor,
}

impl Entry {
    const fn of((name, about, build): (&'static str, &'static str, Constructor)) -> Entry {
        Entry { name, about, build }
    }

    /// Adds it to `controllers`, in place of any that has its name.
    pub fn add_to(&self, controllers: &mut Controllers) {
        controllers.add(self.name, self.about, Arc::new(self.build));
    }
}

/// Builds the controller that `spec` names from among `entries`. Of two namesakes, the first wins.
pub fn build(
    entries: &[Entry],
    spec: &str,
    context: &Context,
) -> Result<Box<dyn Controller>, ControllerError> {
    let mut controllers = Controllers::new("controller");
    for entry in entries {
        if controllers.find(entry.name).is_err() {
            entry.add_to(&mut controllers);
        }
    }
    context.build(&controllers, spec)
}

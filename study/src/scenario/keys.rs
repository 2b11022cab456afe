//! One flow's settings, for its kind to read.

use std::fmt::Display;

use super::inputs::Inputs;
use super::{ScenarioError, Setting};

pub struct Keys<'a> {
    pub(super) settings: &'a [&'a Setting],
    pub(super) kind: &'a Setting,
    pub inputs: &'a Inputs,
}

impl Keys<'_> {
    pub fn all(&self) -> impl Iterator<Item = &Setting> {
        self.settings.iter().copied()
    }

    pub fn get(&self, key: &str) -> Option<&Setting> {
        self.all().find(|setting| setting.key.leaf() == key)
    }

    /// The setting to blame for `key`: itself, or the flow's kind if the default is at fault.
    pub fn at(&self, key: &str) -> &Setting {
        self.get(key).unwrap_or(self.kind)
    }

    pub fn read<T, E: Display>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, ScenarioError> {
        self.get(key).map(|setting| setting.read(parse)).transpose()
    }

    pub fn count(&self, key: &str) -> Result<Option<usize>, ScenarioError> {
        Ok(self.get(key).map(Setting::count).transpose()?.map(|count| count as usize))
    }

    pub fn flag(&self, key: &str) -> Result<Option<bool>, ScenarioError> {
        self.get(key).map(Setting::flag).transpose()
    }
}

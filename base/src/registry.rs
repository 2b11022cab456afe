//! Things that users choose by name: agents, controllers, queues and kinds of flow.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use crate::spec::{Spec, SpecError, UnknownName, same_name};

/// Named builders, in the order they were added. `B` is usually a `dyn Fn`, so a closure will do.
pub struct Registry<B: ?Sized> {
    what: &'static str,
    entries: Vec<Entry<B>>,
}

#[non_exhaustive]
pub struct Entry<B: ?Sized> {
    pub name: &'static str,
    /// One line, for listings.
    pub description: &'static str,
    pub builder: Arc<B>,
}

impl<B: ?Sized> Registry<B> {
    /// `what` is the sort of thing that it holds, as errors call it: "queue".
    pub fn new(what: &'static str) -> Registry<B> {
        Registry { what, entries: Vec::new() }
    }

    /// Adds a builder, in place of any that has its name.
    pub fn add(&mut self, name: &'static str, description: &'static str, builder: Arc<B>) {
        self.entries.retain(|entry| !same_name(entry.name, name));
        self.entries.push(Entry { name, description, builder });
    }

    pub fn entries(&self) -> &[Entry<B>] {
        &self.entries
    }

    /// Ignores case and the difference between `-` and `_`.
    pub fn find(&self, name: &str) -> Result<&Entry<B>, UnknownName> {
        let found = self.entries.iter().find(|entry| same_name(entry.name, name));
        found
            .ok_or_else(|| UnknownName::new(self.what, name, self.entries.iter().map(|it| it.name)))
    }

    /// Builds what is written as `name:key=value,key=value`. `call` runs the builder, which takes
    /// the settings that it knows; any left over are an error.
    pub fn build<T, E: From<SpecError>>(
        &self,
        text: &str,
        call: impl FnOnce(&B, &mut Spec) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut spec: Spec = text.parse()?;
        let entry = self.find(spec.name()).map_err(SpecError::from)?;
        let built = call(&entry.builder, &mut spec)?;
        spec.finish()?;
        Ok(built)
    }
}

impl<B: ?Sized> Clone for Registry<B> {
    fn clone(&self) -> Self {
        Registry { what: self.what, entries: self.entries.clone() }
    }
}

impl<B: ?Sized> Clone for Entry<B> {
    fn clone(&self) -> Self {
        Entry { builder: self.builder.clone(), ..*self }
    }
}

impl<B: ?Sized> fmt::Debug for Registry<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.entries.iter().map(|entry| entry.name)).finish()
    }
}

// Building changes nothing in the registry, so a builder's panic leaves it whole.
impl<B: ?Sized> UnwindSafe for Registry<B> {}
impl<B: ?Sized> RefUnwindSafe for Registry<B> {}

#[cfg(test)]
mod tests {
    use super::*;

    type Build = dyn Fn(&mut Spec) -> Result<u32, SpecError>;

    #[test]
    fn a_later_builder_replaces_its_namesake_and_stray_settings_are_refused() {
        let mut registry = Registry::<Build>::new("counter");
        for start in [10, 20] {
            let build = move |spec: &mut Spec| Ok(start + spec.take("plus")?.unwrap_or(0));
            registry.add("my-count", "", Arc::new(build));
        }
        let build = |text| registry.build(text, |build, spec| build(spec));
        assert_eq!((registry.entries().len(), build("My_Count:plus=1")), (1, Ok(21)));
        assert!(build("my-count:minus=1").unwrap_err().to_string().contains("\"minus\""));
        assert!(build("my-cuont").unwrap_err().to_string().starts_with("unknown counter"));
    }
}

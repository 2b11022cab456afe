//! Weights inside the binary, or a user's own in their place, decoded once for all cells.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use base::Spec;

use super::{Model, Weights, in_file};
use crate::Result;

/// An agent's weights, and the models decoded so far. It belongs in a `static`.
pub struct Shipped<M> {
    agent: &'static str,
    bytes: &'static [u8],
    decode: fn(&Model) -> Result<M>,
    decoded: Mutex<Vec<Decoded<M>>>,
}

struct Decoded<M> {
    file: Option<PathBuf>,
    /// The file's time and length, which tell when it has been retrained.
    stamp: Option<(SystemTime, u64)>,
    model: Arc<M>,
}

impl<M> Shipped<M> {
    pub const fn new(
        agent: &'static str,
        bytes: &'static [u8],
        decode: fn(&Model) -> Result<M>,
    ) -> Self {
        Shipped { agent, bytes, decode, decoded: Mutex::new(Vec::new()) }
    }

    /// The model that the setting `weights=FILE` names, relative to `base`, or the shipped one.
    pub fn load(&self, spec: &mut Spec, base: &Path) -> Result<Arc<M>> {
        self.open(spec.take::<PathBuf>("weights")?.map(|file| base.join(file)))
    }

    /// The model in `file`, or the shipped one.
    pub fn open(&self, file: Option<PathBuf>) -> Result<Arc<M>> {
        let metadata = file.as_ref().and_then(|file| file.metadata().ok());
        let stamp = metadata.and_then(|about| Some((about.modified().ok()?, about.len())));
        let mut decoded = self.decoded.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = decoded.iter().find(|old| old.file == file && old.stamp == stamp) {
            return Ok(Arc::clone(&known.model));
        }
        let model = Arc::new(match &file {
            None => (self.decode)(&Weights::from_bytes(self.bytes, self.agent)?.model)?,
            Some(file) => (self.decode)(&Weights::read(file, self.agent)?.model)
                .map_err(in_file(file.display()))?,
        });
        decoded.retain(|old| old.file != file);
        decoded.push(Decoded { file, stamp, model: Arc::clone(&model) });
        Ok(model)
    }
}

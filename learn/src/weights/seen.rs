//! The traces that a model was trained or picked on, so that a score on them can be told apart.
//!
//! The weights file has each trace's digest, which finds exact copies. Their rates, which find
//! excerpts too, would swell it, and lie in a file beside it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::OnceLock;

use sha2::{Digest, Sha256};
use traces::overlap::{Index, Profile};
use traces::{Capacity, RateTrace};

use super::{hex, read_header, replace_file};
use crate::Result;

pub const SEEN_FILE: &str = "trained-on.json";
const DIGEST_CHARS: usize = 16;

#[derive(Default)]
pub struct SeenTraces {
    pub(super) digests: BTreeSet<String>,
    /// By digest, each second's rate, with the trace's highest as 65535.
    outlines: BTreeMap<String, Vec<u16>>,
    index: OnceLock<Index>,
}

impl SeenTraces {
    /// What the weights in `file` record, which is nothing if they are old or cannot be read.
    pub fn of(file: &Path) -> SeenTraces {
        let read = |path: &Path| path.is_file().then(|| std::fs::read(path).ok()).flatten();
        let header = read(file).and_then(|bytes| read_header(&bytes).ok());
        let digests = header.map(|header| header.traces).unwrap_or_default();
        let outlines = read(&file.with_file_name(SEEN_FILE));
        let outlines = outlines.and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let mut outlines: BTreeMap<String, _> = outlines.unwrap_or_default();
        // The file may be another model's.
        outlines.retain(|digest, _| digests.contains(digest));
        SeenTraces { digests, outlines, index: OnceLock::new() }
    }

    /// Whether `capacity` is one of them, or shares a stretch with one.
    pub fn overlap(&self, capacity: &Capacity) -> bool {
        let profile = |rates: &Vec<u16>| Profile::from_rates(rates.iter().copied().map(f64::from));
        let index = || Index::new(self.outlines.values().map(profile).collect());
        !self.digests.is_empty() && self.digests.contains(&short_digest(&capacity.to_rates()))
            || !self.outlines.is_empty() && !self.index.get_or_init(index).find(capacity).is_empty()
    }

    pub(crate) fn add(&mut self, capacity: &Capacity) {
        let (digest, profile) = (short_digest(&capacity.to_rates()), Profile::of(capacity));
        let highest = profile.rates().fold(0.0, f64::max);
        let outline = profile.rates().map(|rate| (rate / highest * 65535.0).round() as u16);
        self.outlines.insert(digest.clone(), outline.collect());
        self.digests.insert(digest);
    }

    pub(crate) fn write_outlines(&self, folder: &Path) -> Result<()> {
        if self.outlines.is_empty() {
            return Ok(());
        }
        let json = serde_json::to_vec(&self.outlines).expect("outlines are JSON");
        replace_file(&folder.join(SEEN_FILE), &json)
    }
}

impl std::fmt::Debug for SeenTraces {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} traces", self.digests.len())
    }
}

/// Of a trace's values, whatever its file's format.
pub(crate) fn digest(rates: &RateTrace) -> String {
    let mut hasher = Sha256::new();
    for (span, rate) in rates.schedule().steps() {
        hasher.update(span.as_nanos().to_le_bytes());
        hasher.update(rate.bps().to_le_bytes());
    }
    hex(hasher)
}

fn short_digest(rates: &RateTrace) -> String {
    digest(rates)[..DIGEST_CHARS].to_owned()
}

//! The options that may follow a video's name.

use std::time::Duration;

use traces::{Bitrate, Spec};

use super::VideoError;

/// As in `bunny.json:levels=700/2000/5000`.
#[derive(Default)]
pub(super) struct Options {
    pub chunk: Option<Duration>,
    pub ladder: Option<Vec<Bitrate>>,
    /// Whether a chunk whose media is missing gets its level's stated rate.
    pub nominal_sizes: bool,
    /// The DASH adaptation sets to play; empty for the usual choice.
    pub sets: Vec<String>,
}

impl Options {
    /// Reads `key=value,...`, which wins over what is set already.
    pub fn read(&mut self, text: &str) -> Result<(), VideoError> {
        let mut spec: Spec = format!("video:{text}").parse()?;
        let rates = |text: &str| {
            let rate = |kbps: &str| kbps.trim().parse().map(Bitrate::from_kbps);
            let rates: Result<Vec<_>, _> = text.split('/').map(rate).collect();
            rates.map_err(|_| "write rates in kbit/s, as in 300/750/1200")
        };
        let sizes = [("real", false), ("nominal", true)];
        let nominal = |text: &str| traces::spec::choose("value", text, &sizes).copied();
        self.chunk = spec.take_duration("chunk")?;
        self.ladder = spec.take_with("levels", rates)?.or(self.ladder.take());
        self.nominal_sizes = spec.take_with("sizes", nominal)?.unwrap_or(self.nominal_sizes);
        let sets: Option<String> = spec.take("set")?;
        self.sets = sets.iter().flat_map(|ids| ids.split('/')).map(|id| id.trim().into()).collect();
        Ok(spec.finish()?)
    }
}

//! Training traces, and the share of them that is kept back for picking a model.

use std::path::Path;

use sha2::{Digest, Sha256};
use traces::{RateTrace, Trace};

use crate::weights::{DataSource, digest, hex};
use crate::{Error, Result};

/// Data to learn from, and data to pick a model on. Neither is empty.
#[derive(Debug, Clone)]
pub struct Split<T> {
    pub train: Vec<T>,
    pub validation: Vec<T>,
}

#[derive(Debug, Clone)]
pub struct NamedTrace {
    pub name: String,
    /// Which `--traces` it came from, counted from zero. Those that name one trace share a set.
    pub set: usize,
    pub trace: Trace,
    pub rates: RateTrace,
}

/// Opens every source, and keeps back `share` of each set.
pub(super) fn load(sources: &[String], share: f64) -> Result<(Split<NamedTrace>, Vec<DataSource>)> {
    let (mut sets, mut singles) = (Vec::new(), Vec::new());
    for source in sources {
        let opened = traces::open_all(source, Path::new("")).map_err(Error::input)?;
        let traces = opened.into_iter().map(|(name, opened)| (name, opened.trace));
        match traces.len() {
            1 => singles.extend(traces),
            _ => sets.push((source.clone(), traces.collect())),
        }
    }
    if let Some((first, _)) = singles.first() {
        let others = if singles.len() > 1 { " and other single traces" } else { "" };
        sets.push((format!("{first}{others}"), singles));
    }
    let (mut split, mut data) = (Split { train: Vec::new(), validation: Vec::new() }, Vec::new());
    for (set, (source, traces)) in sets.into_iter().enumerate() {
        let digested = traces.into_iter().map(|(name, trace): (String, Trace)| {
            let rates = trace.capacity.to_rates();
            (digest(&rates), NamedTrace { name, set, trace, rates })
        });
        let mut traces: Vec<_> = digested.collect();
        traces.sort_by(|a, b| a.0.cmp(&b.0));
        let whole = traces.iter().fold(Sha256::new(), |sum, (digest, _)| sum.chain_update(digest));
        data.push(DataSource { source, count: traces.len(), sha256: hex(whole) });
        split.add(traces, share);
    }
    Ok((split, data))
}

impl<T: Clone> Split<T> {
    /// Adds items in the order of their digests. Equal ones stay on one side, unless there is
    /// nothing else for the other.
    fn add(&mut self, sorted: Vec<(String, T)>, share: f64) {
        let kinds: Vec<_> = sorted.chunk_by(|a, b| a.0 == b.0).collect();
        let kept = ((kinds.len() as f64 * share).round() as usize).max(1);
        let items = |kinds: &[&[(String, T)]]| kinds.concat().into_iter().map(|(_, item)| item);
        self.validation.extend(items(&kinds[..kept]));
        self.train.extend(items(&kinds[kept.min(kinds.len() - 1)..]));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rates(traces: &[NamedTrace]) -> Vec<f64> {
        traces.iter().map(|trace| trace.rates.mean().mbps().round()).collect()
    }

    #[test]
    fn the_split_follows_the_contents_and_keeps_copies_together() {
        let mut sources: Vec<_> = (0..20).map(|index| format!("{}Mbit", 1 + index % 10)).collect();
        let (split, data) = load(&sources, 0.2).unwrap();
        assert_eq!((split.train.len(), split.validation.len()), (16, 4));
        assert!(rates(&split.validation).iter().all(|rate| !rates(&split.train).contains(rate)));
        sources.reverse();
        let (again, data_again) = load(&sources, 0.2).unwrap();
        assert_eq!(rates(&again.validation), rates(&split.validation));
        assert_eq!(data[0].sha256, data_again[0].sha256);
    }

    #[test]
    fn a_lone_trace_serves_both_sides() {
        let (split, _) = load(&["3Mbit".to_owned()], 0.1).unwrap();
        assert_eq!((rates(&split.train), rates(&split.validation)), (vec![3.0], vec![3.0]));
    }
}

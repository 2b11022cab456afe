//! A study's traces, each parsed once. Those that do not fit in memory wait in a temporary file,
//! so a cell gets the trace that was hashed however many there are.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use base::Bitrate;
use traces::{Capacity, Opened, OpportunityTrace, RateTrace, Schedule, Trace};

/// About 480 MB.
const KEPT_STEPS: usize = 20_000_000;
const KEPT_TRACES: usize = 5000;

/// The folder that a source starts from, its text, and its seed if it follows one.
pub type TraceKey = (PathBuf, String, u64, traces::Purpose);

pub struct TraceCache {
    most_steps: usize,
    steps: usize,
    in_memory: HashMap<TraceKey, Arc<Opened>>,
    oldest_first: VecDeque<TraceKey>,
    spilled: HashMap<TraceKey, Spilled>,
    spill_file: Option<File>,
}

struct Spilled {
    /// All but the trace, for which it has a stand-in.
    rest: Opened,
    offset: u64,
    length: usize,
}

impl Default for TraceCache {
    fn default() -> TraceCache {
        TraceCache::holding(KEPT_STEPS)
    }
}

impl TraceCache {
    fn holding(most_steps: usize) -> TraceCache {
        TraceCache {
            most_steps,
            steps: 0,
            in_memory: HashMap::new(),
            oldest_first: VecDeque::new(),
            spilled: HashMap::new(),
            spill_file: None,
        }
    }

    pub fn has_spilled(&self) -> bool {
        !self.spilled.is_empty()
    }

    pub fn get(&mut self, key: &TraceKey) -> io::Result<Option<Arc<Opened>>> {
        if let Some(opened) = self.in_memory.get(key) {
            return Ok(Some(opened.clone()));
        }
        let Some((spilled, file)) = self.spilled.get(key).zip(self.spill_file.as_ref()) else {
            return Ok(None);
        };
        let mut bytes = vec![0; spilled.length];
        file.read_exact_at(&mut bytes, spilled.offset)?;
        let trace = decode(&bytes).ok_or(io::ErrorKind::InvalidData)?;
        self.insert(key.clone(), Opened { trace, ..spilled.rest.clone() }).map(Some)
    }

    pub fn insert(&mut self, key: TraceKey, opened: Opened) -> io::Result<Arc<Opened>> {
        while (self.steps > self.most_steps || self.in_memory.len() >= KEPT_TRACES)
            && let Some(oldest) = self.oldest_first.front().cloned()
        {
            let leaving = self.in_memory[&oldest].clone();
            // A trace that was generated can be generated again.
            if leaving.file.is_some() && !self.spilled.contains_key(&oldest) {
                self.spill(oldest.clone(), &leaving)?;
            }
            self.steps -= steps_of(&leaving.trace);
            self.in_memory.remove(&oldest);
            self.oldest_first.pop_front();
        }
        let opened = Arc::new(opened);
        self.steps += steps_of(&opened.trace);
        self.oldest_first.push_back(key.clone());
        self.in_memory.insert(key, opened.clone());
        Ok(opened)
    }

    fn spill(&mut self, key: TraceKey, opened: &Opened) -> io::Result<()> {
        let file = match &mut self.spill_file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile()?),
        };
        let (bytes, offset) = (encode(&opened.trace), file.metadata()?.len());
        file.write_all(&bytes)?;
        let stand_in = RateTrace::constant(Bitrate::MAX).expect("it is a valid rate");
        let rest = Opened { trace: stand_in.into(), ..opened.clone() };
        self.spilled.insert(key, Spilled { rest, offset, length: bytes.len() });
        Ok(())
    }
}

/// Its size, in steps of a rate trace.
fn steps_of(trace: &Trace) -> usize {
    let capacity = match &trace.capacity {
        Capacity::Rates(rates) => rates.schedule().values().len(),
        Capacity::Opportunities(opportunities) => opportunities.millis().len() / 4,
    };
    capacity
        + trace.rtt.as_ref().map_or(0, |rtt| rtt.values().len())
        + trace.loss.as_ref().map_or(0, |loss| loss.values().len())
}

/// The rates, round trips and losses, each as a count of steps and the steps; then opportunities.
fn encode(trace: &Trace) -> Vec<u8> {
    fn put<T: Copy>(out: &mut Vec<u8>, schedule: Option<&Schedule<T>>, bits: fn(T) -> u64) {
        out.extend((schedule.map_or(0, |it| it.values().len()) as u64).to_ne_bytes());
        for (span, value) in schedule.into_iter().flat_map(Schedule::steps) {
            out.extend_from_slice(&(span.as_nanos() as u64).to_ne_bytes());
            out.extend_from_slice(&bits(value).to_ne_bytes());
        }
    }
    let (rates, millis) = match &trace.capacity {
        Capacity::Rates(rates) => (Some(rates.schedule()), &[][..]),
        Capacity::Opportunities(opportunities) => (None, opportunities.millis()),
    };
    let mut out = Vec::new();
    put(&mut out, rates, |rate| rate.bps().to_bits());
    put(&mut out, trace.rtt.as_ref(), |rtt| rtt.as_nanos() as u64);
    put(&mut out, trace.loss.as_ref(), f64::to_bits);
    out.extend(millis.iter().flat_map(|millis| millis.to_ne_bytes()));
    out
}

fn decode(mut bytes: &[u8]) -> Option<Trace> {
    fn take<T>(bytes: &mut &[u8], value: fn(u64) -> T) -> Option<Vec<(Duration, T)>> {
        let (count, rest) = bytes.split_first_chunk()?;
        let (steps, rest) = rest.split_at_checked(u64::from_ne_bytes(*count) as usize * 16)?;
        *bytes = rest;
        let step = |[span, bits]: &[[u8; 8]; 2]| {
            (Duration::from_nanos(u64::from_ne_bytes(*span)), value(u64::from_ne_bytes(*bits)))
        };
        Some(steps.as_chunks().0.as_chunks().0.iter().map(step).collect())
    }
    let rates = take(&mut bytes, |bits| Bitrate::from_bps(f64::from_bits(bits)))?;
    let rtt = Schedule::new(take(&mut bytes, Duration::from_nanos)?).ok();
    let loss = Schedule::new(take(&mut bytes, f64::from_bits)?).ok();
    let capacity = if bytes.is_empty() {
        Capacity::Rates(RateTrace::new(rates).ok()?)
    } else {
        let millis = bytes.as_chunks().0.iter().map(|millis| u32::from_ne_bytes(*millis));
        Capacity::Opportunities(OpportunityTrace::new(millis.collect()).ok()?)
    };
    Some(Trace { capacity, rtt, loss })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_that_left_memory_comes_back_the_same_with_its_file_gone() {
        let folder = tempfile::tempdir().unwrap();
        let recorded = r#"{"uplink": {"trace_pattern": [
            {"duration": 300, "capacity": 1234.5, "rtt": 41, "loss": 0.01},
            {"duration": 700, "capacity": 0, "rtt": 90, "loss": 0.2}]}}"#;
        let files =
            [("a", "0 1.5\n1 2.25\n2.5 0.7\n"), ("b", "1\n1\n4\n9\n9\n12\n"), ("c", recorded)];
        let key = |name: &str| (PathBuf::new(), name.to_owned(), 0, Default::default());
        let mut cache = TraceCache::holding(0);
        let originals = files.map(|(name, text)| {
            std::fs::write(folder.path().join(name), text).unwrap();
            cache.insert(key(name), traces::open(name, folder.path()).unwrap()).unwrap()
        });
        assert!(originals[2].trace.rtt.is_some() && originals[2].trace.loss.is_some());
        drop(folder);
        for ((name, _), original) in files.iter().zip(&originals).cycle().take(6) {
            let again = cache.get(&key(name)).unwrap().unwrap();
            assert_eq!((&again.trace, &again.file), (&original.trace, &original.file));
            assert_eq!(cache.in_memory.len(), 1);
        }
    }
}

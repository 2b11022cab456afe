//! How flows share one direction of a link, over the time that they compete for it.

use std::collections::HashMap;

use base::Time;
use emulator::host::FlowId;

use super::result::Sharing;

/// Time is cut wherever a flow joins or leaves, and only stretches with a rival count.
#[derive(Default)]
pub struct Contest {
    since: Time,
    /// Each flow that runs now, and the bytes that it had been delivered at `since`.
    running: Vec<(FlowId, u64)>,
    /// Each flow's bytes in its stretches, and those of all flows in the same stretches.
    bytes: HashMap<FlowId, (u64, u64)>,
    seconds: f64,
    jain_by_seconds: f64,
}

impl Contest {
    /// `delivered` gives any flow's bytes so far.
    pub fn join(&mut self, flow: FlowId, at: Time, delivered: impl Fn(FlowId) -> u64) {
        self.end_stretch(at, &delivered);
        self.running.push((flow, delivered(flow)));
    }

    pub fn leave(&mut self, flow: FlowId, at: Time, delivered: impl Fn(FlowId) -> u64) {
        self.end_stretch(at, &delivered);
        self.running.retain(|(running, _)| *running != flow);
    }

    /// Forgets all that came before `at`.
    pub fn restart(&mut self, at: Time, delivered: impl Fn(FlowId) -> u64) {
        self.end_stretch(at, &delivered);
        (self.bytes, self.seconds, self.jain_by_seconds) = Default::default();
    }

    pub fn sharing_of(&self, flow: FlowId) -> Option<Sharing> {
        let (own, all) = self.bytes.get(&flow)?;
        Some(Sharing {
            share: *own as f64 / *all as f64,
            jain: self.jain_by_seconds / self.seconds,
        })
    }

    fn end_stretch(&mut self, at: Time, delivered: &impl Fn(FlowId) -> u64) {
        if at <= self.since {
            return;
        }
        let seconds = (at - std::mem::replace(&mut self.since, at)).as_secs_f64();
        let gain = |(flow, before): &mut (FlowId, u64)| {
            let total = delivered(*flow);
            (*flow, total - std::mem::replace(before, total))
        };
        let gains: Vec<(FlowId, u64)> = self.running.iter_mut().map(gain).collect();
        let all: u64 = gains.iter().map(|(_, bytes)| bytes).sum();
        let Some(jain) = jain(gains.iter().map(|(_, bytes)| *bytes)) else { return };
        self.seconds += seconds;
        self.jain_by_seconds += seconds * jain;
        for (flow, own) in gains {
            let sums = self.bytes.entry(flow).or_default();
            *sums = (sums.0 + own, sums.1 + all);
        }
    }
}

/// Jain's index, if there are rivals and any got something.
pub fn jain(bytes: impl Iterator<Item = u64>) -> Option<f64> {
    let add = |(count, sum, squares), bytes| (count + 1.0, sum + bytes, squares + bytes * bytes);
    let (count, sum, squares): (f64, f64, f64) =
        bytes.map(|it| it as f64).fold((0.0, 0.0, 0.0), add);
    (count > 1.0 && sum > 0.0).then(|| sum * sum / (squares * count))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each step is a second, a flow that joins or leaves then, and every flow's bytes so far.
    fn contest(steps: &[(u64, u16, bool, [u64; 3])]) -> [Option<(f64, f64)>; 3] {
        let mut contest = Contest::default();
        for (second, flow, joins, bytes) in steps {
            let step = if *joins { Contest::join } else { Contest::leave };
            step(&mut contest, FlowId(*flow), Time::from_secs(*second), |it: FlowId| {
                bytes[usize::from(it.0)]
            });
        }
        [0, 1, 2].map(|flow| contest.sharing_of(FlowId(flow)).map(|it| (it.share, it.jain)))
    }

    #[test]
    fn time_alone_does_not_hide_starvation() {
        let steps = [
            (0, 0, true, [0, 0, 0]),
            (50, 1, true, [500, 0, 0]),
            (60, 0, false, [500, 100, 0]),
            (60, 1, false, [500, 100, 0]),
        ];
        assert_eq!(contest(&steps), [Some((0.0, 0.5)), Some((1.0, 0.5)), None]);
    }

    #[test]
    fn flows_that_always_split_evenly_are_fair_though_no_moment_has_them_all() {
        let steps = [
            (0, 0, true, [0, 0, 0]),
            (0, 1, true, [0, 0, 0]),
            (10, 0, false, [50, 50, 0]),
            (20, 2, true, [50, 150, 0]),
            (50, 1, false, [50, 300, 150]),
        ];
        assert_eq!(contest(&steps), [Some((0.5, 1.0)); 3]);
    }

    #[test]
    fn a_flow_that_starts_as_another_ends_has_no_rival() {
        let steps = [
            (0, 0, true, [0, 0, 0]),
            (10, 1, true, [100, 0, 0]),
            (10, 0, false, [101, 0, 0]),
            (20, 1, false, [102, 100, 0]),
        ];
        assert_eq!(contest(&steps), [None; 3]);
    }
}

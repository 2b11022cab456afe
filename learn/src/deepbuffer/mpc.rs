//! RobustMPC-omega: RobustMPC's search, for the QoE less the buffer's price, under each cap that
//! one action can reach.

use base::Spec;
use player::abr::{Agent, AgentError, Context, Decision, Observation, cautious_throughput};

use super::cap::{CHANGES, Cap, price, take_omega};

const HORIZON: usize = 5;
/// The downloads that the throughput is forecast from.
const WINDOW: usize = 5;

struct MpcOmega {
    omega: f64,
    cap: Cap,
}

/// A branch-and-bound search over the levels of the coming chunks.
struct Search<'a> {
    seen: &'a Observation<'a>,
    /// The utility and download time of each level of each chunk ahead.
    options: Vec<Vec<(f64, f64)>>,
    /// The QoE that a second of buffer costs for a chunk.
    price: f64,
    /// No chunk can earn more than this.
    ceiling: f64,
    cap_s: f64,
    best: f64,
}

pub fn agent(spec: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    let cap = Cap::new(&context.playback.observation());
    Ok(Box::new(MpcOmega { omega: take_omega(spec)?, cap }))
}

impl Agent for MpcOmega {
    fn decide(&mut self, seen: &Observation) -> Result<Decision, AgentError> {
        let mut search = Search::new(seen, self.omega);
        let mut caps: Vec<Cap> =
            (0..CHANGES.len()).map(|choice| self.cap.changed(choice)).collect();
        caps.dedup();
        let mut level = 0;
        // From the highest down, so that a cap is lowered only when that pays.
        for cap in caps.into_iter().rev() {
            search.cap_s = cap.now.as_secs_f64();
            if let Some(first) =
                search.improve(0, seen.buffer.as_secs_f64(), seen.last_utility(), 0.0)
            {
                (level, self.cap) = (first, cap);
            }
        }
        Ok(Decision { level, max_buffer: Some(self.cap.now) })
    }
}

impl<'a> Search<'a> {
    fn new(seen: &'a Observation<'a>, omega: f64) -> Self {
        let bps = cautious_throughput(seen.history, WINDOW).bps().max(1.0);
        let chunk = |ahead: usize| {
            let sizes = seen.video.sizes(seen.chunk + ahead).iter().enumerate();
            sizes.map(|(level, size)| (seen.utility(ahead, level), size.bits() / bps)).collect()
        };
        let top = seen.qoe.quality * seen.utility(0, seen.video.levels() - 1);
        let options: Vec<Vec<_>> = (0..HORIZON.min(seen.remaining())).map(chunk).collect();
        let utilities = || options.iter().flatten().map(|option| option.0);
        let highest = utilities().fold(seen.last_utility(), f64::max);
        let lowest = utilities().fold(seen.last_utility(), f64::min);
        // Some QoEs pay a bonus for a rise.
        let ceiling = [highest, lowest].map(|previous| seen.qoe.reward(highest, previous, 0.0));
        let ceiling = ceiling[0].max(ceiling[1]);
        let price = price(omega, 1.0) * top.max(0.0);
        Search { seen, options, price, ceiling, cap_s: 0.0, best: f64::NEG_INFINITY }
    }

    /// The level for chunk `ahead` of a plan that beats the best so far, if there is one.
    fn improve(
        &mut self,
        ahead: usize,
        buffer_s: f64,
        previous: f64,
        earned: f64,
    ) -> Option<usize> {
        let least_price = self.price * self.chunk_s().min(self.cap_s);
        let left = (self.options.len() - ahead) as f64;
        if earned + left * (self.ceiling - least_price) <= self.best {
            return None;
        }
        if ahead == self.options.len() {
            self.best = earned;
            return Some(0);
        }
        let mut found = None;
        for level in (0..self.options[ahead].len()).rev() {
            let (utility, download_s) = self.options[ahead][level];
            let after_s = ((buffer_s - download_s).max(0.0) + self.chunk_s()).min(self.cap_s);
            let reward = self.seen.qoe.reward(utility, previous, (download_s - buffer_s).max(0.0));
            let earned = earned + reward - self.price * after_s;
            found = self.improve(ahead + 1, after_s, utility, earned).map(|_| level).or(found);
        }
        found
    }

    fn chunk_s(&self) -> f64 {
        self.seen.video.chunk_duration().as_secs_f64()
    }
}

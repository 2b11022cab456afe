//! PSWA (Zhang et al., IEEE Transactions on Mobile Computing), as DeepBuffer's paper describes it:
//! for each class of past throughput, the smallest cap that loses at most a share epsilon of the
//! QoE. Training measures the QoE of every class under every cap; RobustMPC picks the levels.

use std::time::Duration;

use base::Spec;
use player::abr::{Agent, AgentError, Context, Decision, Observation, Registry};
use rayon::prelude::*;

use super::cap::Cap;
use crate::nn::Tensors;
use crate::rl::{Outcome, Start};
use crate::training::{Advance, Round, Setup, Trainer};
use crate::video::{Augmentation, SessionSampler, VideoEpisode};
use crate::weights::{Model, Shipped, damaged};
use crate::{Error, Result};

const CAPS_S: [u64; 7] = [5, 10, 15, 20, 30, 45, 60];
/// Where the classes of mean throughput meet, in multiples of the top level's rate.
const BORDERS: [f64; 8] = [0.15, 0.25, 0.4, 0.6, 1.0, 2.0, 4.0, 10.0];
const CLASSES: usize = BORDERS.len() + 1;
const EPSILON: f64 = 0.02;
const SESSIONS_A_ROUND: u64 = 16;

static WEIGHTS: Shipped<Table> =
    Shipped::new("pswa", include_bytes!("../../weights/pswa.safetensors"), |model| {
        Table::from_tensors(&model.tensors)
    });

/// The summed QoE of the sessions of each class, under each cap.
#[derive(Debug, Clone, Copy, Default)]
struct Table([[f32; CAPS_S.len()]; CLASSES]);

struct Pswa {
    levels: Box<dyn Agent>,
    cap: Cap,
    caps_s: [u64; CLASSES],
    /// The sum and number of throughputs so far, in multiples of the top rate.
    seen: (f64, f64),
}

struct TableTrainer {
    sessions: SessionSampler,
    table: Table,
}

pub fn agent(spec: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    let epsilon = spec.take_fraction("epsilon")?.unwrap_or(EPSILON);
    Ok(Box::new(Pswa::new(WEIGHTS.load(spec, context.base)?.caps(epsilon), context)?))
}

pub fn trainer(spec: &mut Spec, setup: &Setup) -> Result<Box<dyn Trainer>> {
    let sessions =
        SessionSampler::new(spec, setup, Augmentation { fast: 0.3, ..Augmentation::BROAD })?;
    Ok(Box::new(TableTrainer { sessions, table: Table::default() }))
}

impl Table {
    /// A class that training never met gets the largest cap.
    fn caps(&self, epsilon: f64) -> [u64; CLASSES] {
        self.0.map(|qoes| {
            let best = qoes.into_iter().fold(f32::MIN, f32::max);
            let suffices = |qoe: &f32| best != 0.0 && best - qoe <= epsilon as f32 * best.abs();
            CAPS_S[qoes.iter().position(suffices).unwrap_or(CAPS_S.len() - 1)]
        })
    }

    fn from_tensors(tensors: &Tensors) -> Result<Table> {
        let values = tensors.values("qoe")?;
        let rows = values.as_chunks().0.try_into();
        rows.map(Table).map_err(|_| damaged("the table has the wrong size"))
    }
}

impl Pswa {
    fn new(caps_s: [u64; CLASSES], context: &Context) -> Result<Pswa, AgentError> {
        let levels = Registry::default().build("robust-mpc", context)?;
        Ok(Pswa {
            levels,
            cap: Cap::new(&context.playback.observation()),
            caps_s,
            seen: (0.0, 0.0),
        })
    }

    fn class(&self) -> usize {
        BORDERS.partition_point(|border| border * self.seen.1 < self.seen.0)
    }
}

impl Agent for Pswa {
    fn decide(&mut self, seen: &Observation) -> Result<Decision, AgentError> {
        let top = seen.video.ladder()[seen.video.levels() - 1];
        if let Some(last) = seen.history.last() {
            self.seen = (self.seen.0 + last.throughput().bps() / top.bps(), self.seen.1 + 1.0);
        }
        let cap = self.cap.at(Duration::from_secs(self.caps_s[self.class()]));
        Ok(Decision { max_buffer: Some(cap.now), ..self.levels.decide(seen)? })
    }
}

impl TableTrainer {
    /// The finished session, and the class that it ended in.
    fn play(&self, start: Start, caps_s: [u64; CLASSES]) -> Result<(VideoEpisode, usize)> {
        let episode = self.sessions.draw(start);
        let agent = Pswa::new(caps_s, &Context::new(episode.session().playback()));
        let mut agent = agent.map_err(Error::input)?;
        Ok((episode.finish(&mut agent)?, agent.class()))
    }
}

impl Trainer for TableTrainer {
    fn advance(&mut self, round: Round) -> Result<Advance> {
        let sessions = (0..SESSIONS_A_ROUND).into_par_iter().map(|index| {
            let start = Start::Training(round.seed.nth(index));
            CAPS_S.iter().map(|cap| self.play(start, [*cap; CLASSES])).collect()
        });
        let mut steps = 0;
        for under_caps in sessions.collect::<Result<Vec<Vec<_>>>>()? {
            let (_, class) = under_caps[CAPS_S.len() - 1];
            for (sum, (episode, _)) in self.table.0[class].iter_mut().zip(&under_caps) {
                *sum += episode.outcome().score as f32;
                steps += episode.observation().chunk as u64;
            }
        }
        Ok(Advance { steps, score: None })
    }

    fn validate(&mut self) -> Result<f64> {
        let outcomes = (0..self.sessions.validation_episodes()).into_par_iter().map(|index| {
            Ok(self.play(Start::Validation(index), self.table.caps(EPSILON))?.0.outcome())
        });
        Ok(Outcome::mean_score(&outcomes.collect::<Result<Vec<_>>>()?))
    }

    fn model(&self) -> Result<Model> {
        Ok(Model::new(&(), self.save()?))
    }

    fn save(&self) -> Result<Tensors> {
        let mut tensors = Tensors::default();
        tensors.insert_values("qoe", self.table.0.as_flattened())?;
        Ok(tensors)
    }

    fn restore(&mut self, state: &Tensors) -> Result<()> {
        Table::from_tensors(state).map(|table| self.table = table)
    }
}

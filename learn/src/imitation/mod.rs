//! Learning from the expert at the states that the student itself reaches (DAgger), with a replay
//! buffer. The target is soft: a level is the likelier the less the expert loses by it.

mod expert;

use base::{Seed, SeededRng, Spec};
use candle_core::Tensor;
use player::abr::{Decision, Observation};
use rand::RngExt;
use rayon::prelude::*;

use self::expert::Expert;
use crate::Result;
use crate::nn::{Gradient, Optimiser, Params, Tensors, argmax, log_softmax, row_loss, values};
use crate::rl::{Outcome, Start};
use crate::training::{Advance, Round, Trainer};
use crate::video::{SessionSampler, VideoEpisode};
use crate::weights::{Model, damaged};

/// A round plays this many tables of this many sessions. Each table is one core's work.
const TABLES: u64 = 2;
const SESSIONS_PER_TABLE: usize = 8;
const VALIDATION_TABLES: usize = 16;
/// How many decisions the replay buffer holds.
const REPLAY: usize = 60_000;
const BATCH: usize = 128;

/// A network that can be taught. It reads a row of numbers for each of the last few decisions.
pub trait Student: Send + Sync {
    /// How many decisions it reads at most, and how long the row of each is.
    fn window(&self) -> (usize, usize);

    fn observe(&self, seen: &Observation) -> Result<Vec<f32>>;

    /// Logits for every decision of every window; the windows are equally long. `noise` is given
    /// in training.
    fn forward(&self, windows: &[&[f32]], noise: Option<Seed>) -> Result<Tensor>;

    /// What its agent loads, given the parameters that imitation trains.
    fn model(&self, trained: Tensors) -> Model;

    /// The level for the last decision of each of `histories`, which are equally long.
    fn choose(&self, histories: &[&[f32]]) -> Result<Vec<usize>> {
        let (most, row) = self.window();
        let first = histories[0].len().saturating_sub(most * row);
        let windows: Vec<_> = histories.iter().map(|history| &history[first..]).collect();
        let logits = self.forward(&windows, None)?;
        let (levels, logits) = (logits.dim(1)?, values(&logits)?);
        let each = logits.chunks(logits.len() / windows.len());
        Ok(each.map(|logits| argmax(&logits[logits.len() - levels..])).collect())
    }
}

/// The defaults that differ from one student to another.
pub struct StudentDefaults {
    pub lr: f32,
    /// How many windows are learnt from for each new decision.
    pub replays: f32,
}

pub struct Imitation<S> {
    student: S,
    params: Params,
    optimiser: Optimiser,
    sessions: SessionSampler,
    expert: Expert,
    defaults: StudentDefaults,
    /// The regret that makes a level e times less likely.
    softness: f32,
    /// The share of decisions in which the student's own choice is played.
    own: f64,
    replay: Demonstrations,
}

/// Decisions, session after session.
#[derive(Default)]
struct Demonstrations {
    rows: Vec<f32>,
    regrets: Vec<f32>,
    /// How many decisions of its session are left from each on.
    left: Vec<f32>,
}

impl<S: Student> Imitation<S> {
    pub fn new(
        (params, student): (Params, S),
        sessions: SessionSampler,
        defaults: StudentDefaults,
        spec: &mut Spec,
    ) -> Result<Self> {
        Ok(Imitation {
            student,
            optimiser: Optimiser::adam(&params).with_max_norm(1.0).with_weight_decay(0.01),
            params,
            sessions,
            expert: Expert::new(spec)?,
            defaults: StudentDefaults {
                lr: spec.take_in("lr", 1e-6..=0.1)?.unwrap_or(defaults.lr),
                replays: spec.take_in("replays", 0.1..=100.0)?.unwrap_or(defaults.replays),
            },
            softness: spec.take_in("softness", 1e-6..=100.0)?.unwrap_or(0.1),
            own: spec.take_fraction("own")?.unwrap_or(0.9),
            replay: Demonstrations::default(),
        })
    }

    /// Plays sessions side by side. With a generator the expert marks each decision, and makes
    /// some of them.
    fn play(
        &self,
        starts: impl Iterator<Item = Start>,
        mut rng: Option<SeededRng>,
    ) -> Result<(Vec<Demonstrations>, Vec<Outcome>)> {
        let mut table: Vec<(VideoEpisode, Demonstrations)> =
            starts.map(|start| (self.sessions.draw(start), Demonstrations::default())).collect();
        loop {
            let mut playing: Vec<_> = table.iter_mut().filter(|(v, _)| !v.is_over()).collect();
            if playing.is_empty() {
                return Ok(table
                    .into_iter()
                    .map(|(v, demonstrations)| (demonstrations, v.outcome()))
                    .unzip());
            }
            for (episode, demonstrations) in &mut playing {
                demonstrations.rows.extend(self.student.observe(&episode.observation())?);
                demonstrations.left.push(episode.observation().remaining() as f32);
            }
            let histories: Vec<_> =
                playing.iter().map(|(_, demonstrations)| &demonstrations.rows[..]).collect();
            let levels = self.student.choose(&histories)?;
            for ((episode, demonstrations), mut level) in playing.into_iter().zip(levels) {
                if let Some(rng) = &mut rng {
                    let regrets = self.expert.regrets(episode.session());
                    if !rng.random_bool(self.own) {
                        level = regrets.iter().position(|regret| *regret == 0.0).unwrap_or(level);
                    }
                    demonstrations.regrets.extend(regrets);
                }
                episode.step(Decision::level(level));
            }
        }
    }

    /// The cross-entropy over the windows of `length` decisions that begin at `picks`.
    fn loss(&self, picks: &[usize], length: usize, noise: Seed) -> Result<Tensor> {
        let row = self.student.window().1;
        let window = |first: &usize| &self.replay.rows[first * row..][..length * row];
        let windows: Vec<_> = picks.iter().map(window).collect();
        let logits = self.student.forward(&windows, Some(noise.nth(picks[0] as u64)))?;
        let mut target = Vec::new();
        row_loss(&logits, |index, logits, slopes| {
            let decision = picks[index / length] + index % length;
            let regrets = &self.replay.regrets[decision * logits.len()..][..logits.len()];
            target.clear();
            target.extend(regrets.iter().map(|regret| -regret / self.softness));
            log_softmax(&mut target);
            slopes.copy_from_slice(logits);
            log_softmax(slopes);
            let mut loss = 0.0;
            for (slope, wanted) in slopes.iter_mut().zip(&target) {
                // Subnormal numbers would slow every product down.
                let wanted = wanted.max(-25.0).exp();
                loss -= wanted * *slope;
                *slope = slope.max(-25.0).exp() - wanted;
            }
            loss
        })
    }
}

impl Demonstrations {
    /// Adds a session, and forgets the oldest decisions once there are too many.
    fn add(&mut self, session: Demonstrations) {
        self.rows.extend(session.rows);
        self.regrets.extend(session.regrets);
        self.left.extend(session.left);
        let count = self.left.len();
        if count > REPLAY {
            for values in [&mut self.rows, &mut self.regrets, &mut self.left] {
                values.drain(..values.len() / count * (count - REPLAY * 9 / 10));
            }
        }
    }
}

impl<S: Student> Trainer for Imitation<S> {
    fn advance(&mut self, round: Round) -> Result<Advance> {
        let play = |table| {
            let seed = round.seed.nth(table);
            let starts = (0..SESSIONS_PER_TABLE).map(|i| Start::Training(seed.nth(i as u64)));
            self.play(starts, Some(seed.rng()))
        };
        let tables: Vec<_> = (0..TABLES).into_par_iter().map(play).collect::<Result<_>>()?;
        let (mut steps, mut length, mut all_outcomes) = (0, self.student.window().0, Vec::new());
        for (sessions, outcomes) in tables {
            all_outcomes.extend(outcomes);
            for session in sessions {
                steps += session.left.len();
                length = length.min(session.left.len());
                self.replay.add(session);
            }
        }
        let fade = (1.0 + (std::f32::consts::PI * round.progress).cos()) / 2.0;
        let lr = self.defaults.lr * fade * ((round.index + 1) as f32 / 5.0).min(1.0);
        let mut rng = round.seed.rng();
        for _ in 0..(steps as f32 * self.defaults.replays / BATCH as f32).ceil() as usize {
            let left = &self.replay.left;
            let picks = std::iter::repeat_with(|| rng.random_range(..left.len()));
            let picks: Vec<_> =
                picks.filter(|pick| left[*pick] as usize >= length).take(BATCH).collect();
            let noise = Seed(rng.random());
            let loss = |picks: &[usize]| self.loss(picks, length, noise);
            let shard = (BATCH / length).clamp(BATCH / 4, BATCH / 2);
            self.optimiser.step(&Gradient::of_batch(&self.params, &picks, shard, loss)?, lr)?;
        }
        Ok(Advance { steps: steps as u64, score: Some(Outcome::mean_score(&all_outcomes)) })
    }

    fn validate(&mut self) -> Result<f64> {
        let play = |table| {
            let starts = (table * SESSIONS_PER_TABLE..).take(SESSIONS_PER_TABLE);
            Ok(self.play(starts.map(Start::Validation), None)?.1)
        };
        let tables = (0..VALIDATION_TABLES).into_par_iter().map(play);
        Ok(Outcome::mean_score(&tables.collect::<Result<Vec<_>>>()?.concat()))
    }

    fn model(&self) -> Result<Model> {
        Ok(self.student.model(self.params.snapshot()?))
    }

    fn save(&self) -> Result<Tensors> {
        let mut state = self.optimiser.save()?;
        state.insert_values("rows", &self.replay.rows)?;
        state.insert_values("regrets", &self.replay.regrets)?;
        state.insert_values("left", &self.replay.left)?;
        Ok(state)
    }

    fn restore(&mut self, state: &Tensors) -> Result<()> {
        let [rows, regrets, left] = ["rows", "regrets", "left"].map(|name| state.values(name));
        self.replay = Demonstrations { rows: rows?, regrets: regrets?, left: left? };
        if self.replay.rows.len() != self.replay.left.len() * self.student.window().1 {
            return Err(damaged("the replay buffer is not this agent's"));
        }
        self.optimiser.restore(state)
    }
}

//! Supervised learning of the predictor: from nothing in simulation, or on from earlier weights
//! with recorded runs.

use base::{Seed, Spec};
use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::examples::Examples;
use super::inputs::{InputMask, PAST};
use super::predictor::{Example, HORIZON, Predictor};
use super::recorded::TrainingDays;
use super::{NAME, SHIPPED};
use crate::Result;
use crate::nn::{Gradient, Optimiser, Params, Tensors};
use crate::training::{Advance, Round, Setup, Trainer};
use crate::video::{Environment, Environments};
use crate::weights::{Model, Weights};

/// Examples for each network in an update.
const BATCH: usize = 128;
/// A round takes this many simulated sessions, or about as many recorded examples.
const SESSIONS: u64 = 48;
const RECORDED: usize = 16 * BATCH;
const VALIDATION_ROUNDS: u64 = 4;

pub struct PredictorTrainer {
    source: Source,
    validation: Examples,
    mask: InputMask,
    predictor: Predictor,
    params: Params,
    optimiser: Optimiser,
    lr: f32,
}

enum Source {
    Simulated(Environments),
    Recorded(TrainingDays),
}

impl PredictorTrainer {
    pub fn build(spec: &mut Spec, setup: &Setup) -> Result<Box<dyn Trainer>> {
        let mut start = setup.init().cloned();
        let (source, sender) = match setup.runs() {
            [] => {
                let environments = Environments::new(spec, setup)?;
                let sender = environments.have_senders();
                (Source::Simulated(environments), sender)
            }
            runs => {
                if !spec.take("fresh")?.unwrap_or(false) && start.is_none() {
                    start = Some(Weights::from_bytes(SHIPPED, NAME)?.model);
                }
                let week = TrainingDays::read(runs, setup)?;
                let sender = week.train.have_senders();
                (Source::Recorded(week), sender)
            }
        };
        let before = start.as_ref().map(Model::config::<InputMask>).transpose()?;
        let mask = InputMask {
            history: spec
                .take_in("history", 1..=PAST)?
                .or(before.map(|s| s.history))
                .unwrap_or(PAST)
                .clamp(1, PAST),
            without: spec.take("without")?.or(before.and_then(|mask| mask.without)),
            sender: sender || before.is_some_and(|mask| mask.sender),
        };
        let (params, predictor) =
            Params::fresh(setup.seed, |builder| Predictor::new(builder, mask))?;
        start.as_ref().map_or(Ok(()), |model| params.restore(&model.tensors))?;
        let lr =
            spec.take_in("lr", 1e-6..=0.1)?.unwrap_or(if start.is_some() { 5e-4 } else { 5e-3 });
        let optimiser = Optimiser::adam(&params).with_max_norm(5.0).with_weight_decay(0.01);
        let validation = source.validation()?;
        Ok(Box::new(PredictorTrainer {
            source,
            validation,
            mask,
            predictor,
            params,
            optimiser,
            lr,
        }))
    }
}

impl Source {
    fn training(&self, seed: Seed) -> Result<Examples> {
        let mut rng = seed.rng();
        let mut examples = match self {
            Source::Simulated(environments) => {
                simulate(SESSIONS, seed, |seed| environments.training(seed))?
            }
            Source::Recorded(week) => {
                Examples(std::array::from_fn(|step| week.train.sample(step, RECORDED, &mut rng)))
            }
        };
        examples.0.iter_mut().for_each(|examples| examples.shuffle(&mut rng));
        Ok(examples)
    }

    fn validation(&self) -> Result<Examples> {
        match self {
            Source::Simulated(environments) => {
                simulate(VALIDATION_ROUNDS * SESSIONS, Seed(0), |seed| {
                    environments.validation(seed)
                })
            }
            Source::Recorded(week) => {
                let (count, mut rng) = (VALIDATION_ROUNDS as usize * RECORDED, Seed(0).rng());
                Ok(Examples(std::array::from_fn(|step| {
                    week.validation.sample(step, count, &mut rng)
                })))
            }
        }
    }
}

fn simulate(
    sessions: u64,
    seed: Seed,
    draw: impl Fn(Seed) -> Environment + Sync,
) -> Result<Examples> {
    let play = |index| {
        let mut examples = Examples::default();
        examples.add_simulated(&draw(seed.nth(index)), seed.nth(index)).map(|()| examples)
    };
    let played: Vec<Examples> = (0..sessions).into_par_iter().map(play).collect::<Result<_>>()?;
    let gather =
        |step: usize| played.iter().flat_map(|examples| &examples.0[step]).copied().collect();
    Ok(Examples(std::array::from_fn(gather)))
}

impl Trainer for PredictorTrainer {
    fn advance(&mut self, round: Round) -> Result<Advance> {
        let Examples(examples) = self.source.training(round.seed)?;
        let updates = examples[0].len().div_ceil(BATCH);
        let mut loss = 0.0;
        for update in 0..updates {
            let part = |step: usize| {
                let all = &examples[step];
                (step, &all[all.len() * update / updates..all.len() * (update + 1) / updates])
            };
            let parts: Vec<(usize, &[Example])> =
                (0..HORIZON).map(part).filter(|(_, part)| !part.is_empty()).collect();
            let of_step =
                |parts: &[(usize, &[Example])]| self.predictor.loss(parts[0].0, parts[0].1);
            let gradient = Gradient::of_batch(&self.params, &parts, 1, of_step)?;
            self.optimiser.step(&gradient, self.lr * (1.0 - round.progress))?;
            loss += f64::from(gradient.loss) / updates as f64;
        }
        Ok(Advance { steps: examples[0].len() as u64, score: Some(-loss) })
    }

    /// The mean log-probability that the networks give to what happened.
    fn validate(&mut self) -> Result<f64> {
        let mut losses = Vec::new();
        for (step, examples) in self.validation.0.iter().enumerate().filter(|(_, e)| !e.is_empty())
        {
            losses.push(f64::from(self.predictor.loss(step, examples)?.to_scalar::<f32>()?));
        }
        Ok(-losses.iter().sum::<f64>() / losses.len() as f64)
    }

    fn model(&self) -> Result<Model> {
        Ok(Model::new(&self.mask, self.params.snapshot()?))
    }

    fn save(&self) -> Result<Tensors> {
        self.optimiser.save()
    }

    fn restore(&mut self, state: &Tensors) -> Result<()> {
        self.optimiser.restore(state)
    }
}

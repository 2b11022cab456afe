//! Many environments of one scenario, stepped together by Gymnasium's rules.

use std::sync::Arc;

use super::{Choice, Draw, Environment, Episodes, FIGURES, Options};
use crate::Failure;

/// More than this is a mistake, and would only exhaust the memory.
const MOST_ENVIRONMENTS: usize = 1 << 18;

/// When an environment whose episode has ended begins another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Autoreset {
    /// In place of its next step, whose action is ignored.
    NextStep,
    /// At once, and the last observation is set aside.
    SameStep,
    /// When it is told to.
    Disabled,
}

/// Each of its environments does just what a lone one would with the same seed.
pub struct Vector {
    environments: Vec<Environment>,
    autoreset: Autoreset,
    /// Those whose episode has ended.
    ended: Vec<bool>,
    batch: Batch,
}

/// What the latest reset or step gave. A list has an item or a row for each environment.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Batch {
    pub observations: Vec<f32>,
    pub rewards: Vec<f64>,
    pub terminated: Vec<bool>,
    pub truncated: Vec<bool>,
    pub figures: Vec<[f64; FIGURES]>,
    /// Which took their action.
    pub stepped: Vec<bool>,
    /// The environments that began an episode, by number.
    pub began: Vec<(usize, Draw)>,
    /// With [`Autoreset::SameStep`], a row for each of those.
    pub last_observations: Vec<f32>,
}

impl Vector {
    pub fn new(options: Options, count: usize, autoreset: Autoreset) -> Result<Vector, Failure> {
        if !(1..=MOST_ENVIRONMENTS).contains(&count) {
            let reason = format!("num_envs is {count}; give 1 to {MOST_ENVIRONMENTS}");
            return Err(Failure::bad_input(reason));
        }
        let episodes = Arc::new(Episodes::new(options)?);
        let environments = (0..count).map(|_| Environment::of(episodes.clone())).collect();
        Ok(Vector { environments, autoreset, ended: vec![false; count], batch: Batch::default() })
    }

    pub fn environments(&self) -> &[Environment] {
        &self.environments
    }

    /// As [`Environment::ask`]. One that waits to be reset gets level 0.
    pub fn ask(&mut self, agent: &str) -> Result<Vec<usize>, Failure> {
        let all = self.environments.iter_mut().zip(&self.ended);
        all.map(|(environment, ended)| if *ended { Ok(0) } else { environment.ask(agent) })
            .collect()
    }

    /// Resets the environments with these numbers, each with its seed.
    pub fn reset(
        &mut self,
        seeds: &[(usize, Option<u64>)],
        choice: &Choice,
    ) -> Result<&Batch, Failure> {
        let draw =
            |&(index, seed): &(usize, _)| Ok((index, self.environments[index].draw(seed, choice)?));
        let draws = seeds.iter().map(draw).collect::<Result<Vec<_>, Failure>>()?;
        self.advance(|vector| {
            draws.into_iter().try_for_each(|(index, it)| vector.launch(index, it))
        })
    }

    /// No environment moves unless every action is valid.
    pub fn step(&mut self, actions: &[f64]) -> Result<&Batch, Failure> {
        self.check(actions)?;
        self.advance(|vector| vector.act(actions))
    }

    pub fn close(&mut self) {
        self.environments.iter_mut().for_each(Environment::close);
        self.ended.fill(false);
    }

    fn check(&self, actions: &[f64]) -> Result<(), Failure> {
        let (given, count) = (actions.len(), self.environments.len());
        if given != count {
            return Err(Failure::bad_input(format!("{given} actions for {count} environments")));
        }
        for (index, (environment, action)) in self.environments.iter().zip(actions).enumerate() {
            if !(self.ended[index] && self.autoreset == Autoreset::NextStep) {
                environment.check(*action).map_err(|failure| {
                    let message = format!("environment {index}: {failure}");
                    match failure {
                        Failure::BadInput(_) => Failure::bad_input(message),
                        Failure::Failed(_) => Failure::failed(message),
                    }
                })?;
            }
        }
        Ok(())
    }

    /// A failure gives up every episode, since it leaves others in the middle of a move.
    fn advance(
        &mut self,
        make_move: impl FnOnce(&mut Vector) -> Result<(), Failure>,
    ) -> Result<&Batch, Failure> {
        self.clear();
        make_move(self).and_then(|()| self.gather()).inspect_err(|_| self.close())?;
        Ok(&self.batch)
    }

    fn act(&mut self, actions: &[f64]) -> Result<(), Failure> {
        for (index, action) in actions.iter().enumerate() {
            if self.ended[index] {
                self.launch_next(index)?;
            } else {
                self.environments[index].act(*action);
                self.batch.stepped[index] = true;
            }
        }
        for index in 0..actions.len() {
            if !self.batch.stepped[index] {
                continue;
            }
            let (step, batch) = (self.environments[index].await_step()?, &mut self.batch);
            (batch.rewards[index], batch.figures[index]) = (step.reward, step.figures);
            (batch.terminated[index], batch.truncated[index]) = (step.terminated, step.truncated);
            self.ended[index] = step.terminated || step.truncated;
            if self.ended[index] && self.autoreset == Autoreset::SameStep {
                batch.last_observations.extend(self.environments[index].observation());
                self.launch_next(index)?;
            }
        }
        Ok(())
    }

    fn clear(&mut self) {
        fn refill<T: Clone + Default>(list: &mut Vec<T>, count: usize) {
            list.clear();
            list.resize(count, T::default());
        }
        let (batch, count) = (&mut self.batch, self.environments.len());
        refill(&mut batch.rewards, count);
        refill(&mut batch.figures, count);
        for flags in [&mut batch.terminated, &mut batch.truncated, &mut batch.stepped] {
            refill(flags, count);
        }
        batch.began.clear();
        batch.last_observations.clear();
    }

    fn launch_next(&mut self, index: usize) -> Result<(), Failure> {
        let draw = self.environments[index].draw(None, &Choice::default())?;
        self.launch(index, draw)
    }

    fn launch(&mut self, index: usize, draw: Draw) -> Result<(), Failure> {
        self.environments[index].launch(draw)?;
        self.ended[index] = false;
        self.batch.began.push((index, draw));
        Ok(())
    }

    fn gather(&mut self) -> Result<(), Failure> {
        for (index, _) in &self.batch.began {
            self.environments[*index].await_opening()?;
        }
        self.batch.observations.clear();
        for environment in &self.environments {
            self.batch.observations.extend_from_slice(environment.observation());
        }
        Ok(())
    }
}

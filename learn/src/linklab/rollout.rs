//! Playing several sessions from each start, side by side, and judging each move by the others.

use base::SeededRng;
use player::abr::Decision;
use player::chunk_sim::{ChunkSession, Model};
use rand::RngExt;

use super::critic::{CRITIC_INPUTS, Critic, write_hints};
use super::features::{Inputs, VideoFeatures};
use super::link::LinkHistory;
use super::scorer::Scorer;
use crate::Result;
use crate::nn::{argmax, log_softmax, values};
use crate::video::Environment;

/// How many sessions share a start. They meet the same link, so what differs is their own doing.
pub const GROUP: usize = 4;

/// The moves of some groups, chunk by chunk. A group's moves for one chunk are adjacent.
#[derive(Default)]
pub struct Rollout {
    pub inputs: Inputs,
    /// The critic's inputs before each move.
    pub views: Vec<f32>,
    pub transitions: Vec<Transition>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Transition {
    pub group: usize,
    /// Which of the decision's candidates was taken.
    pub choice: usize,
    pub log_probability: f32,
    /// In the video's units, as are the next two.
    pub reward: f32,
    pub advantage: f32,
    /// What the critic should have said.
    pub value: f32,
    /// Less than 1 in a group that met a disaster, which would otherwise drown all the others.
    pub weight: f32,
}

struct Player {
    group: usize,
    session: ChunkSession<Model>,
    link: LinkHistory,
}

impl Rollout {
    /// With a generator, moves are drawn for [`GROUP`] sessions in each environment. Without, one
    /// session in each takes the best.
    pub fn play(
        scorer: &Scorer,
        environments: &[Environment],
        video_features: &[VideoFeatures],
        mut rng: Option<&mut SeededRng>,
    ) -> Result<Rollout> {
        let copies = if rng.is_some() { GROUP } else { 1 };
        let mut players = Vec::new();
        for (group, environment) in environments.iter().enumerate() {
            let session = environment.started();
            let copy = || Player { group, session: session.clone(), link: LinkHistory::default() };
            players.extend(std::iter::repeat_with(copy).take(copies));
        }
        let mut rollout = Rollout::default();
        loop {
            players.retain(|player| !player.session.is_over());
            if players.is_empty() {
                return Ok(rollout);
            }
            let mut inputs = Inputs::default();
            for Player { group, session, link } in &mut players {
                let seen = session.playback().observation();
                link.update(&seen);
                inputs.push(&video_features[*group], link, &seen);
                rollout.views.extend(inputs.situation(inputs.ends.len() - 1));
                write_hints(
                    &environments[*group].rates,
                    &video_features[*group],
                    link,
                    &seen,
                    &mut rollout.views,
                );
            }
            let mut logits = values(&scorer.forward(&inputs)?)?;
            for (index, Player { group, session, .. }) in players.iter_mut().enumerate() {
                let rows = inputs.rows(index);
                let logs = &mut logits[rows.clone()];
                log_softmax(logs);
                let choice = rng.as_mut().map_or_else(|| argmax(logs), |rng| draw(logs, rng));
                let record = session.step(Decision::level(inputs.levels[rows.start + choice]));
                let reward = record.map_or(0.0, |r| r.reward) as f32 / video_features[*group].unit;
                let log_probability = logs[choice];
                rollout.transitions.push(Transition {
                    group: *group,
                    choice,
                    log_probability,
                    reward,
                    ..Transition::default()
                });
                rollout.inputs.copy(&inputs, index);
            }
        }
    }

    /// Fills in generalised advantage estimates, each less the mean of its group.
    pub fn estimate_advantages(
        &mut self,
        critic: &Critic,
        video_features: &[VideoFeatures],
        lambda: f32,
        advantage_scale: f32,
    ) -> Result<()> {
        let mut expected = Vec::with_capacity(self.transitions.len());
        for views in self.views.chunks(256 * CRITIC_INPUTS) {
            expected.extend(values(&critic.forward(views.to_vec())?)?);
        }
        let mut later = vec![[0.0; GROUP]; video_features.len()];
        let mut squares = vec![(0.0, 0.0); video_features.len()];
        let steps =
            self.transitions.as_chunks_mut::<GROUP>().0.iter_mut().zip(expected.as_chunks().0);
        for (transitions, expected) in steps.rev() {
            let group = transitions[0].group;
            let returns = centred(std::array::from_fn(|i| transitions[i].reward + later[group][i]));
            for (index, (value, expected)) in
                returns.into_iter().zip(centred(*expected)).enumerate()
            {
                let advantage = value - expected;
                later[group][index] = expected + lambda * advantage;
                squares[group] = (squares[group].0 + advantage * advantage, squares[group].1 + 1.0);
                transitions[index] = Transition { advantage, value, ..transitions[index] };
            }
        }
        for played in &mut self.transitions {
            let (sum, count) = squares[played.group];
            let advantage_scale = advantage_scale * video_features[played.group].harshness();
            played.weight =
                (1.0 + sum / count / (advantage_scale * advantage_scale)).sqrt().recip();
        }
        Ok(())
    }
}

pub fn centred(values: [f32; GROUP]) -> [f32; GROUP] {
    let mean = values.iter().sum::<f32>() / GROUP as f32;
    values.map(|value| value - mean)
}

fn draw(log_probabilities: &[f32], rng: &mut SeededRng) -> usize {
    let mut left: f32 = rng.random();
    let reached = log_probabilities.iter().position(|logarithm| {
        left -= logarithm.exp();
        left < 0.0
    });
    reached.unwrap_or_else(|| argmax(log_probabilities))
}

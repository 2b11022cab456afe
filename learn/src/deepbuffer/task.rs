//! DeepBuffer's training sessions, each with a ladder and an omega drawn at random.

use std::sync::Arc;

use base::{Bitrate, Seed, SeededRng, Spec};
use player::video::{Video, synthetic};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::agent::{Controls, MAX_LEVELS, check_ladder, inputs};
use super::cap::{CHANGES, price};
use crate::rl::{
    Architecture, Choices, Critic, Episode, Outcome, Phasic, PhasicSettings, PolicyGradient,
    Settings, Shape, Start, Task,
};
use crate::training::{Setup, Trainer};
use crate::video::{Augmentation, HINTS, LevelPolicy, SessionSampler, VideoEpisode, preset};
use crate::{Result, pensieve};

const LADDER_KBPS: std::ops::Range<f64> = 100.0..7000.0;

const COMPACT: Settings = Settings { dual_clip: 3.0, ..Settings::COMPACT_PPO };

struct BufferTask {
    sessions: SessionSampler,
    /// The share of sessions that play a generated video.
    generated: f64,
    /// Omega is a uniform draw to this power.
    omega_skew: f64,
    pensieve: Option<Arc<LevelPolicy>>,
    foresight: bool,
}

struct BufferEpisode {
    episode: VideoEpisode,
    controls: Controls,
    baseline: f32,
    /// The buffer's price so far.
    paid: f64,
}

pub fn deepbuffer(spec: &mut Spec, setup: &Setup) -> Result<Box<dyn Trainer>> {
    let paper = (
        Architecture {
            filters: 128,
            policy: vec![128],
            value: vec![128],
            ..Architecture::dense(&[])
        },
        Settings {
            starts: 16,
            group: 1,
            epochs: 5,
            lr: 1e-4,
            anneal: false,
            lambda: 0.0,
            ..COMPACT
        },
        PhasicSettings::PAPER,
        (Augmentation::NONE, 1.0, 1.0),
    );
    let phasic = PhasicSettings { aux_epochs: 1, aux_every: 8, ..PhasicSettings::PAPER };
    let compact = (compact(), COMPACT, phasic, (Augmentation::BROAD, 0.4, 2.0));
    let (architecture, settings, phasic, (augmentation, generated, skew)) =
        preset(spec, paper, compact)?;
    let architecture = architecture.with(spec)?;
    let task = BufferTask {
        generated: spec.take_fraction("generated")?.unwrap_or(generated),
        omega_skew: spec.take_in("omega_skew", 0.1..=10.0)?.unwrap_or(skew),
        ..BufferTask::new(SessionSampler::new(spec, setup, augmentation)?, &architecture)?
    };
    let learner = PolicyGradient::new(task, architecture, settings.with(spec)?, setup.seed)?;
    Ok(Box::new(Phasic::new(learner.starting_from(setup.init())?, phasic.with(spec)?, setup.seed)?))
}

pub fn pensieve_omega(spec: &mut Spec, setup: &Setup) -> Result<Box<dyn Trainer>> {
    let pensieve = pensieve::WEIGHTS.open(spec.take("pensieve")?)?;
    let sessions = SessionSampler::new(spec, setup, Augmentation::BROAD)?;
    sessions.videos().iter().try_for_each(|video| pensieve.check("pensieve", video))?;
    let architecture = compact().with(spec)?;
    let task = BufferTask { pensieve: Some(pensieve), ..BufferTask::new(sessions, &architecture)? };
    let trainer = PolicyGradient::new(task, architecture, COMPACT.with(spec)?, setup.seed)?;
    Ok(Box::new(trainer.starting_from(setup.init())?))
}

fn compact() -> Architecture {
    let critic = Critic::Foresight;
    Architecture { value: vec![64, 32], critic, ..Architecture::dense(&[96, 64]) }
}

impl BufferTask {
    fn new(sessions: SessionSampler, architecture: &Architecture) -> Result<BufferTask> {
        sessions.videos().iter().try_for_each(check_ladder)?;
        let foresight = architecture.critic == Critic::Foresight;
        Ok(BufferTask { sessions, generated: 0.0, omega_skew: 1.0, pensieve: None, foresight })
    }

    fn video(&self, rng: &mut SeededRng) -> Video {
        let given = self.sessions.videos().choose(rng).expect("there is a video");
        if !rng.random_bool(self.generated) {
            return given.clone();
        }
        let levels = rng.random_range(2..=MAX_LEVELS);
        let mut ladder: Vec<_> =
            (0..levels).map(|_| Bitrate::from_kbps(rng.random_range(LADDER_KBPS))).collect();
        ladder.sort_by(|a, b| a.bps().total_cmp(&b.bps()));
        let chunks = given.chunks().clamp(2, 100);
        synthetic(&ladder, given.chunk_duration(), chunks, Seed(rng.random()))
            .expect("the ladder rises")
    }
}

impl Task for BufferTask {
    type Episode = BufferEpisode;

    fn shape(&self) -> Shape {
        let mut heads = vec![CHANGES.len()];
        heads.extend(self.pensieve.is_none().then_some(MAX_LEVELS));
        Shape { inputs: inputs(), hints: HINTS, heads }
    }

    fn start(&self, start: Start) -> BufferEpisode {
        let mut rng = SessionSampler::rng(start);
        let omega = rng.random::<f64>().powf(self.omega_skew);
        let episode = self.sessions.draw_with(self.video(&mut rng), start, &mut rng);
        let controls = Controls::new(omega, &episode.observation(), self.pensieve.clone());
        let baseline =
            if self.foresight { episode.baseline() - price(omega, 10.0) as f32 } else { 0.0 };
        BufferEpisode { episode, controls, baseline, paid: 0.0 }
    }

    fn validation_episodes(&self) -> usize {
        self.sessions.validation_episodes()
    }
}

impl Episode for BufferEpisode {
    fn observe(&self, inputs: &mut [f32]) {
        inputs.copy_from_slice(&self.controls.observe(&self.episode.observation()));
    }

    fn hint(&self, hints: &mut [f32]) {
        self.episode.hint(hints);
    }

    fn allowed(&self, head: usize) -> usize {
        Controls::allowed(&self.episode.observation())[head]
    }

    fn step(&mut self, action: Choices) -> f32 {
        let decision = self.controls.decide(&self.episode.observation(), action);
        let (reward, record) = self.episode.step(decision.expect("Pensieve fits the video"));
        let price = price(self.controls.omega, record.buffer.as_secs_f64());
        self.paid += price;
        reward - price as f32 - self.baseline
    }

    fn is_over(&self) -> bool {
        self.episode.is_over()
    }

    fn outcome(&self) -> Outcome {
        self.episode.outcome_less(self.paid)
    }
}

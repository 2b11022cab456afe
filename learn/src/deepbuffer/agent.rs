//! DeepBuffer's state, and the two agents that read it.

use std::sync::Arc;

use base::Spec;
use player::abr::{Agent, AgentError, Context, Decision, Observation};
use player::video::Video;

use super::cap::{CHANGES, Cap, take_omega};
use crate::nn::Input;
use crate::rl::{Choices, Policy};
use crate::video::{LevelPolicy, Scale};
use crate::weights::{Model, Shipped, WeightsError, damaged};
use crate::{Result, pensieve};

pub const MAX_LEVELS: usize = 6;
const PAST: usize = 8;
/// Marks the levels that a ladder lacks.
const ABSENT: f32 = -1.0;

static DEEPBUFFER: Shipped<Policy> =
    Shipped::new("deepbuffer", include_bytes!("../../weights/deepbuffer.safetensors"), |model| {
        load(model, &[CHANGES.len(), MAX_LEVELS])
    });
static PENSIEVE_OMEGA: Shipped<Policy> = Shipped::new(
    "pensieve-omega",
    include_bytes!("../../weights/pensieve-omega.safetensors"),
    |model| load(model, &[CHANGES.len()]),
);

/// Turns a session into inputs and actions into decisions, in training and in use alike.
/// The first head changes the cap. The second picks the level, unless Pensieve does.
#[derive(Debug, Clone)]
pub struct Controls {
    pub omega: f64,
    cap: Cap,
    pensieve: Option<Arc<LevelPolicy>>,
}

struct Learnt {
    policy: Arc<Policy>,
    controls: Controls,
}

pub fn deepbuffer(spec: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    check_ladder(context.playback.video())?;
    let controls = Controls::new(take_omega(spec)?, &context.playback.observation(), None);
    Ok(Box::new(Learnt { policy: DEEPBUFFER.load(spec, context.base)?, controls }))
}

pub fn pensieve_omega(spec: &mut Spec, context: &Context) -> Result<Box<dyn Agent>, AgentError> {
    let file = spec.take::<String>("pensieve")?.map(|file| context.base.join(file));
    let pensieve = pensieve::WEIGHTS.open(file)?;
    pensieve.check("pensieve", context.playback.video())?;
    check_ladder(context.playback.video())?;
    let start = context.playback.observation();
    let controls = Controls::new(take_omega(spec)?, &start, Some(pensieve));
    Ok(Box::new(Learnt { policy: PENSIEVE_OMEGA.load(spec, context.base)?, controls }))
}

pub fn check_ladder(video: &Video) -> Result<()> {
    match video.levels() {
        2..=MAX_LEVELS => Ok(()),
        levels => Err(WeightsError::Unmaskable { most: MAX_LEVELS, levels }.into()),
    }
}

pub fn inputs() -> Vec<Input> {
    let series = [PAST, PAST, MAX_LEVELS].map(|length| Input::series(length, 1));
    [&series[..], &[Input::vector(MAX_LEVELS)], &[Input::SCALAR; 4]].concat()
}

impl Controls {
    pub fn new(omega: f64, start: &Observation, pensieve: Option<Arc<LevelPolicy>>) -> Controls {
        Controls { omega, cap: Cap::new(start), pensieve }
    }

    pub fn observe(&self, seen: &Observation) -> Vec<f32> {
        let (scale, ladder) = (Scale::of(seen.video), seen.video.ladder());
        let share = |level: usize| (ladder[level].bps() / ladder[ladder.len() - 1].bps()) as f32;
        let rate = |level| if level < ladder.len() { 2.0 * share(level).sqrt() } else { ABSENT };
        let flags = Scale::last_level(seen, MAX_LEVELS);
        let scalars = [
            scale.buffer(seen.buffer),
            scale.buffer(self.cap.now),
            Scale::remaining(seen),
            4.0 * self.omega.sqrt() as f32 - 2.0,
        ];
        let past = scale.throughputs(seen, PAST).chain(scale.download_times(seen, PAST));
        past.chain((0..MAX_LEVELS).map(rate))
            .chain(flags.map(|flag| flag * (1.0 + share(seen.last_level))))
            .chain(scalars)
            .collect()
    }

    /// The mask: levels beyond the ladder cannot be chosen.
    pub fn allowed(seen: &Observation) -> Choices {
        [CHANGES.len(), seen.video.levels(), 0, 0]
    }

    pub fn decide(&mut self, seen: &Observation, action: Choices) -> Result<Decision> {
        self.cap = self.cap.changed(action[0]);
        let level =
            self.pensieve.as_ref().map_or(Ok(action[1]), |pensieve| pensieve.level(seen))?;
        Ok(Decision { level, max_buffer: Some(self.cap.now) })
    }
}

impl Agent for Learnt {
    fn decide(&mut self, seen: &Observation) -> Result<Decision, AgentError> {
        let action = self.policy.act(self.controls.observe(seen), Controls::allowed(seen))?;
        Ok(self.controls.decide(seen, action)?)
    }
}

fn load(model: &Model, heads: &[usize]) -> Result<Policy> {
    let policy = Policy::load(model)?;
    if policy.shape().inputs != inputs() || policy.shape().heads != heads {
        return Err(damaged("the network's inputs are not this agent's"));
    }
    Ok(policy)
}

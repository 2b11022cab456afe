//! Zwei for video (Huang, Zhang and Sun, NOSSDAV 2020): self-play under a rule, with no reward.

use base::Spec;
use player::abr::{AgentKind, Context, Observation, Registry};
use rayon::prelude::*;

use crate::nn::Input;
use crate::rl::{Architecture, Critic, Outcome, Rule, SelfPlay, Settings, Shape, Start, Task};
use crate::training::{Method, Setup, Trainer};
use crate::video::{
    Augmentation, LevelPolicy, LevelTask, METRICS, Scale, SessionSampler, View, preset,
};
use crate::weights::Shipped;
use crate::{Error, Result};

pub const AGENTS: &[AgentKind] = &[AgentKind {
    name: "zwei",
    description: "learnt by self-play: least stall, then most bitrate; for 6 levels (weights=FILE)",
    build: |spec, context| LevelPolicy::agent(&WEIGHTS, spec, context),
}];

pub const METHODS: &[Method] =
    &[Method::new("zwei", "self-play under a rule (rule=stall/bitrate)", 20_000_000, trainer)];

static WEIGHTS: Shipped<LevelPolicy> =
    Shipped::new("zwei", include_bytes!("../weights/zwei.safetensors"), |model| {
        LevelPolicy::load(model, VIEW)
    });

const VIEW: View = View { inputs, observe };
const PAST: usize = 8;
/// A model is picked by its win rate against these.
const RIVALS: [&str; 3] = ["robust-mpc", "bola", "hyb"];

/// The task of picking levels, validated by battles.
struct SelfPlayTask {
    task: LevelTask,
    rule: Rule,
    /// How each rival did in each validation session.
    rivals: Vec<Vec<Outcome>>,
}

impl Task for SelfPlayTask {
    type Episode = <LevelTask as Task>::Episode;

    fn shape(&self) -> Shape {
        self.task.shape()
    }

    fn start(&self, start: Start) -> Self::Episode {
        self.task.start(start)
    }

    fn validation_episodes(&self) -> usize {
        self.rivals.len()
    }

    fn validation_score(&self, outcomes: &[Outcome]) -> f64 {
        let win_rates = outcomes.iter().zip(&self.rivals).map(|(ours, rivals)| {
            self.rule.win_rate(&ours.metrics, rivals.iter().map(|rival| &*rival.metrics))
        });
        win_rates.sum::<f64>() / outcomes.len() as f64
    }
}

fn inputs(levels: usize) -> Vec<Input> {
    [PAST, PAST, PAST, levels, 1, 1].map(|length| Input::series(length, 4)).to_vec()
}

fn observe(seen: &Observation) -> Vec<f32> {
    let scale = Scale::of(seen.video);
    let past = scale.throughputs(seen, PAST).chain(scale.download_times(seen, PAST));
    past.chain(scale.buffers(seen, PAST))
        .chain(scale.sizes(seen))
        .chain([scale.last_rate(seen), Scale::remaining(seen)])
        .collect()
}

fn trainer(spec: &mut Spec, setup: &Setup) -> Result<Box<dyn Trainer>> {
    let rule = match spec.take_with("rule", |text| Rule::parse(text, &METRICS))? {
        Some(rule) => rule,
        None => Rule::parse("stall/bitrate", &METRICS).map_err(Error::input)?,
    };
    let paper = (Architecture::dense(&[128, 64, 64]), Settings::ZWEI, Augmentation::NONE);
    let compact = (
        Architecture {
            value: vec![32],
            critic: Critic::Foresight,
            ..Architecture::dense(&[64, 64])
        },
        Settings {
            epochs: 1,
            lr: 1e-3,
            anneal: true,
            entropy: 0.03,
            final_entropy: 0.005,
            ..paper.1
        },
        Augmentation::BROAD,
    );
    let (architecture, settings, augmentation) = preset(spec, paper, compact)?;
    let (architecture, settings) = (architecture.with(spec)?, settings.with(spec)?);
    let task =
        LevelTask::new(SessionSampler::new(spec, setup, augmentation)?, VIEW, &architecture)?;
    let sessions = (0..task.validation_episodes()).into_par_iter();
    let rivals =
        sessions.map(|index| play_rivals(task.sessions(), index)).collect::<Result<_>>()?;
    let contest = SelfPlayTask { task, rule: rule.clone(), rivals };
    let trainer = SelfPlay::new(contest, rule, architecture, settings, setup.seed)?;
    Ok(Box::new(trainer.starting_from(setup.init())?))
}

fn play_rivals(sessions: &SessionSampler, index: usize) -> Result<Vec<Outcome>> {
    let start = sessions.draw(Start::Validation(index));
    let play = |name: &&str| {
        let agent = Registry::default().build(name, &Context::new(start.session().playback()));
        Ok(start.clone().finish(&mut *agent.map_err(Error::input)?)?.outcome())
    };
    RIVALS.iter().map(play).collect()
}

//! A2C, DQN and PPO as Luu, Nguyen, Vo and Le compare them (REV Journal on Electronics and
//! Communications, 2022): one state, one feature extractor, and hyperparameters found by search.

use base::{SeededRng, Spec};
use player::abr::{AgentKind, Observation};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::Result;
use crate::nn::{Activation, Input};
use crate::rl::{Architecture, Critic, Dqn, DqnSettings, Settings};
use crate::training::{Constructor, Method, Setup, Trainer};
use crate::video::{Augmentation, LevelPolicy, LevelTask, Scale, SessionSampler, View, preset};
use crate::weights::{Model, Shipped};

pub const AGENTS: &[AgentKind] = &[
    AgentKind {
        name: "a2c",
        description: "Luu et al.'s advantage actor-critic policy, for 6 levels (weights=FILE)",
        build: |spec, context| LevelPolicy::agent(&A2C, spec, context),
    },
    AgentKind {
        name: "dqn",
        description: "Luu et al.'s deep Q-network, for 6 levels (weights=FILE)",
        build: |spec, context| LevelPolicy::agent(&DQN, spec, context),
    },
    AgentKind {
        name: "ppo",
        description: "Luu et al.'s PPO policy, for 6 levels (weights=FILE)",
        build: |spec, context| LevelPolicy::agent(&PPO, spec, context),
    },
];

pub const METHODS: &[Method] = &[
    method("a2c", "advantage actor-critic, after Luu et al.", a2c, search_a2c),
    method("dqn", "deep Q-learning, after Luu et al.", dqn, search_dqn),
    method("ppo", "proximal policy optimisation, after Luu et al.", ppo, search_ppo),
];

static A2C: Shipped<LevelPolicy> =
    Shipped::new("a2c", include_bytes!("../weights/a2c.safetensors"), load);
static DQN: Shipped<LevelPolicy> =
    Shipped::new("dqn", include_bytes!("../weights/dqn.safetensors"), load);
static PPO: Shipped<LevelPolicy> =
    Shipped::new("ppo", include_bytes!("../weights/ppo.safetensors"), load);

const VIEW: View = View { inputs, observe };
const PAST: usize = 6;
const KERNEL: usize = 4;
/// The paper's parallel environments, and the steps of its episodes.
const ENVIRONMENTS: usize = 4;
const EPISODE: usize = 59;

/// What Tables IX and X have in common.
const PUBLISHED: Settings = Settings {
    anneal: false,
    max_norm: 0.5,
    gamma: 1.0,
    lambda: 0.95,
    entropy: 1e-8,
    final_entropy: 1e-8,
    ..Settings::PPO
};

const fn method(
    name: &'static str,
    about: &'static str,
    build: Constructor,
    search: fn(&mut SeededRng) -> Vec<String>,
) -> Method {
    Method { name, about, steps: 885_000, qoe: "log", build, search: Some(search) }
}

fn load(model: &Model) -> Result<LevelPolicy> {
    LevelPolicy::load(model, VIEW)
}

fn inputs(levels: usize) -> Vec<Input> {
    let series = [PAST, levels, PAST].map(|length| Input::series(length, KERNEL));
    [series, [Input::SCALAR, Input::SCALAR, Input::vector(levels)]].concat()
}

fn observe(seen: &Observation) -> Vec<f32> {
    let scale = Scale::of(seen.video);
    let series = scale.throughputs(seen, PAST).chain(scale.sizes(seen));
    series
        .chain(scale.download_times(seen, PAST))
        .chain([scale.buffer(seen.buffer), Scale::remaining(seen)])
        .chain(Scale::last_level(seen, seen.video.levels()))
        .collect()
}

fn published(
    features: usize,
    activation: Activation,
    policy: &[usize],
    value: &[usize],
) -> Architecture {
    Architecture {
        filters: 128,
        trunk_activation: Activation::Tanh,
        policy: policy.to_vec(),
        value: value.to_vec(),
        activation,
        critic: Critic::Shared,
        ..Architecture::dense(&[features; 2])
    }
}

fn compact() -> Architecture {
    let critic = Critic::Foresight;
    Architecture { filters: 8, value: vec![64, 32], critic, ..Architecture::dense(&[64, 32]) }
}

fn a2c(spec: &mut Spec, setup: &Setup) -> Result<Box<dyn Trainer>> {
    let paper = Settings {
        starts: ENVIRONMENTS,
        horizon: 7,
        epochs: 1,
        batch: usize::MAX,
        clip: f32::INFINITY,
        lr: 1.158_324_6e-4,
        rms_prop: true,
        value_weight: 0.328_033_24,
        ..PUBLISHED
    };
    let paper = (published(256, Activation::Tanh, &[64], &[128]), paper, Augmentation::NONE);
    let defaults = preset(spec, paper, (compact(), Settings::COMPACT_A2C, Augmentation::BROAD))?;
    LevelTask::policy_gradient(VIEW, defaults, spec, setup)
}

fn ppo(spec: &mut Spec, setup: &Setup) -> Result<Box<dyn Trainer>> {
    let paper = Settings {
        starts: 2875usize.div_ceil(EPISODE),
        epochs: 10,
        batch: 556,
        clip: 0.3,
        lr: 1.225_992_8e-4,
        value_weight: 0.434_876_83,
        ..PUBLISHED
    };
    let paper = (published(512, Activation::Relu, &[512; 4], &[128; 3]), paper, Augmentation::NONE);
    let defaults = preset(spec, paper, (compact(), Settings::COMPACT_PPO, Augmentation::BROAD))?;
    LevelTask::policy_gradient(VIEW, defaults, spec, setup)
}

fn dqn(spec: &mut Spec, setup: &Setup) -> Result<Box<dyn Trainer>> {
    let paper = DqnSettings {
        starts: 1,
        replay: 11_340,
        learning_starts: 1655,
        batch: 181,
        train_every: 96,
        gradient_steps: 12,
        target_every: 102,
        polyak: 0.99,
        exploration: 0.367_577_46,
        final_epsilon: 0.05,
        dueling: false,
        gamma: 0.99,
        lr: 4.295_652_5e-4,
        anneal: false,
        max_norm: 10.0,
    };
    let small = DqnSettings {
        starts: 32,
        replay: 50_000,
        batch: 256,
        train_every: 512,
        gradient_steps: 6,
        target_every: 2048,
        exploration: 0.1,
        final_epsilon: 0.1,
        dueling: true,
        gamma: 0.95,
        lr: 1e-3,
        anneal: true,
        ..paper
    };
    let (architecture, settings, augmentation) = preset(
        spec,
        (published(128, Activation::Relu, &[64], &[]), paper, Augmentation::NONE),
        (compact(), small, Augmentation::BROAD),
    )?;
    let architecture = architecture.with(spec)?;
    let task =
        LevelTask::new(SessionSampler::new(spec, setup, augmentation)?, VIEW, &architecture)?;
    let trainer = Dqn::new(task, architecture, settings.with(spec)?, setup.seed)?;
    Ok(Box::new(trainer.starting_from(setup.init())?))
}

/// Table IV. Its -1 and 0 gradient steps are both one for each step here.
fn search_dqn(rng: &mut SeededRng) -> Vec<String> {
    let own = [
        format!("replay={}", rng.random_range(59..=11_800)),
        format!("batch={}", rng.random_range(59..=590)),
        format!("learning_starts={}", rng.random_range(295..=2360)),
        one_of("gamma", &["0.95", "0.99"], rng),
        one_of("polyak", &["0.99", "1"], rng),
        format!("train_every={}", rng.random_range(30..=120)),
        format!("gradient_steps={}", rng.random_range(0..=59)),
        format!("target_every={}", rng.random_range(30..=200)),
        format!("exploration={:.3}", rng.random_range(0.2..=0.6)),
    ];
    own.into_iter().chain(search_network(rng)).collect()
}

/// Table V.
fn search_a2c(rng: &mut SeededRng) -> Vec<String> {
    let own = [
        format!("horizon={}", rng.random_range(5..=590)),
        one_of("lambda", &["0.95", "0.99", "1"], rng),
        one_of("rms_prop", &["true", "false"], rng),
        one_of("normalise", &["true", "false"], rng),
    ];
    own.into_iter().chain(search_actor_critic(rng)).collect()
}

/// Table VI. An update follows one to five batches of steps.
fn search_ppo(rng: &mut SeededRng) -> Vec<String> {
    let batch: usize = rng.random_range(59..=590);
    let own = [
        format!("batch={batch}"),
        format!("starts={}", (batch * rng.random_range(1..=5usize)).div_ceil(EPISODE)),
        one_of("epochs", &["10", "20", "30"], rng),
        one_of("lambda", &["0.95", "0.99"], rng),
        one_of("clip", &["0.2", "0.3"], rng),
    ];
    own.into_iter().chain(search_actor_critic(rng)).collect()
}

fn search_actor_critic(rng: &mut SeededRng) -> Vec<String> {
    let own = [
        one_of("gamma", &["0.99", "1"], rng),
        one_of("entropy", &["0", "1e-5", "1e-8"], rng),
        format!("value_weight={:.3}", rng.random_range(0.2..=0.5)),
        layers("value", rng),
    ];
    own.into_iter().chain(search_network(rng)).collect()
}

/// Table VII, and the learning rate.
fn search_network(rng: &mut SeededRng) -> [String; 4] {
    [
        format!("lr={:.3e}", rng.random_range(1e-5..=1e-3)),
        one_of("trunk", &["128x128", "256x256", "512x512"], rng),
        layers("policy", rng),
        one_of("activation", &["tanh", "relu"], rng),
    ]
}

fn layers(key: &str, rng: &mut SeededRng) -> String {
    let width = ["64", "128", "256", "512"][rng.random_range(..4usize)];
    format!("{key}={}", vec![width; rng.random_range(1..=4)].join("x"))
}

fn one_of(key: &str, values: &[&str], rng: &mut SeededRng) -> String {
    format!("{key}={}", values.choose(rng).expect("there are values"))
}

//! Pensieve (Mao, Netravali and Alizadeh, SIGCOMM 2017): an actor and a critic of the same shape,
//! updated from whole sessions, with an entropy bonus that fades.

use base::Spec;
use player::abr::{AgentKind, Observation};

use crate::Result;
use crate::nn::Input;
use crate::rl::{Architecture, Critic, Settings};
use crate::training::{Method, Setup, Trainer};
use crate::video::{Augmentation, LevelPolicy, LevelTask, Scale, View, preset};
use crate::weights::Shipped;

pub const AGENTS: &[AgentKind] = &[AgentKind {
    name: "pensieve",
    description: "Pensieve's actor-critic policy, for 6 levels (weights=FILE)",
    build: |spec, context| LevelPolicy::agent(&WEIGHTS, spec, context),
}];

pub const METHODS: &[Method] =
    &[Method::new("pensieve", "Pensieve's actor-critic", 10_000_000, trainer)];

pub static WEIGHTS: Shipped<LevelPolicy> =
    Shipped::new("pensieve", include_bytes!("../weights/pensieve.safetensors"), |model| {
        LevelPolicy::load(model, VIEW)
    });

pub const VIEW: View = View { inputs, observe };

const PAST: usize = 8;
const KERNEL: usize = 4;

fn inputs(levels: usize) -> Vec<Input> {
    let series = [PAST, PAST, levels].map(|length| Input::series(length, KERNEL));
    [series, [Input::SCALAR; 3]].concat()
}

fn observe(seen: &Observation) -> Vec<f32> {
    let scale = Scale::of(seen.video);
    let series = scale.throughputs(seen, PAST).chain(scale.download_times(seen, PAST));
    let scalars = [scale.buffer(seen.buffer), Scale::remaining(seen), scale.last_rate(seen)];
    series.chain(scale.sizes(seen)).chain(scalars).collect()
}

fn trainer(spec: &mut Spec, setup: &Setup) -> Result<Box<dyn Trainer>> {
    let paper = (
        Architecture { filters: 128, ..Architecture::dense(&[128]) },
        Settings {
            lr: 1e-4,
            anneal: false,
            rms_prop: true,
            lambda: 1.0,
            normalise: false,
            // The paper's 1 and 0.1, for rewards in units of a 4.3 Mbit/s chunk.
            entropy: 0.23,
            final_entropy: 0.023,
            ..Settings::A2C
        },
        Augmentation::NONE,
    );
    let compact = (
        Architecture {
            filters: 8,
            value: vec![64, 32],
            critic: Critic::Foresight,
            ..Architecture::dense(&[64])
        },
        Settings::COMPACT_A2C,
        Augmentation::BROAD,
    );
    LevelTask::policy_gradient(VIEW, preset(spec, paper, compact)?, spec, setup)
}

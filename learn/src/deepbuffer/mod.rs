//! DeepBuffer (Huang, Zhou, Zhang, Wu and Sun, INFOCOM 2023), which picks each chunk's level and
//! the buffer's cap, and the three baselines that it is compared with.
//!
//! All but PSWA maximise the QoE less omega times the buffer.

mod agent;
mod cap;
mod mpc;
mod pswa;
mod task;

use player::abr::AgentKind;

use crate::training::Method;

pub const AGENTS: &[AgentKind] = &[
    AgentKind {
        name: "deepbuffer",
        description: "learnt level and buffer cap, for 2 to 6 levels (omega=0.5, weights=FILE)",
        build: agent::deepbuffer,
    },
    AgentKind {
        name: "pensieve-omega",
        description: "pensieve under a learnt buffer cap (omega=0.5, weights=FILE, pensieve=FILE)",
        build: agent::pensieve_omega,
    },
    AgentKind {
        name: "robust-mpc-omega",
        description: "robust-mpc that also plans the buffer cap (omega=0.5)",
        build: mpc::agent,
    },
    AgentKind {
        name: "pswa",
        description: "robust-mpc under a cap looked up by throughput (epsilon=2%, weights=FILE)",
        build: pswa::agent,
    },
];

pub const METHODS: &[Method] = &[
    Method::new("deepbuffer", "level and buffer cap, by DCPPG", 5_000_000, task::deepbuffer),
    Method::new("pensieve-omega", "a buffer cap for pensieve", 1_000_000, task::pensieve_omega),
    Method::new("pswa", "PSWA's table of QoE by throughput and cap", 500_000, pswa::trainer),
];

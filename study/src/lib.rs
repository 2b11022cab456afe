//! From a scenario's text to results and a report. It knows no terminal and traps no signal.
//!
//! - [`scenario`] reads a scenario into cells: a network, and the flows that cross it.
//! - [`kinds`] has a file for each kind of flow, with its keys, its figures and how it runs.
//! - [`run`] plays one cell to a typed result, or a whole study into a run folder. It tells a
//!   [`Sink`] what happens, such as the [`live`] samples that a view plots.
//! - [`protocol`] is what agents in other languages are asked, and what they may answer.
//! - [`results`] is the run folder, and [`report`] presents what it holds.
//! - [`gate`] holds a run to its expectations, and [`compare`] to another run.
//! - [`control`] changes links while they run, and [`shell`] records a shell as a run.
//! - [`environment`] lets a learner step one flow of a scenario, an episode at a time.
//! - [`fidelity`], [`continual`] and [`slurm`] are studies made of runs.
//!
//! ```
//! use study::kinds::UdpFigures;
//! use study::run::{CellOptions, run_cell};
//! use study::scenario::{Engine, Scenario, Source};
//!
//! let text = r#"
//!     duration = "10s"
//!     links.core = { between = ["origin", "tower"], down = "100Mbit", delay = "10ms" }
//!     links.radio = { between = ["tower", "phone"], down = "4Mbit", queue = "droptail:packets=20" }
//!     flow.stream = { kind = "udp", between = ["origin", "phone"], rate = "5Mbit" }
//! "#;
//! let scenario = Scenario::load(Source::from_text("example", text), &[], None)?;
//! let agents = study::Agents::default();
//! let result = run_cell(&scenario.cell(0)?, &CellOptions::new(Engine::Virtual, &agents), &())?;
//!
//! let stream = result.flows[0].figures::<UdpFigures>().unwrap();
//! assert!((stream.log.loss.unwrap() - 0.2).abs() < 0.01);
//! # Ok::<_, Box<dyn std::error::Error + Send + Sync>>(())
//! ```

mod agents;
pub mod browser;
pub mod compare;
pub mod continual;
pub mod control;
pub mod environment;
mod exec;
mod failure;
pub mod fidelity;
pub mod gate;
pub mod invocation;
pub mod kinds;
mod link_meter;
pub mod live;
pub mod play;
mod presentation;
pub mod protocol;
pub mod report;
pub mod results;
pub mod run;
pub mod scenario;
pub mod shell;
mod sink;
pub mod slurm;
mod tolerance;

pub use agents::{Agents, LendTerminal, TerminalLoan};
pub use failure::Failure;
pub use link_meter::{LinkMeter, LinkReading};
pub use sink::{CellFile, Event, Sink};

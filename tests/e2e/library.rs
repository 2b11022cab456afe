//! LinkLab from Rust: the released forms, and the runner as a library.

use std::sync::Mutex;

use linklab::player::abr::{Agent, AgentError, Decision, Observation};
use linklab::study::kinds::VideoFigures;
use linklab::study::run::{CellOptions, run_cell};
use linklab::study::{self, Event, Sink};
use linklab::traces::{Bitrate, Time};
use linklab::{Agents, run, scenario};

use crate::support::Scratch;

const TEXT: &str = r#"engine = "virtual"
duration = "12s"
link = { down = "8Mbit", delay = "10ms" }
flow.movie = { kind = "video", abr = "bba", chunks = 3, transport = "quic" }
flow.upload = { kind = "bulk", direction = "up", size = "20kB", transport = "quic", start = "1s" }
"#;

#[test]
fn a_program_written_against_the_first_release_still_runs() {
    let load = |set: &[String]| {
        scenario::Scenario::load(scenario::Source::from_text("old", TEXT), set, None).unwrap()
    };
    let scenario = load(&[]);
    let cell = scenario.cell(0).unwrap();
    assert_eq!(cell.link.down.capacity.as_ref().unwrap().mean(), Bitrate::from_mbps(8.0));
    let names = cell.flows.iter().map(|flow| match &flow.kind {
        scenario::FlowKind::Video { agent, .. } => agent.text.as_str(),
        scenario::FlowKind::Call { .. } => "call",
        scenario::FlowKind::Bulk { .. } => "bulk",
    });
    assert_eq!(names.collect::<Vec<_>>(), ["bba", "bulk"]);
    assert!(cell.flows[1].sends_up() && cell.flows[1].end(&cell) == Time::from_secs(12));
    assert!(cell.check_engine(scenario::Engine::Sim).is_err());

    let (scratch, mut options) = (Scratch::new(), run::Options::default());
    (options.out, options.tui) = (Some(scratch.path("out")), false);
    let completed = run::execute(&scenario, &Agents::default(), &options).unwrap();
    assert_eq!(completed.rows.of_cell(0).unwrap()[1].number("bytes"), Some(20_000.0));

    let newer = load(&["flow.cross.kind=udp".to_owned()]).cell(0).unwrap_err();
    assert!(newer.to_string().contains("study::scenario"), "{newer}");
}

#[test]
fn a_cell_gives_a_typed_result_and_tells_its_sink() {
    struct Fixed(usize);
    impl Agent for Fixed {
        fn decide(&mut self, _: &Observation) -> Result<Decision, AgentError> {
            Ok(Decision::level(self.0))
        }
    }
    struct Capacities(Mutex<Vec<f64>>);
    impl Sink for Capacities {
        fn event(&self, event: Event<'_>) {
            if let Event::Sample { sample, .. } = event
                && sample.metric == study::live::CAPACITY_MBPS
            {
                self.0.lock().unwrap().push(sample.value);
            }
        }

        fn wants_samples(&self) -> bool {
            true
        }
    }

    let level = 2;
    let agents = Agents::default().with_abr_fn("mine", "", move |_, _| Ok(Box::new(Fixed(level))));
    let (source, set) =
        (scenario::Source::from_text("new", TEXT), "flow.movie.abr=mine".to_owned());
    let cell = study::scenario::Scenario::load(source, &[set], None).unwrap().cell(0).unwrap();
    let sink = Capacities(Mutex::default());
    let result =
        run_cell(&cell, &CellOptions::new(scenario::Engine::Virtual, &agents), &sink).unwrap();
    assert_eq!(result.flows[0].figures::<VideoFigures>().unwrap().summary.bitrate_kbps, 1200.0);
    assert!(result.flows[1].figures::<VideoFigures>().is_none());
    let capacities = sink.0.into_inner().unwrap();
    assert!(capacities.len() > 10 && capacities.iter().all(|mbps| *mbps == 8.0), "{capacities:?}");
}

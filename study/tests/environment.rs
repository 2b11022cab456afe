//! Episodes against runs of the same decisions.

use base::Seed;
use player::layout::Layout;
use rand::RngExt;
use serde_json::{Value, json};
use study::Agents;
use study::environment::{Choice, Environment, Options, Step, Task};
use study::kinds::{CallFigures, VideoFigures};
use study::run::{CellOptions, CellResult, run_cell};
use study::scenario::{Scenario, Source};

const VIDEO: Task = Task::Video(Layout::V1);

fn make(task: Task, mut keys: Value) -> Environment {
    let keys = keys.as_object_mut().unwrap();
    keys.entry("traces").or_insert(json!(["builtin:3g:seed=1", "builtin:3g:seed=2"]));
    let mut options = Options::new(task);
    options.keys = keys.clone().into_iter().collect();
    Environment::new(options).unwrap()
}

fn play(
    environment: &mut Environment,
    seed: u64,
    mut policy: impl FnMut(&mut Environment) -> f64,
) -> Vec<Step> {
    environment.reset(Some(seed), &Choice::default()).unwrap();
    let mut steps: Vec<Step> = Vec::new();
    while steps.last().is_none_or(|step| !step.terminated && !step.truncated) {
        let action = policy(environment);
        steps.push(environment.step(action).unwrap());
    }
    steps
}

/// The last episode as `lab run` would play it, with `more` overrides.
fn run(environment: &Environment, more: &[String]) -> CellResult {
    let episodes = environment.episodes();
    let overrides = [&environment.outcome().unwrap().overrides(episodes).unwrap(), more].concat();
    let name = if episodes.task() == Task::Call { "gymnasium/call" } else { "gymnasium/video" };
    let scenario = Scenario::load(Source::open(name.as_ref()).unwrap(), &overrides, None).unwrap();
    assert_eq!(scenario.cells(), 1);
    let (cell, agents) = (scenario.cell(0).unwrap(), Agents::default());
    run_cell(&cell, &CellOptions::new(cell.engine.unwrap(), &agents), &()).unwrap()
}

fn video_of(result: &CellResult) -> &VideoFigures {
    result.flows[0].figures().unwrap()
}

#[test]
fn a_video_is_rewarded_as_in_a_run_on_every_engine() {
    let variants = [
        json!({}),
        json!({"loss": "2%", "cca": ["reno", "bbr"], "qoe": "vmaf"}),
        json!({"traces": "builtin:3g:seed=scenario", "start": "3s", "max_buffer": "9s"}),
        json!({"live": true, "delay": ["5ms", "60ms"], "qoe": "ssim"}),
    ];
    for (engine, seeds, chunks) in [("fluid", 8, 48), ("sim", 8, 48), ("virtual", 1, 6)] {
        for mut keys in variants.clone() {
            (keys["engine"], keys["chunks"]) = (engine.into(), chunks.into());
            let mut environment = make(VIDEO, keys.clone());
            for seed in 0..seeds {
                let mut rng = Seed(seed).rng();
                let steps = play(&mut environment, seed, |_| rng.random_range(0..4).into());
                let result = run(&environment, &[]);
                let VideoFigures { chunks, summary, .. } = video_of(&result);
                let rewards: Vec<_> = steps.iter().map(|step| step.reward).collect();
                let reported: Vec<_> = chunks[1..].iter().map(|chunk| chunk.reward).collect();
                assert_eq!(rewards, reported, "{keys}");
                assert_eq!(summary.qoe, Some(rewards.iter().sum::<f64>() / steps.len() as f64));
                assert!(steps.last().unwrap().terminated);
            }
        }
    }
}

#[test]
fn a_stall_that_the_end_cuts_short_is_paid_for() {
    for engine in ["fluid", "sim", "virtual"] {
        for key in ["duration", "leave_after"] {
            let keys =
                json!({"engine": engine, "traces": "1Mbit for 3s, 900kbit for 3s", key: "35s"});
            let mut environment = make(VIDEO, keys);
            let steps = play(&mut environment, 1, |_| 5.0);
            let [chunk, cut] = steps[..] else { panic!("{steps:?}") };
            assert!(cut.truncated && cut.reward < -4.3, "{cut:?}");
            let qoe = video_of(&run(&environment, &[])).summary.qoe.unwrap();
            assert!((chunk.reward + cut.reward - qoe).abs() < 1e-12);
        }
    }
}

#[test]
fn following_an_agent_is_a_run_of_it() {
    for engine in ["fluid", "sim"] {
        let mut environment = make(VIDEO, json!({"engine": engine, "chunks": 12, "loss": "1%"}));
        for agent in ["random", "bola", "robust-mpc", "optimal:width=16", "karma", "linklab"] {
            let mut levels = Vec::new();
            play(&mut environment, 3, |environment| {
                levels.push(environment.ask(agent).unwrap());
                environment.ask(agent).unwrap() as f64
            });
            let result = run(&environment, &[format!("flow.movie.abr={agent}")]);
            let own: Vec<_> = video_of(&result).chunks[1..].iter().map(|it| it.level).collect();
            assert_eq!(levels, own, "{agent} on {engine}");
        }
    }
}

#[test]
fn advice_does_not_depend_on_when_it_was_first_asked_for() {
    let mut environment = make(VIDEO, json!({"chunks": 12}));
    for agent in ["random", "optimal:width=16", "karma", "linklab"] {
        play(&mut environment, 5, |environment| {
            let advice = environment.ask(agent).unwrap();
            assert_eq!(environment.try_clone().unwrap().ask(agent).unwrap(), advice, "{agent}");
            ((advice + 3) % 6) as f64
        });
    }
}

#[test]
fn a_call_is_rewarded_as_in_a_run() {
    let mut environment = make(Task::Call, json!({"duration": "5s", "loss": "1%"}));
    for seed in 0..3 {
        let mut rng = Seed(seed).rng();
        let steps = play(&mut environment, seed, |_| rng.random_range(-1.0..=1.0));
        assert_eq!(steps.len(), 50);
        let result = run(&environment, &[]);
        let figures: &CallFigures = result.flows[0].figures().unwrap();
        assert_eq!(figures.reward, Some(steps.iter().map(|step| step.reward).sum()));
        let row = environment.outcome().unwrap().row();
        assert_eq!(row.number("goodput_kbps"), Some(figures.log.totals.goodput_kbps));
    }
}

#[test]
fn a_call_earns_most_just_under_the_capacity() {
    let keys =
        json!({"duration": "10s", "traces": "1Mbit", "min_rate": "200kbit", "max_rate": "3.2Mbit"});
    let mut environment = make(Task::Call, keys);
    let [slow, fitting, flooding] = [-1.0, 0.0, 1.0].map(|action| {
        play(&mut environment, 1, |_| action).iter().map(|step| step.reward).sum::<f64>()
    });
    // 200 kbit/s and 800 kbit/s for 10 s, less a little for each frame's burst.
    assert!((1.8..2.1).contains(&slow) && (6.0..8.0).contains(&fitting), "{slow} {fitting}");
    assert!(flooding < -20.0, "{flooding}");
}

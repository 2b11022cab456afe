//! `lab train`, and its weights in `lab run`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::support::{Ran, Scratch, data, number};

const SMALL_PPO: &str = "ppo:preset=compact,trunk=16,value=16,filters=2,starts=16";

fn arguments<'a>(agent: &'a str, steps: &'a str, more: &[&'a str]) -> Vec<&'a str> {
    let common = ["--traces", "1Mbit", "2Mbit", "5Mbit", "--chunks", "10", "--checkpoints", "4"];
    [&["train", agent, "--steps", steps], &common[..], more].concat()
}

fn weights(scratch: &Scratch, folder: &str) -> Vec<u8> {
    std::fs::read(scratch.path(folder).join("weights.safetensors")).unwrap()
}

fn scenario(engine: &str, abr: &str) -> String {
    format!(
        "engine = '{engine}'\n[link]\ndown = '200Mbit'\ndelay = '10ms'\n\
         [flow.movie]\nkind = 'video'\nabr = '{abr}'\nchunks = 3"
    )
}

#[test]
fn a_seed_gives_the_same_weights_on_any_number_of_cores() {
    let scratch = Scratch::new();
    for (out, jobs, seed) in [("a", "1", "1"), ("b", "3", "1"), ("c", "1", "2")] {
        let more = ["--out", out, "--jobs", jobs, "--seed", seed];
        scratch.lab(&arguments(SMALL_PPO, "3k", &more)).success();
    }
    assert!(weights(&scratch, "a") == weights(&scratch, "b"));
    assert_ne!(scratch.read("a/curve.csv"), scratch.read("c/curve.csv"));
}

#[test]
fn an_interrupted_run_resumes_to_the_same_weights() {
    let scratch = Scratch::new();
    scratch.lab(&arguments(SMALL_PPO, "20k", &["--out", "whole"])).success();
    let cut = arguments(SMALL_PPO, "20k", &["--out", "cut"]);
    let mut child = scratch.command(&cut).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    lines.find(|line| line.as_ref().unwrap().contains("best")).unwrap().unwrap();
    kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM).unwrap();
    // On a starved machine the run may have finished before the signal came.
    let was_cut = lines.any(|line| line.unwrap().contains("interrupted"));
    child.wait().unwrap();
    let resumed = scratch.lab(&cut).success();
    assert_eq!(resumed.stderr.contains("resuming"), was_cut);
    assert!(weights(&scratch, "cut") == weights(&scratch, "whole"));
    assert_eq!(scratch.read("cut/curve.csv"), scratch.read("whole/curve.csv"));
}

#[test]
fn the_best_model_is_kept_with_its_recipe_and_plays() {
    let scratch = Scratch::new();
    let row = &scratch.lab(&arguments(SMALL_PPO, "5k", &["--json"])).rows()[0];
    let file = row["weights"].as_str().unwrap();
    let curve = scratch.read(file.replace("weights.safetensors", "curve.csv"));
    let scores =
        curve.lines().skip(1).map(|line| line.rsplit(',').next().unwrap().parse().unwrap());
    assert_eq!(scores.fold(f64::MIN, f64::max), number(row, "validation"));

    let made = learn::weights::Weights::read(&scratch.path(file), "ppo").unwrap().provenance;
    assert!(made.recipe[0].starts_with(&format!("lab train {SMALL_PPO} --traces 1Mbit")));
    assert_eq!(made.data.iter().map(|source| source.count).collect::<Vec<_>>(), [1, 3]);
    let rows = scratch.run(&scenario("fluid", &format!("ppo:weights={file}")), &[]);
    assert!(number(&rows[0], "bitrate_kbps") >= 300.0);
}

#[test]
fn a_search_keeps_its_best_trial() {
    let scratch = Scratch::new();
    let agent = "ppo:filters=1,trunk=8,policy=none,value=none,epochs=1";
    let rows =
        scratch.lab(&arguments(agent, "300", &["--search", "3", "--out", "s", "--json"])).rows();
    let (best, trials) = rows.split_last().unwrap();
    let score = |row: &Value| number(row, "validation");
    assert_eq!(trials.len(), 3);
    assert!(trials[0]["agent"] != trials[1]["agent"]);
    assert!(trials.iter().all(|trial| score(trial) <= score(best)));
    let winner = trials.iter().find(|trial| trial["agent"] == best["agent"]).unwrap();
    assert!(weights(&scratch, "s") == weights(&scratch, &format!("s/trial-{}", winner["trial"])));
}

#[test]
fn bad_input_is_refused_with_the_fix() {
    let scratch = Scratch::new();
    let train = |more: &[&str]| -> Ran { scratch.lab(&[&["train"], more].concat()) };
    train(&["pppo"]).refused(&["did you mean \"ppo\""]);
    train(&["ppo:preset=compact,gama=1"]).refused(&["gamma"]);
    train(&["ppo", "--steps", "0"]).refused(&["1 or more"]);
    train(&["ppo", "--traces", "missing.log"]).refused(&["missing.log"]);
    train(&["ppo", "--engine", "kernel"]).refused(&["fluid, sim"]);
    train(&["ppo:preset=compact", "--from", "runs/a"]).refused(&["no use for --from"]);
    train(&["zwei:rule=stal/bitrate"]).refused(&["did you mean \"stall\""]);
    train(&["zwei", "--search", "2"]).refused(&["a2c, dqn, ppo"]);
    train(&["ppo", "--video", "builtin:hd", "builtin:live"]).refused(&["6 and 10"]);
    assert!(!scratch.path("runs").exists());

    scratch.lab(&arguments(SMALL_PPO, "1", &["--out", "used"])).success();
    scratch.lab(&arguments(SMALL_PPO, "2", &["--out", "used"])).refused(&["another run"]);
    let mut damaged = weights(&scratch, "used");
    damaged.truncate(damaged.len() / 2);
    scratch.write("half.safetensors", damaged);
    for (abr, words) in [
        ("ppo:weights=half.safetensors", "damaged"),
        ("dqn:weights=used/weights.safetensors", "for ppo, not for dqn"),
    ] {
        scratch.write("scenario.toml", scenario("fluid", abr));
        scratch.lab(&["run", "scenario.toml"]).refused(&[".safetensors", words]);
    }
}

#[test]
fn deepbuffer_keeps_a_small_buffer_on_a_fast_link_on_every_simulated_engine() {
    let scratch = Scratch::new();
    for engine in ["fluid", "sim", "virtual"] {
        let options = ["--set", "flow.movie.chunks=10", "--set", "flow.movie.transport=quic"];
        let rows = scratch.run(&scenario(engine, "deepbuffer:omega=0.9"), &options);
        assert!(number(&rows[0], "buffer_s") < 10.0, "{}", rows[0]);
        assert!(number(&rows[0], "bitrate_kbps") > 3000.0, "{}", rows[0]);
    }
}

/// The means of `fields` for `abr` on Envivio over a set of test traces.
fn benchmark<const N: usize>(abr: &str, set: &str, fields: [&str; N]) -> [f64; N] {
    let (video, traces) = (data("videos/envivio/size"), data(&format!("traces/{set}/test")));
    let scenario = format!(
        "engine = 'fluid'\n[link]\ndelay = '40ms'\n[flow.movie]\nkind = 'video'\nabr = '{abr}'\n\
         video = '{video}'\nladder_kbps = [300, 750, 1200, 1850, 2850, 4300]\nchunks = 48\n\
         [matrix]\n'link.down' = '{traces}/*'"
    );
    let rows = Scratch::new().run(&scenario, &[]);
    fields.map(|field| rows.iter().map(|row| number(row, field)).sum::<f64>() / rows.len() as f64)
}

#[test]
#[ignore = "needs LAB_DATA"]
fn shipped_weights_reach_their_figures() {
    let floors = [
        ("pensieve", 0.9),
        ("a2c", 0.9),
        ("dqn", 0.9),
        ("ppo", 0.97),
        ("deepbuffer:omega=0.1", 0.94),
    ];
    for (abr, floor) in floors {
        let [qoe] = benchmark(abr, "norway", ["qoe"]);
        assert!(qoe >= floor, "{abr}: {qoe}");
    }
    let [zwei, mpc] =
        ["zwei", "robust-mpc"].map(|abr| benchmark(abr, "norway", ["stall_s", "bitrate_kbps"]));
    assert!(zwei[0] < mpc[0] && zwei[1] >= 0.97 * mpc[1], "{zwei:?} against {mpc:?}");
    let [lean, mpc] = ["deepbuffer:omega=0.9", "robust-mpc"]
        .map(|abr| benchmark(abr, "lumos5g", ["buffer_s", "qoe"]));
    assert!(lean[0] <= 0.15 * mpc[0] && lean[1] >= 0.97 * mpc[1], "{lean:?} against {mpc:?}");
}

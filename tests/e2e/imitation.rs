//! Fugu, Karma, Comyco and `linklab`, and continual learning.

use serde_json::Value;

use crate::support::{Scratch, data, number};

const AGENTS: [&str; 4] = ["fugu", "karma", "comyco", "linklab"];

fn scenario(link: &str, flow: &str, agents: &[&str]) -> String {
    format!(
        "[link]\n{link}\ndelay = \"40ms\"\n[flow.movie]\nkind = \"video\"\n{flow}\n\
         [matrix]\n\"flow.movie.abr\" = {agents:?}\n"
    )
}

fn mean(rows: &[Value], agent: &str, field: &str) -> f64 {
    let own = rows.iter().filter(|row| row["cell"]["flow.movie.abr"] == agent);
    let values: Vec<_> = own.map(|row| number(row, field)).collect();
    assert!(!values.is_empty(), "no rows for {agent}");
    values.iter().sum::<f64>() / values.len() as f64
}

#[test]
fn the_shipped_agents_beat_a_buffer_based_one_and_know_a_fast_link() {
    let scratch = Scratch::new();
    let agents = [AGENTS.as_slice(), &["bba"]].concat();
    for engine in ["fluid", "sim"] {
        let options = ["--engine", engine, "--set", "matrix.seed=1..8"];
        let rows = scratch.run(
            &scenario("down = \"builtin:broadband:seed=scenario,mean=2Mbit\"", "", &agents),
            &options,
        );
        for agent in AGENTS {
            assert!(
                mean(&rows, agent, "qoe") > mean(&rows, "bba", "qoe") + 0.1,
                "{agent} on {engine}"
            );
        }
        for row in scratch.run(&scenario("down = \"1Gbit\"", "", &AGENTS), &["--engine", engine]) {
            assert!(
                number(&row, "bitrate_kbps") > 4000.0 && number(&row, "stall_s") == 0.0,
                "{row}"
            );
        }
    }
}

#[test]
fn fugu_learns_from_the_recorded_runs_of_another_agent() {
    let scratch = Scratch::new();
    for (day, link) in [("monday", "down = \"builtin:3g\""), ("tuesday", "down = \"2Mbit\"")] {
        scratch.run(&scenario(link, "", &["bba", "rate"]), &["--engine", "sim", "--out", day]);
    }
    let train = ["train", "fugu", "--steps", "8000", "--checkpoints", "2", "--from"];
    scratch.lab(&[train.as_slice(), &["monday", "tuesday", "--out", "model"]].concat()).success();
    let retrained = scenario("down = \"2Mbit\"", "", &["fugu:weights=model/weights.safetensors"]);
    let rows = scratch.run(&retrained, &["--engine", "sim"]);
    assert!(number(&rows[0], "qoe") > 1.4, "{}", rows[0]);

    scratch.write("empty/notes.csv", "a,b\n1,2\n");
    scratch.lab(&[train.as_slice(), &["empty"]].concat()).refused(&["empty", "no video session"]);
    scratch.write("torn/movie.csv", "chunk,download_s\n0,fast\n");
    scratch.lab(&[train.as_slice(), &["torn"]].concat()).refused(&["movie.csv", "line: 2"]);
}

#[test]
fn a_trial_retrains_one_fugu_and_leaves_the_other_frozen() {
    let scratch = Scratch::new();
    let trial = [
        "continual",
        "--engine=sim",
        "--days=3",
        "--sessions=15",
        "--steps=3000",
        "--ablation",
        "--out=trial",
        "--json",
    ];
    let ran = scratch.lab(&trial);
    assert!(ran.stderr.contains("Day 3 of 3") && !ran.stderr.contains("Running"), "{}", ran.stderr);
    let rows = ran.rows();
    let table = |name: &str| rows.iter().filter(|row| row["table"] == name).collect::<Vec<_>>();
    assert!(table("agents").iter().all(|row| row["sessions"] == 6 && number(row, "ssim_db") > 8.0));
    assert_eq!([table("agents").len(), table("ablation").len()], [5, 5]);
    let errors: Vec<_> = table("errors").iter().map(|row| number(row, "error_rate")).collect();
    let (continual, frozen) = (|day: usize| errors[3 * day - 3], |day: usize| errors[3 * day - 2]);
    assert_eq!(continual(2), frozen(2));
    assert_ne!(continual(3), frozen(3));
    assert_eq!(scratch.lab(&trial).rows(), rows, "the same command finds the trial finished");

    scratch.lab(&["continual", "--engine=sim", "--last=nowhere"]).refused(&["nowhere"]);
    scratch.lab(&["continual", "--engine=sim", "--set=flow.tv.cc=bbr"]).refused(&["cca"]);
}

#[test]
#[ignore = "needs the real traces and the Envivio video in LAB_DATA"]
fn the_shipped_agents_reach_their_scores_on_the_norway_test_set() {
    let link = format!("down = {:?}", data("traces/norway/test"));
    let flow = format!(
        "video = {:?}\nladder_kbps = [300, 750, 1200, 1850, 2850, 4300]\nchunks = 48",
        data("videos/envivio/size")
    );
    let rows = Scratch::new().run(&scenario(&link, &flow, &AGENTS), &["--engine", "fluid"]);
    assert_eq!(rows.len(), 142 * AGENTS.len());
    for (agent, target) in AGENTS.into_iter().zip([0.93, 0.96, 0.96, 1.0]) {
        let qoe = mean(&rows, agent, "qoe");
        assert!(qoe >= target, "{agent}: {qoe}");
    }
}

//! A run's own files: none is lost, dropped or used under another's hash.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use serde_json::Value;

use crate::support::{Scratch, number};

const TRACE: &str = "0 1.5\n1 1.5\n2 1.5\n";
const AGENT: &str = r#"while read -r request; do echo '{"level": 0}'; done"#;
const SCENARIO: &str = r#"engine = "virtual"
link = { down = "trace.txt", delay = "20ms" }
flow.movie = { kind = "video", abr = "exec:sh agent.sh", chunks = 3, transport = "quic" }
"#;

fn study() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("trace.txt", TRACE);
    scratch.write("agent.sh", AGENT);
    scratch.write("scenario.toml", SCENARIO);
    scratch
}

#[test]
fn no_capture_replaces_an_input_or_another_output() {
    let scratch = study();
    std::os::unix::fs::symlink("trace.txt", scratch.path("alias")).unwrap();
    let run = |options: &[&str]| scratch.lab(&[&["run", "scenario.toml"], options].concat());
    for option in ["--pcap", "--drop-log"] {
        for input in ["trace.txt", "./agent.sh", "scenario.toml", "alias"] {
            run(&[option, input]).refused(&[option, input]);
        }
    }
    run(&["--pcap=both", "--drop-log=both"]).refused(&["both"]);
    run(&["--out=out", "--pcap=out/results.jsonl"]).refused(&["results.jsonl"]);
    // With several cells, each file gets its cell's number.
    scratch.write("trace.1.txt", TRACE);
    run(&["--set=link.down=trace.1.txt", "--set=seed=1..2", "--pcap=trace.txt"])
        .refused(&["trace.1.txt"]);
    assert_eq!(
        ["trace.txt", "agent.sh", "scenario.toml"].map(|it| scratch.read(it)),
        [TRACE, AGENT, SCENARIO]
    );
}

#[test]
fn a_trace_edited_during_a_run_is_not_used_under_its_old_hash() {
    let scratch = study();
    let clean = scratch.run(SCENARIO, &["--set=seed=1..2"]);
    scratch.write("agent.sh", format!("printf '0 9\\n1 9\\n' > trace.txt\n{AGENT}"));
    let edited = scratch.run(SCENARIO, &["--set=seed=1..2", "--jobs=1"]);
    assert_ne!(scratch.read("trace.txt"), TRACE);
    assert_eq!(edited[1]["download_s"], clean[1]["download_s"]);
}

#[test]
fn weights_edited_during_a_run_fail_their_cell() {
    let scratch = study();
    let shipped = concat!(env!("CARGO_MANIFEST_DIR"), "/learn/weights");
    std::fs::copy(format!("{shipped}/ppo.safetensors"), scratch.path("w")).unwrap();
    scratch.write("agent.sh", format!("echo >> w\n{AGENT}"));
    let agents = r#"--set=matrix.flow.movie.abr=["exec:sh agent.sh", "ppo:weights=w"]"#;
    let ran = scratch.lab(&["run", "scenario.toml", "--jobs=1", agents]);
    assert!(ran.status == Some(1) && ran.stderr.contains("w has changed since"), "{ran:?}");
}

#[test]
fn a_name_that_is_not_utf_8_is_a_trace_like_any_other() {
    let scratch = study();
    scratch.write("set/plain", TRACE);
    let latin = scratch.path("set").join(OsStr::from_bytes(b"caf\xe9"));
    std::fs::write(latin, TRACE.replace("1.5", "4.5")).unwrap();
    for source in ["link.down=set", "link.down=set/*"] {
        let rows = scratch.run(SCENARIO, &["--engine=fluid", "--set", source]);
        let names: Vec<&Value> = rows.iter().map(|row| &row["cell"]["link.down"]).collect();
        assert_eq!(names, ["set/caf\\xE9", "set/plain"]);
        assert!(number(&rows[0], "goodput_kbps") > 2.0 * number(&rows[1], "goodput_kbps"));
    }
}

#[test]
fn a_shard_says_what_is_left() {
    let scratch = study();
    let shard = |shard| {
        let run = ["run", "scenario.toml", "--engine=fluid", "--set=seed=1..7", "--out=out"];
        scratch.lab(&[&run[..], &["--shard", shard]].concat()).success().stderr
    };
    let said = shard("2/3");
    assert!(said.contains("5 of 7 cells are left: run --shard 1/3, 3/3 with --out out"), "{said}");
    assert!(shard("1/3").contains("2 of 7 cells are left"));
    assert!(shard("3/3").contains("no cell of 7 is left"));
}

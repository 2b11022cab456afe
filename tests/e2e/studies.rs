//! Run folders: resuming, shards and clusters.

use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::{LAB, Ran, Scratch, number, wait_until};

/// Waits while the file `hold` exists, but only in the cell that asks it to.
const AGENT: &str = r#"while [ "$1" = held ] && [ -e hold ]; do sleep 0.1; done
while read -r request; do echo '{"level": 1}'; done"#;

const STUDY: &str = r#"engine = "sim"
link = { down = "trace.txt", delay = "20ms" }
flow.movie = { kind = "video", chunks = 8, agent_timeout = "5min" }

[matrix]
"flow.movie.abr" = ["bba", "random", "exec:sh agent.sh held", "rate"]
seed = "1..3"
"#;
const RUN: [&str; 4] = ["run", "study.toml", "--json", "--out"];

fn study() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("study.toml", STUDY);
    scratch.write("agent.sh", AGENT);
    scratch.write("trace.txt", "0 1.5\n4 2.5\n8 0.7\n12 3.1\n");
    scratch
}

fn run(scratch: &Scratch, out: &str, options: &[&str]) -> Ran {
    scratch.lab(&[&RUN[..], &[out], options].concat())
}

/// The folder's rows, each with its series in place of the series' path.
fn stored(scratch: &Scratch, out: &str) -> Vec<Value> {
    let lines = scratch.read(format!("{out}/results.jsonl"));
    let row = |line| {
        let mut row: Value = serde_json::from_str(line).unwrap();
        row["series"] = scratch.read(row["series"].as_str().unwrap()).into();
        row
    };
    lines.lines().map(row).collect()
}

fn reference(scratch: &Scratch) -> Vec<Value> {
    assert_eq!(run(scratch, "reference", &[]).rows().len(), 12);
    stored(scratch, "reference")
}

#[test]
fn a_killed_run_resumes_with_no_row_lost_or_doubled() {
    let scratch = study();
    let expected = reference(&scratch);
    scratch.write("hold", "");
    let mut command = scratch.command(&[&RUN[..], &["out", "--jobs", "1"]].concat());
    let mut lab = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let journal = scratch.path("out/results.jsonl");
    wait_until("six rows", || {
        std::fs::read_to_string(&journal).is_ok_and(|it| it.matches('\n').count() == 6)
    });
    let second = run(&scratch, "out", &[]);
    lab.kill().unwrap();
    lab.wait().unwrap();
    assert!(second.status == Some(1) && second.stderr.contains("another run"), "{second:?}");

    // As if the kill had come in the middle of a line, and the folder had then been moved.
    let text = scratch.read(&journal);
    scratch.write("out/results.jsonl", &text[..text.len() - 40]);
    std::fs::rename(scratch.path("out"), scratch.path("moved")).unwrap();
    std::fs::remove_file(scratch.path("hold")).unwrap();
    let resumed = run(&scratch, "moved", &[]);
    assert!(resumed.stderr.contains("Running 7 cells"), "{}", resumed.stderr);
    assert_eq!(resumed.rows().len(), 12);
    assert_eq!(stored(&scratch, "moved"), expected);
    assert_eq!(scratch.read("moved/results.csv").lines().count(), 13);
}

/// Sets `fields` in every stored row.
fn amend_rows(scratch: &Scratch, out: &str, fields: &[(&str, Value)]) {
    let journal = format!("{out}/results.jsonl");
    let amended = |line: &str| {
        let mut row: Value = serde_json::from_str(line).unwrap();
        fields.iter().for_each(|(field, value)| row[*field] = value.clone());
        format!("{row}\n")
    };
    scratch.write(&journal, scratch.read(&journal).lines().map(amended).collect::<String>());
}

#[test]
fn flagged_cells_run_again_with_fewer_beside_them() {
    let scratch = Scratch::new();
    let scenario = r#"engine = "kernel"
        duration = "500ms"
        link.down = "1Mbit"
        flow.call.kind = "rtc"
        matrix.seed = "1..2""#;
    let tries = |reruns| -> Vec<[f64; 2]> {
        let rows = scratch.run(scenario, &["--out", "out", "--reruns", reruns]);
        rows.iter().map(|row| ["attempt", "cells_beside"].map(|it| number(row, it))).collect()
    };
    tries("0");
    // No test can count on the machine falling behind, so the folder is made to say that it did.
    amend_rows(&scratch, "out", &[("flagged", true.into()), ("cells_beside", 1.into())]);
    assert_eq!(tries("0"), [[1.0, 1.0]; 2]);
    assert_eq!(tries("2"), [[2.0, 0.0]; 2]);
    amend_rows(&scratch, "out", &[("flagged", true.into())]);
    assert_eq!(tries("2"), [[2.0, 0.0]; 2], "a cell that has run alone is not tried again");
}

#[test]
#[ignore = "mounts a small file system, with util-linux's unshare"]
fn a_run_resumes_after_a_full_disk() {
    let scratch = study();
    let expected = reference(&scratch);
    let script = r#"mkdir disk && mount -t tmpfs -o size=40k none disk || exit 9
        "$0" run study.toml --out disk/out; [ $? = 1 ] || exit 9
        mount -o remount,size=20m disk && "$0" run study.toml --out disk/out && cp -r disk/out out"#;
    let mut unshare = Command::new("unshare");
    unshare.args(["-rm", "sh", "-c", script, LAB]).current_dir(scratch.path("."));
    let ran = Ran::from(unshare.output().unwrap()).success();
    assert!(ran.stderr.contains("free some space") && ran.stderr.contains("already"), "{ran:?}");
    assert_eq!(ran.stderr.matches("the disk will not do").count(), 1, "{ran:?}");
    run(&scratch, "out", &[]).success();
    assert_eq!(stored(&scratch, "out"), expected);
}

#[test]
fn a_folder_of_anything_else_is_refused_and_left_alone() {
    let scratch = study();
    let expected = reference(&scratch);
    run(&scratch, "reference", &["--set", "link.delay=21ms"]).refused(&["link.delay differs"]);
    scratch.write("trace.txt", "0 1.5\n4 2.6\n8 0.7\n");
    run(&scratch, "reference", &[]).refused(&["trace.txt has changed"]);
    assert_eq!(stored(&scratch, "reference"), expected);

    scratch.write("mine/results.csv", "precious");
    run(&scratch, "mine", &[]).refused(&["results.csv", "overwritten"]);
    run(&scratch, "mine/results.csv", &[]).refused(&["results.csv", "overwritten"]);
    assert_eq!(scratch.read("mine/results.csv"), "precious");

    scratch.write("future/run.json", r#"{"format_version": 99}"#);
    scratch.lab(&["report", "future"]).refused(&["format version 99", "upgrade"]);
}

#[test]
fn a_folder_records_what_was_run() {
    let scratch = study();
    scratch.write("trace.txt", "0 1.5\n1 1.5\n");
    run(&scratch, "out", &["--set", "link.delay=30ms"]).success();
    let manifest: Value = serde_json::from_str(&scratch.read("out/run.json")).unwrap();
    // From `printf '0 1.5\n1 1.5\n' | sha256sum`.
    assert_eq!(
        manifest["inputs"]["trace.txt"],
        "9bbafdd25fd03f223f7e4535974f8e79c5a9cb487acc5733fc2d8ce0131dd52e"
    );
    assert_eq!(manifest["version"], env!("CARGO_PKG_VERSION"));
    assert!(manifest["kernel"].as_str().unwrap().starts_with("Linux "));
    assert!(manifest["programs"]["agent.sh"].is_string());

    scratch.write("again.toml", scratch.read("out/resolved.toml"));
    scratch.lab(&["run", "again.toml", "--out", "again"]).success();
    assert_eq!(stored(&scratch, "again"), stored(&scratch, "out"));
}

#[test]
fn a_folder_of_format_version_1_opens() {
    let scratch = Scratch::new();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/run-v1");
    for name in ["run.json", "results.jsonl", "resolved.toml", "series/000/000000-0-movie.csv"] {
        scratch.write(&format!("old/{name}"), std::fs::read(fixture.join(name)).unwrap());
    }
    let resumed = scratch.lab(&["run", "old/resolved.toml", "--out", "old", "--json"]);
    assert!(resumed.stderr.contains("Running 0 cells"), "{}", resumed.stderr);
    assert_eq!(resumed.rows()[0]["qoe"], 0.75);
    assert!(scratch.path("old/plots/cell-0-buffer.svg").exists());
}

#[test]
fn shards_add_up_to_the_whole_in_one_folder_or_in_several() {
    let scratch = study();
    let expected = reference(&scratch);
    let start = |shard| {
        let mut command = scratch.command(&[&RUN[..], &["shared", "--shard", shard]].concat());
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    };
    for shard in ["1/3", "2/3", "3/3"].map(start) {
        assert_eq!(Ran::from(shard.wait_with_output().unwrap()).rows().len(), 4);
    }
    assert_eq!(stored(&scratch, "shared"), expected);

    run(&scratch, "a", &["--shard", "0/2"]).success();
    run(&scratch, "b", &["--shard", "1/2"]).success();
    scratch.lab(&["merge", "a", "b", "--out", "both"]).success();
    assert_eq!(stored(&scratch, "both"), expected);
    run(&scratch, "c", &["--shard", "3/2"]).refused(&["I/N"]);
}

#[test]
fn a_merge_takes_each_series_from_the_folder_whose_rows_stand() {
    let scratch = study();
    let expected = reference(&scratch);
    let rows = run(&scratch, "cut", &[]).rows();
    amend_rows(&scratch, "cut", &[("interrupted", true.into())]);
    scratch.write(rows[0]["series"].as_str().unwrap(), "chunk\n");
    scratch.lab(&["merge", "reference", "cut", "--out", "both"]).success();
    assert_eq!(stored(&scratch, "both"), expected);

    std::fs::remove_dir_all(scratch.path("reference/series")).unwrap();
    scratch.lab(&["merge", "reference", "--out", "bare"]).success();
    assert_eq!(scratch.read("bare/results.jsonl").lines().count(), 12);

    run(&scratch, "other", &["--set", "link.delay=21ms"]).success();
    let mixed = scratch.lab(&["merge", "both", "other", "--out", "mixed"]);
    mixed.refused(&["both and other", "link.delay differs"]);
    assert!(!scratch.path("mixed").exists());
}

#[test]
fn the_links_series_follows_a_folder_that_is_moved_or_merged() {
    let scratch = Scratch::new();
    let scenario =
        "engine = 'virtual'\nduration = '3s'\nlink.down = '1Mbit'\nflow.call.kind = 'rtc'";
    let link_series = |out| {
        let rows = scratch.run(scenario, &["--out", out]);
        scratch.read(rows[0]["link_series"].as_str().unwrap())
    };
    let expected = link_series("first");
    std::fs::rename(scratch.path("first"), scratch.path("moved")).unwrap();
    assert_eq!(link_series("moved"), expected);
    scratch.lab(&["merge", "moved", "--out", "merged"]).success();
    std::fs::remove_dir_all(scratch.path("moved")).unwrap();
    assert_eq!(link_series("merged"), expected);
}

#[test]
#[ignore = "needs a running Slurm; .ci/slurm starts one"]
fn slurm_gives_the_rows_of_a_local_run_even_when_a_task_is_killed() {
    let scratch = study();
    let expected = reference(&scratch);
    let out = "it's $(here) 100%";
    scratch.write("hold", "");
    let mut command = scratch.command(&[&RUN[..], &[out, "--slurm", "2", "--jobs", "1"]].concat());
    let log = std::fs::File::create(scratch.path("log")).unwrap();
    let lab = command.stdout(Stdio::piped()).stderr(log).spawn().unwrap();

    let journal = scratch.path(&format!("{out}/shards/1-of-2.jsonl"));
    wait_until("task 1 to be held", || {
        std::fs::read_to_string(&journal).is_ok_and(|it| it.matches('\n').count() == 3)
    });
    wait_until("the job's id", || scratch.read("log").contains(" with 2 tasks"));
    let said = scratch.read("log");
    let job = said.split("Submitted job ").nth(1).unwrap().split(' ').next().unwrap();
    let killed =
        Command::new("scancel").args(["--signal=KILL", "--full", &format!("{job}_1")]).status();
    assert!(killed.unwrap().success());
    let ended =
        || std::fs::File::open(&journal).map_or(true, |file| file.try_lock_shared().is_ok());
    wait_until("task 1 to die", ended);
    std::fs::remove_file(scratch.path("hold")).unwrap();

    assert_eq!(
        Ran::from(lab.wait_with_output().unwrap()).rows().len(),
        12,
        "{}",
        scratch.read("log")
    );
    assert!(scratch.read("log").contains("submitting them again"), "{}", scratch.read("log"));
    assert_eq!(stored(&scratch, out), expected);
}

#[test]
#[ignore = "needs python3 with pandas"]
fn pandas_reads_the_results_as_they_are() {
    let scratch = study();
    run(&scratch, "out", &[]).success();
    let script = "import pandas as pd
rows, table = pd.read_json('out/results.jsonl', lines=True), pd.read_csv('out/results.csv')
assert (rows.qoe - table.qoe).abs().max() < 1e-9
print(len(table), table['flow.movie.abr'].nunique(), len(pd.read_csv(table.series[0])))";
    let python =
        Command::new("python3").args(["-c", script]).current_dir(scratch.path(".")).output();
    assert_eq!(Ran::from(python.unwrap()).success().stdout, "12 4 8\n");
}

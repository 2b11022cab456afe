//! Changing a study under the same `--out`. The oracle is the changed study run into a new folder.

use std::process::Stdio;

use serde_json::Value;

use crate::support::{Scratch, wait_until};

const AGENT: &str = r#"while [ -e hold ]; do touch held; sleep 0.1; done
while read -r request; do echo '{"level": 1}'; done"#;
const STUDY: &str = r#"engine = "sim"
link = { down = "traces/*", delay = "20ms" }
flow.movie = { kind = "video", chunks = 6, agent_timeout = "5min" }
matrix."flow.movie.abr" = ["random", "exec:sh agent.sh"]
"#;
const RUN: [&str; 3] = ["run", "study.toml", "--out"];

/// With its four cells run into `out`.
fn study() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("study.toml", STUDY);
    scratch.write("agent.sh", AGENT);
    scratch.write("traces/b", "0 1.5\n4 2.5\n8 0.7\n");
    scratch.write("traces/d", "0 3.5\n4 0.5\n8 1.7\n");
    runs(&scratch, &[], 4);
    scratch
}

/// The folder's rows as text, each with its series in place of the series' path.
fn stored(scratch: &Scratch, out: &str) -> Vec<String> {
    let row = |line| {
        let mut row: Value = serde_json::from_str(line).unwrap();
        let series = row["series"].as_str().unwrap();
        assert!(series.contains(&format!("/{out}/series/")), "{series}");
        row["series"] = scratch.read(series).into();
        row.to_string()
    };
    scratch.read(format!("{out}/results.jsonl")).lines().map(row).collect()
}

fn from_nothing(scratch: &Scratch, options: &[&str]) -> Vec<String> {
    let _ = std::fs::remove_dir_all(scratch.path("oracle"));
    scratch.lab(&[&RUN[..], &["oracle"], options].concat()).success();
    stored(scratch, "oracle")
}

/// Asserts that only `due` cells run, and that `out` is then as if all had. Returns what was said.
#[track_caller]
fn runs(scratch: &Scratch, options: &[&str], due: usize) -> String {
    let said = scratch.lab(&[&RUN[..], &["out"], options].concat()).success().stderr;
    assert!(said.contains(&format!("Running {due} cell")), "{said}");
    assert_eq!(stored(scratch, "out"), from_nothing(scratch, options));
    said
}

fn edit(scratch: &Scratch, file: &str, from: &str, to: &str) {
    assert!(scratch.read(file).contains(from));
    scratch.write(file, scratch.read(file).replace(from, to));
}

#[test]
fn only_the_cells_of_an_edited_agent_run_again() {
    let scratch = study();
    let before = stored(&scratch, "out");
    edit(&scratch, "agent.sh", ": 1", ": 2");
    let said = runs(&scratch, &[], 2);
    assert!(said.contains("agent.sh has changed") && said.contains("out/earlier/1"), "{said}");
    assert_ne!(stored(&scratch, "out"), before);
    assert_eq!(stored(&scratch, "out/earlier/1"), before);
    runs(&scratch, &[], 0);

    // A broken agent leaves errors, and not its old figures.
    std::fs::remove_file(scratch.path("agent.sh")).unwrap();
    assert_eq!(scratch.lab(&[&RUN[..], &["out"]].concat()).status, Some(1));
    assert_eq!(scratch.read("out/results.jsonl").matches("\"error\"").count(), 2);
}

#[test]
fn only_the_cells_of_changed_weights_run_again() {
    let scratch = study();
    let shipped = concat!(env!("CARGO_MANIFEST_DIR"), "/learn/weights/ppo.safetensors");
    let mut weights = std::fs::read(shipped).unwrap();
    scratch.write("w", &weights);
    edit(&scratch, "study.toml", "\"random\"", "\"ppo:weights=w\", \"random\"");
    runs(&scratch, &[], 2);
    // The weights have a checksum, so it is the header that grows, by blanks at its end.
    let header = u64::from_le_bytes(weights[..8].try_into().unwrap());
    weights.splice(..8, (header + 8).to_le_bytes());
    weights.splice(8 + header as usize..8 + header as usize, [b' '; 8]);
    scratch.write("w", &weights);
    assert!(runs(&scratch, &[], 2).contains("w has changed"));
}

#[test]
fn only_new_cells_run_when_the_matrix_grows() {
    let scratch = study();
    edit(&scratch, "study.toml", "[\"random\",", "[\"bba\", \"random\",");
    runs(&scratch, &[], 2);
    scratch.write("traces/c", "0 0.9\n4 1.1\n");
    runs(&scratch, &[], 3);
    runs(&scratch, &["--set=repeats=2"], 9);
    let together = |steps| format!("--set=matrix.link.delay, flow.movie.chunks={steps}");
    runs(&scratch, &["--set=repeats=2", &together("[['5ms', 4], ['20ms', 6]]")], 18);
    let three = together("[['5ms', 4], ['5ms', 6], ['20ms', 6]]");
    runs(&scratch, &["--set=repeats=3", &three], 81 - 36);
    assert!(!scratch.path("out/earlier").exists());
    assert_eq!(scratch.read("out/resolved.toml"), scratch.read("oracle/resolved.toml"));
    assert_eq!(scratch.read("out/results.csv").lines().count(), 82);
}

#[test]
fn a_removed_value_keeps_its_results_and_gets_them_back() {
    let scratch = study();
    let before = stored(&scratch, "out");
    assert!(runs(&scratch, &["--set=flow.movie.abr=random"], 0).contains("Set aside 2 cells"));
    assert_eq!(stored(&scratch, "out/earlier/1"), before);
    runs(&scratch, &[], 0);
    runs(&scratch, &["--set=flow.movie.abr=random"], 0);
    edit(&scratch, "agent.sh", ": 1", ": 2");
    runs(&scratch, &[], 2);
}

#[test]
fn what_bears_on_no_figure_runs_nothing_and_the_rest_is_refused() {
    let scratch = study();
    runs(&scratch, &["--set=jobs=1", "--set=reruns=0", "--set=expect.movie.chunks=6"], 0);
    assert!(scratch.read("out/resolved.toml").contains("movie.chunks"));
    let before = stored(&scratch, "out");
    let run = |option| scratch.lab(&[&RUN[..], &["out", option]].concat());
    run("--set=link.delay=21ms").refused(&["link.delay differs", "--fresh"]);
    run("--set=matrix.link.loss=[0, 1%]").refused(&["link.loss differs", "--fresh"]);
    run("--engine=fluid").refused(&["engine differs", "--fresh"]);
    edit(&scratch, "traces/b", "2.5", "2.6");
    run("--no-tui").refused(&["traces/b has changed", "--fresh"]);
    assert_eq!(stored(&scratch, "out"), before);
}

#[test]
fn fresh_keeps_the_old_results_whole_even_if_it_is_killed() {
    let scratch = study();
    let before = stored(&scratch, "out");
    let fresh = [&RUN[..], &["out", "--fresh", "--jobs=1"]].concat();
    scratch.lab(&[&fresh[..], &["--set=link.delay=soon"]].concat()).refused(&["soon"]);
    assert_eq!(stored(&scratch, "out"), before);

    scratch.write("hold", "");
    let mut lab = scratch.command(&fresh).stderr(Stdio::null()).spawn().unwrap();
    wait_until("two cells", || {
        scratch.path("held").exists()
            && scratch.read("out/results.jsonl").matches('\n').count() == 2
    });
    let second = scratch.lab(&fresh);
    lab.kill().unwrap();
    lab.wait().unwrap();
    std::fs::remove_file(scratch.path("hold")).unwrap();
    assert!(second.status == Some(1) && second.stderr.contains("another run"), "{second:?}");
    assert!(!scratch.lab(&["report", "out/earlier/1"]).success().stderr.contains("warning"));
    // Not even a changed matrix takes back what --fresh set aside.
    runs(&scratch, &["--set=seed=1..2"], 6);
    assert!(runs(&scratch, &["--fresh", "--set=link.delay=30ms"], 4).contains("out/earlier/2"));
    assert_eq!(stored(&scratch, "out/earlier/1"), before);
}

#[test]
fn a_kill_at_any_moment_of_a_change_loses_no_row_and_keeps_no_stale_one() {
    let scratch = study();
    let mut seeds = 2;
    runs(&scratch, &["--set=seed=1..2"], 4);
    for round in 0..12 {
        seeds += 1;
        // Seeds are added in front, so every cell's number shifts.
        let list: Vec<String> = (1..=seeds).rev().map(|it| it.to_string()).collect();
        let options = [&*format!("--set=matrix.seed=[{}]", list.join(","))];
        scratch.write(
            "agent.sh",
            format!("{}\n# {round}", AGENT.replace(": 1", &format!(": {}", round % 3))),
        );
        let command = [&RUN[..], &["out"], &options].concat();
        let mut lab =
            scratch.command(&command).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let sign = scratch.path(["out/earlier/.partial", "out/.revising"][round % 2]);
        while !sign.exists() && lab.try_wait().unwrap().is_none() {}
        std::thread::sleep(std::time::Duration::from_micros(150 * (round * round) as u64));
        lab.kill().unwrap();
        lab.wait().unwrap();
        scratch.lab(&["report", "out"]).success();
        let said = scratch.lab(&command).success().stderr;
        let kept = said.split("which has ").nth(1).and_then(|it| it.split(' ').next()).unwrap();
        assert!(kept.parse::<usize>().unwrap() >= 2 * (seeds - 1), "{said}");
        assert_eq!(stored(&scratch, "out"), from_nothing(&scratch, &options));
    }
}

#[test]
fn cells_that_ran_while_their_agent_was_edited_run_again() {
    let scratch = study();
    let agent = format!("[ -e meddle ] && echo >> agent.sh\n{AGENT}");
    scratch.write("agent.sh", &agent);
    scratch.write("meddle", "");
    scratch.lab(&[&RUN[..], &["out"]].concat()).success();
    assert!(scratch.read("out/report.html").contains("agent.sh has changed since this run began"));
    // The hashes agree again, so only the rows can tell.
    scratch.write("agent.sh", &agent);
    std::fs::remove_file(scratch.path("meddle")).unwrap();
    runs(&scratch, &[], 2);
}

#[test]
fn a_file_that_an_agent_writes_is_no_edit() {
    let scratch = study();
    edit(&scratch, "study.toml", "agent.sh", "agent.sh log");
    scratch.write("agent.sh", "echo >> $1; exit 1");
    assert_eq!(scratch.lab(&[&RUN[..], &["out"]].concat()).status, Some(1));
    scratch.write("agent.sh", format!("echo >> $1\n{AGENT}"));
    for due in ["Running 2 cells", "Running 0 cells"] {
        let said = scratch.lab(&[&RUN[..], &["out"]].concat()).success().stderr;
        assert!(said.contains(due) && !said.contains("log has changed"), "{said}");
    }
}

#[test]
fn shards_of_a_changed_study_share_a_folder_but_two_agents_are_not_merged() {
    let scratch = study();
    edit(&scratch, "agent.sh", ": 1", ": 2");
    let start = |shard| {
        let mut command = scratch.command(&[&RUN[..], &["out", "--shard", shard]].concat());
        command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
    };
    for mut shard in ["1/3", "2/3", "3/3"].map(start) {
        assert!(shard.wait().unwrap().success());
    }
    runs(&scratch, &[], 0);
    scratch
        .lab(&["merge", "out", "out/earlier/1", "--out", "mixed"])
        .refused(&["agent.sh has changed"]);
    scratch.lab(&["merge", "out/earlier/1", "--out", "out"]).refused(&["agent.sh has changed"]);
}

#[test]
fn a_folder_of_format_version_1_grows_and_says_if_its_linklab_was_another() {
    let scratch = Scratch::new();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/run-v1");
    for name in ["run.json", "results.jsonl", "resolved.toml", "series/000/000000-0-movie.csv"] {
        scratch.write(&format!("old/{name}"), scratch.read(format!("{fixture}/{name}")));
    }
    edit(&scratch, "old/run.json", "0.1.0", "0.0.9");
    let scenario = scratch.read("old/resolved.toml");
    let agents = "--set=matrix.flow.movie.abr=[bba, fixed:level=1]";
    for due in ["Running 1 cell ", "Running 0 cells"] {
        let ran = scratch.lab(&["run", "old/resolved.toml", "--out=old", agents]).success();
        assert!(ran.stderr.contains(due) && ran.stderr.contains("LinkLab has changed"), "{ran:?}");
    }
    let kept: Value = serde_json::from_str(&stored(&scratch, "old")[1]).unwrap();
    assert_eq!(kept["series"], scratch.read(format!("{fixture}/series/000/000000-0-movie.csv")));
    assert_eq!(scratch.read("old/resolved.toml"), scenario);
}

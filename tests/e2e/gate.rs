//! `[expect]`, `--junit`, `--fail-on-flagged` and `lab compare`.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::support::{Ran, Scratch};

/// Its cells deliver just under 1 and 2 Mbit/s.
const STUDY: &str = r#"engine = "virtual"
duration = "3s"
links."the.radio" = { between = ["tower", "phone"], down = "10Mbit", delay = "10ms" }
flow."my.stream".kind = "udp"
matrix."flow.my.stream.rate" = ["1Mbit", "2Mbit"]
[expect]
"#;

fn expect(scratch: &Scratch, lines: &str, options: &[&str]) -> Ran {
    scratch.write("study.toml", format!("{STUDY}{lines}"));
    scratch.lab(&[&["run", "study.toml"], options].concat())
}

#[track_caller]
fn ends(ran: Ran, status: i32, words: &[&str]) {
    let said = format!("{}{}", ran.stdout, ran.stderr);
    assert!(
        ran.status == Some(status) && words.iter().all(|it| said.contains(it)),
        "{:?} {said}",
        ran.status
    );
}

fn amend(scratch: &Scratch, out: &str, change: impl Fn(&mut Value)) {
    let journal = format!("{out}/results.jsonl");
    let amended = |line: &str| {
        let mut row: Value = serde_json::from_str(line).unwrap();
        change(&mut row);
        format!("{row}\n")
    };
    scratch.write(&journal, scratch.read(&journal).lines().map(amended).collect::<String>());
}

#[test]
fn every_cell_is_held_to_every_expectation() {
    let scratch = Scratch::new();
    let lines = "'my.stream.goodput_kbps' = '800..2100'\nmy.stream.links.the.radio.drops = 0";
    ends(expect(&scratch, lines, &["--out=out"]), 0, &["2 of 2 met"]);
    let stricter = ["--out=out", "--set=expect.my.stream.goodput_kbps=>= 1500"];
    let words = [
        "Running 0 cells",
        "FAILED  my.stream.goodput_kbps >= 1500, in 1 of 2",
        "cell 0 (rate=1Mbit)",
    ];
    ends(expect(&scratch, lines, &stricter), 3, &words);
    assert!(scratch.read("out/report.html").contains("goodput_kbps &gt;= 1500 failed in\ncell 0"));
    let ran = expect(&scratch, lines, &[&stricter[..], &["--set=repeats=2", "--json"]].concat());
    assert_eq!(ran.stdout.lines().count(), 4);
    ends(ran, 3, &["in 2 of 4", "cell 2 (rate=1Mbit, repeat 1)"]);
    // One is null without a rival, and only `kernel` has the other.
    for line in ["'my.stream.share' = '!= 7'", "'my.stream.lateness_p99_us' = '< 1e9'"] {
        ends(expect(&scratch, line, &[]), 3, &["in 2 of 2", "it has no "]);
    }
}

#[test]
fn a_mistake_is_shown_at_its_line_before_anything_runs() {
    let scratch = Scratch::new();
    for (line, words) in [
        ("'my.strem.loss' = '< 1'", "did you mean \"my.stream\""),
        ("'my.stream.godput_kbps' = '> 1'", "did you mean \"goodput_kbps\""),
        ("'my.stream.qoe' = '> 1'", "unknown field \"qoe\""),
        ("'my.stream.metrics.score' = '> 1'", "unknown field"),
        ("'my.stream.links.radio.drops' = 0", "links.the.radio.drops"),
        ("'my.stream.goodput_kbps' = '>= 2Mbit'", "own unit"),
        ("'my.stream.loss' = '== none'", "it is a number"),
    ] {
        expect(&scratch, line, &["--out=out"]).refused(&["study.toml:7", words]);
    }
    expect(&scratch, "", &["--set=expect.my.stream.loss<=1"]).refused(&["write = before"]);
    assert!(!scratch.path("out").exists() && !scratch.path("runs").exists());
}

#[test]
fn the_fields_that_can_be_expected_are_those_of_real_rows() {
    let scratch = Scratch::new();
    let scenario = r#"engine = "kernel"
        duration = "2s"
        reruns = 0
        matrix."links.radio.queue" = ["red", "dualpi2"]
        links.radio = { between = ["tower", "phone"], down = "8Mbit", corrupt = "0.01%" }
        flow.video = { kind = "video", low_latency = true, audio = true, qoe = "twitch" }
        flow.seeking = { kind = "video", seek = "1s to 20s" }
        flow.rtc = { kind = "rtc", audio = true, ecn = true }
        flow.bulk = { kind = "bulk", transport = "quic", cca = "prague" }
        flow.udp.kind = "udp"
        [flow.program]
        kind = "program"
        client = '''bash -c 'echo > /dev/udp/$LAB_HOST/9'; echo '{"a": {"b.c": 2}}' > $LAB_METRICS'''
        [expect]
        "program.metrics.a.b.c" = 2
        "program.stopped" = false"#;
    let rows = scratch.run(scenario, &[]);
    // Some fields come only with their queue or their setting.
    let mut of_kinds = BTreeMap::<&str, Value>::new();
    for row in &rows {
        let all = of_kinds.entry(row["kind"].as_str().unwrap()).or_insert_with(|| row.clone());
        all.as_object_mut().unwrap().extend(row.as_object().unwrap().clone());
    }
    assert_eq!(of_kinds.len(), linklab::study::kinds::catalogue().count());
    for row in of_kinds.values() {
        let flow = row["flow"].as_str().unwrap();
        let ran = scratch.lab(&["run", "scenario.toml", &format!("--set=expect.{flow}.?=0")]);
        let listed: BTreeSet<&str> =
            ran.stderr.split("choices are ").nth(1).unwrap().trim().split(", ").collect();
        let of_link =
            row["links"]["radio"].as_object().unwrap().keys().map(|it| format!("links.radio.{it}"));
        let all = row
            .as_object()
            .unwrap()
            .keys()
            .map(|it| it.replace("metrics", "metrics.*"))
            .chain(of_link);
        let labels = "cell cell_index flow kind seed agent transport cca links warnings flag_reason attempt cells_beside";
        let is_path =
            |name: &str| ["series", "stdout", "stderr"].iter().any(|it| name.ends_with(it));
        let figures: Vec<String> =
            all.filter(|it| !is_path(it) && labels.split(' ').all(|label| label != it)).collect();
        // A link has these only for a flow that met a rival there, or a packet over its MTU.
        let rare = ["links.radio.share", "links.radio.jain", "link_drops_mtu"];
        assert_eq!(listed, figures.iter().map(String::as_str).chain(rare).collect(), "{flow}");
    }
}

#[test]
fn a_shard_answers_for_its_cells_and_a_merge_for_all() {
    let scratch = Scratch::new();
    let line = "'my.stream.goodput_kbps' = '> 1500'";
    ends(expect(&scratch, line, &["--shard=1/2", "--out=a"]), 3, &["in 1 of 1"]);
    ends(expect(&scratch, line, &["--shard=2/2", "--out=b"]), 0, &["1 of 1 met"]);
    ends(scratch.lab(&["merge", "b", "--out=all"]), 3, &["cell 0: it has not run"]);
    ends(scratch.lab(&["merge", "a", "b", "--out=all", "--junit=all.xml"]), 3, &["in 1 of 2"]);
    assert!(scratch.read("all.xml").contains("tests=\"4\" failures=\"1\" errors=\"0\""));
    scratch.lab(&["merge", "a", "b", "--out=all", "--junit=b/run.json"]).refused(&["--junit"]);

    let line = "'my.stream.goodput_kbps' = '> 500'";
    ends(expect(&scratch, line, &["--shard=1/2", "--out=a"]), 0, &["Running 0 cells"]);
    scratch.lab(&["merge", "a", "b", "--out=all"]).refused(&["[expect] differs"]);
    expect(&scratch, line, &["--shard=2/2", "--out=b"]).success();
    scratch.lab(&["merge", "a", "b", "--out=all"]).success();
    amend(&scratch, "all", |row| row["skipped"] = "no module".into());
    ends(scratch.lab(&["merge", "all", "--out=all"]), 3, &["it was skipped: no module"]);
}

#[test]
fn a_job_array_is_judged_as_a_whole_and_follows_changes() {
    let scratch = Scratch::new();
    // A stand-in for sbatch, which runs the tasks one after another.
    let script = r#"#!/bin/sh
        cat > job; echo 1
        for task in $(echo "${5#--array=}" | tr , ' '); do SLURM_ARRAY_TASK_ID=$task sh job; done"#;
    let sbatch = scratch.write("bin/sbatch", script);
    std::fs::set_permissions(sbatch, std::fs::Permissions::from_mode(0o755)).unwrap();
    scratch.write("study.toml", format!("{STUDY}'my.stream.goodput_kbps' = '> 1500'"));
    let run = |option: &str| -> Ran {
        let mut lab = scratch.command(&["run", "study.toml", "--out=out", "--slurm=2", option]);
        let path = format!("{}:{}", scratch.path("bin").display(), std::env::var("PATH").unwrap());
        lab.env("PATH", path).output().unwrap().into()
    };
    ends(run("--junit=junit.xml"), 3, &["with 2 tasks", "in 1 of 2"]);
    assert!(scratch.read("junit.xml").contains("failures=\"1\""));
    ends(run("--fresh"), 3, &["with 2 tasks", "out/earlier/1", "in 1 of 2"]);
    ends(
        run("--set=matrix.flow.my.stream.rate=[2Mbit, 3Mbit]"),
        0,
        &["with 1 tasks", "1 of 1 met"],
    );
}

#[test]
fn a_flagged_cell_fails_the_run_only_on_request() {
    let scratch = Scratch::new();
    expect(&scratch, "", &["--out=out", "--fail-on-flagged"]).success();
    amend(&scratch, "out", |row| row["flagged"] = (row["cell_index"] == 1).into());
    expect(&scratch, "", &["--out=out"]).success();
    ends(expect(&scratch, "", &["--out=out", "--fail-on-flagged"]), 3, &["not flagged, in 1 of 2"]);
}

#[test]
fn junit_is_well_formed_whatever_users_write_and_a_failed_cell_outranks_a_miss() {
    let scratch = Scratch::new();
    let scenario = r#"engine = "fluid"
        link.down = "2Mbit"
        flow."<a>&\"]]>\u0001\uFFFF" = { kind = "video", chunks = 3 }
        matrix."flow.*.abr" = ["bba", "exec:sh agent.sh '<&>'"]
        [expect]
        "<a>&\"]]>\u0001\uFFFF.chunks" = "< 3""#;
    scratch.write("a&b.toml", scenario);
    scratch.write("agent.sh", r"printf '</error>\033\377\n' >&2; exit 4");
    let run = |junit: &str| scratch.lab(&["run", "a&b.toml", "--out=out", "--junit", junit]);
    ends(run("ci/junit.xml"), 1, &["in 2 of 2"]);
    let text = scratch.read("ci/junit.xml");
    let xml = roxmltree::Document::parse(&text).unwrap();
    let all = |tag| xml.descendants().filter(|it| it.has_tag_name(tag)).collect::<Vec<_>>();
    for (tag, total, count) in
        [("testcase", "tests", 4), ("failure", "failures", 2), ("error", "errors", 1)]
    {
        assert_eq!(all(tag).len(), count);
        assert_eq!(all("testsuite")[0].attribute(total), Some(&*count.to_string()));
    }
    assert!(all("error")[0].text().unwrap().contains("</error>"));
    assert!(all("failure")[0].attribute("message").unwrap().starts_with("expected <a>&\"]]>"));

    for taken in
        ["a&b.toml", "./agent.sh", "out/results.jsonl", "out/resolved.toml", "ci", "agent.sh/x"]
    {
        run(taken).refused(&["--junit"]);
    }
    let series = base::folder::names(&scratch.path("out/series/000")).remove(0);
    run(&format!("out/series/000/{series}")).refused(&["--junit"]);
    assert_eq!(scratch.read("a&b.toml"), scenario);
}

fn compare(scratch: &Scratch, options: &[&str]) -> Ran {
    scratch.lab(&[&["compare", "old", "new"], options].concat())
}

#[test]
fn compare_pairs_cells_by_their_values_and_knows_which_way_is_worse() {
    let scratch = Scratch::new();
    expect(&scratch, "", &["--out=old"]).success();
    let shifted = ["--out=new", "--fresh", "--set=matrix.flow.my.stream.rate=[3Mbit, 2Mbit]"];
    expect(&scratch, "", &shifted).success();
    let words =
        ["Nothing is worse", "old run:\n  cell 0 (rate=1Mbit)", "new run:\n  cell 0 (rate=3Mbit)"];
    ends(compare(&scratch, &[]), 0, &words);

    expect(&scratch, "", &[&shifted[..], &["--set=links.the.radio.delay=10.2ms"]].concat())
        .success();
    ends(
        compare(&scratch, &[]),
        3,
        &["my.stream.one_way_p95_ms", "no noise", "was 10ms, and is 10.2ms"],
    );
    let found: Value = serde_json::from_str(&compare(&scratch, &["--json"]).stdout).unwrap();
    let worst = &found["findings"][0];
    assert_eq!(
        [&found["passed"], &worst["verdict"], &worst["basis"]],
        [&json!(false), &json!("worse"), &json!("exact")]
    );
    assert_eq!(worst["cell"], json!({"flow.my.stream.rate": "2Mbit"}));
    compare(&scratch, &["--tolerance=5%"]).success();
    ends(scratch.lab(&["compare", "new", "old"]), 0, &["Better:"]);
    compare(&scratch, &["--figure=one_way_p50_ms:higher"]).success();
    compare(&scratch, &["--figure=bytes"]).refused(&["bytes:higher"]);
    compare(&scratch, &["--figure=byts:higher"]).refused(&["byts"]);

    expect(&scratch, "", &["--out=new", "--fresh", "--set=flow.my.stream.rate=4Mbit"]).success();
    compare(&scratch, &[]).refused(&["no finished cell in common"]);
}

#[test]
fn compare_is_honest_about_the_noise_of_real_packets() {
    let scratch = Scratch::new();
    // No test can count on the noise of a machine, so these rows are given theirs.
    let pretend = |out: &str, goodputs: &[f64]| {
        let repeats = format!("--set=repeats={}", goodputs.len());
        expect(
            &scratch,
            "",
            &["--out", out, "--fresh", "--set=flow.my.stream.rate=1Mbit", &repeats],
        )
        .success();
        amend(&scratch, out, |row| {
            row["engine"] = "kernel".into();
            row["goodput_kbps"] = goodputs[row["repeat"].as_u64().unwrap() as usize].into();
        });
    };
    pretend("old", &[1000.0, 1010.0, 990.0, 1005.0]);
    pretend("new", &[970.0]);
    ends(compare(&scratch, &[]), 0, &["cannot show their noise", "tolerance of 5 %"]);
    ends(compare(&scratch, &["--tolerance=2%"]), 3, &["the tolerance"]);
    pretend("new", &[970.0, 982.0, 959.0, 974.0]);
    ends(compare(&scratch, &[]), 3, &["goodput_kbps", "4 runs, p < 0.001"]);
    pretend("new", &[700.0, 1100.0, 800.0, 1050.0]);
    amend(&scratch, "new", |row| row["flagged"] = (row["repeat"] == 2).into());
    ends(compare(&scratch, &[]), 0, &["within the noise", "repeat 2): in the new run"]);
    amend(&scratch, "new", |row| row["loss"] = Value::Null);
    ends(compare(&scratch, &[]), 3, &["my.stream no longer has loss"]);
    amend(&scratch, "new", |row| row["error"] = "it broke".into());
    ends(compare(&scratch, &[]), 3, &["it failed: it broke"]);
}

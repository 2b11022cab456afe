//! `lab trace`, and traces in scenarios.

use std::process::Command;

use serde_json::Value;

use crate::support::{Ran, Scratch, number};

const BUS: &str = "10 9\n12 4\n13 0\n14 8\n";

fn info(scratch: &Scratch, source: &str) -> Value {
    scratch.lab(&["trace", "info", source, "--json"]).rows().remove(0)
}

fn goodput_scenario(link: &str) -> String {
    format!(
        "engine = \"virtual\"\nduration = \"4s\"\n{link}\n\
         [flow.file]\nkind = \"bulk\"\ntransport = \"quic\"\n"
    )
}

#[test]
fn info_weights_by_time_and_shows_outages_and_a_plot() {
    let scratch = Scratch::new();
    scratch.write("bus.log", BUS);
    let found = info(&scratch, "bus.log");
    assert_eq!(found["format"], "two-column");
    assert_eq!(
        ["duration_s", "mean_mbps", "outage_s"].map(|field| number(&found, field)),
        [4.0, 4.0, 1.0]
    );
    let text = scratch.lab(&["trace", "info", "bus.log"]).success().stdout;
    assert!(
        text.contains("4 Mbit/s") && text.contains('█') && text.contains("moved to zero"),
        "{text}"
    );
    scratch.write("bad.log", "0 1\n1 -1\n");
    scratch.lab(&["trace", "info", "bad.log"]).refused(&["bad.log", "line 2", "negative"]);
}

#[test]
fn a_file_of_many_is_summed_up_and_expands_in_a_matrix() {
    let scratch = Scratch::new();
    scratch.write("many.json", r#"{"data": {"profile1": [1000], "profile2": [5000, 5000, 5000]}}"#);
    let found = info(&scratch, "many.json");
    assert_eq!((number(&found, "count"), number(&found, "mean_mbps")), (2.0, 4.0));
    let rows = scratch.run(&goodput_scenario("[matrix]\n\"link.down\" = \"many.json\""), &[]);
    assert_eq!(rows[1]["cell"]["link.down"], "many.json:trace=profile2");
    assert!(number(&rows[1], "goodput_kbps") > 3.0 * number(&rows[0], "goodput_kbps"));
}

#[test]
fn a_doubtful_unit_is_told_once_for_a_folder_and_not_for_a_known_set() {
    let scratch = Scratch::new();
    let folder = "cache/linklab/datasets/lumos5g";
    for name in ["walk", "drive", "stand"] {
        scratch.write(&format!("{folder}/{name}"), "1 300\n2 500\n");
    }
    let warnings = scratch.lab(&["trace", "info", folder]).success().stderr;
    assert_eq!(warnings.lines().count(), 1, "{warnings}");
    assert!(warnings.contains("read as Mbit/s") && warnings.contains("in 3 files"), "{warnings}");
    assert_eq!(scratch.lab(&["trace", "info", "dataset:lumos5g"]).success().stderr, "");
    assert_eq!(number(&info(&scratch, "dataset:lumos5g/walk"), "mean_mbps"), 500.0);
}

#[test]
fn the_latency_of_a_trace_is_replayed() {
    let scratch = Scratch::new();
    let goodput = |latency: u32| {
        let period = format!(
            r#"[{{"duration_ms": 9000, "bandwidth_kbps": 5000, "latency_ms": {latency}}}]"#
        );
        scratch.write("link.json", period);
        number(
            &scratch.run(&goodput_scenario("[link]\ndown = \"link.json\""), &[])[0],
            "goodput_kbps",
        )
    };
    assert!(goodput(10) > 4.0 * goodput(900));
}

#[test]
fn convert_cuts_and_scales_into_every_format() {
    let scratch = Scratch::new();
    scratch.write("bus.log", BUS);
    for (file, format) in [
        ("a.down", "mahimahi"),
        ("a.json", "sabre"),
        ("a.txt", "two-column"),
        ("a.down.gz", "mahimahi"),
    ] {
        let edits = ["--offset", "1s", "--cut", "2s", "--scale", "3"];
        scratch.lab(&[&["trace", "convert", "bus.log", file], &edits[..]].concat()).success();
        let found = info(&scratch, file);
        assert_eq!((&found["format"], number(&found, "duration_s")), (&format.into(), 2.0));
        assert!((number(&found, "mean_mbps") / 6.0 - 1.0).abs() < 0.001, "{found}");
    }
    assert!(std::fs::read(scratch.path("a.down.gz")).unwrap().starts_with(&[0x1f, 0x8b]));
    scratch.lab(&["trace", "convert", "bus.log", "./bus.log"]).refused(&["replace the input"]);
    assert_eq!(scratch.read("bus.log"), BUS);
}

#[test]
fn gen_writes_the_trace_that_a_scenario_would_play() {
    let scratch = Scratch::new();
    let drawn = |options: &[&str]| {
        scratch
            .lab(&[&["trace", "gen", "4g", "--duration", "20s"], options].concat())
            .success()
            .stdout
    };
    let played = scratch.lab(&["trace", "convert", "builtin:4g:seed=7", "--cut", "20s"]).success();
    assert_eq!(drawn(&["--seed", "7"]), played.stdout);
    assert_ne!(drawn(&["--seed", "8"]), played.stdout);
    scratch.lab(&["trace", "gen", "gausian"]).refused(&["did you mean \"gaussian\""]);
}

/// Makes a repository laid out like Pensieve's in `mirror`, and returns its commit.
fn make_mirror(scratch: &Scratch) -> String {
    for name in ["src/train/one", "src/test/bus_1", "src/test/bus_2", "models/large"] {
        scratch.write(&format!("mirror/{name}"), format!("# {name}\n{BUS}"));
    }
    let script = "git init -q . && git config uploadpack.allowFilter true && git add . && \
                  git -c user.name=test -c user.email=test@localhost -c commit.gpgsign=false \
                  commit -qm traces && git rev-parse HEAD";
    let ran = Command::new("sh").args(["-c", script]).current_dir(scratch.path("mirror")).output();
    Ran::from(ran.unwrap()).success().stdout.trim().to_owned()
}

#[test]
#[ignore = "needs git"]
fn a_fetched_set_is_credited_and_plays_in_a_scenario() {
    let scratch = Scratch::new();
    let commit = make_mirror(&scratch);
    let pinned = ["trace", "fetch", "norway", "--from", "mirror"];
    assert_eq!(scratch.lab(&pinned).status, Some(1), "the mirror does not have the pinned commit");
    scratch.lab(&["trace", "info", "dataset:norway/test"]).refused(&["lab trace fetch norway"]);

    let fetch = [&pinned[..], &["--commit", &commit]].concat();
    let said = scratch.lab(&fetch).success().stdout;
    assert!(said.contains("Riiser") && said.contains("BSD-2-Clause"), "{said}");
    let rows =
        scratch.run(&goodput_scenario("[matrix]\n\"link.down\" = \"dataset:norway/test\""), &[]);
    assert_eq!(rows.len(), 2);
    assert_eq!(rows[1]["cell"]["link.down"], "dataset:norway/test/bus_2");

    std::fs::remove_dir_all(scratch.path("mirror")).unwrap();
    assert!(scratch.lab(&fetch).success().stdout.contains("already"));
}

#[test]
#[ignore = "needs git"]
fn an_interrupted_download_leaves_no_set_and_can_be_repeated() {
    let scratch = Scratch::new();
    let commit = make_mirror(&scratch);
    let fetch = ["trace", "fetch", "norway", "--from", "mirror", "--commit", &commit];
    // The server cuts the first or the second pack short: the commit's, or the files'.
    let cut_short = "n=$(cat count || echo 0); echo $((n + 1)) > count\n\
                     if [ $n = $CUT ]; then \"$@\" | head -c 60; exit 1; else exec \"$@\"; fi";
    // Copied by another process: a file that this one has had open may be too busy to run.
    let executable = |name: &str, script: &str| {
        let text = scratch.write("script", format!("#!/bin/sh\n{script}\n"));
        let path = scratch.path(name);
        assert!(Command::new("install").arg("-D").args([&text, &path]).status().unwrap().success());
        path.display().to_string()
    };
    let hook = executable("hook", cut_short);
    let config = scratch.write("gitconfig", format!("[uploadpack]\npackObjectsHook = {hook}\n"));
    for pack in ["0", "1"] {
        scratch.write("mirror/.git/count", "0");
        let ran =
            scratch.command(&fetch).env("GIT_CONFIG_GLOBAL", &config).env("CUT", pack).output();
        let ran = Ran::from(ran.unwrap());
        assert!(ran.status == Some(1) && ran.stderr.contains("run the command again"), "{ran:?}");
        scratch.lab(&["trace", "info", "dataset:norway"]).refused(&["lab trace fetch norway"]);
    }

    // Then `lab` itself is killed, by a git that has written the files.
    let path = std::env::var("PATH").unwrap();
    executable(
        "bin/git",
        &format!(
            "PATH='{path}' git \"$@\"\ncase \"$*\" in *checkout*FETCH_HEAD) kill -9 $PPID; esac"
        ),
    );
    let killed = scratch.command(&fetch).env("PATH", scratch.path("bin")).output().unwrap();
    assert_eq!(killed.status.code(), None);
    scratch.lab(&["trace", "info", "dataset:norway"]).refused(&["lab trace fetch norway"]);

    scratch.lab(&fetch).success();
    assert_eq!(number(&info(&scratch, "dataset:norway"), "count"), 3.0);
    assert!(!scratch.path("cache/linklab/datasets/.norway.partial").exists());
}

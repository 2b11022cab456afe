//! `lab trace`, and traces in scenarios.

use std::process::Command;

use serde_json::Value;

use crate::support::{Ran, Scratch, number};

const BUS: &str = "10 9\n12 4\n13 0\n14 8\n";
const BOTH: &str = "time_s,dl_mbps,ul_mbps\n0,8,2\n1,8,2\n";
const PING: &str = "64 bytes from 192.0.2.1: icmp_seq=1 ttl=60 time=30 ms
64 bytes from 192.0.2.1: icmp_seq=2 ttl=60 time=30 ms
64 bytes from 192.0.2.1: icmp_seq=4 ttl=60 time=70 ms
";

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
fn info_shows_what_each_setting_would_read() {
    let scratch = Scratch::new();
    scratch.write("ping.txt", PING);
    scratch.write("both.csv", BOTH);
    scratch.write("leo.txt", "10\n30\n");
    let figures = |found: &Value| {
        ["mean_rtt_ms", "max_rtt_ms", "mean_loss"].map(|field| found[field].as_f64())
    };
    assert_eq!(figures(&info(&scratch, "ping.txt")), [Some(40.0), Some(70.0), Some(0.25)]);
    let read_as =
        |setting, source| scratch.lab(&["trace", "info", "--json", "--as", setting, source]);
    assert_eq!(
        figures(&read_as("delay", "leo.txt:step=10ms").rows()[0]),
        [Some(40.0), Some(60.0), None]
    );
    assert_eq!(number(&read_as("up", "both.csv").rows()[0], "mean_mbps"), 2.0);
    read_as("down", "ping.txt").refused(&["ping.txt", "no rate", "trace:FILE"]);
}

#[test]
fn a_scenario_reads_each_file_for_its_setting() {
    let scratch = Scratch::new();
    scratch.write("both.csv", BOTH);
    scratch.write("ping.txt", PING);
    let scenario = |link: &str| goodput_scenario(&format!("[link]\n{link}"));
    let goodput = |link: &str| number(&scratch.run(&scenario(link), &[])[0], "goodput_kbps");
    let delays = "15ms for 3s, 35ms for 1s";
    assert_eq!(
        goodput(
            "down = 'both.csv'\nup = 'both.csv'\ndelay = 'trace:ping.txt'\nup_loss = 'trace:ping.txt'"
        ),
        goodput(&format!(
            "down = '8Mbit'\nup = '2Mbit'\ndelay = '{delays}'\nup_loss = '0 for 2s, 1 for 1s, 0 for 1s'"
        )),
    );
    // Acknowledgements need more than such an uplink has.
    scratch.write("both.csv", BOTH.replace(",2", ",0.02"));
    assert!(
        goodput("down = 'both.csv'\nup = 'both.csv'")
            < 0.8 * goodput("down = 'both.csv'\nup = '8Mbit'")
    );
    scratch.write("bad.toml", scenario("down = 'ping.txt'"));
    scratch.lab(&["run", "bad.toml"]).refused(&["ping.txt", "no rate"]);
}

/// The manual's recipe, on a link that is known.
#[test]
#[ignore = "needs iperf3 and ping"]
fn a_recording_of_a_known_link_gives_it_back() {
    let scratch = Scratch::new();
    scratch.write("link.csv", "time_s,dl_mbps,ul_mbps\n0,0,0\n4,20,4\n8,8,6\n");
    let record = |delay: &str, file: &str, command: &str| {
        let link = ["--down", "link.csv", "--up", "link.csv", "--delay", delay];
        let rest = ["--queue", "droptail:bdp=3", "--cca", "cubic", "--server", "iperf3 -s"];
        let script = format!("{command} > {file}");
        let command = ["--server-wait", "60s", "--", "sh", "-c", &script];
        scratch.lab(&[&["shell"], &link[..], &rest, &command].concat()).success();
    };
    let assert_near = |found: f64, known: f64| {
        println!("{found:.3} for {known}");
        assert!((found / known - 1.0).abs() < 0.03, "{found} for {known}");
    };
    record("10ms", "down.json", "iperf3 -c $LAB_HOST -R -u -b 30M -t 8 -J");
    record("10ms", "up.json", "iperf3 -c $LAB_HOST --get-server-output -t 8 -J");
    // The test starts a little late, so only the middle of a step is all of one rate.
    for (file, levels) in
        [("down.json:scale=1.019", [20.0, 8.0]), ("up.json:scale=1.036", [4.0, 6.0])]
    {
        let mean = |part: &str| number(&info(&scratch, &format!("{file}{part}")), "mean_mbps");
        assert_near(mean(""), (levels[0] + levels[1]) / 2.0);
        assert_near(mean(",offset=1s,duration=2s"), levels[0]);
        assert_near(mean(",offset=5s,duration=2s"), levels[1]);
    }

    record("40ms for 2s, 100ms for 2s", "ping.txt", "ping -D -i 0.2 -c 20 $LAB_HOST");
    record("trace:ping.txt", "again.txt", "ping -D -i 0.2 -c 20 $LAB_HOST");
    // A busy machine only adds to a round trip, so each step's least is the link's.
    for (part, rtt) in [("offset=0.4s", 80.0), ("offset=2.4s", 200.0)] {
        for file in ["ping.txt", "again.txt"] {
            assert_near(
                number(&info(&scratch, &format!("{file}:{part},duration=1s")), "min_rtt_ms"),
                rtt,
            );
        }
    }
}

#[test]
fn convert_cuts_and_scales_into_every_format() {
    let scratch = Scratch::new();
    scratch.write("bus.log", BUS);
    for (file, format) in [
        ("a.down", "mahimahi"),
        ("a.trace", "mahimahi"),
        ("a.json", "sabre"),
        ("a.txt", "two-column"),
        ("a.down.gz", "mahimahi"),
    ] {
        let edits = ["--offset", "1s", "--cut", "2s", "--scale", "3"];
        scratch.lab(&[&["trace", "convert", "bus.log", file], &edits[..]].concat()).success();
        let found = info(&scratch, file);
        assert_eq!((&found["format"], number(&found, "duration_s")), (&format.into(), 2.0));
        assert_eq!(found["warnings"], Value::Array(Vec::new()));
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

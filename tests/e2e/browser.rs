//! Real players and real calls in headless Chromium.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::bounds::measure;
use crate::kernel::as_ordinary_user;
use crate::support::{Ran, Scratch, number, wait_until};
use crate::transports::series;

const SIZES: [u64; 2] = [20_000, 60_000];
const CHUNKS: u64 = 5;

/// Chunks of 1 s.
const MOVIE: &str = r#"
[link]
down = "2Mbit"
delay = "20ms"
[flow.movie]
kind = "video"
video = "clip.json"
player = "dash.js"
"#;

const CALL: &str = r#"
duration = "5s"
[link]
down = "600kbit"
delay = "30ms"
[flow.call]
kind = "rtc"
stack = "chromium"
max_rate = "1Mbit"
audio = true
"#;

fn scratch(scenario: &str) -> Scratch {
    let scratch = Scratch::new();
    let sizes: Vec<_> = (0..CHUNKS).map(|chunk| SIZES.map(|it| 8 * (it + chunk))).collect();
    let video = serde_json::json!({
        "segment_duration_ms": 1000, "bitrates_kbps": [160, 480], "segment_sizes_bits": sizes,
    });
    scratch.write("clip.json", video.to_string());
    scratch.write("scenario.toml", scenario);
    scratch
}

/// The players are fetched once for all tests.
fn with_players(mut command: Command) -> Command {
    command.env("XDG_CACHE_HOME", Path::new(env!("CARGO_TARGET_TMPDIR")).join("players"));
    command
}

fn run(scratch: &Scratch, command: &str, options: &[&str]) -> Vec<Value> {
    let usual = [command, "scenario.toml", "--json", "--reruns", "0"];
    Ran::from(with_players(scratch.command(&[&usual, options].concat())).output().unwrap()).rows()
}

#[test]
fn what_a_browser_cannot_do_is_refused_with_the_line_and_the_fix() {
    for (scenario, more, words) in [
        (MOVIE, "transport = 'quic'", &["scenario.toml:9", "fetches over TCP"][..]),
        (MOVIE, "seek = '3s to 1s'", &["only forwards"]),
        (&MOVIE.replace("dash.js", "hls.js"), "abr = 'bba'", &["own adaptation", "dash.js"]),
        (&MOVIE.replace("dash.js", "dashjs2"), "", &["did you mean \"dash.js\""]),
        (&MOVIE.replace("dash.js", "shaka:path=nowhere"), "", &["nowhere", "npm package"]),
        (&MOVIE.replace("dash.js", "builtin"), "abr = 'own'", &["only a real player"]),
        (&format!("engine = 'virtual'{MOVIE}"), "", &["use the engine kernel"]),
        (CALL, "controller = 'fixed'", &["only its own gcc"]),
        (CALL, "packet_size = 500", &["packet_size", "decides this for itself"]),
    ] {
        scratch(&format!("{scenario}{more}")).lab(&["run", "scenario.toml"]).refused(words);
    }
}

#[test]
fn a_missing_browser_is_named_by_a_run_and_by_doctor() {
    let scratch = scratch(MOVIE);
    let bare = |args| {
        let mut command = scratch.command(args);
        Ran::from(command.env("PATH", "/nonexistent").env_remove("LAB_CHROMIUM").output().unwrap())
    };
    bare(&["run", "scenario.toml"]).refused(&["scenario.toml:8", "apt install chromium"]);
    let findings = bare(&["doctor"]).stdout;
    for advice in ["apt install chromium", "apt install ffmpeg", "apt install npm", "hls.js:path="]
    {
        assert!(findings.contains(advice), "{findings}");
    }
}

#[test]
#[ignore = "needs chromium, ffmpeg and npm"]
fn each_player_gets_the_videos_exact_sizes_through_the_link() {
    let players =
        "audio = '64kbit'\n[matrix]\n'flow.movie.player' = ['dash.js', 'hls.js', 'shaka']";
    let scratch = scratch(&format!("{MOVIE}{players}"));
    measure(|bounds| {
        let rows = run(&scratch, "run", &[]);
        assert_eq!(rows.len(), 3);
        for row in &rows {
            assert_eq!(row["browser"], row["cell"]["flow.movie.player"]);
            assert_eq!(number(row, "chunks"), CHUNKS as f64);
            bounds.field(row, "audio_bytes", 40_000.0..48_001.0).field(row, "startup_s", 0.2..2.5);
            for chunk in series(row) {
                let bytes =
                    SIZES[chunk["first_level"].unwrap() as usize] as f64 + chunk["chunk"].unwrap();
                assert_eq!(chunk["bytes"].unwrap(), bytes, "{row}");
                let least = 0.04 + bytes * 8.0 / 2e6;
                bounds.check("a download", chunk["download_s"].unwrap(), least..least + 0.5);
            }
        }
    });
}

/// The sound runs ahead, so only a picture that stops playback makes this stall.
#[test]
#[ignore = "needs chromium, ffmpeg, npm and python3"]
fn a_users_agent_drives_dash_js_beside_a_rival_to_the_built_in_players_stall() {
    let keys = "abr = 'exec:python3 agent.py'\naudio = '32kbit'\n\
                [flow.rival]\nkind = 'udp'\nrate = '20kbit'\nduration = '1s'\n\
                [matrix]\n'flow.movie.player' = ['dash.js', 'builtin']";
    let scratch = scratch(&format!("{MOVIE}{keys}").replace("2Mbit", "300kbit"));
    let agent = "import json, sys\nfor line in sys.stdin:\n    \
                 print(json.dumps({'level': int(json.loads(line)['chunk'] != 2)}), flush=True)";
    scratch.write("agent.py", agent);
    measure(|bounds| {
        let rows = run(&scratch, "run", &[]);
        let rows: Vec<_> = rows.into_iter().filter(|it| it["flow"] == "movie").collect();
        let levels: Vec<_> = series(&rows[0]).iter().map(|it| it["level"].unwrap()).collect();
        assert_eq!(levels, [1.0, 1.0, 0.0, 1.0, 1.0]);
        let built_in = number(&rows[1], "stall_s");
        bounds.field(&rows[1], "stall_s", 1.5..3.0);
        bounds.field(&rows[0], "stall_s", built_in - 0.3..built_in + 0.8);
    });
}

#[test]
#[ignore = "needs chromium, ffmpeg and npm"]
fn fidelity_takes_the_browser_as_the_truth() {
    let scratch = scratch(&format!("repeats = 1{MOVIE}abr = 'fixed:level=1'"));
    let rows = run(&scratch, "fidelity", &["--engine", "virtual"]);
    let [row] = &rows[..] else { panic!("{rows:?}") };
    assert_eq!((row["browser"].as_str(), number(row, "flows")), (Some("dash.js"), 1.0));
    assert_eq!(number(row, "mean_bitrate_error"), 0.0);
    assert!(row["verdict"].as_str().unwrap().contains("dash.js's"), "{row}");
}

#[test]
#[ignore = "needs chromium"]
fn an_ordinary_users_chromium_call_finds_the_links_rate_and_delay() {
    let scratch = scratch(CALL);
    measure(|bounds| {
        let mut lab =
            as_ordinary_user(&scratch, &["run", "scenario.toml", "--json", "--reruns", "0"]);
        let row = &Ran::from(lab.output().unwrap()).rows()[0];
        assert_eq!(series(row).len(), 5);
        bounds.field(row, "received_kbps", 310.0..600.0).field(row, "goodput_kbps", 230.0..560.0);
        bounds.field(row, "rtt_p50_ms", 60.0..119.0).field(row, "shown_fps", 20.0..30.5);
        bounds.field(row, "frame_delay_p50_ms", 30.0..300.0).field(row, "audio_kbps", 5.0..40.0);
    });
}

#[test]
#[ignore = "needs chromium"]
fn nothing_of_a_browser_outlives_a_lab_that_is_killed() {
    let scratch = scratch(&CALL.replace("5s", "60s"));
    let homes = scratch.path("homes");
    fs::create_dir(&homes).unwrap();
    let processes = || {
        let folders = fs::read_dir("/proc").unwrap().flatten();
        let working = folders.filter_map(|it| fs::read_link(it.path().join("cwd")).ok());
        working.filter(|it| it.starts_with(&homes)).count()
    };
    let profiles = || {
        let all = fs::read_dir(&homes).unwrap().flatten();
        all.filter(|it| it.file_name().to_string_lossy().starts_with("linklab-browser")).count()
    };
    let mut lab = scratch.command(&["run", "scenario.toml"]);
    let mut lab = lab.env("TMPDIR", &homes).stderr(Stdio::null()).spawn().unwrap();
    wait_until("both browsers", || profiles() == 2 && processes() >= 6);
    lab.kill().unwrap();
    lab.wait().unwrap();
    wait_until("their end", || profiles() + processes() == 0);
}

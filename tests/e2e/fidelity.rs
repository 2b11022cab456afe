//! `lab fidelity`. A starved machine makes the kernel's run slower, never faster, so these tests
//! bound errors from one side only.

use serde_json::Value;

use crate::support::{Ran, Scratch, number};

/// As many as it makes unless told otherwise.
const REPEATS: f64 = 3.0;

/// Three chunks of 100 kB on a fast link, where slow start is nearly all of a download.
const VIDEO: &str = r#"
[link]
down = "100Mbit"
delay = "40ms"

[flow."=movie"]
kind = "video"
video = "clip"
chunks = 3
connection_per_chunk = true
"#;

fn fidelity(scratch: &Scratch, scenario: &str, options: &[&str]) -> Ran {
    scratch.write("clip/video_size_0", "100000\n".repeat(3));
    scratch.write("clip/video_size_1", "110000\n".repeat(3));
    scratch.write("scenario.toml", scenario);
    scratch
        .lab(&[&["fidelity", "scenario.toml", "--out", "out", "--reruns", "0"], options].concat())
}

fn labels(rows: &[Value]) -> Vec<String> {
    let label = |row: &Value| format!("{} {}", row["engine"], row["transport"]).replace('"', "");
    rows.iter().map(label).collect()
}

#[test]
fn each_engine_is_judged_on_the_cells_it_can_run() {
    let scratch = Scratch::new();
    let scenario = format!(
        "{}\n[matrix]\n\"flow.movie.transport\" = [\"tcp\", \"quic\"]\n\
         \"flow.movie.abr\" = [\"fixed:level=0\", \"fixed:level=1\"]",
        VIDEO.replace("\"=movie\"", "movie")
    );
    let rows = fidelity(&scratch, &scenario, &["--json"]).rows();
    assert_eq!(
        labels(&rows),
        ["virtual quic", "virtual tcp", "sim quic", "sim tcp", "fluid quic", "fluid tcp"]
    );
    for row in &rows {
        assert_eq!((number(row, "flows"), number(row, "chunks")), (2.0 * REPEATS, 6.0 * REPEATS));
        assert!(number(row, "download_bias") < 0.3, "{row}");
        assert_eq!(number(row, "bitrate_kbps_error"), 0.0);
        assert!(number(row, "qoe_error") >= 0.0 && row["kendall_tau"].is_number(), "{row}");
    }
    let (sim, fluid) = (&rows[3], &rows[5]);
    assert!(number(fluid, "download_bias") < -0.6, "{fluid}");
    assert!(number(sim, "download_error") < number(fluid, "download_error"));
    assert!(fluid["verdict"].as_str().unwrap().starts_with("fluid understates download time by"));
    assert_eq!(scratch.read("out/fidelity.csv").lines().count(), 1 + 6 * 6 * REPEATS as usize);
    assert!(scratch.read("out/report.html").contains("Download time on fluid"));

    // A second command takes up the recorded runs, so it finds the same.
    let again = fidelity(&scratch, &scenario, &[]).success();
    assert!(again.stdout.contains("cubic on quic"), "{}", again.stdout);
    assert!(again.stdout.lines().last().unwrap().starts_with("fluid understates"));
    assert_eq!(scratch.read("out/fidelity.jsonl").lines().last(), Some(&*fluid.to_string()));
}

#[test]
fn kernel_can_be_compared_with_itself() {
    let scratch = Scratch::new();
    let rows = fidelity(&scratch, VIDEO, &["--json", "--engine", "kernel"]).rows();
    assert_eq!(labels(&rows), ["kernel tcp"]);
    assert!(rows[0]["verdict"].as_str().unwrap().starts_with("Two kernel runs differ"));
    let chunks = scratch.read("out/fidelity.csv");
    assert_eq!(chunks.matches("kernel,cubic,tcp,0,'=movie,").count(), 3, "{chunks}");
}

#[test]
fn calls_are_compared_on_goodput_and_delay() {
    let scenario = r#"
        duration = "3s"
        link = { down = "5Mbit", delay = "20ms" }
        flow.call = { kind = "rtc", controller = "fixed" }
        flow.other = { kind = "bulk", transport = "quic", size = "50kB" }
    "#;
    let rows = fidelity(&Scratch::new(), scenario, &["--json"]).rows();
    let [bulk, call] = &rows[..] else { panic!("{rows:?}") };
    assert_eq!((&call["engine"], &call["controller"]), (&"virtual".into(), &"fixed".into()));
    assert!(number(call, "goodput_bias") > -0.3 && number(call, "rtt_p95_bias") < 0.5, "{call}");
    assert!(number(bulk, "goodput_bias") > -0.3, "{bulk}");
}

#[test]
fn a_scenario_for_kernel_alone_is_refused_before_it_runs() {
    let scratch = Scratch::new();
    let scenario =
        format!("{VIDEO}\n[flow.other]\nkind = \"bulk\"\nsize = \"1MB\"\ntransport = \"mptcp\"");
    fidelity(&scratch, &scenario, &[]).refused(&["no engine", "no MPTCP"]);
    assert!(!scratch.path("out").exists());
}

#[test]
fn no_engine_is_trusted_on_a_setting_that_it_ignores() {
    let scratch = Scratch::new();
    // Downloads so slow that the transport hardly matters, and every engine times them well.
    let study = r#"link = { down = "1Mbit", delay = "1ms" }
        flow.movie = { kind = "video", video = "clip", chunks = 3, start_level = 0, ladder_kbps = [300, 750] }
        [matrix]
        "flow.movie.cca" = ["reno", "cubic"]
        "flow.movie.abr" = ["fixed:level=0", "fixed:level=1"]"#;
    let rows = fidelity(&scratch, study, &["--json"]).rows();
    for row in &rows {
        let is_fluid = row["engine"] == "fluid";
        assert_eq!(row["ignored"] == serde_json::json!(["flow.movie.cca"]), is_fluid, "{row}");
        assert!(!is_fluid || row["trusted"] == false, "{row}");
        let comparisons = row["comparisons"].as_array().unwrap().iter();
        let qoe = comparisons.filter(|it| it["field"] == "qoe");
        let verdicts: Vec<_> = qoe.map(|it| it["verdict"].as_str().unwrap()).collect();
        assert_eq!(verdicts, ["agrees", "within the noise", "within the noise", "agrees"]);
    }
    assert!(scratch.read("out/report.html").contains("within the noise"));
}

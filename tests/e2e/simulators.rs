//! `lab run` on `fluid` and `sim`: the agents, the QoEs and the player's settings.

use serde_json::Value;

use crate::support::{Scratch, data, number};

const MOVIE: &str = r#"
engine = "sim"

[link]
down = "30Mbit"
delay = "40ms"
queue = "droptail:packets=100"

[flow.movie]
kind = "video"
abr = "fixed:level=5"
video = "builtin:hd"
max_buffer = "12s"
"#;

fn run(settings: &[&str]) -> Vec<Value> {
    let options: Vec<_> = settings.iter().flat_map(|setting| ["--set", setting]).collect();
    Scratch::new().run(MOVIE, &options)
}

fn column(rows: &[Value], field: &str) -> Vec<f64> {
    rows.iter().map(|row| number(row, field)).collect()
}

#[test]
fn sim_tells_congestion_controls_apart_and_fluid_does_not() {
    let ccas = r#"matrix.flow.movie.cca=["reno","cubic","bbr"]"#;
    let fluid = column(&run(&[ccas, "engine=fluid"]), "download_s");
    assert_eq!(fluid, [fluid[0]; 3]);
    let sim = column(&run(&[ccas]), "download_s");
    assert!(sim[0] > 1.3 * sim[2] && sim[1] > 1.3 * sim[2], "{sim:?}");
    assert!((sim[2] / fluid[0] - 1.0).abs() < 0.15, "{sim:?} against {fluid:?}");
}

#[test]
fn optimal_leads_every_classic_agent_on_both_engines() {
    let agents = r#"matrix.flow.movie.abr=["optimal","random","rate","bba","bola","hyb","mpc","robust-mpc"]"#;
    for engine in ["engine=fluid", "engine=sim"] {
        let mut rows =
            run(&[agents, engine, "link.down=builtin:3g", "flow.movie.qoe=vmaf:stall=50"]);
        rows.sort_by(|a, b| number(b, "qoe").total_cmp(&number(a, "qoe")));
        assert_eq!((rows.len(), rows[0]["agent"].as_str()), (8, Some("optimal")));
    }
}

#[test]
fn a_viewer_who_leaves_wastes_less_under_a_lower_cap() {
    let caps = r#"matrix.flow.movie.max_buffer=["8s","60s"]"#;
    let wasted = column(&run(&[caps, "flow.movie.leave_after=40s"]), "wasted_bytes");
    assert!(wasted[0] > 0.0 && wasted[1] > 4.0 * wasted[0], "{wasted:?}");
}

#[test]
fn a_live_viewer_holds_no_more_than_the_delay() {
    let row = &run(&["flow.movie.live=true", "flow.movie.live_delay=6s"])[0];
    assert!(number(row, "buffer_s") < 6.0 && number(row, "ssim_db") > 10.0, "{row}");
}

#[test]
fn only_sim_records_the_senders_statistics() {
    let scratch = Scratch::new();
    for (engine, has_window) in [("sim", true), ("fluid", false)] {
        let rows = scratch.run(MOVIE, &["--engine", engine]);
        let series = scratch.read(rows[0]["series"].as_str().unwrap());
        let lines: Vec<Vec<_>> = series.lines().map(|line| line.split(',').collect()).collect();
        let cwnd = lines[0].iter().position(|name| *name == "cwnd_bytes").unwrap();
        assert_eq!(lines.len(), 49);
        assert!(lines[1..].iter().all(|line| line[cwnd].parse::<u64>().is_ok() == has_window));
    }
}

#[test]
fn what_a_model_leaves_out_is_said() {
    let scratch = Scratch::new();
    scratch.write("movie.toml", MOVIE);
    let ran = scratch.lab(&["run", "movie.toml", "--engine", "fluid", "--set", "link.loss=0.01"]);
    assert!(ran.success().stderr.contains("packet loss"));
}

#[test]
#[ignore = "needs LAB_DATA"]
fn a_scenario_gives_the_published_score_of_bba() {
    let rows = run(&[
        "engine=fluid",
        &format!("matrix.link.down={}/*", data("traces/norway/test")),
        &format!("flow.movie.video={}", data("videos/envivio/size")),
        "flow.movie.ladder_kbps=[300,750,1200,1850,2850,4300]",
        "flow.movie.chunks=48",
        "flow.movie.max_buffer=60s",
        "flow.movie.abr=bba",
    ]);
    let mean = |field| column(&rows, field).iter().sum::<f64>() / 142.0;
    assert!((mean("qoe") - 0.6392).abs() < 1e-4 && (mean("stall_s") - 1.634).abs() < 1e-3);
    assert_eq!(mean("bitrate_kbps").round(), 1141.0);
}

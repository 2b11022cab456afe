//! Figures that would be easy to get wrong in silence, each against its right value.

use serde_json::{Value, json};

use crate::support::{Scratch, number};

const PAIR: &str = r#"engine = "virtual"
duration = "20s"
link = { down = "10Mbit", delay = "10ms" }
flow.a = { kind = "udp", rate = "1Mbit" }
flow.b = { kind = "udp", rate = "4Mbit" }
"#;

const VIDEO: &str = r#"link = { down = "2Mbit", delay = "20ms" }
flow.movie = { kind = "video", abr = "bba", transport = "quic" }
"#;

#[track_caller]
fn assert_near(row: &Value, field: &str, right: f64, within: f64) {
    assert!((number(row, field) - right).abs() <= within, "{field} is not {right} in {row}");
}

#[test]
fn shares_are_of_the_time_that_flows_compete() {
    let rows = Scratch::new().run(PAIR, &["--set", "flow.b.start=15s"]);
    assert_near(&rows[0], "share", 0.2, 0.005);
    assert_near(&rows[1], "share", 0.8, 0.005);
    assert_near(&rows[0], "jain", 25.0 / 34.0, 0.005);
}

#[test]
fn flows_that_never_meet_have_no_share() {
    for apart in
        [&["--set=flow.b.direction=up"][..], &["--set=flow.a.duration=9s", "--set=flow.b.start=9s"]]
    {
        for row in Scratch::new().run(PAIR, apart) {
            assert_eq!([&row["share"], &row["jain"]], [&Value::Null; 2], "{row}");
        }
    }
}

#[test]
fn a_udp_flow_loses_what_the_link_cannot_carry() {
    let overload = ["--set=flow.b.rate=19Mbit", "--set=link.queue=fq-codel:packets=50"];
    let rows = Scratch::new().run(PAIR, &overload);
    assert_near(&rows[0], "loss", 0.0, 0.0);
    assert_near(&rows[0], "one_way_p50_ms", 12.0, 1.0);
    assert_near(&rows[1], "loss", 10.0 / 19.0, 0.01);
    assert_near(&rows[1], "goodput_kbps", 9000.0, 250.0);
}

#[test]
fn a_bdp_counts_the_flows_own_delays() {
    let sized =
        ["link.delay=1ms", "link.queue=droptail:bdp=1", "flow.a.delay=9ms", "flow.b.delay=89ms"];
    let sized = sized.into_iter().chain(["flow.b.rate=20Mbit"]).flat_map(|it| ["--set", it]);
    // Round trips of 20 and 180 ms: a full queue holds their mean.
    assert_near(
        &Scratch::new().run(PAIR, &sized.collect::<Vec<_>>())[0],
        "link_queue_p50_ms",
        100.0,
        3.0,
    );
}

#[test]
fn a_link_that_can_never_deliver_is_refused_on_every_engine() {
    let scratch = Scratch::new();
    scratch.write("s.toml", VIDEO);
    for engine in ["kernel", "virtual", "sim", "fluid"] {
        for (setting, why) in [
            ("link.loss=100%", "never deliver"),
            ("link.up_loss=1", "uplink can never deliver"),
            ("link.queue=droptail:bytes=1", "never deliver"),
            ("link.down=2Mbit for 5s, 0Mbit", "never delivers after 5"),
            ("link.loss=0% for 9s, 100%", "duration"),
        ] {
            scratch
                .lab(&["run", "s.toml", "--engine", engine, "--set", setting])
                .refused(&[setting, why]);
        }
    }
    assert!(!scratch.path("runs").exists());
}

#[test]
fn a_link_may_die_if_the_run_ends_anyway() {
    let scratch = Scratch::new();
    for engine in ["virtual", "sim"] {
        let dying = ["--engine", engine, "--set=link.down=2Mbit for 20s, 0Mbit"];
        let stopped = scratch.run(VIDEO, &[&dying[..], &["--set=duration=100s"]].concat());
        assert!((20.0..80.0).contains(&number(&stopped[0], "stall_s")), "{stopped:?}");
        let short = scratch.run(VIDEO, &[&dying[..], &["--set=flow.movie.chunks=4"]].concat());
        assert_eq!(short[0]["chunks"], 4);

        // At its lowest level it could have ended in time.
        let greedy = ["--set=flow.movie.chunks=8", "--set=flow.movie.abr=fixed:level=5"];
        let ran = scratch.lab(&[&["run", "scenario.toml"], &dying[..], &greedy].concat());
        assert!(ran.status == Some(1) && ran.stderr.contains("never delivers after"), "{ran:?}");
    }
}

#[test]
fn repeats_run_each_cell_again_with_fresh_randomness() {
    let scratch = Scratch::new();
    let lossy =
        format!("{PAIR}[matrix]\n\"link.loss\" = [\"5%\", \"20%\"]\n\"flow.b.start\" = \"1s\"");
    let once = scratch.run(&lossy, &[]);
    let thrice = scratch.run(&lossy, &["--set", "repeats=3"]);
    assert!(once[0].get("repeat").is_none());
    let firsts: Vec<&Value> = thrice.iter().step_by(4).collect();
    assert_eq!(firsts.iter().map(|row| row["repeat"].clone()).collect::<Value>(), json!([0, 1, 2]));
    assert!(firsts.iter().all(|row| row["cell"] == once[0]["cell"]));
    assert_eq!(firsts[0]["loss"], once[0]["loss"]);
    assert!(firsts[1]["loss"] != once[0]["loss"] && firsts[1]["loss"] != firsts[2]["loss"]);

    let alone = scratch.run(&lossy, &["--set", &format!("seed={}", firsts[2]["seed"])]);
    assert_eq!(alone[0]["loss"], firsts[2]["loss"]);
    scratch.lab(&["run", "scenario.toml", "--set=repeats=0"]).refused(&["from 1"]);
    scratch.lab(&["run", "scenario.toml", "--set=matrix.repeats=[1,2]"]).refused(&["at the top"]);
}

#[test]
fn what_an_engine_leaves_out_is_in_the_rows_and_the_report() {
    let scratch = Scratch::new();
    let options = ["--engine=sim", "--out=out", "--set=matrix.link.policer=[none, 1Mbit]"];
    let rows = scratch.run(VIDEO, &options);
    assert!(rows[0].get("warnings").is_none());
    assert_eq!(rows[1]["warnings"], json!(["the sim engine does not model the link's policers"]));
    assert!(scratch.read("out/report.html").contains("does not model the link"));
    assert!(scratch.read("out/results.csv").contains("does not model the link"));
}

#[test]
fn cells_that_need_a_module_are_left_out_and_the_rest_run() {
    let loaded = emulator::kernel::available_ccas();
    let modules = ["prague", "cdg", "nv", "lp", "veno"];
    let missing = modules.iter().find(|it| !loaded.contains(&it.to_string())).unwrap();
    let scratch = Scratch::new();
    let text = "engine = 'kernel'\nduration = '500ms'\nlink.down = '2Mbit'\nflow.a.kind = 'bulk'";
    let rows = scratch.run(text, &[&format!("--set=matrix.flow.a.cca=[reno, {missing}]")]);
    assert!(number(&rows[0], "bytes") > 0.0 && rows[0].get("skipped").is_none());
    assert!(rows[1]["skipped"].as_str().unwrap().contains(&format!("modprobe tcp_{missing}")));

    let run = |ccas: &str| {
        scratch.lab(&["run", "scenario.toml", "--set", &format!("matrix.flow.a.cca={ccas}")])
    };
    run(missing).refused(&["modprobe"]);
    run("[reno, cubik]").refused(&["cubik"]);
}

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
    assert_eq!(
        rows[1]["warnings"],
        json!(["the sim engine does not model the link's policers; the engine virtual does"])
    );
    assert!(scratch.read("out/report.html").contains("does not model the link"));
    assert!(scratch.read("out/results.csv").contains("does not model the link"));
}

#[test]
fn sim_points_to_virtual_for_each_thing_that_it_leaves_out() {
    for setting in ["queue=fq-codel", "up=32kbit", "jitter=5ms", "duplicate=0.01"] {
        let options = ["--set=matrix.engine=[sim, virtual]", &format!("--set=link.{setting}")];
        let rows = Scratch::new().run(VIDEO, &options);
        let warning = rows[0]["warnings"][0].as_str().unwrap_or_default();
        assert!(warning.ends_with("the engine virtual does"), "{setting}: {warning}");
        assert!(rows[1].get("warnings").is_none(), "{setting}");
    }
}

#[test]
fn cells_that_need_a_module_are_left_out_and_the_rest_run() {
    let loaded = emulator::kernel::available_ccas();
    let modules = ["cdg", "nv", "lp", "veno"];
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

/// A column of the CSV file that `field` of `row` names.
fn column(row: &Value, field: &str, name: &str) -> Vec<Option<f64>> {
    let mut reader = csv::Reader::from_path(row[field].as_str().unwrap()).unwrap();
    let at = reader.headers().unwrap().iter().position(|it| it == name).unwrap();
    reader.records().map(|record| record.unwrap()[at].parse().ok()).collect()
}

#[test]
fn rivals_are_followed_over_time() {
    let scratch = Scratch::new();
    let greedy = ["--set=flow.b.rate=19Mbit", "--set=link.queue=fq-codel:packets=50"];
    let rows = scratch.run(PAIR, &[greedy[0], greedy[1], "--set=flow.b.start=15s", "--out=out"]);
    let at = |flow: usize, name, second: usize| column(&rows[flow], "traffic_series", name)[second];
    assert_eq!(
        [at(0, "share", 14), at(0, "jain", 14), at(1, "time_s", 0)],
        [None, None, Some(16.0)]
    );
    for (value, right, within) in [
        (at(0, "share", 17), 0.1, 0.005),
        (at(0, "jain", 17), 100.0 / 164.0, 0.01),
        (at(1, "throughput_kbps", 2), 9000.0, 30.0),
        // It waits only for the packet that is being sent.
        (at(0, "queue_ms", 17), 1.2, 0.01),
        (at(1, "queue_ms", 2), 30.0, 10.0),
    ] {
        assert!((value.unwrap() - right).abs() <= within, "{value:?} is not {right}");
    }
    assert!(scratch.read("out/plots/cell-0-flows-fairness.svg").contains("Jain"));
}

#[test]
fn every_series_by_time_takes_the_interval_and_no_figure_changes() {
    let scratch = Scratch::new();
    let all =
        format!("{PAIR}flow.c = {{ kind = 'bulk', transport = 'quic' }}\nflow.d.kind = 'rtc'");
    let short = ["--set=duration=3s", "--set=link.queue=fq-codel"];
    let usual = scratch.run(&all, &short);
    for (interval, count) in [("10ms", 300), ("250ms", 12)] {
        let rows =
            scratch.run(&all, &[short[0], short[1], &format!("--set=series_interval={interval}")]);
        for (row, usual) in rows.iter().zip(&usual) {
            assert_eq!(row["goodput_kbps"], usual["goodput_kbps"]);
            for field in ["series", "link_series", "traffic_series"] {
                let rows = column(row, field, "time_s").len();
                assert!((count - 1..=count).contains(&rows), "{rows} in {field} of {row}");
            }
        }
    }
    scratch.lab(&["run", "scenario.toml", "--set=series_interval=9ms"]).refused(&["10ms"]);
}

#[test]
fn a_warm_up_is_left_out_of_every_kinds_figures() {
    let scratch = Scratch::new();
    // Slow, lossy and queueing at first, and then none of these.
    let text = r#"engine = "virtual"
        duration = "60s"
        warmup = "40s"
        flow.it = { kind = "udp" }
        [link]
        down = "400kbit for 10s, 10Mbit"
        loss = "5% for 10s, 0%"
        delay = "10ms"
        queue = "droptail:packets=30""#;
    let run = |flow: &str| scratch.run(&text.replace("kind = \"udp\"", flow), &[]).remove(0);
    let udp = run("kind = 'udp', rate = '2Mbit'");
    for (field, right, within) in [
        ("goodput_kbps", 2000.0, 2.0),
        ("duration_s", 20.0, 0.0),
        ("loss", 0.0, 0.0),
        ("one_way_p95_ms", 11.2, 0.1),
        ("link_queue_p95_ms", 0.0, 0.0),
        ("link_drops", 0.0, 0.0),
    ] {
        assert_near(&udp, field, right, within);
    }
    assert_near(&run("kind = 'bulk', transport = 'quic'"), "goodput_kbps", 9600.0, 150.0);
    let call = run("kind = 'rtc', controller = 'fixed:rate=1Mbit'");
    for (field, right, within) in
        [("loss", 0.0, 0.0), ("freeze_s", 0.0, 0.0), ("rtt_p99_ms", 23.0, 3.0)]
    {
        assert_near(&call, field, right, within);
    }
    let video = run("kind = 'video', transport = 'quic', abr = 'rate', max_buffer = '8s'");
    for (field, right) in [("bitrate_kbps", 4300.0), ("qoe", 4.3), ("chunks", 5.0)] {
        assert_near(&video, field, right, 1e-9);
    }
    let early = run("kind = 'udp', duration = '5s'");
    assert!(early["goodput_kbps"].is_null() && early["warnings"].is_array(), "{early}");

    let pair = scratch.run(PAIR, &["--set=warmup=10s", "--set=flow.b.duration=10s"]);
    assert!(pair[0]["share"].is_null(), "{pair:?}");
    scratch.lab(&["run", "scenario.toml", "--set=warmup=20s"]).refused(&["nothing to measure"]);
}

//! The report.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Ran, Scratch};

const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// Two agents and two CCAs on three traces, with names that a page or a spreadsheet could act on.
fn study() -> Scratch {
    let scratch = Scratch::new();
    for (name, mbps) in [(MARKUP, 1.5), ("b", 2.5), ("c", 3.5)] {
        scratch.write(&format!("traces/{name}"), format!("0 {mbps}\n5 {mbps}\n10 1.25\n"));
    }
    let scenario = format!(
        r#"engine = "sim"
        link = {{ down = "traces/*", delay = "20ms" }}
        flow."=1+1{MARKUP}" = {{ kind = "video", chunks = 12 }}
        [matrix]
        "flow.=1+1{MARKUP}.abr" = ["fixed:level=0", "fixed:level=1"]
        "flow.=1+1{MARKUP}.cca" = ["cubic", "bbr"]"#
    );
    assert_eq!(scratch.run(&scenario, &["--out", "out"]).len(), 12);
    scratch
}

#[test]
fn a_run_ends_with_a_report_that_compares_its_groups() {
    let scratch = study();
    let page = scratch.read("out/report.html");
    // The two levels are 300 and 750 kbit/s, neither stalls, and the lower pays for one switch.
    for expected in [
        "<td>0.750</td>",
        "<td>0.491</td>",
        "the same gap in all 3 traces",
        "3 of 3",
        "Elo ranking",
        "by agent and congestion",
    ] {
        assert!(page.contains(expected), "no {expected}");
    }
    for plot in ["qoe-cdf", "qoe-components", "quality-stall", "buffer-qoe", "cell-0-rate"] {
        assert!(page.contains(&scratch.read(format!("out/plots/{plot}.svg"))), "{plot}");
    }
    std::fs::remove_file(scratch.path("out/report.html")).unwrap();
    scratch.lab(&["report", "out"]).success();
    assert_eq!(scratch.read("out/report.html"), page);
    scratch.lab(&["report", "traces"]).refused(&["not a run folder"]);
}

#[test]
fn groups_are_named_by_the_keys_that_vary() {
    let scratch = Scratch::new();
    let scenario = r#"link.down = "2Mbit"
        flow.movie = { kind = "video", chunks = 4 }
        matrix = { engine = ["fluid"], "flow.movie.abr" = ["bba", "rate"] }"#;
    scratch.run(scenario, &["--out", "two"]);
    assert!(scratch.read("two/report.html").contains(r#"<tr><td class="name">bba</td>"#));
    scratch.run(scenario, &["--out", "one", "--set", "flow.movie.abr=bba"]);
    assert!(scratch.read("one/report.html").contains(r#"<tr><td class="name">fluid, bba</td>"#));
}

#[test]
fn a_timeline_has_the_uplink_only_where_a_flow_sends_on_it() {
    let scratch = Scratch::new();
    let scenario = r#"engine = "virtual"
        duration = "5s"
        link = { down = "2Mbit", up = "2Mbit", delay = "10ms", queue = "droptail:packets=50" }
        flow.file = { kind = "bulk", transport = "quic" }
        matrix."flow.file.direction" = ["down", "up"]"#;
    scratch.run(scenario, &["--out", "out"]);
    let plots = [0, 1].map(|cell| scratch.read(format!("out/plots/cell-{cell}-rate.svg")));
    assert_eq!(plots.map(|plot| plot.contains("uplink capacity")), [false, true]);
}

#[test]
fn names_stay_text_in_the_page_the_plots_and_the_csv() {
    let scratch = study();
    for file in ["report.html", "plots/cell-0-rate.svg"] {
        let text = scratch.read(format!("out/{file}"));
        assert!(text.contains("&lt;img") && !text.contains("<img"), "{file}");
    }
    assert!(scratch.read("out/results.csv").contains(",'=1+1<img"));
}

/// The closing text and the page of a run folder that holds these rows, a list for each cell.
fn presented(cells: Vec<Vec<Value>>) -> (Ran, String, Scratch) {
    let scratch = Scratch::new();
    let flows: Vec<_> = cells[0].iter().map(|row| row["flow"].clone()).collect();
    let manifest = json!({
        "format_version": 1, "name": "written", "version": "0", "kernel": "", "created": "",
        "seed": 1, "cells": cells.len(), "flows": flows, "scenario": {}, "inputs": {}, "programs": {},
    });
    scratch.write("out/run.json", manifest.to_string());
    let lines = cells.into_iter().enumerate().flat_map(|(index, rows)| {
        rows.into_iter().map(move |row| format!("{}\n", with(row, json!({"cell_index": index}))))
    });
    scratch.write("out/results.jsonl", lines.collect::<String>());
    let ran = scratch.lab(&["merge", "out", "--out", "out"]).success();
    (ran, scratch.read("out/report.html"), scratch)
}

fn with(mut row: Value, fields: Value) -> Value {
    row.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    row
}

fn video(cca: &str, repeat: usize, qoe: f64) -> Value {
    json!({
        "cell": {"flow.movie.cca": cca}, "repeat": repeat, "flow": "movie", "kind": "video",
        "engine": "kernel", "cca": cca, "qoe": qoe, "chunks": 9, "stall_s": 0.0, "bitrate_kbps": qoe * 1e3,
    })
}

/// A cell for each run of each congestion control.
fn runs(qoes: &[(&str, &[f64])]) -> Vec<Vec<Value>> {
    let of_each = qoes.iter().flat_map(|(cca, qoes)| {
        qoes.iter().enumerate().map(|(repeat, qoe)| vec![video(cca, repeat, *qoe)])
    });
    of_each.collect()
}

/// Asserts that `text` has each of these, however its columns are padded.
#[track_caller]
fn says(text: &str, expected: &[&str]) {
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in expected {
        assert!(words.contains(expected), "no {expected:?} in:\n{text}");
    }
}

#[test]
fn repeats_give_the_spread_and_say_which_differences_are_beyond_it() {
    let (ran, page, _) = presented(runs(&[
        ("reno", &[45.0, 46.0, 50.0]),
        ("cubic", &[55.0, 41.0, 57.0]),
        ("bbr", &[88.0, 87.0, 92.0]),
    ]));
    // The gaps to reno are 43, 41 and 42, and with 2 degrees of freedom t is 4.303 at 95 %.
    says(
        &ran.stdout,
        &[
            "cca runs QoE range",
            "reno 3 47.000 45.000 to 50.000",
            "bbr is above reno by 42.000: beyond the spread (p < 0.001)",
            "cubic is above reno by 4.000: not beyond the spread of 3 runs (p = 0.475)",
        ],
    );
    says(&page, &["47.000<small>40.428 to 53.572", "42.000<small>39.516 to 44.484", "Elo"]);
    assert!(!ran.stdout.contains("One run"));
}

#[test]
fn a_difference_that_passes_alone_need_not_pass_among_many() {
    let pair: [(&str, &[f64]); 2] = [("a", &[10.0, 10.0, 10.0]), ("b", &[12.0, 13.0, 14.0])];
    says(&presented(runs(&pair)).0.stdout, &["by 3.000: beyond the spread (p = 0.035)"]);
    let (ran, ..) = presented(runs(&[pair[0], pair[1], ("c", &[2.0, 20.0, 11.0])]));
    says(&ran.stdout, &["by 3.000: not beyond the spread of 3 runs (p = 0.105)", "3 comparisons"]);
}

#[test]
fn one_run_has_no_interval_and_no_elo_and_is_no_result() {
    let (ran, page, _) = presented(runs(&[("reno", &[48.0]), ("cubic", &[39.0])]));
    for text in [&ran.stdout, &page] {
        says(text, &["One run is not a result", "repeats="]);
        assert!(!["interval", "Elo", "above"].iter().any(|word| text.contains(word)), "{text}");
    }
}

#[test]
fn identical_runs_count_as_one() {
    let scratch = Scratch::new();
    let scenario = r#"engine = "fluid"
        seed = "1..5"
        link.down = "2Mbit"
        flow.movie = { kind = "video", chunks = 8 }
        matrix."flow.movie.abr" = ["fixed:level=0", "fixed:level=1"]"#;
    scratch.write("scenario.toml", scenario);
    let ran = scratch.lab(&["run", "scenario.toml", "--out", "out"]).success();
    says(&ran.stdout, &["fixed:level=1 5 0.750 identical", "identical runs count as one"]);
    let page = scratch.read("out/report.html");
    assert!(!["<small>", "Elo", "beyond the spread"].iter().any(|it| page.contains(it)), "{page}");
}

#[test]
fn repeats_are_not_more_traces() {
    let on_traces = |traces: u32| {
        let cells = (0..traces).flat_map(|trace| {
            let gap = f64::from(trace % 2) * 8.0 + 2.0;
            let qoes = [10.0 + gap, 11.1 + gap, 11.9 + gap];
            runs(&[("reno", &[10.0, 11.0, 12.0]), ("bbr", &qoes)]).into_iter().map(
                move |mut rows| {
                    rows[0]["cell"]["link.down"] = json!(format!("set{trace}/bus"));
                    rows
                },
            )
        });
        presented(cells.collect())
    };
    let (ran, page, _) = on_traces(2);
    says(&ran.stdout, &["on set1/bus, bbr is above reno by 10.000: beyond the spread"]);
    says(&page, &["not beyond the spread of 2 traces", "Trace by trace"]);
    let header = "cca traces QoE per chunk 95 % interval run-to-run sd";
    says(&on_traces(16).0.stdout, &[header, "reno 16 11.000 identical 1.000"]);
}

#[test]
fn what_did_not_run_to_its_end_is_named_and_left_out_of_the_means() {
    let mut cells = runs(&[("reno", &[10.0, 12.0, 90.0]), ("cubic", &[1.0]), ("bbr", &[1.0, 1.0])]);
    let nothing = json!({"qoe": null, "bitrate_kbps": null, "stall_s": null});
    cells[2][0]["interrupted"] = json!(true);
    cells[3][0] = with(video("cubic", 0, 0.0), json!({"qoe": null, "chunks": 0}));
    for rows in &mut cells[4..] {
        rows[0] =
            with(with(rows[0].take(), nothing.clone()), json!({"skipped": "load the module"}));
    }
    let (ran, page, _) = presented(cells);
    says(
        &ran.stdout,
        &[
            "reno 2 11.000 10.000 to 12.000 11.00 0.00 1 cut short",
            "cubic 0 - - - - got too little to score",
            "bbr 0 - - - - 2 skipped",
        ],
    );
    for text in [&ran.stderr, &page] {
        says(text, &["2 of 6 cells were skipped: load the module", "1 of 6 cells were cut short"]);
        assert!(text.contains("flatters") && !text.contains("failed"), "{text}");
    }
}

#[test]
fn means_over_different_traces_and_scores_of_different_kinds_are_not_compared() {
    let cell = |qoe_key: &str, trace: &str, qoe: f64| {
        let cell = json!({"flow.movie.qoe": qoe_key, "link.down": trace});
        vec![with(video("bbr", 0, qoe), json!({"cell": cell}))]
    };
    let mut cells = vec![cell("log", "a", 1.0), cell("log", "b", 2.0), cell("log", "c", 0.0)];
    cells.extend([cell("linear", "a", 5.0), cell("linear", "b", 7.0), cell("linear", "c", 1.0)]);
    cells[2][0]["error"] = json!("it crashed");
    let (_, page, _) = presented(cells);
    says(&page, &["not all over the same traces", "is not defined alike", "1 FAILED"]);
    assert!(!page.contains("<h3>Paired"));
}

#[test]
fn each_warning_is_given_once_with_its_cells_and_there_is_a_limit() {
    let cells = (0..30).map(|cell| {
        let warnings = json!({"warnings": ["no policer", format!("odd trace {cell}")]});
        let row = with(video("bbr", cell, 1.0), warnings);
        vec![row.clone(), with(row, json!({"flow": "other"}))]
    });
    let (ran, page, _) = presented(cells.collect());
    for text in [&ran.stderr, &page] {
        says(text, &["no policer (30 of 30 cells)", "odd trace 0 (1 of 30 cells)", "and 21 more"]);
        assert_eq!([text.matches("no policer").count(), text.matches("odd").count()], [1, 9]);
    }
}

#[test]
fn a_key_of_one_flow_is_never_shown_as_anothers() {
    let cells = ["cubic", "bbr"].map(|cca| {
        let row = |flow, own, qoe| {
            let cell = json!({"flow.second.cca": cca});
            with(video(own, 0, qoe), json!({"cell": cell, "flow": flow, "agent": "bba"}))
        };
        vec![row("first", "reno", 1.0), row("second", cca, 2.0)]
    });
    let (ran, page, _) = presented(cells.into());
    says(&ran.stdout, &["flow second.cca QoE", "first bbr 1.000"]);
    says(&page, &["first: second.cca=bbr", "Cell 1: second.cca=bbr"]);
    assert!(!page.contains("by agent and congestion"));
}

#[test]
fn named_links_have_a_table_and_timelines_of_their_own() {
    let link = |kbps: f64| json!({"direction": "down", "packets": 9, "drops": 3, "throughput_kbps": kbps, "queue_p95_ms": 7.0});
    let row = json!({
        "cell": {"links.radio.queue": "codel"}, "flow": "cross", "kind": "udp", "engine": "virtual",
        "goodput_kbps": 1500.0, "loss": 0.25, "one_way_p95_ms": 31.0, "bottleneck": "core",
        "links": {"core": link(2000.0), MARKUP: link(1600.0)},
    });
    let (ran, page, scratch) = presented(vec![vec![row]]);
    let links = format!("codel core down 2.00 7 3 bottleneck codel {MARKUP} down 1.60 7 3");
    says(&ran.stdout, &["radio.queue Mbit/s loss % p95 one-way ms codel 1.50 25.00 31.0", &links]);
    assert!(page.contains("<h3>core</h3>") && !page.contains("<img"));

    let mut row: Value = serde_json::from_str(&scratch.read("out/results.jsonl")).unwrap();
    for (name, file) in [("core", "a"), (MARKUP, "b")] {
        let series = "time_s,capacity_kbps,throughput_kbps,queue_ms\n1,2,1,5\n2,2,1,6\n";
        let path = scratch.write(&format!("out/series/000/{file}.csv"), series);
        row["links"][name]["series"] = json!(path);
    }
    scratch.write("out/results.jsonl", format!("{row}\n"));
    assert_eq!(scratch.lab(&["report", "out"]).success().stderr, "");
    says(&scratch.read("out/report.html"), &["The link core. <code>plots/cell-0-link-0-rate.svg"]);
    assert!(scratch.read("out/plots/cell-0-link-1-delay.svg").contains("link queue"));
}

#[test]
fn flows_are_rivals_on_one_route_only_and_not_for_its_queue() {
    let cells = (0..3).map(|repeat| {
        let row = |flow, link: &str, kbps: i32| {
            json!({
                "cell": {}, "repeat": repeat, "flow": flow, "kind": "bulk", "links": {link: {}},
                "goodput_kbps": kbps * (repeat + 1), "link_queue_p95_ms": repeat,
            })
        };
        vec![row("a", "near", 2000), row("b", "near", 1000), row("c", "far", 9000)]
    });
    let (ran, ..) = presented(cells.collect());
    let verdicts: Vec<_> = ran.stdout.lines().filter(|line| line.starts_with("  ")).collect();
    assert_eq!(verdicts, ["  a is above b by 2.000: not beyond the spread of 3 runs (p = 0.074)"]);
}

#[test]
fn the_report_says_when_series_are_missing_or_damaged() {
    let scratch = Scratch::new();
    let scenario = r#"engine = "fluid"
        seed = "1..4"
        link.down = "2Mbit"
        flow.movie = { kind = "video", chunks = 4 }"#;
    let rows = scratch.run(scenario, &["--out", "out"]);
    assert_eq!(scratch.lab(&["report", "out"]).success().stderr, "");
    let series: Vec<&str> = rows.iter().map(|row| row["series"].as_str().unwrap()).collect();
    std::fs::remove_file(series[0]).unwrap();
    std::fs::write(series[1], "").unwrap();
    std::fs::write(series[2], &scratch.read(series[2])[..scratch.read(series[2]).len() - 40])
        .unwrap();
    let ran = scratch.lab(&["report", "out"]).success();
    for text in [&ran.stderr, &scratch.read("out/report.html")] {
        says(
            text,
            &["missing for 1 of 4 cells", series[0], "2 of the timelines' series", series[1]],
        );
    }
}

#[test]
#[ignore = "needs chromium"]
fn chromium_shows_the_report_with_nothing_to_fetch() {
    let scratch = study();
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
    ]);
    chromium.args([
        "--disable-component-update",
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]);
    chromium.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", scratch.path("profile").display()));
    chromium.arg("--dump-dom").arg(scratch.path("out/report.html"));
    let dom = Ran::from(chromium.output().unwrap()).success().stdout;
    let files = std::fs::read_dir(scratch.path("out/plots")).unwrap().flatten();
    let plots = files.filter(|file| file.path().extension() == Some("svg".as_ref())).count();
    assert_eq!(dom.matches("<figure><svg").count(), plots);
    for element in ["<img", "<script", "<link", "<iframe"] {
        assert!(!dom.contains(element), "{element}");
    }
}

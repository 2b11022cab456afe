//! Scenario files, overrides and matrices.

use serde_json::{Value, json};

use crate::support::{Scratch, number};

const VIDEO: &str = r#"engine = "fluid"

[link]
down = "2Mbit"
delay = "40ms"

[flow.movie]
kind = "video"
abr = "bba"
chunks = 10
"#;

fn figures(rows: &[Value]) -> Vec<[f64; 2]> {
    rows.iter().map(|row| ["qoe", "buffer_s"].map(|field| number(row, field))).collect()
}

#[test]
fn a_row_has_the_documented_fields_and_its_series() {
    let scratch = Scratch::new();
    let rows = scratch.run(VIDEO, &["--set", "flow.movie.abr=fixed:level=1"]);
    let [row] = &rows[..] else { panic!("{rows:?}") };
    assert_eq!(
        [&row["cell"], &row["flow"], &row["kind"]],
        [&json!({}), &json!("movie"), &json!("video")]
    );
    let figures = ["qoe", "bitrate_kbps", "stall_s", "qoe_quality"].map(|field| number(row, field));
    assert_eq!(figures, [0.75, 750.0, 0.0, 0.75]);
    let series = scratch.read(row["series"].as_str().unwrap());
    assert!(series.starts_with("chunk,start_s,level,bytes,download_s,stall_s,buffer_s"));
    assert_eq!(series.lines().count(), 11);
}

#[test]
fn a_mistake_is_shown_at_its_line_with_the_nearest_name() {
    let scratch = Scratch::new();
    for (right, wrong, line, advice) in [
        ("engine =", "engin =", 1, "\"engine\""),
        ("\"fluid\"", "\"fluid", 1, "TOML"),
        ("[link]", "[lnik]", 3, "\"link\""),
        ("\"2Mbit\"", "\"builtin:5gg\"", 4, "\"5g\""),
        ("delay =", "dealy =", 5, "\"delay\""),
        ("\"40ms\"", "40", 5, "20ms"),
        ("\"video\"", "\"vidoe\"", 8, "\"video\""),
        ("abr =", "arb =", 9, "abr"),
        ("\"bba\"", "\"robustmpc\"", 9, "\"robust-mpc\""),
        ("chunks = 10", "chunks = -1", 10, "whole number"),
        ("chunks = 10", "start_level = 9", 10, "levels 0 to 5"),
        ("chunks = 10", "cca = \"cubik\"", 10, "\"cubic\""),
        ("chunks = 10", "[matrix]\n\"flow.film.abr\" = [\"bba\"]", 11, "movie"),
        ("chunks = 10", "[matrix]\nflow.movie.abr = [\n\"bba\",\n\"bolo\"]", 13, "\"bola\""),
        ("chunks = 10", "[matrix]\n\"link.down\" = \"absent/*\"", 11, "no file matches"),
        ("chunks = 10", "[matrix]\nseed = \"1..9000000000\"", 11, "limit"),
        ("chunks = 10", "[flow.other]\nkind = \"bulk\"", 11, "duration"),
    ] {
        scratch.write("bad.toml", VIDEO.replace(right, wrong));
        scratch.lab(&["run", "bad.toml"]).refused(&[&format!("bad.toml:{line}:"), advice]);
    }
    assert!(!scratch.path("runs").exists());
    scratch.lab(&["run", "5g", "--set", "link.dealy=1ms"]).refused(&["--set", "\"delay\""]);
    scratch.lab(&["run", "bufferblot"]).refused(&["\"bufferbloat\""]);
}

#[test]
fn a_misplaced_key_or_list_is_told_where_it_belongs() {
    let scratch = Scratch::new();
    for (assignment, advice) in [
        ("delay=40ms", "write link.delay"),
        ("matrix.cca=[reno,bbr]", "write flow.NAME.cca"),
        ("link.delay=[10ms,40ms]", "matrix.link.delay"),
        ("flow.movie.abr=[bba,bola]", "matrix.flow.movie.abr"),
    ] {
        scratch.lab(&["run", "5g", "--engine=sim", "--set", assignment]).refused(&[advice]);
    }
    scratch.lab(&["run", "cdn"]).refused(&["`lab cdn`"]);
}

#[test]
fn an_option_that_has_no_effect_is_warned_of() {
    let scratch = Scratch::new();
    scratch.write("s.toml", VIDEO);
    let said =
        |options: &[&str]| scratch.lab(&[&["run", "s.toml"], options].concat()).success().stderr;
    assert!(!said(&["--set=flow.*.abr=rate"]).contains("warning"));
    for own in ["--set=flow.movie.abr=bola", "--set=matrix.flow.movie.abr=[bba,bola]"] {
        assert!(said(&["--set=flow.*.abr=rate", own]).contains("flow.movie.abr has no effect"));
    }
    assert!(said(&["--pcap"]).contains("no packets to capture"));
}

#[test]
fn an_engine_that_cannot_run_a_flow_names_those_that_can() {
    let scratch = Scratch::new();
    scratch.lab(&["run", "multipath", "--engine", "virtual"]).refused(&["MPTCP", "engine kernel"]);
    scratch
        .lab(&["run", "bufferbloat", "--engine", "sim"])
        .refused(&["one video flow", "virtual or kernel"]);
}

#[test]
fn a_scenario_as_people_save_it_gives_the_same_result() {
    let scratch = Scratch::new();
    let clean = figures(&scratch.run(VIDEO, &[]));
    let typed = VIDEO.replace("2Mbit", "2 Mbps").replace("bba", "BBA").replace("40ms", "40 ms");
    let typed = format!("\u{feff}# mine\n\n{typed}cca = \"Cubic\"\n").replace('\n', "\r\n");
    let utf16: Vec<u8> = typed.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for content in [typed.into_bytes(), utf16] {
        scratch.write("saved.toml", content);
        assert_eq!(figures(&scratch.lab(&["run", "saved.toml", "--json"]).rows()), clean);
    }
}

#[test]
fn a_matrix_is_every_combination_with_globs_relative_to_the_scenario() {
    let scratch = Scratch::new();
    scratch.write("study [1]/traces/b", "0 1.5\n1 1.5\n2 1.5\n");
    scratch.write("study [1]/traces/a", "0 3.5\n1 3.5\n2 3.5\n");
    let matrix = "[matrix]\n\"link.down\" = \"traces/*\"\nseed = \"7..8\"\n";
    scratch.write("study [1]/s.toml", format!("{VIDEO}{matrix}"));
    let rows = scratch.lab(&["run", "./study [1]/s.toml", "--json"]).rows();
    let cells: Vec<_> = rows.iter().map(|row| row["cell"].clone()).collect();
    let expected = [("a", 7), ("a", 8), ("b", 7), ("b", 8)]
        .map(|(trace, seed)| json!({"link.down": format!("traces/{trace}"), "seed": seed}));
    assert_eq!(cells, expected);
    assert!(number(&rows[0], "qoe") > number(&rows[2], "qoe"));

    // On the command line a path starts at the current folder, and narrows the matrix.
    let narrowed = ["--set", "link.down=study [1]/traces/b", "--set", "seed=8"];
    let one = scratch.lab(&[&["run", "study [1]/s.toml", "--json"], &narrowed[..]].concat()).rows();
    assert_eq!(figures(&one), figures(&rows[3..]));
}

#[test]
fn results_do_not_depend_on_the_number_of_jobs() {
    let scratch = Scratch::new();
    let matrix = r#"[matrix]
        engine = ["sim", "fluid"]
        "link.down" = ["builtin:3g:seed=scenario", "builtin:4g"]
        "flow.movie.abr" = ["random", "rate"]
        seed = "1..4""#;
    let rows = |jobs| figures(&scratch.run(&format!("{VIDEO}{matrix}"), &["--jobs", jobs]));
    let alone = rows("1");
    assert_eq!(alone.len(), 32);
    assert_ne!(alone[0], alone[1]);
    assert_eq!(alone, rows("5"));
}

#[test]
fn flows_share_a_link_and_start_at_their_own_times() {
    let rows = Scratch::new().run(
        r#"engine = "virtual"
        duration = "20s"
        link = { down = "4Mbit", delay = "10ms", queue = "fq-codel" }
        flow."*".transport = "quic"
        flow.early = { kind = "bulk", transport = "tcp" }
        flow.late = { kind = "bulk", start = "10s" }"#,
        &[],
    );
    assert_eq!(
        rows.iter().map(|row| number(row, "duration_s").round()).collect::<Vec<_>>(),
        [20.0, 10.0]
    );
    // Alone and then with half: three quarters of the link against a half.
    let ratio = number(&rows[0], "goodput_kbps") / number(&rows[1], "goodput_kbps");
    assert!((ratio - 1.5).abs() < 0.15, "{rows:?}");
    assert!((number(&rows[0], "share") - 0.5).abs() < 0.03, "{rows:?}");
    assert!(number(&rows[1], "jain") > 0.99, "{rows:?}");
}

#[test]
fn every_built_in_scenario_is_listed_and_valid() {
    use study::scenario::{Scenario, Source};
    let listed = Scratch::new().lab(&["list", "scenarios"]).success().stdout;
    let names: Vec<_> =
        listed.lines().skip(1).filter_map(|line| line.split_whitespace().next()).collect();
    assert!(
        ["5g", "3g", "bufferbloat", "fidelity"].iter().all(|name| names.contains(name)),
        "{listed}"
    );
    for name in names.into_iter().filter(|name| !name.contains("cdn")) {
        let scenario = Scenario::load(Source::open(name.as_ref()).unwrap(), &[], None).unwrap();
        for index in [0, scenario.cells() - 1] {
            scenario.cell(index).unwrap_or_else(|error| panic!("{error}"));
        }
    }
}

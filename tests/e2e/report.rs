//! The report.

use std::process::Command;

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
        "0.750<small>0.750 to 0.750",
        "<td>0.491<small>",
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
    let plots = std::fs::read_dir(scratch.path("out/plots")).unwrap().count();
    assert_eq!(dom.matches("<figure><svg").count(), plots);
    for element in ["<img", "<script", "<link", "<iframe"] {
        assert!(!dom.contains(element), "{element}");
    }
}

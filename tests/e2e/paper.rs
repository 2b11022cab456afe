//! What a paper takes from the report: labels, a baseline, and figures and tables as files.

use std::process::Command;

use crate::support::Scratch;

/// Eight agents, so that not every pair is shown.
const STUDY: &str = r#"engine = "fluid"
    link.down = "builtin:3g:seed=scenario"
    flow.movie = { kind = "video", chunks = 20 }
    [matrix]
    seed = "1..6"
    "flow.movie.abr" = ["bba", "bola", "rate", "hyb", "mpc", "optimal", "robust-mpc", "fixed:level=0"]
    [labels]
    "fixed:level=0" = "Lowest_50%"
    "#;

fn mean_qoe(rows: &[serde_json::Value], agent: &str) -> f64 {
    let own = rows.iter().filter(|row| row["agent"] == agent);
    own.map(|row| row["qoe"].as_f64().unwrap()).sum::<f64>() / 6.0
}

#[test]
fn every_group_is_compared_with_the_baseline_under_its_label() {
    let scratch = Scratch::new();
    let rows = scratch.run(STUDY, &["--out", "out"]);
    let options = ["report", "out", "--baseline", "Theirs", "--label", "robust-mpc=Theirs"];
    let printed = scratch.lab(&options).success().stdout;
    let gap = mean_qoe(&rows, "robust-mpc") - mean_qoe(&rows, "fixed:level=0");
    assert!(printed.contains(&format!("Lowest_50% is below Theirs by {gap:.3}")), "{printed}");
    assert_eq!(printed.matches(" Theirs by ").count(), 7, "{printed}");
    assert!(printed.contains("allowing for 7 comparisons"), "{printed}");
    let page = scratch.read("out/report.html");
    let best = mean_qoe(&rows, "optimal");
    assert!(page.contains(&format!("optimal is highest of 8, with {best:.3} over 6 runs")));
    assert!(
        page.contains("Limits: fluid is a model") && !page.contains("<td class=\"name\">fixed")
    );
    scratch.lab(&["report", "out", "--baseline", "robust"]).refused(&["--baseline", "robust-mpc"]);
    let warned = scratch.lab(&["report", "out", "--label", "nobody=X"]).success().stderr;
    assert!(warned.contains("nothing here is called \"nobody\""), "{warned}");
}

#[test]
fn a_baseline_is_taken_under_the_same_other_settings() {
    let scratch = Scratch::new();
    scratch.write("study.toml", STUDY);
    let agents = "matrix.flow.movie.abr=[optimal, fixed:level=0]";
    let run = ["run", "study.toml", "--set", agents, "--set", "matrix.link.delay=[20ms, 200ms]"];
    let ran = scratch.lab(&[&run[..], &["--baseline", "Lowest_50%"]].concat()).success();
    for delay in ["delay=20ms", "delay=200ms"] {
        let sentence = format!("optimal, {delay} is above Lowest_50%, {delay} by");
        assert!(ran.stdout.contains(&sentence), "{}", ran.stdout);
    }
}

#[test]
fn a_new_label_or_baseline_runs_no_cell_again() {
    let scratch = Scratch::new();
    scratch.run(STUDY, &["--out", "out"]);
    let written = || {
        scratch.path("out/series/000/000000-0-movie.csv").metadata().unwrap().modified().unwrap()
    };
    let before = written();
    scratch.run(STUDY, &["--out", "out", "--set", "labels.bba=BBA", "--baseline", "bola"]);
    assert_eq!(written(), before);
    assert!(scratch.read("out/plots/table-video-paired-differences.md").contains("| BBA | bola |"));
}

#[test]
fn figures_come_with_their_data_and_tables_as_latex() {
    let scratch = Scratch::new();
    let rows = scratch.run(STUDY, &["--out", "out"]);
    let lowest = format!("Lowest\\_50\\% & fluid & 6 & {:.3} ", mean_qoe(&rows, "fixed:level=0"));
    assert!(scratch.read("out/plots/table-video.tex").contains(&lowest));
    let best =
        rows.iter().filter(|row| row["agent"] == "bba").map(|row| row["qoe"].as_f64().unwrap());
    let last_point = format!("bba,line,{},100\n", best.fold(f64::MIN, f64::max) as f32);
    assert!(scratch.read("out/plots/qoe-cdf.csv").contains(&last_point));
    let overlay = scratch.read("out/plots/compared-video-bitrate-rate.csv");
    assert!(
        ["optimal", "bba", "robust-mpc"]
            .iter()
            .all(|it| overlay.contains(&format!("\n{it},line,")))
    );
}

#[test]
#[ignore = "needs poppler-utils"]
fn a_figures_pdf_is_a_column_wide_with_its_font_embedded() {
    let scratch = Scratch::new();
    scratch.run(STUDY, &["--out", "out"]);
    let says = |program: &str, more: &[&str]| {
        let ran = Command::new(program)
            .arg(scratch.path("out/plots/qoe-cdf.pdf"))
            .args(more)
            .output()
            .unwrap();
        assert!(ran.status.success() && ran.stderr.is_empty(), "{ran:?}");
        String::from_utf8(ran.stdout).unwrap()
    };
    assert!(says("pdfinfo", &[]).contains(" 240 x "));
    assert!(says("pdffonts", &[]).contains("yes yes yes"));
    assert!(says("pdftotext", &["-"]).contains("Lowest_50%"));
}

#[test]
fn a_study_may_keep_its_rows_and_no_series() {
    let scratch = Scratch::new();
    for engine in ["fluid", "virtual"] {
        let only = ["--engine", engine, "--set", "seed=1", "--set", "flow.movie.abr=fixed:level=0"];
        let whole = scratch.run(STUDY, &only);
        let bare =
            scratch.run(STUDY, &[&only[..], &["--out", engine, "--set", "series=false"]].concat());
        assert_eq!((&bare[0]["qoe"], bare[0]["series"].is_null()), (&whole[0]["qoe"], true));
        assert!(!scratch.path(&format!("{engine}/series")).exists());
        assert!(!scratch.read(format!("{engine}/report.html")).contains("missing"));
    }
}

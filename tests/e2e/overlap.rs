//! Traces that share a stretch, and weights that are scored on what they were trained on.

use crate::support::{Scratch, number};

/// `train/` has two recordings, and `test/` a copy of one, an excerpt of the other, and a third.
fn sets() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("train/.keep", "");
    scratch.write("test/.keep", "");
    for command in [
        "gen gaussian:mean=2Mbit,sd=600kbit --seed 1 --duration 5min --out train/a.txt",
        "gen gaussian:mean=2Mbit,sd=600kbit --seed 2 --duration 5min --out train/b.txt",
        "gen gaussian:mean=2Mbit,sd=600kbit --seed 3 --duration 5min --out test/new.txt",
        "convert train/b.txt test/cut.down --offset 40s --cut 200s --scale 0.5",
    ] {
        scratch.lab(&["trace"].into_iter().chain(command.split(' ')).collect::<Vec<_>>()).success();
    }
    scratch.write("test/copy.txt", scratch.read("train/a.txt"));
    scratch
}

#[test]
fn shared_stretches_are_listed_with_their_place_and_scale() {
    let scratch = sets();
    let pairs = scratch.lab(&["trace", "overlap", "train", "test", "--json"]).rows();
    let [copy, cut] = &pairs[..] else { panic!("{pairs:?}") };
    assert_eq!(
        [&copy["a"], &copy["b"], &cut["a"]],
        ["train/a.txt", "test/copy.txt", "train/b.txt"]
    );
    assert_eq!(number(cut, "a_start_s") - number(cut, "b_start_s"), 40.0);
    assert!(number(cut, "b_share") > 0.95 && (number(cut, "scale") - 0.5).abs() < 0.01, "{cut}");

    let summary = |b| scratch.lab(&["trace", "overlap", "train", b]).success().stdout;
    assert!(summary("test").contains("2 of 3 traces in test"));
    assert!(summary("train").starts_with("0 of 2 traces"));
    scratch.lab(&["trace", "overlap", "train", "nowhere"]).refused(&["nowhere"]);
}

#[test]
fn a_run_warns_of_weights_that_were_trained_on_its_trace() {
    let scratch = sets();
    let train = |options: &[&str]| {
        let command = ["train", "ppo:preset=compact", "--steps=1", "--chunks=3", "--jobs=1"];
        scratch.lab(&[&command, options].concat()).success();
    };
    train(&["--traces=train/b.txt", "--out=first"]);
    train(&["--traces=train/a.txt", "--out=second", "--init=first/weights.safetensors"]);
    let warned = |weights: &str| {
        let scenario = format!(
            "engine = 'fluid'\nmatrix.link.down = ['test/copy.txt', 'test/cut.down', 'test/new.txt']
            flow.movie = {{ kind = 'video', chunks = 3, abr = 'ppo:weights={weights}' }}"
        );
        let rows = scratch.run(&scenario, &[]);
        Vec::from_iter(
            rows.iter().map(|row| row["warnings"].to_string().contains("was trained on")),
        )
    };
    assert_eq!(warned("first/weights.safetensors"), [false, true, false]);
    assert_eq!(warned("second/weights.safetensors"), [true, true, false]);
    // By themselves, weights know only exact copies.
    std::fs::copy(scratch.path("second/weights.safetensors"), scratch.path("alone")).unwrap();
    assert_eq!(warned("alone"), [true, false, false]);
}

//! What may be written for a link.

use std::io::Write;
use std::os::fd::AsRawFd;

use super::formats::{PROFILES, TWO_COLUMN};
use super::*;

fn written(source: &str) -> Result<Opened, OpenError> {
    traces::open(source, Path::new("no-such-folder"))
}

#[test]
fn rates_and_schedules_are_written_in_place() {
    assert_eq!(steps_of(&written("10 Mbps").unwrap().trace), [(1.0, 10.0)]);
    let schedule = written("1Mbit for 40s, 0 for 500ms").unwrap();
    assert_eq!(steps_of(&schedule.trace), [(40.0, 1.0), (0.5, 0.0)]);
    assert!(schedule.notes.is_empty());
    assert!(written("1Mbit for 40s, 2Mbit").unwrap().notes.concat().contains("a year"));
    assert_refused(written("0Mbit"), &["zero throughout"]);
    assert_refused(written("1Mbit for 40s, 2 for 1s"), &["step 2", "50Mbit"]);
}

#[test]
fn a_near_miss_is_named() {
    assert_refused(written("50"), &["did you mean \"50Mbit\""]);
    assert_refused(written("5g"), &["did you mean \"builtin:5g\""]);
    assert_refused(written("50M"), &["did you mean \"50Mbit\""]);
    assert_refused(written("500 kb"), &["did you mean \"500kbit\""]);
    assert_refused(written("norway"), &["did you mean \"dataset:norway\""]);
    assert_refused(written("-"), &["did you mean \"/dev/stdin\""]);
    assert_refused(written("bus.log,scale=2"), &["did you mean \"bus.log:scale=2\""]);
    assert_refused(written("50Mbit:duration=10s"), &["no options", "50Mbit for"]);
    assert_refused(written("builtin:wfi"), &["did you mean \"wifi\""]);
    assert_refused(written("dataset:norwey/test"), &["did you mean \"norway\""]);
    assert_refused(written("dataset:norway/../x"), &["cannot lead out"]);
    assert_refused(written("builtin:gaussian:step=1us"), &["10 million"]);
}

#[test]
fn folders_and_files_of_many_expand_in_a_stable_order() {
    let base = tempfile::tempdir().unwrap();
    std::fs::create_dir_all(base.path().join("set/more")).unwrap();
    for (name, content) in [
        ("set/bus_10", TWO_COLUMN),
        ("set/bus_2 at 12:30=x", TWO_COLUMN),
        ("set/more/all.json", PROFILES),
        ("set/README.md", "words"),
        ("set/.hidden", "words"),
    ] {
        std::fs::write(base.path().join(name), content).unwrap();
    }
    let opened = traces::open_all("set/:scale=2", base.path()).unwrap();
    assert_eq!(
        opened.iter().map(|(source, _)| source).collect::<Vec<_>>(),
        [
            "set/bus_2 at 12:30=x:scale=2",
            "set/bus_10:scale=2",
            "set/more/all.json:scale=2,trace=profile1",
            "set/more/all.json:scale=2,trace=profile2",
        ]
    );
    assert_eq!(steps_of(&opened[3].1.trace), [(30.0, 2.0)]);
    for source in ["5Mbit", "builtin:3g", "set/bus_10", "missing", "set/more/all.json:trace=1"] {
        assert_eq!(traces::expand(source, base.path()), [source]);
    }
    assert_refused(traces::open("set", base.path()), &["folder", "[matrix]"]);
    assert_refused(traces::open("set/bus_1", base.path()), &["did you mean \"bus_10\""]);
}

#[test]
fn a_pipe_can_be_opened_more_than_once() {
    let (reader, mut writer) = std::io::pipe().unwrap();
    writer.write_all(TWO_COLUMN.as_bytes()).unwrap();
    drop(writer);
    let source = format!("/dev/fd/{}", reader.as_raw_fd());
    assert_eq!(traces::expand(&source, Path::new("")), [source.as_str()]);
    assert_eq!(steps_of(&written(&source).unwrap().trace), steps(TWO_COLUMN, ""));
    assert_eq!(steps_of(&written(&format!("{source}:scale=2")).unwrap().trace)[0], (0.5, 3.0));
}

//! What holds for every command: no output is lost in silence, and no input is replaced.

use std::process::Command;

use crate::support::{LAB, Ran, Scratch};

/// Runs `script` in bash, with `lab` as a function.
fn script(scratch: &Scratch, script: &str) -> Ran {
    let mut bash = Command::new("bash");
    bash.args(["-c", &format!("lab() {{ \"$LAB\" \"$@\"; }}; {script}")]).env("LAB", LAB);
    bash.current_dir(scratch.path("")).env("XDG_CACHE_HOME", scratch.path("cache"));
    bash.output().unwrap().into()
}

const PRINTING: [&str; 8] = [
    "lab --help",
    "lab --version",
    "lab list",
    "lab completions bash",
    "lab trace gen 4g",
    "lab trace info 5Mbit --json",
    "lab video info builtin:hd",
    "lab run 3g --engine fluid --json --out run",
];

#[test]
fn a_failed_write_to_standard_output_is_an_error() {
    for redirection in [">/dev/full", ">&-", "<&- >&-", "1</dev/null"] {
        let scratch = Scratch::new();
        for command in PRINTING {
            let ran = script(&scratch, &format!("{command} {redirection}"));
            assert_eq!(ran.status, Some(1), "{command} {redirection}: {ran:?}");
            assert_eq!(ran.stderr.matches("cannot write to standard output").count(), 1, "{ran:?}");
        }
        assert!(scratch.read("run/results.jsonl").contains("qoe"), "the run itself is kept");
        script(&scratch, &format!("lab trace gen 4g file {redirection}")).success();
    }
}

#[test]
fn a_reader_that_has_left_is_no_error() {
    let scratch = Scratch::new();
    for command in PRINTING {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let words: Vec<&str> = command.split(' ').skip(1).collect();
        let ran = Ran::from(scratch.command(&words).stdout(writer).output().unwrap()).success();
        assert!(!ran.stderr.contains("error"), "{command}: {ran:?}");
    }
}

const TRACE: &str = "0 1\n1 2\n2 3\n";

#[test]
fn no_command_replaces_an_input_by_any_of_its_names() {
    let scratch = Scratch::new();
    let video = r#"{"500": [250000, 250000], "1000": [500000, 500000]}"#;
    scratch.write("video.json", video);
    scratch.write("data/curve.csv", TRACE);
    let scenario = "engine = 'fluid'\n[link]\ndown = '5Mbit'\n\
                    [flow.movie]\nkind = 'video'\nvideo = 'video.json'\nabr = 'bba'";
    let row = scratch.run(scenario, &["--out", "run"]).remove(0);
    let series = row["series"].as_str().unwrap();
    let export = format!("lab video p1203 {series} --out $OUT");
    for (input, command) in [
        ("data/curve.csv", "lab trace convert data/curve.csv $OUT"),
        ("data/curve.csv", "lab shell --down data/curve.csv --stats $OUT -- true"),
        ("data/curve.csv", "lab shell --up data/curve.csv --drop-log $OUT -- true"),
        ("data/curve.csv", "lab mm-link 1Mbit data/curve.csv --uplink-log $OUT -- true"),
        ("data/curve.csv", "lab train ppo --traces data --steps 1 --out $(dirname $OUT)"),
        (series, &export),
        ("video.json", &export),
        ("run/results.jsonl", &export),
    ] {
        let before = scratch.read(input);
        for link in ["ln", "ln -sr"] {
            let other_name =
                format!("OUT=other/$(basename {input}); mkdir -p other; {link} -f {input} $OUT");
            script(&scratch, &format!("{other_name} && {command}; end=$?; rm $OUT; exit $end"))
                .refused(&["a file of its own"]);
        }
        script(&scratch, &format!("OUT=$(realpath {input}); {command}")).refused(&["are both"]);
        assert_eq!(scratch.read(input), before, "{command}");
    }
    script(&scratch, "mkdir -p trial && ln -s ../data/curve.csv trial/trial.jsonl").success();
    script(&scratch, "lab continual --engine sim --first data --out trial").refused(&["--first"]);
}

#[test]
fn a_file_named_like_an_unfinished_output_is_left_alone() {
    let scratch = Scratch::new();
    scratch.write("trace.partial", TRACE);
    scratch.lab(&["trace", "convert", "trace.partial", "trace"]).success();
    assert_eq!(scratch.read("trace.partial"), TRACE);
}

#[test]
fn names_need_not_be_utf_8() {
    let scratch = Scratch::new();
    let prepare = "N=$'caf\\xe9'; mkdir -p $N; cd $N; printf '0 1\\n1 2\\n' >$N.txt; \
                   echo '{\"500\": [250000]}' >$N.json; lab list --show 3g >$N.toml";
    for command in [
        "lab video info $N.json --json",
        "lab shell --down $N.txt --pcap $N.pcap --stats $N.out --server \"true $N\" -- test -e $N.txt",
        "lab mm-link --forward 9 $N.txt $N.txt --uplink-log $N.log -- test -e $N.txt",
        "lab trace gen 4g $N.gen",
        "lab run $N.toml --engine fluid --json --out $N.run",
        "lab report $N.run",
        "lab merge $N.run --out $N.merged",
        "lab video p1203 $N.run --out $N.export",
        "lab mm-install $N.bin",
    ] {
        let ran = script(&scratch, &format!("{prepare}; {command}"));
        assert_eq!(ran.status, Some(0), "{command}: {ran:?}");
    }
    for command in ["$N", "list $N", "cdn $N.toml", "train $N", "video encode $N", "shell --cca $N"]
    {
        script(&scratch, &format!("{prepare}; lab {command}")).refused(&["error"]);
    }
}

//! `lab ctl`, `--hold` and the replay of changes. Each test has its own folder of sockets.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use nix::unistd::geteuid;
use serde_json::{Value, json};

use crate::bounds::measure;
use crate::kernel::as_ordinary_user;
use crate::shell::services::{download_service, pattern};
use crate::support::{Ran, Scratch, number, wait_until};

/// A shell that lasts until it is dropped.
struct Running(Child);

/// Gives `command` the test's own sockets, and its programs `$LAB`.
fn private(scratch: &Scratch, mut command: Command) -> Command {
    let lab = command.get_program().to_owned();
    command.env("LAB_CONTROL_DIR", scratch.path("sockets")).env_remove("LAB_CONTROL");
    command.env("LAB", lab);
    command
}

fn lab(scratch: &Scratch, arguments: &[&str]) -> Ran {
    private(scratch, scratch.command(arguments)).output().unwrap().into()
}

fn ctl(scratch: &Scratch, line: &str) -> Ran {
    lab(scratch, &["ctl"].into_iter().chain(line.split(' ')).collect::<Vec<_>>())
}

fn shell(scratch: &Scratch, options: &[&str], script: &str) -> Ran {
    lab(scratch, &[&["shell"], options, &["--", "bash", "-ec", script]].concat())
}

fn start(scratch: &Scratch, command: Command) -> Running {
    let mut command = private(scratch, command);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    // `cat` answers once the shell is up.
    child.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    Running(child)
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// A column of a row's `link_series`.
fn link_column(row: &Value, name: &str) -> Vec<f64> {
    let series = crate::transports::series(&json!({ "series": row["link_series"] }));
    series.iter().map(|record| record[name].unwrap()).collect()
}

fn saved_rows(scratch: &Scratch, folder: &str) -> Vec<Value> {
    let lines = scratch.read(format!("{folder}/results.jsonl"));
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn down(stats: &Value, field: &str) -> f64 {
    number(&stats["down"], field)
}

#[test]
fn a_change_from_inside_slows_a_download_and_loses_no_packet() {
    let content = pattern(1_000_000);
    let forward = format!("80:{}", download_service(content.clone()));
    let script = "$LAB ctl set down=8Mbit delay=30ms; echo $EPOCHREALTIME; \
                  exec 3</dev/tcp/$LAB_HOST/80; echo $EPOCHREALTIME; cat <&3 >fetched & \
                  for step in scale=0.5 scale=2 delay=1ms delay=30ms queue=infinite outage=true outage=false; \
                  do $LAB ctl set $step; done; wait; echo $EPOCHREALTIME";
    measure(|bounds| {
        let scratch = Scratch::new();
        let options =
            ["--down", "200Mbit", "--cca", "reno", "--forward", &forward, "--stats", "stats"];
        let words = [&["shell"], &options[..], &["--", "bash", "-ec", script]].concat();
        let ran =
            Ran::from(private(&scratch, as_ordinary_user(&scratch, &words)).output().unwrap());
        let printed = ran.success().stdout.replace(',', ".");
        let times: Vec<f64> = printed.lines().map(|time| time.parse().unwrap()).collect();
        let stats: Value = serde_json::from_str(&scratch.read("stats")).unwrap();
        assert!(std::fs::read(scratch.path("fetched")).unwrap() == content);
        assert_eq!((&stats["down"]["dropped"], &stats["up"]["dropped"]), (&json!(0), &json!(0)));
        bounds
            .of_shell(&stats)
            .check("the handshake in ms", 1e3 * (times[1] - times[0]), 60.0..110.0)
            .check("the rate in Mbit/s", 8.0 / (times[2] - times[1]), 4.1..7.8);
    });
}

#[test]
fn a_refused_change_changes_nothing() {
    let scratch = Scratch::new();
    let _shell = start(&scratch, scratch.command(&["shell", "--down", "5Mbit", "--", "cat"]));
    for (pairs, word) in [
        ("down=1Mbit dealy=5ms", "delay"),
        ("down=1Mbit delay=soon", "delay"),
        ("delay=5ms down=missing.txt", "missing.txt"),
        ("down=/dev/stdin", "plain file"),
        ("down=1Mbit up_scale=2", "unlimited"),
        ("down=1Mbit scale=0", "factor"),
        ("down=1Mbit outage=2s", "true"),
        ("down=1Mbit radio.delay=1ms", "radio"),
        ("down=", "missing"),
        ("down", "KEY=VALUE"),
    ] {
        ctl(&scratch, &format!("set {pairs}")).refused(&[word]);
    }
    let stats = &ctl(&scratch, "stats --json").rows()[0];
    assert_eq!((down(stats, "capacity_kbps"), down(stats, "delay_ms")), (5000.0, 0.0));
    assert_eq!(stats["changes"], 0);
}

#[test]
fn saved_changes_replay_in_a_shell_and_on_both_packet_engines() {
    let scratch = Scratch::new();
    // Mahimahi's format: a packet each millisecond. The name is relative to the caller alone.
    scratch.write("my traces/12.down", "1\n");
    let script = "sleep 0.3; $LAB ctl set scale=0.5; sleep 0.3; $LAB ctl set outage=true; sleep 0.3; \
                  cd 'my traces'; $LAB ctl set outage=false down=12.down 'delay=5ms for 1s, 9ms'; sleep 0.5";
    let options = ["--down", "4Mbit", "--series-interval", "100ms", "--out"];
    let ran = shell(&scratch, &[&options[..], &["first"]].concat(), script).success();
    assert!(ran.stderr.contains("--changes"), "{}", ran.stderr);
    let first = &saved_rows(&scratch, "first")[0];
    assert!(first["warnings"].to_string().contains("changed by hand"), "{first}");
    let (file, capacity) =
        (first["changes"]["link"].as_str().unwrap(), link_column(first, "capacity_kbps"));
    for level in [4000.0, 2000.0, 0.0, 12_000.0] {
        assert!(capacity.iter().any(|it| (it - level).abs() <= 0.01 * level), "{capacity:?}");
    }

    let length = 0.1 * capacity.len() as f64 + 0.1;
    let scenario = format!(
        "duration = '{length}s'\nseries_interval = '100ms'\nreruns = 0\n\
         link = {{ down = '4Mbit', changes = '{file}' }}\nflow.cross = {{ kind = 'udp', rate = '1Mbit' }}"
    );
    let error = |row: &Value| {
        assert!(
            !row["warnings"].to_string().contains("by hand") && row["changes"].is_null(),
            "{row}"
        );
        let replayed = link_column(row, "capacity_kbps");
        assert!(replayed.len() >= capacity.len() - 1);
        let errors =
            capacity[..capacity.len() - 1].iter().zip(replayed).map(|(a, b)| (a - b).abs());
        errors.fold(0.0, f64::max)
    };
    // One opportunity may fall on the other side of an interval's end.
    assert!(error(&scratch.run(&scenario, &["--engine", "virtual"])[0]) < 125.0);
    // In real time, the largest change may be 10 ms off. A run also fell behind if it says that its
    // replay was late, or its series shows that the meter was.
    let timing = |row: &Value| {
        let mut times = link_column(row, "time_s").into_iter().zip(1..capacity.len() as u32);
        let is_even = times.all(|(time, row)| (time - 0.1 * f64::from(row)).abs() < 0.0035);
        json!({ "kept_up": is_even && !row["warnings"].to_string().contains("ms late") })
    };
    measure(|bounds| {
        let row = &scratch.run(&scenario, &["--engine", "kernel"])[0];
        bounds.of_shell(&timing(row)).of_row(row).check(
            "the largest error in kbit/s",
            error(row),
            0.0..1200.0,
        );
    });
    measure(|bounds| {
        let other = Scratch::new();
        let options = [&options[..], &["again", "--changes", file]].concat();
        shell(&other, &options, &format!("sleep {length}")).success();
        let row = &saved_rows(&other, "again")[0];
        bounds.of_shell(&timing(row)).of_row(row).check(
            "the largest error in kbit/s",
            error(row),
            0.0..1200.0,
        );
    });
}

#[test]
fn without_a_folder_the_changes_are_printed_as_an_option_that_replays_them() {
    let scratch = Scratch::new();
    let ran = shell(&scratch, &[], "$LAB ctl set 'down=3Mbit for 9min, 1Mbit' loss=1%").success();
    let option =
        shlex::split(ran.stderr.split_once("add ").unwrap().1.lines().next().unwrap()).unwrap();
    let script = "until $LAB ctl stats | grep -q '\"changes\": 1'; do sleep 0.05; done; $LAB ctl stats --json";
    let stats = &shell(&scratch, &[&option[0], &option[1]], script).rows()[0];
    assert_eq!(down(stats, "capacity_kbps"), 3000.0);
}

#[test]
fn a_scale_or_an_outage_leaves_a_trace_in_its_place() {
    let scenario = r#"
        engine = "virtual"
        duration = "9.5s"
        flow.stream = { kind = "udp", rate = "20Mbit" }
        link.down = "9Mbit"
        link.queue = "droptail:packets=5"
        link.changes = """
            1s down='2Mbit for 3s, 4Mbit for 2s, 6Mbit'  # it begins here
            2s scale=0.5
            3s outage=true
            5s outage=false
            7s scale=2
            8s scale=4 9s down=1Mbit
        """"#;
    let scratch = Scratch::new();
    let row = &scratch.run(scenario, &[])[0];
    let expected = [9.0, 2.0, 1.0, 0.0, 0.0, 2.0, 3.0, 6.0, 24.0].map(|mbps| mbps * 1e3);
    assert_eq!(link_column(row, "capacity_kbps"), expected);
    for (carried, capacity) in link_column(row, "throughput_kbps").iter().zip(expected) {
        assert!((carried - f64::min(capacity, 20e3)).abs() < 80.0, "{carried} of {capacity}");
    }
}

#[test]
fn changes_that_cannot_be_replayed_are_refused_before_the_run() {
    let scratch = Scratch::new();
    scratch.write(
        "s.toml",
        "link.down = '5Mbit'\nflow.movie = { kind = 'video', transport = 'quic' }",
    );
    let run = |engine, changes: &str| {
        scratch.write("changes.txt", changes);
        scratch.lab(&["run", "s.toml", "--engine", engine, "--set", "link.changes=changes.txt"])
    };
    run("virtual", "1s down=1Mbit\n2s dwon=2Mbit").refused(&["changes.txt:2", "down"]);
    run("virtual", "2s down=1Mbit\n\n1s down=2Mbit").refused(&["changes.txt:3", "sort"]);
    run("virtual", "down=1Mbit").refused(&["changes.txt:1", "a time"]);
    run("virtual", "1s down=1Mbit for 2s").refused(&["changes.txt:1", "quotes"]);
    run("virtual", "1s").refused(&["nothing changes"]);
    run("virtual", "1s outage=true").refused(&["delivering nothing", "duration"]);
    run("sim", "1s down=1Mbit").refused(&["changes", "virtual"]);
}

#[test]
fn a_held_trace_and_its_changes_wait_for_the_start() {
    let scratch = Scratch::new();
    let link = ["--down", "7Mbit for 200ms, 2Mbit", "--delay", "3ms for 200ms, 8ms", "--hold"];
    let options =
        [&link[..], &["--changes", "300ms up=1Mbit", "--out", "out", "--series-interval", "10ms"]];
    let script =
        "sleep 0.5; $LAB ctl stats --json; $LAB ctl start --json; sleep 0.5; $LAB ctl stats --json";
    let [held, start, after] = &shell(&scratch, &options.concat(), script).rows()[..] else {
        panic!()
    };
    let state = |it: &Value| {
        json!([it["held"], down(it, "capacity_kbps"), down(it, "delay_ms"), it["changes"]])
    };
    assert_eq!(state(held), json!([true, 7000.0, 3.0, 0]));
    assert_eq!(state(after), json!([false, 2000.0, 8.0, 1]));
    let capacity = link_column(&saved_rows(&scratch, "out")[0], "capacity_kbps");
    let fell = 0.01 * capacity.iter().position(|it| *it < 6999.0).unwrap() as f64;
    assert!((fell - number(start, "time_s") - 0.195).abs() < 0.0051, "{fell} {start}");
    assert!(shell(&scratch, &link, "true").success().stderr.contains("lab ctl start"));
}

#[test]
fn from_outside_a_shell_is_picked_and_a_killed_one_is_forgotten() {
    let scratch = Scratch::new();
    assert_eq!(ctl(&scratch, "set down=1Mbit").status, Some(1));
    let [mut first, second] =
        [(); 2].map(|()| start(&scratch, scratch.command(&["shell", "--", "cat"])));
    let ids = [&first, &second].map(|it| it.0.id().to_string());
    let sockets = ids.each_ref().map(|id| scratch.path(&format!("sockets/{id}.sock")));
    let _silent = UnixStream::connect(&sockets[1]).unwrap();
    let mut confused = UnixStream::connect(&sockets[1]).unwrap();
    confused.write_all(b"hello\n").unwrap();
    assert!(std::io::read_to_string(confused).unwrap().contains("bad_input"));

    ctl(&scratch, "set down=1Mbit").refused(&["--to", &ids[0], &ids[1]]);
    ctl(&scratch, "set --all delay=4ms").success();
    ctl(&scratch, &format!("set --to {} down=1Mbit", ids[1])).success();
    let untouched = &ctl(&scratch, &format!("stats --json --to {}", ids[0])).rows()[0];
    assert_eq!(
        (&untouched["down"]["capacity_kbps"], down(untouched, "delay_ms")),
        (&Value::Null, 4.0)
    );

    first.0.kill().unwrap();
    drop(first);
    assert!(sockets[0].exists());
    assert_eq!(down(&ctl(&scratch, "stats --json").rows()[0], "capacity_kbps"), 1000.0);
    // What was left inside it must not reach the other instead.
    let mut orphan = private(&scratch, scratch.command(&["ctl", "set", "down=2Mbit"]));
    assert!(
        Ran::from(orphan.env("LAB_CONTROL", &sockets[0]).output().unwrap())
            .stderr
            .contains("has ended")
    );
    drop(second);
    assert_eq!(scratch.path("sockets").read_dir().unwrap().count(), 0);
}

#[test]
fn a_nested_shell_is_controlled_and_its_outer_one_by_name() {
    let inner = "$LAB ctl set delay=1ms; $LAB ctl set --to $OUTER delay=2ms; $LAB ctl stats --json";
    let script =
        format!("OUTER=$LAB_CONTROL $LAB shell -- bash -ec '{inner}'; $LAB ctl stats --json");
    let delays: Vec<_> = shell(&Scratch::new(), &["--nest"], &script)
        .rows()
        .iter()
        .map(|it| down(it, "delay_ms"))
        .collect();
    assert_eq!(delays, [1.0, 2.0]);
}

#[test]
fn only_the_same_user_controls_a_link() {
    let scratch = Scratch::new();
    let mode =
        |path, mode| std::fs::set_permissions(path, PermissionsExt::from_mode(mode)).unwrap();
    std::fs::create_dir(scratch.path("sockets")).unwrap();
    mode(scratch.path("sockets"), 0o755);
    assert!(shell(&scratch, &["--hold"], "touch ran").stderr.contains("mode 700"));
    assert!(!scratch.path("ran").exists());
    std::fs::remove_dir(scratch.path("sockets")).unwrap();
    if !geteuid().is_root() {
        return;
    }
    // No folder keeps root out, and in nobody's user namespace root looks like nobody.
    let shell = start(&scratch, as_ordinary_user(&scratch, &["shell", "--", "cat"]));
    let socket = scratch.path(&format!("sockets/{}.sock", shell.0.id()));
    let answer = std::io::read_to_string(UnixStream::connect(&socket).unwrap()).unwrap();
    assert!(answer.contains("only the user"), "{answer}");
    let ran = ctl(&scratch, &format!("set down=1Mbit --to {}", socket.display()));
    assert!(ran.status == Some(1) && ran.stderr.contains("only the user"), "{ran:?}");
}

#[test]
fn a_cell_is_changed_by_its_program_and_says_so() {
    let scratch = Scratch::new();
    let scenario = r#"
        reruns = 0
        jobs = 3
        series_interval = "100ms"
        links.core = { between = ["origin", "tower"], down = "50Mbit" }
        links.radio = { between = ["tower", "phone"], down = "9Mbit" }
        flow.mine = { kind = "program", between = ["origin", "phone"] }
        matrix."flow.mine.client" = [
            "! $LAB ctl set down=1Mbit && $LAB ctl set links.radio.down=2Mbit && sleep 0.4",
            "$LAB ctl stats --link radio >$LAB_METRICS; sleep 0.4",
            "$LAB ctl set --link core outage=true; false",
        ]"#;
    scratch.write("s.toml", scenario);
    assert_eq!(lab(&scratch, &["run", "s.toml", "--out", "out"]).status, Some(1));
    let [changed, plain, failed] = &saved_rows(&scratch, "out")[..] else { panic!() };
    let last = |row: &Value| {
        link_column(&json!({ "link_series": row["links"]["radio"]["series"] }), "capacity_kbps")
            .pop()
    };
    assert_eq!((last(changed), last(plain)), (Some(2000.0), Some(9000.0)));
    assert!(!plain["warnings"].to_string().contains("by hand") && plain["changes"].is_null());
    for (row, link, line) in
        [(changed, "radio", "s down=2Mbit\n"), (failed, "core", "s outage=true\n")]
    {
        assert!(row["warnings"].to_string().contains("changed by hand"), "{row}");
        assert!(scratch.read(row["changes"][link].as_str().unwrap()).ends_with(line));
    }
}

#[test]
fn a_running_cell_is_listed_and_changed_from_outside() {
    let scratch = Scratch::new();
    let flow = "flow.mine = { kind = 'program', client = 'until [ -e done ]; do sleep 0.1; done' }";
    scratch.write(
        "s.toml",
        format!("reruns = 0\njobs = 2\n{flow}\nmatrix.'link.delay' = ['1ms', '2ms']"),
    );
    let mut command = private(&scratch, scratch.command(&["run", "s.toml", "--out", "out"]));
    let run = Running(command.stdout(Stdio::null()).spawn().unwrap());
    wait_until("two cells", || ctl(&scratch, "list --json").rows().len() == 2);
    let changed = ctl(&scratch, &format!("set --to {}:1 down=1Mbit", run.0.id()));
    scratch.write("done", "");
    drop(run);
    changed.success();
    let has_changes: Vec<_> =
        saved_rows(&scratch, "out").iter().map(|it| it["changes"].is_object()).collect();
    assert_eq!(has_changes, [false, true]);
}

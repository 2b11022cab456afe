//! Agents and controllers that are other programs.

use serde_json::Value;

use crate::bounds::measure;
use crate::support::{Scratch, number, wait_until};

const VIDEO: &str = r#"link = { down = "8Mbit", delay = "10ms" }
[flow.movie]
kind = "video"
transport = "quic"
chunks = 4
abr = "exec:sh 'my agent.sh'"
"#;
const CALL: &str = r#"link = { down = "2Mbit", delay = "20ms", queue = "droptail:packets=100" }
[flow.call]
kind = "rtc"
duration = "3s"
controller = "exec:sh controller.sh"
"#;

fn first_request(scratch: &Scratch) -> Value {
    serde_json::from_str(scratch.read("requests").lines().next().unwrap()).unwrap()
}

#[test]
fn a_program_picks_the_levels_on_every_engine() {
    for engine in ["kernel", "virtual", "sim", "fluid"] {
        let scratch = Scratch::new();
        let agent = r#"while read -r line; do echo "$line" >> requests; echo thinking >&2
            echo '{"level": 2, "max_buffer_s": 30}'; done"#;
        scratch.write("my agent.sh", agent);
        let row = &scratch.run(VIDEO, &["--engine", engine, "--out", "out"])[0];
        assert_eq!(number(row, "bitrate_kbps"), 1200.0, "{engine}");
        let request = first_request(&scratch);
        assert_eq!([&request["protocol"], &request["chunk"], &request["last_level"]], [1, 1, 1]);
        assert_eq!(request["upcoming"][0]["bytes"].as_array().unwrap().len(), 6);
        assert_eq!(request["transport"]["cwnd_bytes"].is_u64(), engine != "fluid", "{engine}");
        assert_eq!(
            scratch.read("out/series/000/000000-0-movie-stderr.txt"),
            "thinking\n".repeat(3)
        );
    }
}

#[test]
fn a_program_sets_a_calls_rate_on_both_packet_engines() {
    for engine in ["kernel", "virtual"] {
        let scratch = Scratch::new();
        let controller =
            r#"while read -r line; do echo "$line" >> requests; echo '{"target_kbps": 777}'; done"#;
        scratch.write("controller.sh", controller);
        let row = &scratch.run(CALL, &["--engine", engine])[0];
        assert!((number(row, "target_kbps") - 777.0).abs() < 1.0, "{row}");
        assert_eq!(first_request(&scratch)["kind"], "rtc");
    }
}

#[test]
fn a_program_that_misbehaves_fails_its_cell_alone_and_is_heard() {
    let both = r#"matrix.flow.movie.abr=["exec:sh agent.sh", "bba"]"#;
    for (script, timeout, complaint) in [
        ("read -r line; exit 3", "1min", "exit status: 3"),
        ("sleep 600", "3s", "did not answer within 3s"),
        ("echo hello; sleep 600", "1min", "answered \"hello\""),
        (r#"echo '{"level": 6}'"#, "1min", "levels 0 to 5"),
        (r#"echo '{"level": -1}'"#, "1min", "-1"),
        ("tr '\\0' a < /dev/zero", "1min", "over 1 MiB"),
    ] {
        let scratch = Scratch::new();
        scratch.write("s.toml", format!("{VIDEO}agent_timeout = \"{timeout}\""));
        // An answer that is not to a request may come before the request is written.
        let read = if script.starts_with("echo") { "read -r line; " } else { "" };
        scratch.write("agent.sh", format!("printf 'my \\033[2Jlast words\\n' >&2; {read}{script}"));
        let arguments =
            ["run", "s.toml", "--engine", "fluid", "--set", both, "--json", "--out", "out"];
        let ran = scratch.lab(&arguments);
        assert_eq!(ran.status, Some(1), "{ran:?}");
        assert!(
            ran.stderr.contains(complaint) && ran.stderr.contains("my \\u001b[2Jlast words"),
            "{ran:?}"
        );
        let rows: Vec<Value> =
            ran.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert!(rows[0]["error"].is_string() && rows[1]["qoe"].is_number(), "{rows:?}");

        scratch.write("agent.sh", r#"while read -r line; do echo '{"level": 0}'; done"#);
        let mended = scratch.lab(&arguments);
        assert!(mended.stderr.contains("Running 1 cell "), "{mended:?}");
        assert!(mended.rows().iter().all(|row| row["qoe"].is_number()));
    }
}

#[test]
fn a_program_is_not_blamed_for_ctrl_c() {
    let scratch = Scratch::new();
    scratch.write("s.toml", format!("{VIDEO}agent_timeout = \"10min\""));
    scratch.write("my agent.sh", "read -r line; kill -INT $PPID; read -r line");
    let ran = scratch.lab(&["run", "s.toml", "--engine", "fluid"]);
    assert!(ran.stderr.contains("stopped before `sh my agent.sh` had answered"), "{ran:?}");
}

#[test]
fn an_agents_daemons_end_with_it_even_if_the_lab_is_killed() {
    for is_killed in [false, true] {
        let scratch = Scratch::new();
        scratch.write("s.toml", format!("{VIDEO}agent_timeout = \"10min\""));
        let answer = if is_killed { "sleep 600" } else { r#"echo '{"level": 0}'"# };
        scratch.write(
            "my agent.sh",
            format!(
                "(setsid sh -c 'sleep 600 & echo $! > new; mv new pid; wait' &)
                until [ -e pid ]; do sleep 0.1; done; while read -r line; do {answer}; done"
            ),
        );
        let mut command = scratch.command(&["run", "s.toml", "--engine=fluid", "--json"]);
        let mut lab = command.stdout(std::process::Stdio::null()).spawn().unwrap();
        wait_until("the daemon", || scratch.path("pid").exists());
        let daemon = std::path::Path::new("/proc").join(scratch.read("pid").trim());
        if is_killed {
            assert!(daemon.exists());
            lab.kill().unwrap();
            wait_until("the daemon to end", || !daemon.exists());
        }
        assert_eq!(lab.wait().unwrap().success(), !is_killed);
        assert!(!daemon.exists());
    }
}

#[test]
fn a_slow_agent_holds_up_no_other_flow_and_its_time_is_recorded() {
    let scratch = Scratch::new();
    scratch.write("my agent.sh", r#"while read -r line; do sleep 1; echo '{"level": 0}'; done"#);
    let rival = "start_level = 0\n[flow.rival]\nkind = 'udp'\nduration = '3s'\nrate = '1Mbit'";
    let options = ["--engine=kernel", "--set=link.queue=fq-codel"];
    measure(|bounds| {
        let rows = scratch.run(&format!("{VIDEO}{rival}"), &options);
        // Held up, its packets would wait for most of a second.
        bounds.field(&rows[1], "one_way_p95_ms", 11.0..20.0);
        bounds.field(&rows[1], "goodput_kbps", 950.0..1010.0);
        bounds.field(&rows[0], "decision_mean_ms", 1000.0..2000.0);
        assert_eq!(scratch.read(rows[0]["decision_series"].as_str().unwrap()).lines().count(), 4);
    });
}

#[test]
fn a_script_without_its_interpreter_is_explained() {
    let scratch = Scratch::new();
    scratch.write("s.toml", VIDEO.replace("sh 'my agent.sh'", "agent.py"));
    scratch.write("agent.py", "");
    let ran = scratch.lab(&["run", "s.toml", "--engine", "fluid"]);
    assert!(ran.status == Some(1) && ran.stderr.contains("name its interpreter"), "{ran:?}");
}

#[test]
#[ignore = "needs python3"]
fn the_python_examples_adapt_to_their_links() {
    let scratch = Scratch::new();
    scratch.write("agent.py", include_str!("../../examples/agent.py"));
    scratch.write("controller.py", include_str!("../../examples/controller.py"));
    let set = |assignments: [&'static str; 3]| assignments.into_iter().flat_map(|it| ["--set", it]);
    let rates = "matrix.link.down=[0.6Mbit, 1.8Mbit]";

    let options = set(["flow.movie.abr=exec:python3 agent.py", "flow.movie.chunks=30", rates]);
    let rows = scratch.run(VIDEO, &options.chain(["--engine", "sim"]).collect::<Vec<_>>());
    assert!(number(&rows[1], "bitrate_kbps") > 2.0 * number(&rows[0], "bitrate_kbps"), "{rows:?}");

    let options =
        set(["flow.call.controller=exec:python3 controller.py", "flow.call.duration=60s", rates]);
    for row in scratch.run(CALL, &options.chain(["--engine", "virtual"]).collect::<Vec<_>>()) {
        assert!(number(&row, "link_use") > 0.5 && number(&row, "loss") < 0.02, "{row}");
    }
}

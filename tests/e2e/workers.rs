//! `python:` and `onnx:` agents, and programs that live across cells.

use std::collections::HashSet;
use std::path::Path;

use serde_json::Value;

use crate::support::{Ran, Scratch, data, number, wait_until};

const VIDEO: &str = r#"engine = "sim"
link.delay = "10ms"
matrix.link.down = ["1Mbit", "2Mbit", "3Mbit", "4Mbit"]
[flow.movie]
kind = "video"
chunks = 4
abr = "python:agent.py"
"#;
const CALL: &str = r#"engine = "virtual"
link = { down = "1Mbit", delay = "20ms", queue = "droptail:packets=50" }
[flow.call]
kind = "rtc"
duration = "5s"
controller = "python:agent.py"
"#;
/// Makes `model.onnx`, whose nodes and constants `PARTS` gives.
const MAKE_MODEL: &str = r#"
import numpy, onnx
from onnx.helper import make_node as node
def save(inputs, outputs, nodes, **constants):
    tensors = lambda shapes: [onnx.helper.make_tensor_value_info(name, 1, shape) for name, shape in shapes.items()]
    constants = [onnx.numpy_helper.from_array(numpy.float32(it), name) for name, it in constants.items()]
    graph = onnx.helper.make_graph(nodes, "test", tensors(inputs), tensors(outputs), constants)
    onnx.save(onnx.helper.make_model(graph, ir_version=8, opset_imports=[onnx.helper.make_opsetid("", 13)]), "model.onnx")
save(PARTS)
"#;

fn run(scratch: &Scratch, scenario: &str, options: &[&str]) -> Ran {
    scratch.write("s.toml", scenario);
    scratch.lab(&[&["run", "s.toml", "--json"], options].concat())
}

fn rows_of(ran: &Ran) -> Vec<Value> {
    ran.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The values that a column of a row's series has.
fn column(scratch: &Scratch, row: &Value, name: &str) -> Vec<String> {
    let series = scratch.read(row["series"].as_str().unwrap_or_else(|| panic!("{row}")));
    let mut reader = csv::Reader::from_reader(series.as_bytes());
    let place = reader.headers().unwrap().iter().position(|it| it == name).expect(name);
    let values = reader.records().map(|record| record.unwrap()[place].to_owned());
    values.filter(|value| !value.is_empty()).collect()
}

fn is_running(process: &str) -> bool {
    Path::new("/proc").join(process.trim()).exists()
}

fn make_model(scratch: &Scratch, parts: &str) {
    let mut python = std::process::Command::new("python3");
    python.args(["-c", &MAKE_MODEL.replace("PARTS", parts)]).current_dir(scratch.path(""));
    Ran::from(python.output().unwrap()).success();
}

/// A shell agent that asks to be reused, and does `on_reset` when its flow has ended.
fn reusable(on_reset: &str) -> String {
    format!(
        r#"asked=0; while read -r line; do case $line in
            *'"reset"'*) echo "asked $asked times" >&2; {on_reset};;
            *) asked=$((asked + 1)); [ -e crash ] && rm crash && exit 3
               echo "{{\"level\": 0, \"wants\": [\"reuse\"], \"pid\": $$, \"asked\": $asked}}";;
        esac; done"#
    )
}

#[test]
fn a_program_that_asks_serves_many_cells_and_each_has_its_own_log() {
    for engine in ["--engine=sim", "--engine=kernel"] {
        let scratch = Scratch::new();
        scratch.write("agent.sh", reusable(r#"asked=0; echo '{"reset": true}'"#));
        let scenario =
            VIDEO.replace("python:agent.py", "exec:sh agent.sh").replace("Mbit", "0Mbit");
        let rows =
            run(&scratch, &scenario, &[engine, "--jobs=1", "--reruns=0", "--out=out"]).rows();
        let processes: HashSet<_> =
            rows.iter().flat_map(|it| column(&scratch, it, "pid")).collect();
        assert_eq!(processes.len(), 1, "{engine}");
        assert!(!processes.iter().any(|process| is_running(process)));
        for (cell, row) in rows.iter().enumerate() {
            assert_eq!(column(&scratch, row, "asked"), ["1", "2", "3"]);
            let log = scratch.read(format!("out/series/000/00000{cell}-0-movie-stderr.txt"));
            assert_eq!(log, "asked 3 times\n");
        }
    }
}

#[test]
fn a_program_that_crashes_or_does_not_reset_is_not_used_again() {
    let scenario = VIDEO.replace("python:agent.py", "exec:sh agent.sh");
    for (on_reset, failures) in [
        (r#"echo '{"level": 0}'"#, 0),
        ("exit 1", 0),
        (r#"asked=0; [ -e once ] || touch once crash; echo '{"reset": true}'"#, 1),
    ] {
        let scratch = Scratch::new();
        scratch.write("agent.sh", reusable(on_reset));
        let rows = rows_of(&run(&scratch, &scenario, &["--jobs=1"]));
        let played: Vec<_> = rows.iter().filter(|row| row["error"].is_null()).collect();
        assert_eq!(played.len(), 4 - failures, "{rows:?}");
        assert!(played.iter().all(|row| column(&scratch, row, "asked") == ["1", "2", "3"]));
    }
}

#[test]
fn a_missing_file_or_interpreter_is_refused_before_the_run() {
    let scratch = Scratch::new();
    run(&scratch, VIDEO, &[]).refused(&["s.toml:7", "cannot read agent.py"]);
    run(&scratch, CALL, &["--set=flow.call.controller=onnx:m.onnx"]).refused(&["m.onnx"]);
    run(&scratch, VIDEO, &["--set=flow.movie.abr=python:"]).refused(&["python:agent.py"]);
    scratch.write("agent.py", "");
    scratch.write("s.toml", VIDEO);
    let mut lab = scratch.command(&["run", "s.toml"]);
    Ran::from(lab.env("LAB_PYTHON", "./none").output().unwrap()).refused(&["none", "LAB_PYTHON"]);
    assert!(!scratch.path("runs").exists());
}

#[test]
#[ignore = "needs python3 with numpy"]
fn a_python_file_is_loaded_once_and_every_cell_starts_from_the_same_state() {
    let scratch = Scratch::new();
    scratch.write("mine/helper.py", "seen = []");
    scratch.write("words", "one\ntwo\nthree\nfour\n");
    scratch.write(
        "mine/agent.py",
        r#"
import numpy, os, random, helper
log, words = open("log", "a"), open("words")
log.write("loaded\n")
print("imported")
def decide(request):
    helper.seen.append(request)
    print('{"level": 5}'); os.system("echo child"); log.write("asked\n")
    draws = [random.random(), numpy.random.rand()]
    return {"level": numpy.argmax([0, 0, 1]), "seen": len(helper.seen), "draws": draws,
            "word": words.readline().strip(), "nan": numpy.float32("nan")}
"#,
    );
    let scenario = VIDEO.replace("agent.py", "mine/agent.py").replace("Mbit", "0Mbit");
    let mut draws = HashSet::new();
    for options in [["--engine=sim", "--jobs=1"], ["--engine=kernel", "--jobs=4"]] {
        scratch.write("log", "");
        for row in run(&scratch, &scenario, &[&options[..], &["--reruns=0"]].concat()).rows() {
            assert_eq!(column(&scratch, &row, "level"), ["1", "2", "2", "2"]);
            assert_eq!(column(&scratch, &row, "seen"), ["1", "2", "3"]);
            assert_eq!(column(&scratch, &row, "word"), ["one", "two", "three"]);
            draws.insert(column(&scratch, &row, "draws"));
            let printed =
                scratch.read(row["series"].as_str().unwrap().replace(".csv", "-stderr.txt"));
            assert_eq!(printed, format!("imported\n{}", "{\"level\": 5}\nchild\n".repeat(3)));
        }
        assert_eq!(scratch.read("log"), format!("loaded\n{}", "asked\n".repeat(12)));
    }
    assert_eq!(draws.len(), 1);
}

#[test]
#[ignore = "needs python3"]
fn a_class_takes_settings_and_threads_made_on_import_still_work() {
    let scratch = Scratch::new();
    scratch.write(
        "agent.py",
        r#"
from concurrent.futures import ThreadPoolExecutor
pool = ThreadPoolExecutor(1)
pool.submit(int).result()
class Other:
    def decide(self, request): return 0
class Mine:
    def __init__(self, top): self.levels = iter(range(top, -1, -1))
    def decide(self, request): return pool.submit(next, self.levels).result()
"#,
    );
    for row in run(&scratch, &VIDEO.replace(".py", ".py:Mine,top=4"), &[]).rows() {
        assert_eq!(column(&scratch, &row, "level"), ["1", "4", "3", "2"]);
    }
    run(&scratch, VIDEO, &[]).refused(&["it has Other, Mine", "python:FILE:Mine"]);
    run(&scratch, &VIDEO.replace(".py", ".py:Mine"), &[]).refused(&["'top'", "key=value"]);
    scratch.write("agent.py", "x = 1\nimport no_such_module");
    run(&scratch, VIDEO, &[]).refused(&["agent.py\", line 2", "ModuleNotFoundError"]);
}

#[test]
#[ignore = "needs python3"]
fn a_python_agent_that_fails_does_so_in_its_cell_alone() {
    for (fault, complaint) in [
        ("1 / 0", "line 4, in decide"),
        ("os.kill(os.getpid(), 9)", "SIGKILL"),
        ("os.kill(os.getppid(), 9); time.sleep(600)", "SIGKILL"),
        ("time.sleep(600)", "did not answer within 3s"),
        ("return None", "answered no level"),
        ("breakpoint()", "no terminal"),
    ] {
        let scratch = Scratch::new();
        let is_first = "os.path.exists('once') or open('once', 'w').close()";
        let agent = format!(
            "import os, time\ndef decide(_):\n  if not ({is_first}):\n    {fault}\n  return 0"
        );
        scratch.write("agent.py", agent);
        let timeout = if complaint.ends_with("3s") { "3s" } else { "1min" };
        let ran = run(&scratch, &format!("{VIDEO}agent_timeout = '{timeout}'"), &["--jobs=1"]);
        assert!(ran.status == Some(1) && ran.stderr.contains(complaint), "{ran:?}");
        assert_eq!(rows_of(&ran).iter().filter(|row| row["qoe"].is_number()).count(), 3, "{ran:?}");
    }
}

#[test]
#[ignore = "needs python3"]
fn no_python_outlives_a_lab_that_is_killed() {
    let scratch = Scratch::new();
    scratch.write("s.toml", format!("{VIDEO}agent_timeout = '10min'"));
    scratch.write(
        "agent.py",
        r#"
import os, subprocess, time
def decide(_):
    daemon = subprocess.Popen(["sleep", "600"], start_new_session=True)
    with open("new", "w") as file: print(os.getpid(), os.getppid(), daemon.pid, file=file)
    os.rename("new", "pids")
    time.sleep(600)
"#,
    );
    let mut lab = scratch.command(&["run", "s.toml", "--jobs=1"]).spawn().unwrap();
    wait_until("the agent", || scratch.path("pids").exists());
    let processes = scratch.read("pids");
    assert!(processes.split(' ').all(is_running));
    lab.kill().and_then(|()| lab.wait()).unwrap();
    wait_until("its processes to end", || !processes.split(' ').any(is_running));
}

#[test]
#[ignore = "needs python3"]
fn editing_a_python_file_or_one_that_it_imports_runs_its_cells_again() {
    let scratch = Scratch::new();
    let both = ["--out=out", "--set=matrix.flow.movie.abr=[\"python:my/agent.py\", \"bba\"]"];
    let agent = "from lib.levels import LEVEL\ndef decide(_): return LEVEL";
    scratch.write("my/agent.py", agent);
    for (file, text, due, level) in [
        ("my/lib/levels.py", "LEVEL = 2", 8, "2"),
        ("my/unused.py", "", 0, "2"),
        ("my/lib/levels.py", "LEVEL = 3", 4, "3"),
        ("my/agent.py", &format!("{agent} + 1"), 4, "4"),
    ] {
        scratch.write(file, text);
        let ran = run(&scratch, VIDEO, &both);
        assert!(ran.stderr.contains(&format!("Running {due} cells")), "{ran:?}");
        let row = ran.rows().into_iter().find(|row| row["agent"] != "bba").unwrap();
        assert_eq!(column(&scratch, &row, "level")[1], level);
    }
}

#[test]
#[ignore = "needs python3"]
fn an_alphartc_estimator_sees_the_links_rate_delay_and_loss() {
    let scratch = Scratch::new();
    scratch.write("entry/rate.txt", "1500000");
    scratch.write(
        "entry/agent.py",
        r#"
import json
class Estimator(object):
    def __init__(self): self.rate, self.log = int(open("./rate.txt").read()), open("../stats", "w")
    def report_states(self, stats): print(json.dumps(stats), file=self.log)
    def get_estimated_bandwidth(self): return self.rate
"#,
    );
    let row = &run(&scratch, &CALL.replace("agent.py", "entry/agent.py"), &[]).rows()[0];
    assert_eq!(column(&scratch, row, "target_kbps")[2].parse::<f64>().unwrap().round(), 1500.0);
    let stats = scratch.read("stats");
    let stats: Vec<Value> = stats.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let late: Vec<_> = stats.iter().filter(|it| number(it, "arrival_time_ms") > 3000.0).collect();
    let span = |field| number(late[late.len() - 1], field) - number(late[0], field);
    let bytes = |it: &&Value| number(it, "payload_size") + number(it, "header_length") + 28.0;
    let kbps = late[1..].iter().map(bytes).sum::<f64>() * 8.0 / span("arrival_time_ms");
    assert!((990.0..1010.0).contains(&kbps), "{kbps}");
    let loss = 1.0 - late.len() as f64 / span("sequence_number");
    assert!((0.2..0.45).contains(&loss), "{loss}");
    let delay = number(&stats[0], "arrival_time_ms") - number(&stats[0], "send_time_ms");
    assert!((20.0..30.0).contains(&delay), "{delay}");
}

#[test]
#[ignore = "needs python3 with onnx and onnxruntime"]
fn an_onnx_policy_keeps_its_state_within_a_cell_and_its_shape_is_checked() {
    let (scratch, scenario) = (Scratch::new(), VIDEO.replace("python:agent.py", "onnx:model.onnx"));
    let counter = r#"{"obs": ["batch", 6, 8], "count": [1]}, {"level": [1], "next": [1]},
        [node("Add", ["count", "one"], ["next"]), node("Add", ["next", "one"], ["level"])], one=[1]"#;
    make_model(&scratch, counter);
    for row in run(&scratch, &scenario, &[]).rows() {
        assert_eq!(column(&scratch, &row, "level"), ["1", "2", "3", "4"]);
    }
    run(&scratch, CALL, &["--set=flow.call.controller=onnx:model.onnx"])
        .refused(&["[1, 6, 8]", "150"]);

    let linear = |inputs: usize, scores: &str| {
        format!(
            r#"{{"x": [1, {inputs}]}}, {{"y": None}}, [node("Gemm", ["x", "w", "b"], ["y"])],
            w=numpy.zeros(({inputs}, len({scores}))), b={scores}"#
        )
    };
    make_model(&scratch, &linear(35, "[-numpy.inf, 0, 1, 5, 5, 2]"));
    assert_eq!(column(&scratch, &run(&scratch, &scenario, &[]).rows()[0], "level")[1], "3");
    for (parts, complaint) in [
        (linear(35, "[0, 1, 2]"), "6 levels"),
        (linear(20, "[0]"), "takes [1, 20]"),
        (counter.replace("6, 8", "8, 6"), "[6, 8] (pensieve)"),
    ] {
        make_model(&scratch, &parts);
        run(&scratch, &scenario, &[]).refused(&["onnx:model.onnx", complaint]);
    }
    scratch.write("model.onnx", "not a model");
    run(&scratch, &scenario, &[]).refused(&["no model that onnxruntime can load"]);

    scratch.write("hidden/onnxruntime.py", "raise ImportError('none here')");
    let mut lab = scratch.command(&["run", "s.toml"]);
    let ran = Ran::from(lab.env("PYTHONPATH", scratch.path("hidden")).output().unwrap());
    ran.refused(&["pip install onnxruntime", "linklab[onnx]"]);
}

#[test]
#[ignore = "needs LAB_DATA, and python3 with onnxruntime"]
fn the_mmsys_baseline_follows_its_link() {
    let model = format!("--set=flow.call.controller=onnx:{}", data("mmsys24/baseline.onnx"));
    let options = [
        &model,
        "--set=flow.call.audio=true",
        "--set=flow.call.duration=30s",
        "--set=matrix.link.down=[400kbit, 2Mbit]",
    ];
    let rows = run(&Scratch::new(), CALL, &options).rows();
    assert!(number(&rows[1], "goodput_kbps") > 2.0 * number(&rows[0], "goodput_kbps"), "{rows:?}");
    assert!(rows.iter().all(|row| number(row, "link_use") > 0.4), "{rows:?}");
    assert!(rows[0]["warnings"].is_null(), "{rows:?}");
    let silent = run(&Scratch::new(), CALL, &[&model]);
    assert!(silent.stderr.contains("set audio = true"), "{silent:?}");
}

#[test]
#[ignore = "needs python3"]
fn a_class_that_wants_progress_is_told_through_its_method() {
    let scratch = Scratch::new();
    let agent = r#"
class Agent:
    wants = ["progress"]
    def decide(self, request): return 5
    def progress(self, request): return 0 if request["download"]["level"] else None
"#;
    scratch.write("agent.py", agent);
    for row in run(&scratch, VIDEO, &[]).rows() {
        assert_eq!(column(&scratch, &row, "abandoned"), ["0", "1", "1", "1"]);
    }
}

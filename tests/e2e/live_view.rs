//! The live view in a real terminal, and runs that are stopped early.

use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::support::{LAB, Ran, Scratch, number, wait_until};

const SCENARIO: &str = r#"engine = "kernel"
duration = "10min"
link = { down = "4Mbit", delay = "10ms", queue = "droptail:packets=50" }
flow.movie = { kind = "video", abr = "bba", chunks = 1000 }
flow.call = { kind = "rtc", max_rate = "500kbit" }
matrix."flow.movie.cca" = ["reno", "cubic"]
"#;

/// A tmux server of the test's own, with one 80x24 pane.
struct Tmux<'a>(&'a Scratch);

impl Tmux<'_> {
    fn call(&self, arguments: &[&str]) -> Ran {
        let mut tmux = Command::new("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S"]).arg(self.0.path("tmux")).args(arguments);
        tmux.current_dir(self.0.path(".")).output().unwrap().into()
    }

    fn wait_for(&self, texts: &[&str]) {
        wait_until(&format!("{texts:?} on screen"), || {
            let screen = self.call(&["capture-pane", "-p"]).stdout;
            texts.iter().all(|text| screen.contains(text))
        });
    }
}

impl Drop for Tmux<'_> {
    fn drop(&mut self) {
        self.call(&["kill-server"]);
    }
}

fn assert_results_so_far_are_kept(scratch: &Scratch) {
    let lines = scratch.read("out/results.jsonl");
    let rows: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(rows.len() >= 2 && rows.iter().all(|row| row["interrupted"] == true), "{lines}");
    assert!(number(&rows[0], "link_packets") > 0.0, "{lines}");
    assert!(scratch.path("out/report.html").exists());
}

#[test]
#[ignore = "needs tmux"]
fn the_view_follows_keys_and_resizing_and_gives_the_terminal_back() {
    for quit in ["q", "C-c"] {
        let scratch = Scratch::new();
        scratch.write("s.toml", SCENARIO);
        let tmux = Tmux(&scratch);
        let script = r#"before=$(stty -g); echo earlier output; "$0" run s.toml --out out >table
            echo "status $?"; [ "$(stty -g)" = "$before" ] && echo terminal restored; sleep 600"#;
        tmux.call(&["new-session", "-d", "-x", "80", "-y", "24", "sh", "-c", script, LAB])
            .success();
        tmux.wait_for(&[
            "▶█ movie.cca=reno",
            " █ movie.cca=cubic",
            "capacity",
            "Buffer",
            "Queueing",
            "Congestion window",
            "q quit",
        ]);
        tmux.call(&["send-keys", "Down", "Tab"]).success();
        tmux.wait_for(&["▶█ movie.cca=cubic", "Round-trip time", "Frame delay"]);
        tmux.call(&["resize-window", "-x", "30", "-y", "8"]).success();
        tmux.wait_for(&["Enlarge"]);
        tmux.call(&["resize-window", "-x", "120", "-y", "40"]).success();
        tmux.wait_for(&["Round-trip time", "q quit"]);
        tmux.call(&["send-keys", quit]).success();
        tmux.wait_for(&["status 1", "terminal restored", "resumes"]);
        assert_eq!(tmux.call(&["display", "-p", "#{alternate_on} #{cursor_flag}"]).stdout, "0 1\n");
        assert!(scratch.read("table").contains("cut short"));
        assert_results_so_far_are_kept(&scratch);
    }
}

#[test]
#[ignore = "needs tmux"]
fn keys_change_the_picked_cell_or_all() {
    let scratch = Scratch::new();
    scratch.write("s.toml", SCENARIO);
    let tmux = Tmux(&scratch);
    tmux.call(&["new-session", "-d", LAB, "run", "s.toml", "--out", "out", "--jobs", "2"])
        .success();
    tmux.wait_for(&["█ movie.cca=reno", "█ movie.cca=cubic", "Congestion window", "o outage"]);
    tmux.call(&["send-keys", "j", "-", "-", "+"]).success();
    tmux.wait_for(&["█ movie.cca=reno", "█ ÷2 movie.cca=cubic"]);
    tmux.call(&["send-keys", "a", "o"]).success();
    tmux.wait_for(&["█ OUTAGE movie.cca=reno", "█ ÷2 OUTAGE movie.cca=cubic"]);
    tmux.call(&["send-keys", "q"]).success();
    wait_until("the report", || scratch.path("out/report.html").exists());
    let changes = |cell| {
        let saved = scratch.read(format!("out/series/000/00000{cell}-changes.txt"));
        saved.split_whitespace().filter(|word| word.contains('=')).collect::<Vec<_>>().join(" ")
    };
    assert_eq!([0, 1].map(changes), ["outage=true", "scale=0.5 scale=0.5 scale=2 outage=true"]);
}

#[test]
#[ignore = "needs tmux"]
fn the_meter_takes_spare_keys_and_holds_the_servers_output_back() {
    let scratch = Scratch::new();
    let tmux = Tmux(&scratch);
    let script = r#"before=$(stty -g)
        "$0" shell --meter --down 8Mbit --server-wait 0s --server 'while :; do echo chatter; sleep 0.1; done' \
            -- sh -c 'read line; echo "$line" >typed; until [ -e done ]; do sleep 0.1; done'
        [ "$(stty -g)" = "$before" ] && echo terminal restored; sleep 600"#;
    tmux.call(&["new-session", "-d", "sh", "-c", script, LAB]).success();
    tmux.wait_for(&["o outage", "2 s"]);
    tmux.call(&["send-keys", "o-o", "Enter"]).success();
    wait_until("the command to read", || scratch.path("typed").exists());
    tmux.call(&["send-keys", "+"]).success();
    tmux.wait_for(&["█ ×2 sh"]);
    assert!(!tmux.call(&["capture-pane", "-p"]).stdout.contains("chatter"));
    scratch.write("done", "");
    tmux.wait_for(&["chatter", "scale=2", "terminal restored"]);
    assert_eq!(scratch.read("typed"), "o-o\n");
}

#[test]
#[ignore = "needs tmux"]
fn a_run_whose_terminal_goes_away_ends_and_keeps_its_results() {
    let scratch = Scratch::new();
    scratch.write("s.toml", SCENARIO);
    let tmux = Tmux(&scratch);
    tmux.call(&["new-session", "-d", LAB, "run", "s.toml", "--out", "out"]).success();
    tmux.wait_for(&["█ movie.cca=cubic", "Congestion window"]);
    drop(tmux);
    wait_until("the report", || scratch.path("out/report.html").exists());
    assert_results_so_far_are_kept(&scratch);
}

#[test]
fn without_a_terminal_progress_is_lines_and_a_signal_keeps_the_results() {
    let scratch = Scratch::new();
    scratch.write("s.toml", SCENARIO);
    let log = std::fs::File::create(scratch.path("log")).unwrap();
    let mut command = scratch.command(&["run", "s.toml", "--out", "out", "--json"]);
    let lab = command.stdout(Stdio::piped()).stderr(log).spawn().unwrap();
    wait_until("two progress lines", || {
        scratch.read("log").matches("0 of 2 cells done, 2 running").count() >= 2
    });
    kill(Pid::from_raw(lab.id() as i32), Signal::SIGINT).unwrap();
    let ran = Ran::from(lab.wait_with_output().unwrap());
    assert_eq!((ran.status, ran.stdout.lines().count()), (Some(1), 4), "{}", scratch.read("log"));
    assert!(!scratch.read("log").contains('\x1b'));
    assert_results_so_far_are_kept(&scratch);
}

//! The command as a process: identity, status, signals, terminal, and what is left after it.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};

use super::{arguments, finish, shell};
use crate::kernel::as_ordinary_user;
use crate::support::{LAB, Scratch, wait_until};

/// Starts a shell, and returns it with the first line that its command prints.
fn start(mut command: Command) -> (Child, String) {
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut line = String::new();
    BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
    (child, line)
}

/// A shell that has a terminal of its own, with the other side of that terminal.
fn start_on_terminal(mut command: Command) -> (Child, File) {
    let size = nix::pty::Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
    let terminal = nix::pty::openpty(&size, None).unwrap();
    let side = || terminal.slave.try_clone().unwrap();
    command.env("TERM", "xterm").stdin(side()).stdout(side()).stderr(side());
    let take_terminal = || {
        nix::unistd::setsid()?;
        // SAFETY: TIOCSCTTY takes its argument by value.
        nix::errno::Errno::result(unsafe { libc::ioctl(0, libc::TIOCSCTTY, 0) })?;
        Ok(())
    };
    // SAFETY: `take_terminal` only makes system calls, and allocates nothing.
    (unsafe { command.pre_exec(take_terminal) }.spawn().unwrap(), terminal.master.into())
}

#[track_caller]
fn read_until(terminal: &mut File, wanted: &str) -> String {
    let mut seen = Vec::new();
    while !seen.ends_with(wanted.as_bytes()) {
        let mut byte = [0];
        let read = terminal.read_exact(&mut byte);
        assert!(read.is_ok(), "no {wanted:?} in {}", String::from_utf8_lossy(&seen));
        seen.push(byte[0]);
    }
    String::from_utf8_lossy(&seen).into_owned()
}

fn is_alive(process: &str) -> bool {
    std::fs::metadata(format!("/proc/{}/ns/net", process.trim())).is_ok()
}

#[test]
fn the_commands_status_is_the_shells() {
    let scratch = Scratch::new();
    assert_eq!(shell(&scratch, "", "exit 42").status, Some(42));
    assert_eq!(shell(&scratch, "", "kill -TERM $$").status, Some(128 + 15));
    let missing = scratch.lab(&["shell", "--", "no-such-program"]);
    assert_eq!(missing.status, Some(127));
    assert!(missing.stderr.contains("no-such-program"));
}

#[test]
fn the_command_keeps_the_users_identity_and_gains_no_privilege() {
    let scratch = Scratch::new();
    let script = "echo $UID; touch mine; test -O mine && grep CapEff /proc/self/status";
    let ran = finish(as_ordinary_user(&scratch, &arguments("", script))).success();
    let user = if geteuid().is_root() { 65534 } else { geteuid().as_raw() };
    assert_eq!(ran.stdout, format!("{user}\nCapEff:\t0000000000000000\n"));
}

#[test]
fn with_no_command_the_users_shell_reads_standard_input() {
    let scratch = Scratch::new();
    let mut command = scratch.command(&["shell"]);
    command.env("SHELL", "sh").stdin(File::open(scratch.write("typed", "echo $LAB_HOST")).unwrap());
    assert_eq!(finish(command).success().stdout, "10.0.0.1\n");
}

#[test]
fn a_signal_for_the_shell_goes_to_the_command() {
    let script = "trap 'exit 7' TERM; sleep 60 & echo ready; wait";
    let scratch = Scratch::new();
    let (mut child, _) = start(scratch.command(&arguments("", script)));
    kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(7));
}

#[test]
fn the_command_has_the_terminal_and_its_ctrl_c() {
    let scratch = Scratch::new();
    let script = "test -t 1 && read -p 'name? ' name; echo hello $name; exec cat";
    let mut command = scratch.command(&arguments("", script));
    // SAFETY: the closure makes one system call. Tests started in the background ignore SIGINT.
    unsafe {
        command.pre_exec(|| {
            libc::signal(libc::SIGINT, libc::SIG_DFL);
            Ok(())
        })
    };
    let (mut child, mut terminal) = start_on_terminal(command);
    read_until(&mut terminal, "name? ");
    terminal.write_all(b"you\nagain\n").unwrap();
    read_until(&mut terminal, "hello you\r\nagain");
    terminal.write_all(b"\x03").unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGINT));
}

#[test]
fn the_meter_draws_and_then_shows_what_the_command_printed() {
    let scratch = Scratch::new();
    let command = scratch.command(&arguments("--meter --down 12Mbit", "echo printed; read"));
    let (mut child, mut terminal) = start_on_terminal(command);
    assert!(!read_until(&mut terminal, "Mbit/s").contains("printed"));
    terminal.write_all(b"\n").unwrap();
    read_until(&mut terminal, "\x1b[?1049l");
    read_until(&mut terminal, "printed");
    assert!(child.wait().unwrap().success());
}

#[test]
fn the_command_waits_for_a_slow_server_whose_output_stays_apart() {
    let scratch = Scratch::new();
    scratch.write("site/page", "from afar");
    let server = format!("echo starting; sleep 0.3; '{LAB}' serve site --bind $LAB_HOST --port 80");
    let get =
        r"exec 3<>/dev/tcp/$LAB_HOST/80; printf 'GET /page HTTP/1.0\r\n\r\n' >&3; tail -1 <&3";
    let options = ["--server", &server, "--server-port", "80", "--server-wait", "60s"];
    let mut command = scratch.command(&["shell", "--sysctl=net.ipv4.ip_unprivileged_port_start=0"]);
    command.args(options).args(["--", "bash", "-c", get]);
    let ran = finish(command).success();
    assert_eq!(ran.stdout, "from afar");
    assert!(ran.stderr.contains("starting"));
}

#[test]
fn a_server_that_the_command_cannot_reach_is_warned_of() {
    for (address, warns) in [("127.0.0.1", true), ("::1", true), ("0.0.0.0", false)] {
        let server = format!("'{LAB}' serve . --bind {address}");
        let options = ["shell", "--server", &server, "--server-wait", "60s", "--", "true"];
        let ran = Scratch::new().lab(&options).success();
        assert_eq!(ran.stderr.contains("only on its own loopback"), warns, "{}", ran.stderr);
    }
}

#[test]
fn a_server_that_fails_to_start_fails_the_shell() {
    let options = ["shell", "--server", "exit 3", "--server-wait", "60s", "--", "echo", "ran"];
    let ran = Scratch::new().lab(&options);
    assert_eq!((ran.status, ran.stdout.as_str()), (Some(1), ""));
    assert!(ran.stderr.contains("server ended with exit status: 3"), "{}", ran.stderr);
}

#[test]
fn nothing_outlives_the_shell_however_it_ends() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let scratch = Scratch::new();
        let daemon = "sleep 600 & echo $! >daemon.new; mv daemon.new daemon";
        let script =
            "set -m; sleep 600 & until test -e daemon; do sleep 0.01; done; echo $$ $!; wait";
        let options =
            ["shell", "--server", daemon, "--server-wait", "0s", "--", "bash", "-c", script];
        let (mut child, processes) = start(scratch.command(&options));
        let processes = processes + &scratch.read("daemon");
        assert_eq!(processes.split_whitespace().filter(|it| is_alive(it)).count(), 3);
        kill(Pid::from_raw(child.id() as i32), signal).unwrap();
        child.wait().unwrap();
        wait_until("the processes to end", || !processes.split_whitespace().any(is_alive));
    }
}

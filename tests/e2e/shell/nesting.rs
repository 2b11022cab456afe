//! Shells inside shells.

use super::services::{download_service, pattern};
use super::{finish, stats};
use crate::bounds::measure;
use crate::kernel::as_ordinary_user;
use crate::support::{LAB, Ran, Scratch};

/// `lab LINE bash -c SCRIPT` without root. In `line`, `LAB` stands for that program again.
fn nest(scratch: &Scratch, line: &str, script: &str) -> Ran {
    let program = as_ordinary_user(scratch, &[]).get_program().to_str().unwrap().to_owned();
    let words = line.split_whitespace().map(|word| if word == "LAB" { &program } else { word });
    finish(as_ordinary_user(scratch, &words.chain(["bash", "-c", script]).collect::<Vec<_>>()))
}

#[test]
fn packets_cross_every_link_of_a_nest() {
    let port = download_service(pattern(1_000_000));
    let script = "echo $EPOCHREALTIME; exec 3</dev/tcp/${MAHIMAHI_BASE:?}/80; echo $EPOCHREALTIME; \
                  timeout 60 cat <&3 >/dev/null || exit; echo $EPOCHREALTIME; test $LAB_HOST = 10.0.0.1";
    let outer = format!("shell --delay 25ms --cca reno --queue infinite --forward 80:{port}");
    for line in [
        format!("{outer} --stats stats.json --down 8Mbit -- LAB shell --delay 15ms --"),
        format!(
            "{outer} --nest -- env -i LAB shell --stats stats.json --down 8Mbit --delay 15ms --queue infinite --"
        ),
        format!(
            "{outer} --stats stats.json --down 8Mbit -- LAB mm-delay 5 LAB shell --delay 10ms --"
        ),
    ] {
        measure(|bounds| {
            let scratch = Scratch::new();
            let printed = nest(&scratch, &line, script).success().stdout.replace(',', ".");
            let times: Vec<f64> = printed.lines().map(|time| time.parse().unwrap()).collect();
            bounds
                .of_shell(&stats(&scratch))
                .check("the handshake in ms", 1e3 * (times[1] - times[0]), 80.0..125.0)
                .check("the rate in Mbit/s", 8.0 / (times[2] - times[1]), 4.5..7.8);
        });
    }
}

#[test]
fn the_outer_shells_tcp_settings_reach_the_innermost_command() {
    let line = "shell --cca reno --sysctl net.ipv4.tcp_sack=0 -- LAB shell --ecn -- LAB shell --";
    let script = "cd /proc/sys/net/ipv4; cat tcp_congestion_control tcp_sack tcp_ecn; echo ${LAB_HOST6-none}";
    let ran = nest(&Scratch::new(), line, script).success();
    assert_eq!(ran.stdout, "reno\n0\n1\nnone\n");
    assert_eq!(ran.stderr.matches("only the command's end").count(), 1, "{}", ran.stderr);
}

#[test]
fn what_would_bypass_the_outer_link_is_refused() {
    let scratch = Scratch::new();
    for (line, fix) in [
        ("shell -- LAB shell --server true --", "outermost"),
        ("shell -- LAB shell --forward 80 --", "outermost"),
        ("shell -- LAB mm-delay --forward 80 1", "outermost"),
        ("mm-delay 1 LAB shell --server true --", "outermost"),
        ("shell -- env LAB shell --", "--nest"),
        ("shell -- env LAB mm-delay 1", "--nest"),
    ] {
        nest(&scratch, line, "touch ran").refused(&[fix]);
    }
    assert!(!scratch.path("ran").exists());
}

#[test]
fn a_run_inside_a_shell_says_that_it_does_not_cross_the_link() {
    let scratch = Scratch::new();
    let scenario =
        "duration = '0.2s'\n[link]\ndown = '5Mbit'\n[flow.a]\nkind = 'bulk'\ncca = 'reno'";
    scratch.write("s.toml", scenario);
    let ran = scratch.lab(&["shell", "--", LAB, "run", "s.toml", "--engine", "kernel"]).success();
    assert!(ran.stderr.contains("plays no part"), "{}", ran.stderr);
}

//! The kernel engine, for every kind of user, and `lab doctor`.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::fcntl::{OFlag, open};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::Mode;
use nix::unistd::{getegid, geteuid};

use crate::bounds::measure;
use crate::support::{LAB, Ran, Scratch, number};
use crate::transports::series;

const NOBODY: u32 = 65534;
const CAP_SYS_ADMIN: libc::c_ulong = 21;

const DOWNLOAD: &str = r#"
engine = "kernel"
[link]
down = "8Mbit"
delay = "20ms"
queue = "droptail:packets=1000"
[flow.movie]
kind = "video"
video = "clip"
cca = "cubic"
"#;

/// `lab ARGS` without root: as nobody if the tests run as root, and else as they do.
pub fn as_ordinary_user(scratch: &Scratch, args: &[&str]) -> Command {
    if !geteuid().is_root() {
        return scratch.command(args);
    }
    // Copied by another process: a descriptor of ours could linger in a child of another test,
    // and a file that is open for writing cannot be run.
    let copy = scratch.path("lab");
    assert!(Command::new("install").arg(LAB).arg(&copy).status().unwrap().success());
    std::fs::set_permissions(scratch.path(""), std::fs::Permissions::from_mode(0o777)).unwrap();
    let mut command = Command::new(copy);
    command.args(args).current_dir(scratch.path("")).uid(NOBODY).gid(NOBODY);
    command
}

/// Runs `command` as user 1000 of a user namespace whose `limit` is zero. The limit is that
/// namespace's own, and not the host's.
fn locked_down(mut command: Command, limit: &str) -> Ran {
    let settings = [
        ("/proc/self/uid_map".to_owned(), format!("1000 {} 1", geteuid())),
        ("/proc/self/setgroups".to_owned(), "deny".to_owned()),
        ("/proc/self/gid_map".to_owned(), format!("1000 {} 1", getegid())),
        (format!("/proc/sys/user/{limit}"), "0".to_owned()),
    ];
    let lock = move || {
        unshare(CloneFlags::CLONE_NEWUSER)?;
        for (file, text) in &settings {
            let file = open(file.as_str(), OFlag::O_WRONLY, Mode::empty())?;
            nix::unistd::write(file, text.as_bytes())?;
        }
        Ok(())
    };
    // SAFETY: `lock` only makes system calls, and allocates nothing.
    unsafe { command.pre_exec(lock) }.output().unwrap().into()
}

/// Runs `command`, whose one chunk takes a second of the link and three round trips.
#[track_caller]
fn assert_downloads(scratch: &Scratch, mut command: Command) {
    measure(|bounds| {
        let _ = std::fs::remove_dir_all(scratch.path("out"));
        let row = Ran::from(command.output().unwrap()).rows().remove(0);
        bounds.field(&row, "goodput_kbps", 5200.0..7500.0).field(&row, "unordered_drops", 0.0..1.0);
        bounds.check("the least RTT", series(&row)[0]["min_rtt_ms"].unwrap(), 39.0..60.0);
        let lateness = ["p50", "p99", "max"].map(|it| number(&row, &format!("lateness_{it}_us")));
        assert!(lateness.is_sorted() && lateness[2] > 0.0, "{lateness:?}");
    });
}

const RUN: [&str; 7] = ["run", "download.toml", "--json", "--reruns", "0", "--out", "out"];

fn with_download() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("download.toml", DOWNLOAD);
    scratch.write("clip/video_size_0", "1000000\n");
    for (name, mode) in [("download.toml", 0o644), ("clip", 0o755), ("clip/video_size_0", 0o644)] {
        let permissions = std::fs::Permissions::from_mode(mode);
        std::fs::set_permissions(scratch.path(name), permissions).unwrap();
    }
    scratch
}

#[test]
fn a_run_measures_itself() {
    let scratch = with_download();
    assert_downloads(&scratch, scratch.command(&RUN));
}

#[test]
fn an_ordinary_user_can_run_and_choose_any_cca() {
    let scratch = with_download();
    assert_downloads(&scratch, as_ordinary_user(&scratch, &RUN));
}

#[test]
fn root_without_cap_sys_admin_can_run_in_another_users_folder() {
    let scratch = with_download();
    let mut command = scratch.command(&RUN);
    if geteuid().is_root() {
        std::os::unix::fs::chown(scratch.path(""), Some(NOBODY), Some(NOBODY)).unwrap();
    }
    let give_up = || {
        // SAFETY: takes no pointer. It fails for an ordinary user, who has nothing to give up.
        unsafe { libc::prctl(libc::PR_CAPBSET_DROP, CAP_SYS_ADMIN) };
        Ok(())
    };
    // SAFETY: `give_up` makes one system call and allocates nothing.
    unsafe { command.pre_exec(give_up) };
    assert_downloads(&scratch, command);
}

#[test]
fn a_stalled_emulator_says_so() {
    let scratch = Scratch::new();
    // The link is stopped for longer than the gap between packets, again and again while they last.
    let script = "dd bs=972 count=50 if=/dev/zero >/dev/udp/$LAB_HOST/9; for turn in 1 2 3 4 5; do \
                  kill -STOP $PPID; sleep 0.1; kill -CONT $PPID; sleep 0.02; done";
    let options = ["shell", "--up", "400kbit", "--stats", "stats.json"];
    let ran = scratch.lab(&[&options[..], &["--", "bash", "-c", script]].concat()).success();
    let stats: serde_json::Value = serde_json::from_str(&scratch.read("stats.json")).unwrap();
    assert!(number(&stats["lateness_ms"], "max") > 2.0, "{stats}");
    assert_eq!(stats["kept_up"], false);
    assert!(ran.stderr.contains("did not keep up"), "{}", ran.stderr);
}

#[test]
fn a_drop_in_a_full_socket_is_reported_as_not_the_links() {
    let scratch = Scratch::new();
    // The socket is never read, and the far end answers each datagram with twenty.
    let port = crate::shell::services::udp_service(|_| vec![vec![0; 1000]; 20]).to_string();
    let script = format!(
        "exec 3<>/dev/udp/$LAB_HOST/{port}; \
         until grep -Eq '^Udp: ([0-9]+ ){{4}}[1-9]' /proc/net/snmp; do echo >&3; done"
    );
    let options = ["shell", "--forward", &port, "--stats", "stats.json"];
    let ran = scratch.lab(&[&options[..], &["--", "bash", "-c", &script]].concat()).success();
    let stats: serde_json::Value = serde_json::from_str(&scratch.read("stats.json")).unwrap();
    assert!(number(&stats["unordered_drops"], "socket") > 0.0, "{stats}");
    assert_eq!(stats["down"]["dropped"], 0);
    assert!(ran.stderr.contains("dropped outside the link"), "{}", ran.stderr);
}

#[test]
fn doctor_sends_real_packets() {
    let scratch = Scratch::new();
    let ran = Ran::from(as_ordinary_user(&scratch, &["doctor"]).output().unwrap()).success();
    for words in ["in a user namespace", "200 packets crossed a link", "reno", "Every engine"] {
        assert!(ran.stdout.contains(words), "{}", ran.stdout);
    }
}

#[test]
fn doctor_names_the_lock_on_user_namespaces() {
    let scratch = Scratch::new();
    let ran = locked_down(scratch.command(&["doctor"]), "max_user_namespaces");
    assert_eq!(ran.status, Some(1));
    assert!(ran.stdout.contains("sysctl user.max_user_namespaces="), "{}", ran.stdout);
}

#[test]
fn a_shell_that_cannot_have_a_namespace_gives_the_fix_and_runs_nothing() {
    let scratch = Scratch::new();
    let ran = locked_down(scratch.command(&["shell", "--", "echo", "ran"]), "max_net_namespaces");
    assert_eq!((ran.status, ran.stdout.as_str()), (Some(1), ""));
    assert!(ran.stderr.contains("sysctl user.max_net_namespaces="), "{}", ran.stderr);
}

#[test]
fn only_a_run_that_names_no_engine_falls_back_to_virtual_where_namespaces_are_locked() {
    let scratch = Scratch::new();
    let scenario = "[link]\ndown = \"3Mbit\"\n[flow.movie]\nkind = \"video\"\nchunks = 3\n";
    scratch.write("video.toml", scenario);
    let ran = locked_down(scratch.command(&["run", "video.toml", "--json"]), "max_net_namespaces");
    assert!(ran.stderr.contains("max_net_namespaces"), "{}", ran.stderr);
    assert_eq!(ran.rows()[0]["engine"], "virtual");
    let named = scratch.command(&["run", "video.toml", "--engine=kernel"]);
    let ran = locked_down(named, "max_net_namespaces");
    assert_eq!(ran.status, Some(1));
    assert!(ran.stderr.contains("the kernel engine cannot start"), "{}", ran.stderr);
}

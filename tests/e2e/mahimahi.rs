//! Mahimahi's commands, with real packets.
//!
//! As root these commands change their caller's network, so each test runs again inside networks of
//! its own, and once more as the client behind the commands:
//!
//! ```text
//! outside <- --forward <- a sandbox, which the commands take for the host <- commands <- client
//! ```

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use crate::support::{LAB, Ran, Scratch, wait_until};

const ROLE: &str = "MAHIMAHI_TEST_ROLE";
const ECHO_PORT: u16 = 7007;
const PATIENCE: Duration = Duration::from_secs(60);

/// Runs `host` in a sandbox. The commands that it builds with [`with_client`] run `client`.
fn sandboxed(host: impl FnOnce(&Scratch), client: impl FnOnce()) {
    match env::var(ROLE).as_deref() {
        Ok("host") => host(&Scratch::new()),
        Ok(_) => client(),
        Err(_) => {
            let outside = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
            let forward = format!("{ECHO_PORT}:{}", outside.local_addr().unwrap().port());
            serve_echo(outside);
            let mut sandbox = Command::new(LAB);
            sandbox.args(["mm-meter", "--forward", &forward, "env", "-u", "MAHIMAHI_BASE"]);
            sandbox.args(this_test()).env(ROLE, "host").env_remove("MAHIMAHI_SHELL_PREFIX");
            passed(sandbox);
        }
    }
}

fn this_test() -> Vec<String> {
    let program = env::current_exe().unwrap().display().to_string();
    let name = thread::current().name().unwrap().to_owned();
    vec![program, name, "--exact".into(), "--include-ignored".into(), "--nocapture".into()]
}

/// `lab LINE` around this test's client.
fn with_client(scratch: &Scratch, line: &str) -> Command {
    let mut command = scratch.command(&words(line));
    command.args(this_test()).env(ROLE, "client");
    command
}

#[track_caller]
fn passed(mut command: Command) -> Ran {
    let ran = Ran::from(command.output().unwrap()).success();
    assert!(ran.stdout.contains("1 passed"), "{ran:?}");
    ran
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

/// Answers each datagram with the address that it came from.
fn serve_echo(socket: UdpSocket) {
    thread::spawn(move || {
        while let Ok((_, from)) = socket.recv_from(&mut [0; 1500]) {
            let _ = socket.send_to(from.ip().to_string().as_bytes(), from);
        }
    });
}

fn serve_echo_on_host() {
    serve_echo(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, ECHO_PORT)).unwrap());
}

fn base() -> SocketAddr {
    SocketAddr::new(env::var("MAHIMAHI_BASE").unwrap().parse().unwrap(), ECHO_PORT)
}

fn socket_to(server: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.connect(server).unwrap();
    socket
}

/// Sends 100 bytes, and returns the answer and how long it took.
fn ask(server: SocketAddr) -> (String, Duration) {
    let (socket, mut answer, start) = (socket_to(server), [0; 100], Instant::now());
    socket.send(&[0; 100]).unwrap();
    let length = socket.recv(&mut answer).unwrap();
    (String::from_utf8_lossy(&answer[..length]).into_owned(), start.elapsed())
}

fn send_all(sizes: impl IntoIterator<Item = usize>) {
    let socket = socket_to(base());
    sizes.into_iter().for_each(|size| assert_eq!(socket.send(&vec![0; size]).unwrap(), size));
}

/// The sizes in a log's lines of one kind.
fn logged(log: &str, kind: &str) -> Vec<u32> {
    let lines = log.lines().map(words).filter(|fields| fields[0] != "#" && fields[1] == kind);
    lines.map(|fields| fields[if kind == "d" { 3 } else { 2 }].parse().unwrap()).collect()
}

#[test]
fn shells_nest_through_installed_links_and_reach_the_host() {
    let host = |scratch: &Scratch| {
        serve_echo_on_host();
        scratch.lab(&["mm-install", "bin"]).success();
        scratch.write("12Mbps", "1\n");
        let script = "mm-delay 40 mm-loss uplink 0 env mm-link 12Mbps 12Mbps --uplink-log=up.log \
                      --downlink-queue=droptail --downlink-queue-args=packets=9 -d down.log -- \"$@\"";
        let path = format!("{}:{}", scratch.path("bin").display(), env::var("PATH").unwrap());
        let mut command = Command::new("sh");
        command.args(["-c", script, "sh"]).args(this_test()).current_dir(scratch.path(""));
        command.env("PATH", path).env(ROLE, "client");
        passed(command);
        let (up, down) = (scratch.read("up.log"), scratch.read("down.log"));
        assert!(up.starts_with("# mahimahi mm-link (Uplink) [12Mbps] > up.log\n"), "{up}");
        assert!(up.contains("\n# command line: 'mm-link' '12Mbps' '12Mbps' '--uplink"), "{up}");
        assert!(down.contains("\n# queue: droptail [packets=9]\n"), "{down}");
        assert_eq!([logged(&up, "+"), logged(&up, "-")], [[100 + 28 + 4]; 2]);
        assert!(logged(&down, "#").len() >= 80);
    };
    sandboxed(host, || {
        assert_eq!(base().ip(), Ipv4Addr::new(100, 64, 0, 1));
        let (seen_as, took) = ask(base());
        assert_eq!(seen_as, "100.64.0.2");
        assert!(took >= Duration::from_millis(80), "{took:?}");
        let prefix = env::var("MAHIMAHI_SHELL_PREFIX").unwrap();
        assert!(prefix.ends_with("[delay 40 ms] [loss up=0] [link] "), "{prefix}");
    });
}

#[test]
fn nat_reaches_beyond_the_host() {
    // The sandbox's far end has no route to the client, so only NAT can bring the answer back.
    let host = |scratch: &Scratch| drop(passed(with_client(scratch, "mm-delay 1")));
    sandboxed(host, || assert_eq!(ask(([10, 0, 0, 1], ECHO_PORT).into()).0, "127.0.0.1"));
}

#[test]
fn without_ip_forwarding_the_host_is_reachable_and_its_setting_is_left_alone() {
    let host = |scratch: &Scratch| {
        let setting = "/proc/sys/net/ipv4/ip_forward";
        fs::write(setting, "0").unwrap();
        serve_echo_on_host();
        assert!(passed(with_client(scratch, "mm-delay 1")).stderr.contains("ip_forward=1"));
        assert_eq!(fs::read_to_string(setting).unwrap(), "0\n");
    };
    sandboxed(host, || drop(ask(base())));
}

#[test]
fn a_name_server_on_the_hosts_loopback_is_reached_across_the_link() {
    use nix::mount::{MsFlags, mount};
    let server = SocketAddr::from(([127, 0, 0, 53], 53));
    let host = |scratch: &Scratch| {
        let (none, stub) = (None::<&str>, scratch.write("resolv.conf", "nameserver 127.0.0.53\n"));
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
        mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).unwrap();
        mount(Some(&stub), "/etc/resolv.conf", none, MsFlags::MS_BIND, none)
            .or_else(|_| mount(stub.parent(), "/etc", none, MsFlags::MS_BIND, none))
            .unwrap();
        serve_echo(UdpSocket::bind(server).unwrap());
        let listener = TcpListener::bind(server).unwrap();
        thread::spawn(move || listener.accept().unwrap().0.write_all(b"a long answer").unwrap());
        passed(with_client(scratch, "mm-delay 20 mm-delay 10"));
    };
    sandboxed(host, || {
        assert!(ask(server).1 >= Duration::from_millis(60));
        let stream = TcpStream::connect(server).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(std::io::read_to_string(stream).unwrap(), "a long answer");
    });
}

#[test]
fn without_the_right_to_join_the_host_it_says_so_and_shells_still_nest() {
    let host = |scratch: &Scratch| {
        serve_echo(UdpSocket::bind((Ipv4Addr::LOCALHOST, ECHO_PORT)).unwrap());
        let powerless = |mut command: Command| {
            // SAFETY: only system calls, with numbers for arguments.
            unsafe {
                command.pre_exec(|| {
                    libc::prctl(
                        libc::PR_CAP_AMBIENT,
                        libc::PR_CAP_AMBIENT_CLEAR_ALL,
                        0_u64,
                        0_u64,
                        0_u64,
                    );
                    for net_admin_or_raw in [12_u64, 13] {
                        libc::prctl(libc::PR_CAPBSET_DROP, net_admin_or_raw);
                    }
                    Ok(())
                })
            };
            command
        };
        let ran = Ran::from(
            powerless(scratch.command(&words("mm-delay 1 mm-delay 1 true"))).output().unwrap(),
        );
        assert_eq!(ran.success().stderr.matches("--forward PORT").count(), 1);
        let line = format!("mm-delay --forward {ECHO_PORT} 20 mm-link 1Mbit 1Mbit --");
        assert!(!passed(powerless(with_client(scratch, &line))).stderr.contains("needs root"));
    };
    sandboxed(host, || assert!(ask(base()).1 >= Duration::from_millis(40)));
}

#[test]
fn twenty_shells_started_together_all_work_and_leave_nothing() {
    let host = |scratch: &Scratch| {
        serve_echo_on_host();
        let devices = || fs::read_to_string("/proc/net/dev").unwrap().lines().count();
        let before = devices();
        let start = |_| with_client(scratch, "mm-delay 5").stdout(Stdio::piped()).spawn().unwrap();
        for shell in (0..20).map(start).collect::<Vec<_>>() {
            assert!(
                Ran::from(shell.wait_with_output().unwrap()).success().stdout.contains("1 passed")
            );
        }
        wait_until("the devices to go", || devices() == before);
    };
    sandboxed(host, || {
        let own = socket_to(base()).local_addr().unwrap().ip();
        assert_eq!(ask(base()).0, own.to_string());
        ask(([10, 0, 0, 1], ECHO_PORT).into());
    });
}

#[test]
#[ignore = "needs nft"]
fn a_killed_shell_leaves_no_nat_table_and_no_device() {
    let host = |scratch: &Scratch| {
        let rules = || {
            Ran::from(Command::new("nft").args(["list", "ruleset"]).output().unwrap())
                .success()
                .stdout
        };
        let has_device = || fs::read_to_string("/proc/net/dev").unwrap().contains("mm0-");
        let mut shell = scratch.command(&words("mm-delay 1 sleep 60")).spawn().unwrap();
        wait_until("the device", has_device);
        assert!(rules().contains("ip saddr 100.64.0.2 masquerade"), "{}", rules());
        shell.kill().and_then(|()| shell.wait()).unwrap();
        wait_until("the table and the device to go", || rules().is_empty() && !has_device());
    };
    sandboxed(host, || unreachable!());
}

#[test]
fn a_20_megabyte_download_through_a_delay_loses_no_packet() {
    const SIZE: usize = 20_000_000;
    let host = |scratch: &Scratch| {
        let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, ECHO_PORT)).unwrap();
        thread::spawn(move || listener.accept().unwrap().0.write_all(&vec![7; SIZE]).unwrap());
        // The link orders no drop, and the shell reports any other.
        let warnings = passed(with_client(scratch, "mm-delay 20")).stderr;
        assert!(!warnings.contains("dropped"), "{warnings}");
    };
    sandboxed(host, || {
        let mut stream = TcpStream::connect(base()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(stream.read_to_end(&mut Vec::new()).unwrap(), SIZE);
    });
}

#[test]
fn a_nest_of_shells_warns_once_and_names_the_link_that_fell_short() {
    let host = |scratch: &Scratch| {
        let nest = "mm-delay 1 mm-loss uplink 0 mm-link 1Gbit 1Gbit --";
        let warnings = passed(with_client(scratch, nest)).stderr;
        assert_eq!(warnings.matches("did not keep up").count(), 1, "{warnings}");
        assert!(warnings.contains("[link] ") && warnings.contains("full socket"), "{warnings}");
    };
    sandboxed(host, || {
        assert!(env::var_os("LAB_OUTER_SHELL_FD").is_none());
        let unread = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        socket2::SockRef::from(&unread).set_recv_buffer_size(1).unwrap();
        let socket = socket_to(unread.local_addr().unwrap());
        (0..100).for_each(|_| assert_eq!(socket.send(&[0; 1000]).unwrap(), 1000));
    });
}

#[test]
fn loss_and_outages_act_in_the_direction_named() {
    let host = |scratch: &Scratch| {
        serve_echo_on_host();
        for (shell, sent, answered) in [
            ("mm-loss uplink 1", 0, 0),
            ("mm-loss downlink 1", 5, 0),
            ("mm-onoff uplink 0 1", 0, 0),
            ("mm-onoff downlink 1 0", 5, 5),
            ("mm-intermittent downlink 0 0.5", 5, 0),
        ] {
            let line = format!(
                "mm-link 1Gbit 1Gbit -u up.log -- {shell} mm-link 1Gbit 1Gbit -d down.log --"
            );
            let mut client = with_client(scratch, &line);
            client.env("ANSWERS", answered.to_string());
            passed(client);
            let arrived = |log| logged(&scratch.read(log), "+").len();
            assert_eq!([arrived("up.log"), arrived("down.log")], [sent, answered], "{shell}");
        }
    };
    sandboxed(host, || {
        let socket = socket_to(base());
        (0..5).for_each(|_| assert_eq!(socket.send(b"?").unwrap(), 1));
        for _ in 0..env::var("ANSWERS").unwrap().parse().unwrap() {
            socket.recv(&mut [0; 100]).unwrap();
        }
    });
}

#[test]
fn drophead_with_a_byte_limit_takes_mixed_sizes_and_codels_drops_are_logged() {
    let host = |scratch: &Scratch| {
        let _silent = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, ECHO_PORT)).unwrap();
        scratch.write("trace", "1\n");
        for queue in [
            "drophead --uplink-queue-args=bytes=6000",
            "codel --uplink-queue-args=target=1,interval=5",
        ] {
            passed(with_client(
                scratch,
                &format!("mm-link trace 1Gbit -u log --uplink-queue={queue} --"),
            ));
            let log = scratch.read("log");
            let (mut arrived, dropped) = (logged(&log, "+"), logged(&log, "d"));
            assert!(arrived.len() == 400 && !dropped.is_empty(), "{log}");
            let mut left = [logged(&log, "-"), dropped].concat();
            arrived.sort_unstable();
            left.sort_unstable();
            assert_eq!(arrived, left);
        }
    };
    sandboxed(host, || send_all([1472, 12, 1472, 600].repeat(100)));
}

#[test]
fn once_ends_the_command_with_a_trace_that_came_from_a_pipe() {
    let host = |scratch: &Scratch| {
        let mut command =
            scratch.command(&words("mm-link --once /dev/stdin 1Mbit -u log sleep 600"));
        let mut shell = command.stdin(Stdio::piped()).spawn().unwrap();
        shell.stdin.take().unwrap().write_all(b"100\n100\n300\n").unwrap();
        assert!(shell.wait().unwrap().success());
        assert!(scratch.read("log").contains("\n100 # 1504\n100 # 1504\n300 # 1504\n"));
    };
    sandboxed(host, || unreachable!());
}

#[test]
fn a_crawling_trace_is_warned_of_and_the_commands_status_is_passed_on() {
    let host = |scratch: &Scratch| {
        scratch.write("trace", "500000\n");
        let ran =
            scratch.lab(&["mm-delay", "0", "mm-link", "trace", "trace", "sh", "-c", "exit 7"]);
        assert_eq!(ran.status, Some(7), "{ran:?}");
        assert!(ran.stderr.contains("carries one packet every 500 s"), "{ran:?}");
    };
    sandboxed(host, || unreachable!());
}

#[test]
fn mistakes_are_refused_with_the_fix() {
    let host = |scratch: &Scratch| {
        scratch.write("bad", "1\n2\nthree\n");
        scratch.write("good", "1\n");
        for (line, fix) in [
            (
                "mm-link 1Mbit 1Mbit --uplink-queue=droptail --uplink-queue-args=pakets=9",
                "\"packets\"",
            ),
            ("mm-link 1Mbit 1Mbit --downlink-queue=droptail", "--downlink-queue: droptail"),
            ("mm-link 1Mbit 1Mbit --uplink-queue-args=packets=9", "infinite"),
            ("mm-link 1Mbit 1Mbit --uplink-log=no/such/folder", "no/such/folder"),
            ("mm-link 1Mbit 1Mbit -u same -d same", "a file of its own"),
            ("mm-link 1Mbit 1Mbit -u same --pcap ./same", "a file of its own"),
            ("mm-link good good -d good", "--downlink-log and a trace"),
            ("mm-link 1Mbit 1Mbit --once", "a trace that ends"),
            ("mm-link 1Mbit missing", "downlink's trace"),
            ("mm-link bad 1Mbit", "three"),
            ("mm-delay -5", "20ms"),
            ("mm-loss sideways 0.1", "uplink"),
            ("mm-loss uplink 10", "from 0 to 1"),
            ("mm-onoff uplink 0 0", "cannot both be zero"),
        ] {
            scratch.lab(&words(&format!("{line} -- true"))).refused(&[fix]);
        }
    };
    sandboxed(host, || unreachable!());
}

#[test]
fn one_text_of_arguments_serves_every_queue() {
    let host = |scratch: &Scratch| {
        let args = "packets=83.3,target=5,interval=100,qdelay_ref=15,max_burst=100";
        for queue in ["droptail", "drophead", "codel", "pie"] {
            let line = format!(
                "mm-link 1Mbit 1Mbit -u log --uplink-queue={queue} --uplink-queue-args={args} true"
            );
            let told = scratch.lab(&words(&line)).success().stderr;
            assert!(told.contains(&format!("{queue} does not use")), "{told}");
            assert!(scratch.read("log").contains(&format!("# queue: {queue} [packets=83]")));
        }
    };
    sandboxed(host, || unreachable!());
}

#[test]
fn each_command_tells_its_version() {
    for name in ["mm-link", "mm-delay", "mm-loss", "mm-onoff", "mm-intermittent", "mm-meter"] {
        let told = Scratch::new().lab(&[name, "--version"]).success().stdout;
        assert_eq!(told, format!("{name} (LinkLab) {}\n", env!("CARGO_PKG_VERSION")));
    }
}

#[test]
fn installing_twice_is_fine_and_another_programs_file_needs_force() {
    let scratch = Scratch::new();
    scratch.write("bin/mm-loss", "theirs");
    scratch.lab(&["mm-install", "bin"]).refused(&["bin/mm-loss", "--force"]);
    assert!(scratch.read("bin/mm-loss") == "theirs" && !scratch.path("bin/mm-link").exists());
    scratch.lab(&["mm-install", "bin", "--force"]).success();
    assert!(scratch.lab(&["mm-install", "bin"]).success().stderr.contains("PATH"));
    let help = Ran::from(Command::new(scratch.path("bin/mm-loss")).arg("--help").output().unwrap());
    assert!(help.success().stdout.contains("uplink"));
}

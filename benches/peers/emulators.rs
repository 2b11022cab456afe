//! How each emulator is told to run a script behind a link.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use nix::sched::{CloneFlags, setns};
use nix::unistd::geteuid;
use traces::Bitrate;

use crate::Result;
use crate::limits::Limit;

const NOBODY: u32 = 65534;
/// What one line a millisecond in a Mahimahi trace stands for.
const MBPS_PER_LINE: f64 = 12.0;
const SERVER: &str = "exec iperf3 --server --one-off >/dev/null 2>&1";
const AWAIT_FORWARDING: &str = r#"echo $$; read go; exec "$@""#;
const SERVER_START: Duration = Duration::from_millis(300);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Emulator {
    Lab,
    /// As an ordinary user, who on many machines gets veth in place of TUN.
    LabUser,
    LabPrecise,
    Mahimahi,
    Rattan,
    /// No emulators, but what bounds one: see [`Limit`].
    Limit(Limit),
}

/// The same in both directions.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    pub rate: Bitrate,
    pub delay_ms: u32,
    pub queue_packets: Option<u32>,
}

/// A folder that every user can work in, with a copy of `lab`.
pub struct Bench(tempfile::TempDir);

impl Emulator {
    pub fn available() -> Vec<Emulator> {
        let root = geteuid().is_root();
        let all = [
            (Emulator::Lab, true),
            (Emulator::LabUser, root),
            (Emulator::LabPrecise, true),
            (Emulator::Mahimahi, root && has_peer("mm-delay") && has_peer("mm-link")),
            (Emulator::Rattan, root && has_peer("rattan")),
            (Emulator::Limit(Limit::BareLine), root),
            (Emulator::Limit(Limit::Veth), root),
        ];
        all.into_iter().filter_map(|(emulator, present)| present.then_some(emulator)).collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Emulator::Lab => "lab",
            Emulator::LabUser => "lab, no root",
            Emulator::LabPrecise => "lab --precise",
            Emulator::Mahimahi => "Mahimahi",
            Emulator::Rattan => "Rattan",
            Emulator::Limit(Limit::BareLine) => "bare line",
            Emulator::Limit(Limit::Veth) => "veth pair",
        }
    }

    pub fn is_lab(self) -> bool {
        matches!(self, Emulator::Lab | Emulator::LabUser | Emulator::LabPrecise)
    }

    pub fn is_limit(self) -> bool {
        matches!(self, Emulator::Limit(_))
    }
}

impl Bench {
    pub fn new() -> Result<Bench> {
        let bench = Bench(tempfile::tempdir()?);
        fs::copy(env!("CARGO_BIN_EXE_lab"), bench.path("lab"))?;
        fs::set_permissions(bench.0.path(), fs::Permissions::from_mode(0o1777))?;
        Ok(bench)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// The output of `script` behind the link. It finds the far end at `$FAR`.
    pub fn run(&self, emulator: Emulator, link: Link, script: &str) -> Result<String> {
        if let Emulator::Limit(limit) = emulator {
            return limit.run(Duration::from_millis(link.delay_ms.into()), script);
        }
        let mut command = self.command(emulator, link, &[], script)?;
        if emulator == Emulator::Mahimahi {
            output_with_forwarding(&mut command)
        } else {
            output(&mut command)
        }
    }

    /// As [`run`](Self::run), with an iperf3 server at the far end.
    pub fn run_with_server(&self, emulator: Emulator, link: Link, script: &str) -> Result<String> {
        if emulator.is_lab() {
            let stats = self.stats_path(emulator);
            let more = ["--server", SERVER, "--stats", &stats.to_string_lossy()];
            return output(&mut self.command(emulator, link, &more, script)?);
        }
        let mut server = Command::new("sh").args(["-c", SERVER]).spawn()?;
        std::thread::sleep(SERVER_START);
        let printed = self.run(emulator, link, script);
        server.kill()?;
        server.wait()?;
        printed
    }

    /// The JSON report of an iperf3 client that downloads across the link.
    pub fn iperf3(
        &self,
        emulator: Emulator,
        link: Link,
        options: &str,
    ) -> Result<serde_json::Value> {
        let script = format!("exec iperf3 --client $FAR --reverse --json {options}");
        first_json(&self.run_with_server(emulator, link, &script)?)
    }

    /// What `lab shell --stats` says of itself, after [`iperf3`](Self::iperf3) through `lab`.
    pub fn last_stats(&self, emulator: Emulator) -> Result<serde_json::Value> {
        first_json(&fs::read_to_string(self.stats_path(emulator))?)
    }

    fn stats_path(&self, emulator: Emulator) -> PathBuf {
        self.path(&format!("stats-{emulator:?}.json"))
    }

    pub fn lab(&self, emulator: Emulator) -> Command {
        let mut command = Command::new(self.path("lab"));
        if emulator == Emulator::LabUser {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(self.0.path());
        command
    }

    fn command(
        &self,
        emulator: Emulator,
        link: Link,
        more: &[&str],
        script: &str,
    ) -> Result<Command> {
        let (mut command, far_end) = match emulator {
            Emulator::Mahimahi => (self.mahimahi(link)?, "MAHIMAHI_BASE"),
            Emulator::Rattan => (rattan(link), "RATTAN_BASE"),
            _ => (self.shell(emulator, link), "LAB_HOST"),
        };
        command.args(more).args(["--", "sh", "-c", &format!("FAR=${far_end}; {script}")]);
        command.current_dir(self.0.path());
        Ok(command)
    }

    fn shell(&self, emulator: Emulator, link: Link) -> Command {
        let (rate, delay) = (format!("{}kbit", link.rate.kbps()), format!("{}ms", link.delay_ms));
        let mut command = self.lab(emulator);
        command.args(["shell", "--down", &rate, "--up", &rate, "--delay", &delay]);
        command.args(link.queue_packets.map(|limit| format!("--queue=droptail:packets={limit}")));
        command.args((emulator == Emulator::LabPrecise).then_some("--precise"));
        command
    }

    fn mahimahi(&self, link: Link) -> Result<Command> {
        let trace = self.path("rate.trace");
        fs::write(&trace, "1\n".repeat((link.rate.mbps() / MBPS_PER_LINE).round() as usize))?;
        let mut command = Command::new("mm-delay");
        command.arg(link.delay_ms.to_string()).args(["sh", "-c", AWAIT_FORWARDING, "sh"]);
        command.arg("mm-link").args([&trace, &trace]);
        for side in ["uplink", "downlink"] {
            if let Some(limit) = link.queue_packets {
                command.arg(format!("--{side}-queue=droptail"));
                command.arg(format!("--{side}-queue-args=packets={limit}"));
            }
        }
        // Mahimahi is installed setuid root, and runs only for an ordinary user.
        command.uid(NOBODY).gid(NOBODY);
        Ok(command)
    }
}

/// Rattan logs on standard output, before iperf3's report.
fn first_json(text: &str) -> Result<serde_json::Value> {
    let start = text.find("{\n").ok_or("there is no report")?;
    let mut values = serde_json::Deserializer::from_str(&text[start..]).into_iter();
    Ok(values.next().ok_or("there is no report")??)
}

/// The standard output of a command that must succeed.
pub fn output(command: &mut Command) -> Result<String> {
    let ran = command.stdin(Stdio::null()).output();
    let ran = ran.map_err(|cause| format!("cannot run {:?}: {cause}", command.get_program()))?;
    checked(command, &ran)
}

/// The inner of two Mahimahi shells wants forwarding on, and the outer one's namespace takes that
/// setting from the host. So the command waits there until it has been turned on in that namespace.
fn output_with_forwarding(command: &mut Command) -> Result<String> {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let (mut child, mut process) = (command.spawn()?, String::new());
    BufReader::new(child.stdout.as_mut().expect("it is piped")).read_line(&mut process)?;
    if let Ok(process) = process.trim().parse::<u32>() {
        let turn_on = move || {
            setns(fs::File::open(format!("/proc/{process}/ns/net"))?, CloneFlags::CLONE_NEWNET)?;
            fs::write("/proc/sys/net/ipv4/ip_forward", "1")
        };
        std::thread::spawn(turn_on).join().expect("it does not panic")?;
    }
    checked(command, &child.wait_with_output()?)
}

pub fn checked(command: &Command, ran: &Output) -> Result<String> {
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    if !ran.status.success() {
        return Err(format!("{command:?}: {}{}", text(&ran.stderr), text(&ran.stdout)).into());
    }
    Ok(text(&ran.stdout))
}

fn rattan(link: Link) -> Command {
    let mut command = Command::new("rattan");
    command.arg("link");
    for side in ["uplink", "downlink"] {
        command.arg(format!("--{side}-bandwidth={}kbps", link.rate.kbps()));
        command.arg(format!("--{side}-delay={}ms", link.delay_ms));
        if let Some(limit) = link.queue_packets {
            command.arg(format!("--{side}-queue=droptail"));
            command.arg(format!("--{side}-queue-args={{\"packet_limit\":{limit}}}"));
        }
    }
    command
}

/// Whether PATH has `name` as a program of its own, and not as one of the links that `lab` installs.
fn has_peer(name: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let target =
        std::env::split_paths(&path).find_map(|folder| folder.join(name).canonicalize().ok());
    target.is_some_and(|target| !target.ends_with("lab"))
}

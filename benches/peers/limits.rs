//! What bounds any emulator on this machine: the cheapest ways to join two namespaces.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::Result;
use crate::emulators::{checked, output};

const SET_UP: &str = "echo; read go; ip address add 10.9.0.2/24 dev near; ip link set near up";
const IDLE: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Limit {
    /// Two TUN devices and a delay, with no rate and no queue, moving one packet a system call.
    BareLine,
    /// No program between the two, and no delay.
    Veth,
}

impl Limit {
    /// The output of `script` in a namespace of its own, with this process's at `$FAR`.
    pub fn run(self, delay: Duration, script: &str) -> Result<String> {
        let mut command = Command::new("unshare");
        command.args(["--net", "sh", "-c", &format!("{SET_UP}; FAR=10.9.0.1; {script}")]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn()?;
        BufReader::new(child.stdout.as_mut().expect("it is piped")).read_line(&mut String::new())?;
        let devices = match self {
            Limit::BareLine => Some([tun("near")?, tun("far")?]),
            Limit::Veth => ip("link add near type veth peer name far").map(|()| None)?,
        };
        ip(&format!("link set near txqueuelen 16384 netns {}", child.id()))?;
        ip("address add 10.9.0.1/24 dev far")?;
        ip("link set far txqueuelen 16384 up")?;
        let is_over = AtomicBool::new(false);
        let ran = std::thread::scope(|scope| {
            scope.spawn(|| devices.as_ref().map(|devices| forward(devices, delay, &is_over)));
            let ran = child.wait_with_output();
            is_over.store(true, Ordering::Relaxed);
            ran
        });
        // The kernel may have removed it with the namespace already.
        let _ = ip("link delete far");
        checked(&command, &ran?)
    }
}

fn ip(words: &str) -> Result<()> {
    output(Command::new("ip").args(words.split(' '))).map(drop)
}

fn tun(name: &str) -> Result<File> {
    let mut options = File::options();
    let file =
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    let ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
    let ifr_name = std::array::from_fn(|at| name.as_bytes().get(at).map_or(0, |it| *it as _));
    let mut request =
        libc::ifreq { ifr_name, ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags } };
    // SAFETY: TUNSETIFF reads and writes one `ifreq`, which outlives the call.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
    Ok(file)
}

fn forward(devices: &[File; 2], delay: Duration, is_over: &AtomicBool) {
    let _ = nix::sys::prctl::set_timerslack(1);
    let (mut line, mut buffer) = (VecDeque::<(Instant, usize, Vec<u8>)>::new(), [0; 2048]);
    while !is_over.load(Ordering::Relaxed) {
        let wait = line.front().map_or(IDLE, |(due, ..)| *due - Instant::now().min(*due));
        let mut polled = devices.each_ref().map(|it| PollFd::new(it.as_fd(), PollFlags::POLLIN));
        let _ = ppoll(&mut polled, Some(wait.into()), None);
        for (side, mut device) in devices.iter().enumerate() {
            if polled[side].any() == Some(true)
                && let Ok(length) = device.read(&mut buffer)
            {
                line.push_back((Instant::now() + delay, 1 - side, buffer[..length].to_vec()));
            }
        }
        while let Some((_, side, packet)) = line.pop_front_if(|(due, ..)| *due <= Instant::now()) {
            let _ = (&devices[side]).write(&packet);
        }
    }
}

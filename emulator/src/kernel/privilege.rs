//! Getting the right to make network namespaces, through a user namespace if need be.

use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;

use nix::sched::{CloneFlags, unshare};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork, getegid, geteuid};

use super::error::{Context, Error};
use super::namespace::read_sysctl;

const CAP_NET_BIND_SERVICE: u64 = 1 << 10;
const CAP_NET_ADMIN: u64 = 1 << 12;
const CAP_NET_RAW: u64 = 1 << 13;
const CAP_SYS_ADMIN: u64 = 1 << 21;

static ACQUIRED: OnceLock<Privilege> = OnceLock::new();

/// Where the right to make network namespaces comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Privilege {
    /// The process had it, as root has.
    Inherited,
    /// The process entered a user namespace, in which it keeps its user and group.
    UserNamespace,
}

/// Gains the right to make cells, without the trial cell of [`prepare`](super::prepare).
///
/// Call it before starting a thread. Where user namespaces are locked down, the process is left
/// as it was.
pub fn acquire_privilege() -> Result<Privilege, Error> {
    if let Some(privilege) = ACQUIRED.get() {
        return Ok(*privilege);
    }
    let status = fs::read_to_string("/proc/self/status").doing("read /proc/self/status")?;
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    let held = field("CapEff:").and_then(|mask| u64::from_str_radix(mask, 16).ok()).unwrap_or(0);
    let needed = CAP_SYS_ADMIN | CAP_NET_ADMIN | CAP_NET_RAW;
    if held & needed == needed {
        return Ok(*ACQUIRED.get_or_init(|| Privilege::Inherited));
    }
    if field("Threads:") != Some("1") {
        return Err(Error::Forbidden {
            cause: "a process that has started threads cannot enter a user namespace".into(),
            fix: "Call `kernel::prepare` first, or run as root",
        });
    }
    // There is no way back out of a user namespace, and some systems let a process in only to
    // deny it everything, so a child goes first.
    Helper::start(|| enter_user_namespace().and_then(|()| Ok(unshare(CloneFlags::CLONE_NEWNET)?)))
        .and_then(Helper::run)
        .and_then(|()| enter_user_namespace())
        .map_err(|cause| Error::Forbidden {
            cause: format!("this user may not use a user namespace ({cause})"),
            fix: fix(field("Seccomp:") == Some("2") && is_in_container(), |key| {
                read_sysctl(key).ok()
            }),
        })?;
    Ok(*ACQUIRED.get_or_init(|| Privilege::UserNamespace))
}

/// Lets an ordinary user's `command` do in a cell what root's could: listen on port 80, capture,
/// and choose any congestion control. The rights are those of the process's own user namespace,
/// and so count for nothing outside its cells.
pub fn pass_on_network_rights(command: &mut Command) {
    const VERSION_3: u32 = 0x2008_0522;
    const RIGHTS: u64 = CAP_NET_BIND_SERVICE | CAP_NET_ADMIN | CAP_NET_RAW;
    if ACQUIRED.get() != Some(&Privilege::UserNamespace) {
        return;
    }
    let pass_on = || {
        // The effective, permitted and inheritable sets: their low halves, then their high ones.
        let (mut header, mut sets) = ([VERSION_3, 0], [[0u32; 3]; 2]);
        // SAFETY: both arrays have the layout that the calls take. If one fails, the program
        // only goes without.
        unsafe {
            if libc::syscall(libc::SYS_capget, &raw mut header, &raw mut sets) == 0 {
                sets[0][2] |= RIGHTS as u32;
                libc::syscall(libc::SYS_capset, &raw mut header, &raw const sets);
            }
            let (raise, unused) = (libc::PR_CAP_AMBIENT_RAISE as libc::c_ulong, 0 as libc::c_ulong);
            for right in (0..32 as libc::c_ulong).filter(|right| RIGHTS >> right & 1 == 1) {
                libc::prctl(libc::PR_CAP_AMBIENT, raise, right, unused, unused);
            }
        }
        Ok(())
    };
    // SAFETY: `pass_on` makes only system calls, and allocates nothing.
    unsafe { command.pre_exec(pass_on) };
}

/// A cell holds about fifteen descriptors, and the usual soft limit is 1024.
pub(super) fn raise_open_file_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // At worst the limit stays, and the cell that reaches it says so.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

fn enter_user_namespace() -> io::Result<()> {
    let (user, group, process) = (geteuid(), getegid(), Pid::this());
    // Root keeps its access to other users' files only if they are mapped too, which must be done
    // from outside.
    let mapper = user.is_root().then(|| Helper::start(|| map_every_id(process))).transpose()?;
    let entered = unshare(CloneFlags::CLONE_NEWUSER);
    let mapped = mapper.is_some_and(|mapper| mapper.run().is_ok());
    entered?;
    if !mapped {
        let is_blank = |map| fs::read(map).is_ok_and(|text| text.is_empty());
        if is_blank("/proc/self/uid_map") {
            fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
        }
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
    }
    Ok(())
}

/// Gives `process` every user and group that this process knows, each under its own number.
fn map_every_id(process: Pid) -> io::Result<()> {
    for map in ["uid_map", "gid_map"] {
        let known = fs::read_to_string(format!("/proc/self/{map}"))?;
        let ranges = known.lines().filter_map(|line| {
            let mut fields = line.split_whitespace();
            let (first, count) = (fields.next()?, fields.nth(1)?);
            Some(format!("{first} {first} {count}\n"))
        });
        fs::write(format!("/proc/{process}/{map}"), ranges.collect::<String>())?;
    }
    Ok(())
}

fn is_in_container() -> bool {
    ["/.dockerenv", "/run/.containerenv"].iter().any(|mark| fs::exists(mark).unwrap_or(false))
}

/// The cure for the first lock that is in place. A container's seccomp filter refuses the call
/// before any of the host's settings, which `sysctl` shows there too, is looked at.
fn fix(is_filtered: bool, sysctl: impl Fn(&str) -> Option<String>) -> &'static str {
    if is_filtered {
        return "This container's seccomp filter comes first: start it with `--security-opt \
                seccomp=unconfined --security-opt apparmor=unconfined --security-opt \
                systempaths=unconfined`, then try again (this advice has not been tested in Docker)";
    }
    const LOCKS: [(&str, &str, &str); 4] = [
        (
            "kernel.apparmor_restrict_unprivileged_userns",
            "1",
            "Run `sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0`, give this program \
             an AppArmor profile with the rule `userns,`, or run as root",
        ),
        (
            "kernel.unprivileged_userns_clone",
            "0",
            "Run `sudo sysctl kernel.unprivileged_userns_clone=1`, or run as root",
        ),
        (
            "user.max_user_namespaces",
            "0",
            "Run `sudo sysctl user.max_user_namespaces=15000`, or run as root",
        ),
        ("user.max_net_namespaces", "0", "Run `sudo sysctl user.max_net_namespaces=15000`"),
    ];
    let lock = LOCKS.iter().find(|(key, locked, _)| sysctl(key).as_deref() == Some(locked));
    lock.map_or(
        "Start a container with `--security-opt seccomp=unconfined --security-opt \
         apparmor=unconfined --security-opt systempaths=unconfined`; elsewhere, run as root",
        |(.., fix)| fix,
    )
}

/// A forked copy of this process, which must have one thread, waiting to do one job.
struct Helper {
    process: Pid,
    channel: std::os::unix::net::UnixStream,
}

impl Helper {
    fn start(job: impl FnOnce() -> io::Result<()>) -> io::Result<Helper> {
        let (channel, mut childs_end) = std::os::unix::net::UnixStream::pair()?;
        // SAFETY: the process has a single thread, so the child inherits no lock that is held.
        if let ForkResult::Parent { child } = unsafe { fork() }? {
            return Ok(Helper { process: child, channel });
        }
        drop(channel);
        if childs_end.read_exact(&mut [0]).is_ok() {
            let code = job().map_or_else(|error| error.raw_os_error().unwrap_or(libc::EIO), |()| 0);
            let _ = childs_end.write_all(&code.to_ne_bytes());
        }
        // SAFETY: ends the child at once, so that it runs none of the parent's clean-up.
        unsafe { libc::_exit(0) }
    }

    fn run(mut self) -> io::Result<()> {
        let mut code = [0; 4];
        let answered =
            self.channel.write_all(&[0]).and_then(|()| self.channel.read_exact(&mut code));
        // Fails only where SIGCHLD is ignored, and then there is nothing to reap.
        let _ = waitpid(self.process, None);
        answered?;
        match i32::from_ne_bytes(code) {
            0 => Ok(()),
            code => Err(io::Error::from_raw_os_error(code)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fix_names_the_lock_that_is_in_place() {
        let with = |name: &'static str, value: &'static str| {
            fix(false, move |key| (key == name).then(|| value.to_owned()))
        };
        assert!(with("kernel.apparmor_restrict_unprivileged_userns", "1").contains("AppArmor"));
        assert!(with("kernel.unprivileged_userns_clone", "0").contains("userns_clone=1"));
        assert!(with("kernel.unprivileged_userns_clone", "1").contains("container"));
        let docker_on_ubuntu = fix(true, |_| Some("1".to_owned()));
        assert!(docker_on_ubuntu.contains("seccomp") && !docker_on_ubuntu.contains("sysctl"));
    }
}

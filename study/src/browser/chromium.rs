//! The browser's process and its profile, neither of which outlives the lab.

use std::fs::{self, File};
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use emulator::kernel::Namespace;
use tempfile::TempDir;

use super::{BrowserError, at, find_program};
use crate::exec::{Orphans, end, guard, quoted_end};

/// The shells come first: they start in a fifth of the CPU time.
const PROGRAMS: [&str; 6] = [
    "chromium-headless-shell",
    "chrome-headless-shell",
    "chromium",
    "chromium-browser",
    "google-chrome",
    "google-chrome-stable",
];

const FLAGS: &[&str] = &[
    "--headless",
    "--remote-debugging-pipe",
    "--user-data-dir=profile",
    "--no-first-run",
    "--password-store=basic",
    "--autoplay-policy=no-user-gesture-required",
    // No traffic of its own.
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-domain-reliability",
    "--disable-sync",
    "--disable-quic",
    "--no-proxy-server",
    // No work that a page which nobody sees can do without.
    "--disable-breakpad",
    "--disable-component-extensions-with-background-pages",
    "--disable-extensions",
    "--disable-gpu",
    "--disable-software-rasterizer",
    "--disable-audio-output",
    "--window-size=200,200",
    "--disable-features=MediaRouter,WebRtcHideLocalIpsWithMdns,AudioServiceOutOfProcess,\
     SpareRendererForSitePerProcess,PreloadTopChromeWebUI,InitialWebUI,WebUIReloadButton,\
     WebUIOmniboxPopup,WebUIOmniboxAimPopup",
    // Yet it must be treated as one that is watched.
    "--disable-background-media-suspend",
    "--disable-background-timer-throttling",
    "--disable-backgrounding-occluded-windows",
    "--disable-renderer-backgrounding",
];

/// DevTools reads descriptor 3 and writes to 4. The threads that move packets go before it.
const WITH_PIPE: &str = r#"exec nice -n 5 "$0" "$@" 3<&0 4>&0 </dev/null"#;
/// Its input ends only if the lab dies. The pause is for the browser to die too.
const CLEAN_UP: &str = r#"read -r never; sleep 1; rm -rf -- "$0""#;
const LOG: &str = "log.txt";
const PAGE: &str = "page.html";

/// A folder that is the browser's home, working folder and profile.
pub struct Home {
    folder: TempDir,
    cleaner: Child,
}

/// A running browser with one empty page. Dropping it ends it, and so does the lab's end.
pub struct Chromium {
    keeper: Child,
    home: Home,
}

pub fn find() -> Result<PathBuf, BrowserError> {
    match std::env::var_os("LAB_CHROMIUM").filter(|it| !it.is_empty()) {
        Some(named) => find_program(&named).ok_or(BrowserError::WrongChromium(named.into())),
        None => PROGRAMS.iter().find_map(find_program).ok_or(BrowserError::NoChromium),
    }
}

pub fn describe() -> Result<String, BrowserError> {
    let program = find()?;
    let output = Command::new(&program).arg("--version").output().map_err(at(&program))?;
    let version = String::from_utf8_lossy(&output.stdout);
    match version.lines().next().filter(|_| output.status.success()) {
        Some(version) => Ok(format!("{}, at {}", version.trim(), program.display())),
        None => Err(BrowserError::Browser(format!(
            "{} does not run:{}",
            program.display(),
            quoted_end(&output.stderr)
        ))),
    }
}

impl Home {
    pub fn new() -> Result<Home, BrowserError> {
        let parent = std::env::temp_dir();
        let folder = tempfile::Builder::new().prefix("linklab-browser-").tempdir_in(&parent);
        let folder = folder.map_err(at(&parent))?;
        let mut cleaner = Command::new("/bin/sh");
        cleaner.args(["-c", CLEAN_UP]).arg(folder.path()).process_group(0);
        cleaner.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let cleaner = cleaner.spawn().map_err(at(Path::new("/bin/sh")))?;
        Ok(Home { folder, cleaner })
    }

    pub fn write(&self, name: &str, content: &[u8]) -> Result<PathBuf, BrowserError> {
        let path = self.folder.path().join(name);
        fs::write(&path, content).map_err(at(&path))?;
        Ok(path)
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        let _ = (self.cleaner.kill(), self.cleaner.wait());
    }
}

impl Chromium {
    /// It can reach `peer` and no other host. The stream is its DevTools.
    pub fn start(
        namespace: &Namespace,
        peer: IpAddr,
        home: Home,
        flags: &[String],
    ) -> Result<(Chromium, UnixStream), BrowserError> {
        let (program, folder) = (find()?, home.folder.path());
        let page = home.write(PAGE, b"<!doctype html><title>LinkLab</title><body>")?;
        let (ours, theirs) = UnixStream::pair().map_err(at(&program))?;
        let log = File::create(folder.join(LOG)).map_err(at(folder))?;
        let mut command = Command::new("/bin/sh");
        command.args(["-c", WITH_PIPE]).arg(&program).args(FLAGS).args(flags);
        command.arg(format!("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {peer}"));
        // Chromium refuses to start as root with its sandbox.
        command.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox")).arg(page);
        for variable in ["HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"] {
            command.env(variable, folder);
        }
        // It makes a socket there, whose path must be short.
        command.current_dir(folder).env("TMPDIR", ".");
        command.env("DBUS_SESSION_BUS_ADDRESS", "disabled:");
        command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).stderr(log);
        guard(&mut command, Orphans::Killed);
        let keeper = namespace.spawn(command).map_err(at(&program))?;
        Ok((Chromium { keeper, home }, ours))
    }

    /// An error that shows its last words.
    pub fn failure(&self, problem: &str) -> BrowserError {
        let log = fs::read(self.home.folder.path().join(LOG)).unwrap_or_default();
        let heading = if log.is_empty() { "" } else { ". Its standard error ends:" };
        BrowserError::Browser(format!("{problem}{heading}{}", quoted_end(&log)))
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        end(&mut self.keeper);
    }
}

//! A command's life behind a link, from the cell's start to the exit status.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, ExitCode, ExitStatus};
use std::time::Duration;

use emulator::capture::Capture;
use emulator::kernel::{self, Cell, FarEnd, Namespace, Privilege};
use emulator::link::PathConfig;
use emulator::network::LinkId;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use study::control::VARIABLE;
use study::shell::{Ending, ShellRun};
use traces::{Seed, Time};

use super::drain::drain;
use super::forward::{Forward, Forwarder};
use super::live_view::{HeldOutput, LiveView};
use super::outputs::StatsFile;
use super::processes::{Processes, Watchdog};
use super::server::{RunningServer, Server};
use super::signals::Signals;
use super::steering::Steering;
use super::{address_variables, failed, nesting, refuse};
use crate::failure::{Failure, Outcome};
use crate::terminal;
use crate::tui::Screen;

pub struct Shell {
    pub path: PathConfig,
    pub seed: Seed,
    /// Its taps are replaced by those of `capture`.
    pub options: kernel::Options,
    pub capture: Capture,
    pub command: Command,
    pub server: Option<Server>,
    pub forwards: Vec<Forward>,
    pub steering: Steering,
    pub meter: bool,
    /// When the command is told to end. The shell has then succeeded.
    pub end: Option<Time>,
    /// Where to write the link's counters.
    pub stats: Option<PathBuf>,
    pub out: Option<ShellRun>,
    /// Is told at the end how the machine fell short of the link, if it did.
    pub report_shortfall: Box<dyn FnOnce(Option<String>)>,
}

impl Shell {
    pub fn new(path: PathConfig, command: Command) -> Shell {
        Shell {
            path,
            seed: Seed(1),
            options: kernel::Options::default(),
            capture: Capture::default(),
            command,
            server: None,
            forwards: Vec::new(),
            steering: Steering::default(),
            meter: false,
            end: None,
            stats: None,
            out: None,
            report_shortfall: Box::new(warn_of_shortfall),
        }
    }

    /// Runs the command behind its link, and gives the command's exit status.
    ///
    /// `before_command` runs once the link does. What it returns is dropped after the link has drained.
    pub fn run<Guard>(self, before_command: impl FnOnce(&Cell) -> Guard) -> Outcome {
        let Shell { path, seed, mut options, mut capture, mut command, mut out, .. } = self;
        let mut signals = Signals::catch().map_err(failed("catch signals"))?;
        let private = matches!(options.far_end, FarEnd::Private);
        if private {
            command.envs(address_variables());
        }

        let endpoint = self.steering.listen(&command)?;
        let address = endpoint.address().unwrap_or_else(|_| study::control::NOWHERE.into());
        command.env(VARIABLE, &address);
        let has_meter = self.meter && Screen::is_possible();
        if self.meter && !has_meter {
            terminal::warn("the meter needs a terminal on standard error; carrying on without it");
        }
        let server_output = (has_meter && self.server.is_some()).then(HeldOutput::new).transpose();
        let server_output = server_output.map_err(failed("hold the server's output"))?;

        options.taps = capture.taps();
        out.iter().for_each(|out| out.observe(&mut options.taps));
        let set_up = |server: &Namespace, client: &Namespace| {
            let server = private.then_some(server);
            let program = self.server.map(|it| (it, address.as_os_str(), server_output.as_ref()));
            Background::start(server, client, program, &self.forwards, &mut signals)
        };
        let (cell, background) = Cell::start_after(&path, seed, options, set_up).map_err(refuse)?;
        let mut background = background?;
        if let Some(signal) = signals.received() {
            return Ok(ExitCode::from(128 + signal as u8));
        }

        let stats = self.stats.map(StatsFile::create).transpose()?;
        let links = self.steering.begin(&cell, &path, seed, out.as_ref())?;
        out.iter_mut().try_for_each(ShellRun::begin)?;
        endpoint.attach(&links);
        let guard = before_command(&cell);
        let mut meter =
            has_meter.then(|| LiveView::open(&cell, &links, &mut command)).transpose()?;
        let mut child = match spawn(cell.client(), command) {
            Ok(child) => child,
            Err((code, message)) => {
                drop(meter);
                out.into_iter().for_each(ShellRun::abandon);
                terminal::notify(format_args!("error: {message}"));
                return Ok(ExitCode::from(code));
            }
        };
        let status =
            supervise(&mut child, &cell, self.end, &mut signals, &mut meter, &mut background);
        let (ended, control) = (cell.now(), cell.control());
        drop(meter);
        let status = status.map_err(failed("wait for the command"))?;

        background.clients.terminate();
        let _ = child.try_wait();
        if status.is_some_and(|status| status.signal().is_none() || signals.received().is_none()) {
            let rtt = path.longest_rtt().max(control.config(LinkId::FIRST).longest_rtt());
            drain(&cell, rtt, &mut signals).map_err(failed("drain the link"))?;
        }
        background.close();
        drop((guard, server_output, endpoint));
        let links = Steering::end(links);
        let report = cell.finish().map_err(Failure::failed)?;
        (self.report_shortfall)(report.shortfall());
        // A file that cannot be written is no reason to lose the others.
        let exit_status =
            status.and_then(|it| it.code().or(it.signal().map(|signal| 128 + signal)));
        let ending =
            Ending { at: ended, exit_status, report: &report, control: &control, links: &links };
        let written = [
            capture.finish().map_err(Failure::failed),
            stats.map_or(Ok(()), |stats| stats.write(&report)),
            out.map_or(Ok(()), |out| super::outputs::conclude(out, &ending)),
        ];
        written.into_iter().collect::<Result<(), _>>()?;
        Ok(status.map_or(ExitCode::SUCCESS, |status| signals.pass_on(status)))
    }
}

/// Gains the right to make a cell, and hands it on if the command may `nest` shells. Call it before
/// starting a thread, as a capture does.
pub fn acquire_privilege(nest: bool) -> Result<(), Failure> {
    if kernel::acquire_privilege().map_err(Failure::failed)? == Privilege::UserNamespace && nest {
        nesting::share_capabilities().map_err(failed("prepare for nested shells"))?;
    }
    Ok(())
}

/// The command that `words` spell, or the user's shell if there are none.
pub fn command(words: &[OsString]) -> Command {
    let shell = || std::env::var_os("SHELL").unwrap_or_else(|| "/bin/sh".into());
    let mut command = Command::new(words.first().cloned().unwrap_or_else(shell));
    command.args(words.iter().skip(1));
    command
}

pub fn warn_of_shortfall(shortfall: Option<String>) {
    if let Some(shortfall) = shortfall {
        terminal::warn(format_args!("this machine did not keep up with the link: {shortfall}"));
    }
}

/// What runs in the cell besides the command. Dropping it ends all of that.
struct Background {
    forwarder: Option<Forwarder>,
    server: Option<RunningServer>,
    clients: Processes,
    _watchdog: Watchdog,
}

impl Background {
    /// `far_end` is absent where the far end is the caller's own network. The server comes with
    /// its `$LAB_CONTROL` and what holds its output.
    fn start(
        far_end: Option<&Namespace>,
        client: &Namespace,
        server: Option<(Server, &OsStr, Option<&HeldOutput>)>,
        forwards: &[Forward],
        signals: &mut Signals,
    ) -> Result<Background, Failure> {
        let _watchdog = Watchdog::start(far_end.into_iter().chain([client]))
            .map_err(failed("start the shell's watchdog"))?;
        let clients = Processes::of(client).map_err(failed("inspect the link's namespace"))?;
        let server = far_end
            .zip(server)
            .map(|(namespace, (server, control, held))| {
                server.start(namespace, control, held, signals)
            })
            .transpose()?;
        let forwarder = far_end.filter(|_| !forwards.is_empty());
        let forwarder =
            forwarder.map(|namespace| Forwarder::start(namespace, forwards)).transpose()?;
        Ok(Background { forwarder, server, clients, _watchdog })
    }

    /// Lets the far end take in what has reached it, and then ends it.
    fn close(self) {
        drop(self.forwarder);
        if let Some(server) = &self.server {
            server.wait_until_idle();
        }
    }
}

/// Starts the command, or gives the status and the message that a shell would.
fn spawn(namespace: &Namespace, mut command: Command) -> Result<Child, (u8, String)> {
    let program = command.get_program().to_string_lossy().into_owned();
    // SAFETY: the closure makes one system call and allocates nothing.
    unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
    namespace.spawn(command).map_err(|cause| match cause.kind() {
        io::ErrorKind::NotFound if program.contains(' ') => {
            (127, format!("cannot find {program:?}; for a command line, write `-- sh -c '...'`"))
        }
        io::ErrorKind::NotFound => (127, format!("cannot find the command {program:?}")),
        _ => (126, format!("cannot run {program:?}: {cause}")),
    })
}

/// Waits for the command, passing signals on to it. There is no status if `end` came first.
fn supervise(
    child: &mut Child,
    cell: &Cell,
    end: Option<Time>,
    signals: &mut Signals,
    meter: &mut Option<LiveView>,
    background: &mut Background,
) -> io::Result<Option<ExitStatus>> {
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(Some(status));
        }
        let left = end.map(|end| end - cell.now());
        if left == Some(Duration::ZERO) {
            return Ok(None);
        }
        if let Some(status) = background.server.as_mut().and_then(RunningServer::failure) {
            let text = format!("the server ended with {status}");
            match meter {
                Some(meter) => meter.warn(text),
                None => terminal::warn(text),
            }
        }
        let next_sample = meter.as_mut().map(|meter| meter.sample(cell.now()));
        for signal in signals.wait(left.into_iter().chain(next_sample).min())? {
            kill(Pid::from_raw(child.id() as i32), signal)?;
        }
    }
}

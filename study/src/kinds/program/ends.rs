//! A program flow's server and client, from their start to their end.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{any::Any, fs, io};

use base::Time;
use emulator::host::Host;
use emulator::kernel::{Listener, Namespaces};
use futures_util::future::LocalBoxFuture;
use tempfile::TempDir;

use super::meter::{Meter, Reading};
use super::{Program, ProgramFigures, metrics};
use crate::{CellFile, control};
use crate::exec::{Orphans, Process, STREAMS, Script};
use crate::kinds::{Context, Figures, FlowError, Ready, Wire};
use crate::results::Row;
use crate::run::CellError;

/// How often a server's sockets, and running programs' limits, are looked at.
const POLL: Duration = Duration::from_millis(20);
/// How long the client's last packets may take.
const DRAIN: Duration = Duration::from_secs(5);
/// How long a server has to notice that its client is gone, and end by itself.
const LINGER: Duration = Duration::from_millis(200);
/// How long a program has between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Role {
    Server,
    Client,
}

const ROLES: [Role; 2] = [Role::Server, Role::Client];

/// An end, and what it did wrong.
type Fault = (Role, String);

pub struct Ends<'a> {
    program: &'a Program,
    context: Context<'a>,
    /// By role. They come before `scratch`, so that they are gone when it is removed.
    processes: [Option<Process>; 2],
    scratch: TempDir,
    namespaces: Option<Namespaces>,
    clock: Option<Arc<dyn Host>>,
    /// The client's, if it ended before it was killed or asked to.
    status: Option<ExitStatus>,
    warnings: Vec<String>,
}

impl Role {
    fn name(self) -> &'static str {
        ["server", "client"][self as usize]
    }
}

impl<'a> Ends<'a> {
    pub fn new(program: &'a Program, context: Context<'a>) -> Result<Ends<'a>, CellError> {
        // In the run folder, so that a lab that is killed leaves nothing elsewhere.
        let [output, _] = output_files(context, Role::Client)?;
        let folder = output.as_deref().and_then(|it| it.parent()).map(PathBuf::from);
        let folder = std::path::absolute(folder.unwrap_or_else(std::env::temp_dir))?;
        let scratch = fs::create_dir_all(&folder)
            .and_then(|()| tempfile::Builder::new().prefix(".program-").tempdir_in(&folder))
            .map_err(|cause| format!("{}: {cause}", folder.display()))?;
        Ok(Ends {
            program,
            context,
            processes: [None, None],
            scratch,
            namespaces: None,
            clock: None,
            status: None,
            warnings: Vec::new(),
        })
    }

    fn variables(&self, role: Role) -> Vec<(&'static str, OsString)> {
        let Context { cell, flow, .. } = self.context;
        let server = cell.topology.interfaces(flow.ends).next().expect("ends have a route");
        let control = self.context.options.endpoint.and_then(|it| it.address().ok());
        vec![
            ("LAB_HOST", server.ipv4().to_string().into()),
            ("LAB_HOST6", server.ipv6().to_string().into()),
            ("LAB_CLIENT", server.peer().ipv4().to_string().into()),
            ("LAB_CLIENT6", server.peer().ipv6().to_string().into()),
            ("LAB_PORT", flow.id.port().to_string().into()),
            // Any program's parser takes 31 bits.
            ("LAB_SEED", (flow.seed(cell).0 >> 33).to_string().into()),
            ("LAB_METRICS", self.metrics_file(role).into()),
            ("LAB_TMP", self.scratch.path().into()),
            // Never that of a shell around the run.
            (control::VARIABLE, control.unwrap_or_else(|| control::NOWHERE.into())),
        ]
    }

    fn metrics_file(&self, role: Role) -> PathBuf {
        self.scratch.path().join(format!("{}-metrics.json", role.name()))
    }

    fn namespaces(&self) -> &Namespaces {
        self.namespaces.as_ref().expect("programs run only on kernel, which sets them up")
    }

    fn process(&mut self, role: Role) -> Option<&mut Process> {
        self.processes[role as usize].as_mut()
    }

    fn prepare(&mut self, role: Role, script: &Script) -> Result<(), Fault> {
        let ends = self.context.flow.ends;
        let (namespace, orphans) = match role {
            Role::Server => (self.namespaces().server(ends), Orphans::Kept),
            Role::Client => (self.namespaces().client(ends), Orphans::Killed),
        };
        let process = output_files(self.context, role)
            .and_then(|files| script.prepare(namespace, self.variables(role), orphans, files))
            .map_err(|cause| (role, format!("cannot start: {cause}")))?;
        self.processes[role as usize] = Some(process);
        Ok(())
    }

    fn launch(&mut self) -> Result<(), Fault> {
        let Program { server, client, server_wait, .. } = self.program;
        self.prepare(Role::Client, client)?;
        let Some(server) = server else { return Ok(()) };
        self.prepare(Role::Server, server)?;
        if server_wait.is_zero() {
            return Ok(());
        }
        self.process(Role::Server).into_iter().for_each(Process::start);
        self.await_server(server)
    }

    fn await_server(&mut self, script: &Script) -> Result<(), Fault> {
        let (began, flow, wait) = (Instant::now(), self.context.flow, self.program.server_wait);
        let port = script.text.contains("LAB_PORT").then(|| flow.id.port());
        let is_ours = |it: &Listener| !it.on_loopback && port.is_none_or(|port| port == it.port);
        let mut open = Vec::new();
        while began.elapsed() < wait {
            let now = self.namespaces().server(flow.ends).listeners();
            let now = now.map_err(|cause| (Role::Server, format!("cannot be watched: {cause}")))?;
            // A server with several ports opens them one by one.
            let is_ready = now == open && now.iter().any(is_ours);
            let is_gone = self.process(Role::Server).and_then(Process::status).is_some();
            self.check()?;
            if is_ready || is_gone || self.context.options.stop.is_set() {
                return Ok(());
            }
            open = now;
            std::thread::sleep(POLL);
        }
        if open.is_empty() {
            self.warn(Role::Server, &format!(
                "was not listening after {wait:?}, and the client was started anyway; set server_wait, to \"0s\" if it never listens"
            ));
        } else if open.iter().all(|it| it.on_loopback) {
            let problem = "listens only on its own loopback, which the client cannot reach; have it listen on $LAB_HOST";
            self.warn(Role::Server, problem);
        }
        Ok(())
    }

    /// Fails if the server has, or either end floods.
    fn check(&mut self) -> Result<(), Fault> {
        self.check_limits()?;
        let status = self.process(Role::Server).and_then(Process::status);
        status.filter(|it| !it.success()).map_or(Ok(()), |it| Err((Role::Server, ending(it))))
    }

    fn check_limits(&mut self) -> Result<(), Fault> {
        ROLES.into_iter().try_for_each(|role| {
            metrics::check_size(&self.metrics_file(role)).map_err(|problem| (role, problem))?;
            let trouble = self.process(role).and_then(|it| it.trouble());
            trouble.map_or(Ok(()), |problem| Err((role, problem.to_owned())))
        })
    }

    async fn play(&mut self, wire: &Wire) -> Result<ProgramFigures, Fault> {
        let (program, context, clock) = (self.program, self.context, &*wire.ends.client);
        if wire.stop.is_set() {
            return Ok(ProgramFigures::default());
        }
        let mut meter = Meter::start(context, wire);
        self.processes.iter_mut().flatten().for_each(Process::start);
        let ended = self.process(Role::Client).map(|it| it.ended().clone()).unwrap_or_default();
        let timeout = program.timeout_in(context);
        let deadline = timeout.map_or(Time::MAX, |it| clock.now() + it);
        loop {
            let pause = clock.sleep_until(meter.due().min(clock.now() + POLL));
            wire.stop.unless_set(ended.unless_set(pause)).await;
            meter.update();
            if ended.is_set() || wire.stop.is_set() {
                break;
            }
            self.check()?;
            if let Some(timeout) = timeout.filter(|_| clock.now() >= deadline) {
                return Err((Role::Client, format!(
                    "was still running after {timeout:?}; raise timeout, or give the flow a duration if it is meant to be stopped"
                )));
            }
        }
        let end = Reading::take(context, wire);
        self.status = self.process(Role::Client).and_then(Process::status);
        if let Some(failed) = self.status.filter(|it| !it.success()) {
            // A flood that is no longer read, or a server that has failed, is the likelier cause.
            self.check()?;
            return Err((Role::Client, ending(failed)));
        }
        wire.stop.unless_set(self.drain(wire)).await;
        let (duration, traffic) = meter.finish(end, &Reading::take(context, wire));
        Ok(ProgramFigures::new(program.direction, duration, traffic, meter.series))
    }

    /// Waits for what the client sent last, which the server may want to count.
    async fn drain(&self, wire: &Wire) {
        let (clock, read) = (&*wire.ends.client, || Reading::take(self.context, wire));
        let deadline = clock.now() + DRAIN;
        let mut target = None;
        while clock.now() < deadline {
            clock.sleep_until(clock.now() + POLL).await;
            let namespace = self.namespaces().client(self.context.flow.ends).clone();
            // It takes milliseconds, which the other flows of this thread cannot spare.
            let flushing = tokio::task::spawn_blocking(move || namespace.is_flushing()).await;
            if !matches!(flushing, Ok(Ok(true))) && read().has_settled(target.get_or_insert_with(read)) {
                break;
            }
        }
    }

    /// Ends what still runs, politely at first, and adds what the programs have left.
    async fn wind_up(&mut self, clock: &(dyn Host + 'static), figures: &mut ProgramFigures) -> Result<(), Fault> {
        figures.stopped = self.status.is_none();
        if !figures.stopped {
            self.await_end(clock, LINGER).await?;
        }
        let by_itself = ROLES.map(|role| self.process(role).and_then(Process::status));
        if let Some(failed) = by_itself[Role::Server as usize].filter(|it| !it.success()) {
            self.warn(Role::Server, &format!("{} as the flow ended", ending(failed)));
        }
        self.processes.iter_mut().flatten().for_each(Process::ask_to_end);
        self.await_end(clock, GRACE).await?;
        let last_status = self.process(Role::Client).and_then(Process::status);
        figures.exit_status = last_status.and_then(|it| it.code());
        for role in ROLES {
            let Some(process) = self.process(role) else { continue };
            let was_killed = process.status().is_none();
            process.end();
            if was_killed {
                self.warn(role, &format!("was killed, {GRACE:?} after it was sent SIGTERM"));
            }
            match metrics::read(&self.metrics_file(role)) {
                Ok(metrics) => figures.metrics.extend(metrics),
                Err(problem) if by_itself[role as usize].is_some() => return Err((role, problem)),
                Err(problem) => self.warn(role, &format!("was stopped, and {problem}")),
            }
        }
        self.check_limits()?;
        if !self.context.options.stop.is_set() {
            let doubt = figures.doubt(self.program.direction, self.context);
            self.warnings.extend(doubt.map(|it| format!("the flow {:?} {it}", self.context.flow.name)));
        }
        (figures.files, figures.warnings) = (self.files(), self.warnings.clone());
        Ok(())
    }

    async fn await_end(&mut self, clock: &(dyn Host + 'static), most: Duration) -> Result<(), Fault> {
        let deadline = clock.now() + most;
        while clock.now() < deadline && self.processes.iter().flatten().any(|it| !it.ended().is_set()) {
            clock.sleep_until(clock.now() + POLL).await;
            self.check_limits()?;
        }
        Ok(())
    }

    /// The fields that name the files of their output.
    fn files(&self) -> Row {
        let mut fields = Row::default();
        for (role, process) in ROLES.iter().zip(&self.processes) {
            for (stream, path) in process.iter().flat_map(Process::files) {
                fields.set(&output_field(*role, stream), base::folder::spelt(path));
            }
        }
        fields
    }

    fn about(&self, role: Role, problem: &str) -> String {
        format!("the {} of the flow {:?} {problem}", role.name(), self.context.flow.name)
    }

    fn warn(&mut self, role: Role, problem: &str) {
        self.warnings.push(self.about(role, problem));
    }

    /// Ends both programs, and shows the end of their output.
    fn fail(&mut self, (role, problem): Fault) -> CellError {
        // The one at fault goes first, or its last words would be about losing its peer.
        self.process(role).into_iter().for_each(Process::end);
        self.processes.iter_mut().flatten().for_each(Process::end);
        let mut lines = vec![self.about(role, &problem)];
        lines.extend(self.warnings.iter().map(|warning| format!("Before that, {warning}")));
        for (role, process) in ROLES.iter().zip(&self.processes).rev() {
            let outputs = process.iter().flat_map(Process::last_lines);
            lines.extend(outputs.map(|(name, end)| format!("The {}'s {name} ends:{end}", role.name())));
        }
        let mut fields = self.files();
        // As a shell gives it.
        let number = |status: ExitStatus| status.code().or(status.signal().map(|it| 128 + it));
        fields.set("exit_status", self.status.and_then(number));
        FlowError { flow: self.context.flow.id, message: lines.join("\n"), fields }.into()
    }
}

impl Ready for Ends<'_> {
    fn set_up(&mut self, namespaces: &Namespaces) -> Result<(), CellError> {
        self.namespaces = Some(namespaces.clone());
        if let Some(carriage) = &self.program.carriage {
            namespaces.set_cca(self.context.flow.ends, carriage.settings.cca.name())?;
        }
        self.launch().map_err(|fault| self.fail(fault))
    }

    fn run(&mut self, wire: Wire) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>> {
        self.clock = Some(wire.ends.client.clone());
        Box::pin(async move {
            let figures = self.play(&wire).await.map_err(|fault| self.fail(fault))?;
            Ok(Box::new(figures) as _)
        })
    }

    fn conclude(
        &mut self,
        mut figures: Box<dyn Figures>,
    ) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>> {
        Box::pin(async move {
            let own = (&mut *figures as &mut dyn Any).downcast_mut();
            let (own, clock) = own.zip(self.clock.take()).expect("it has run, to these figures");
            self.wind_up(&*clock, own).await.map_err(|fault| self.fail(fault))?;
            Ok(figures)
        })
    }
}

fn output_field(role: Role, stream: &str) -> String {
    format!("{}_{stream}", role.name())
}

fn output_files(context: Context, role: Role) -> io::Result<[Option<PathBuf>; 2]> {
    let [stdout, stderr] = STREAMS.map(|(stream, _)| {
        let file = CellFile::Output { flow: context.flow, field: &output_field(role, stream) };
        context.sink.place_of(context.cell, file)
    });
    Ok([stdout?, stderr?])
}

fn ending(status: ExitStatus) -> String {
    format!("ended with {status}")
}

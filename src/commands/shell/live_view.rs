//! The live view of a shell's link.

use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::process::Command;
use std::time::Duration;

use emulator::kernel::Cell;
use emulator::link::PathConfig;
use study::LinkMeter;
use study::live::{SAMPLE_INTERVAL, Sampler};
use traces::Time;

use super::failed;
use crate::failure::Failure;
use crate::terminal;
use crate::tui::Screen;

pub struct LiveView {
    screen: Screen,
    link: LinkMeter,
    sampled: Time,
    /// Declared after the screen, so that it is printed once the screen has closed.
    _output: HeldOutput,
}

/// What the command would have written over the view.
struct HeldOutput(File);

impl LiveView {
    /// Takes over the terminal, if there is one, and holds back what `command` would print on it.
    pub fn open(
        path: &PathConfig,
        cell: &Cell,
        command: &mut Command,
    ) -> Result<Option<LiveView>, Failure> {
        if !Screen::is_possible() {
            terminal::warn("the meter needs a terminal on standard error; carrying on without it");
            return Ok(None);
        }
        let _output = HeldOutput::of(command).map_err(failed("hold the command's output"))?;
        let screen =
            Screen::open("lab shell".to_owned(), None).map_err(failed("open the meter"))?;
        screen.feed().started(
            0,
            command.get_program().to_string_lossy().into_owned(),
            Vec::new(),
            Vec::new(),
        );
        let link = LinkMeter::new(path, cell.monitor());
        Ok(Some(LiveView { screen, link, sampled: Time::ZERO, _output }))
    }

    /// Plots a point if one is due, and returns the time until the next.
    pub fn sample(&mut self, now: Time) -> Duration {
        if now >= self.sampled + SAMPLE_INTERVAL {
            self.link.show(Sampler::new(&self.screen.feed(), 0, 0), now);
            self.sampled = now;
        }
        self.sampled + SAMPLE_INTERVAL - now
    }
}

impl HeldOutput {
    fn of(command: &mut Command) -> io::Result<HeldOutput> {
        let file = tempfile::tempfile()?;
        if io::stdout().is_terminal() {
            command.stdout(file.try_clone()?);
        }
        command.stderr(file.try_clone()?);
        Ok(HeldOutput(file))
    }
}

impl Drop for HeldOutput {
    fn drop(&mut self) {
        // The terminal may have gone, and then nobody is left to tell.
        let _ = self.0.rewind().and_then(|()| io::copy(&mut self.0, &mut io::stderr()));
    }
}

//! The live view of a shell's link.

use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::process::{Command, Stdio};
use std::time::Duration;

use base::Time;
use emulator::kernel::Cell;
use emulator::network::LinkId;
use study::control::LiveLinks;
use study::live::{SAMPLE_INTERVAL, Sampler};
use study::{Event, LinkMeter, Sink};

use super::failed;
use crate::failure::Failure;
use crate::tui::{Keys, Screen};

pub struct LiveView {
    screen: Screen,
    link: LinkMeter,
    sampled: Time,
    /// Declared after the screen, so that it is printed once the screen has closed.
    _output: HeldOutput,
}

/// What a program would have written over the view. Dropping it prints that.
pub struct HeldOutput(File);

impl LiveView {
    /// Takes over the terminal, and holds back what `command` would print on it.
    pub fn open(
        cell: &Cell,
        links: &LiveLinks,
        command: &mut Command,
    ) -> Result<LiveView, Failure> {
        let _output = HeldOutput::of(command).map_err(failed("hold the command's output"))?;
        let screen =
            Screen::open("lab shell".to_owned(), Keys::Spare).map_err(failed("open the meter"))?;
        let name = command.get_program().to_string_lossy().into_owned();
        screen.feed().started(0, name, Vec::new(), Vec::new());
        screen.feed().event(Event::Steerable { cell: 0, links });
        let link = LinkMeter::new(LinkId::FIRST, cell.monitor(), cell.control());
        Ok(LiveView { screen, link, sampled: Time::ZERO, _output })
    }

    /// Plots a point if one is due, and returns the time until the next.
    pub fn sample(&mut self, now: Time) -> Duration {
        if now >= self.sampled + SAMPLE_INTERVAL {
            self.link.show(Sampler::new(&self.screen.feed(), 0, 0), now);
            self.sampled = now;
        }
        self.sampled + SAMPLE_INTERVAL - now
    }

    pub fn warn(&self, text: String) {
        self.screen.feed().notice(text);
    }
}

impl HeldOutput {
    pub fn new() -> io::Result<HeldOutput> {
        tempfile::tempfile().map(HeldOutput)
    }

    pub fn stdio(&self) -> io::Result<Stdio> {
        self.0.try_clone().map(Stdio::from)
    }

    fn of(command: &mut Command) -> io::Result<HeldOutput> {
        let held = HeldOutput::new()?;
        if io::stdout().is_terminal() {
            command.stdout(held.stdio()?);
        }
        command.stderr(held.stdio()?);
        Ok(held)
    }
}

impl Drop for HeldOutput {
    fn drop(&mut self) {
        // The terminal may have gone, and then nobody is left to tell.
        let _ = self.0.rewind().and_then(|()| io::copy(&mut self.0, &mut io::stderr()));
    }
}

//! The live view of a shell's link.

use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::process::Command;
use std::time::Duration;

use emulator::kernel::Cell;
use emulator::link::{Direction, Monitor, PathConfig};
use traces::{Bitrate, DataSize, Time};

use super::session::failed;
use crate::failure::Failure;
use crate::terminal;
use crate::tui::{Metric, SAMPLE_INTERVAL, Screen};

pub struct Meter {
    screen: Screen,
    path: PathConfig,
    monitor: Monitor,
    sampled: Time,
    delivered: [DataSize; 2],
    /// Declared after the screen, so that it is printed once the screen has closed.
    _output: HeldOutput,
}

/// What the command would have written over the view.
struct HeldOutput(File);

impl Meter {
    /// Takes over the terminal, if there is one, and holds back what `command` would print on it.
    pub fn open(
        path: &PathConfig,
        cell: &Cell,
        command: &mut Command,
    ) -> Result<Option<Meter>, Failure> {
        if !Screen::is_possible() {
            terminal::warn("the meter needs a terminal on standard error; carrying on without it");
            return Ok(None);
        }
        let _output = HeldOutput::of(command).map_err(failed("hold the command's output"))?;
        let screen =
            Screen::open("lab shell".to_owned(), None).map_err(failed("open the meter"))?;
        screen.feed().started(0, command.get_program().to_string_lossy().into_owned());
        let (path, monitor) = (path.clone(), cell.monitor());
        Ok(Some(Meter {
            screen,
            path,
            monitor,
            sampled: Time::ZERO,
            delivered: [DataSize::ZERO; 2],
            _output,
        }))
    }

    /// Plots a point if one is due, and returns the time until the next.
    pub fn sample(&mut self, now: Time) -> Duration {
        if now >= self.sampled + SAMPLE_INTERVAL {
            use Metric::*;
            let plot = |metric, value| self.screen.feed().sample(0, 0, metric, now, value);
            let sides = [
                (Direction::Down, &self.path.down, [CapacityMbps, ThroughputMbps, QueueDelayMs]),
                (Direction::Up, &self.path.up, [UpCapacityMbps, UpThroughputMbps, UpQueueDelayMs]),
            ];
            for ((direction, link, metrics), before) in sides.into_iter().zip(&mut self.delivered) {
                let (size, waited) =
                    self.monitor.read(direction, |s| (s.delivered.size, s.queue_delay.latest()));
                if let Some(capacity) = &link.capacity {
                    plot(metrics[0], capacity.mean_between(self.sampled, now).mbps());
                }
                plot(metrics[1], Bitrate::of(size - *before, now - self.sampled).mbps());
                plot(metrics[2], waited.as_secs_f64() * 1e3);
                *before = size;
            }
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

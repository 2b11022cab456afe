//! The commands that add one thing to a link: `mm-delay`, `mm-loss`, `mm-onoff` and `mm-meter`.

use std::ffi::OsString;
use std::time::Duration;

use emulator::link::PathConfig;
use traces::units::{parse_duration, parse_fraction};

use super::shell::{Extras, Files, MmShell};
use crate::failure::{Failure, Outcome};

#[derive(clap::Args)]
pub struct Delay {
    /// Milliseconds each way
    #[arg(value_parser = |text: &str| time_in("ms", text), allow_negative_numbers = true)]
    delay: Duration,
    #[command(flatten)]
    inside: Inside,
}

#[derive(clap::Args)]
pub struct Loss {
    direction: Side,
    /// The chance of losing each packet, from 0 to 1
    #[arg(value_parser = parse_fraction, allow_negative_numbers = true)]
    rate: f64,
    #[command(flatten)]
    inside: Inside,
}

#[derive(clap::Args)]
pub struct OnOff {
    direction: Side,
    /// Seconds for which packets pass
    #[arg(value_parser = |text: &str| time_in("s", text), allow_negative_numbers = true)]
    on_time: Duration,
    /// Seconds for which all are lost
    #[arg(value_parser = |text: &str| time_in("s", text), allow_negative_numbers = true)]
    off_time: Duration,
    #[command(flatten)]
    inside: Inside,
}

#[derive(clap::Args)]
pub struct Meter {
    /// Show the live view, which has both directions
    #[arg(long, visible_alias = "meter-downlink", overrides_with = "meter_uplink")]
    meter_uplink: bool,
    #[command(flatten)]
    inside: Inside,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Side {
    Uplink,
    Downlink,
}

#[derive(clap::Args)]
struct Inside {
    #[command(flatten)]
    extras: Extras,
    /// The command and its arguments [default: $SHELL]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl Delay {
    pub fn run(self) -> Outcome {
        let millis = self.delay.as_nanos() as f64 / 1e6;
        let shell = self.inside.shell(format!("delay {millis} ms"), "delay", format!("{millis}ms"));
        shell?.run()
    }
}

impl Loss {
    pub fn run(self) -> Outcome {
        let (side, rate) = (self.direction.prefix(), self.rate.to_string());
        self.inside.shell(format!("loss {side}={rate}"), &format!("{side}_loss"), rate)?.run()
    }
}

impl OnOff {
    pub fn run(self, periodic: bool) -> Outcome {
        let (on, off) = (self.on_time.as_secs_f64(), self.off_time.as_secs_f64());
        let (name, side) =
            (if periodic { "intermittent" } else { "onoff" }, self.direction.prefix());
        let label = format!("{name} ({side}) on={on}s off={off}s");
        let loss = format!("onoff:on={on}s,off={off}s,periodic={periodic}");
        self.inside.shell(label, &format!("{side}_loss"), loss)?.run()
    }
}

impl Meter {
    pub fn run(self) -> Outcome {
        let Inside { extras, command } = self.inside;
        let mut meter = MmShell::new(
            "meter".into(),
            PathConfig::default(),
            extras,
            &command,
            Files::default(),
        )?;
        meter.shell.meter = self.meter_uplink;
        meter.run()
    }
}

impl Side {
    fn prefix(self) -> &'static str {
        match self {
            Side::Uplink => "up",
            Side::Downlink => "down",
        }
    }
}

impl Inside {
    /// A shell whose link has one setting.
    fn shell(self, label: String, key: &str, value: String) -> Result<MmShell, Failure> {
        let path = PathConfig::from_settings(&[(key, &value)]);
        let path = path.map_err(|error| Failure::bad_input(error.reason))?;
        MmShell::new(label, path, self.extras, &self.command, Files::default())
    }
}

/// A bare number counts in `unit`, as it does in Mahimahi.
fn time_in(unit: &str, text: &str) -> Result<Duration, traces::UnitError> {
    let is_bare = text.parse::<f64>().is_ok();
    parse_duration(&format!("{text}{}", if is_bare { unit } else { "" }))
}

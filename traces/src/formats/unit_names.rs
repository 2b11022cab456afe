//! Units written without a number, as options, titles and cells have them.

use std::time::Duration;

use crate::Bitrate;
use crate::units::parse_duration;

/// The span that a unit such as `ms` stands for.
pub(super) fn time_unit(name: &str) -> Option<Duration> {
    name.starts_with(char::is_alphabetic).then(|| parse_duration(&format!("1 {name}")).ok())?
}

/// The rate that a unit such as `kbit` stands for.
pub(super) fn rate_unit(name: &str) -> Option<Bitrate> {
    name.starts_with(char::is_alphabetic).then(|| format!("1 {name}").parse().ok())?
}

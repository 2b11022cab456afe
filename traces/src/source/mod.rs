//! From what a user writes for a link to a trace.

mod cache;
mod error;
mod file;

use std::path::{Path, PathBuf};

pub use error::OpenError;
use error::Problem;

use crate::schedule::split_step;
use crate::units::MAX_DURATION;
use crate::{Bitrate, Purpose, RateTrace, Schedule, Seed, Trace, datasets, folder, generate};

/// A trace and what is known of its origin.
#[derive(Debug, Clone)]
pub struct Opened {
    pub trace: Trace,
    /// A file format such as `two-column`, or `rate`, `schedule` or `synthetic`.
    pub format: &'static str,
    /// What the user should be told before relying on the trace.
    pub warnings: Vec<String>,
    /// How the file was understood, for those who ask.
    pub notes: Vec<String>,
    pub file: Option<PathBuf>,
}

/// Opens one trace. `source` is any of these, and paths start at `base`:
///
/// - a rate, `50Mbit`, or a schedule, `1Mbit for 40s, 2.5Mbit for 20s`;
/// - a synthetic model, `builtin:5g` or `builtin:5g:seed=3`;
/// - a file or pipe, `bus.log` or `drive.csv:time=t,rate=down,rate-unit=kbit`;
/// - a file of a fetched data set, `dataset:norway/test/norway_bus_1`.
pub fn open(source: &str, base: &Path) -> Result<Opened, OpenError> {
    open_seeded(source, base, Seed::default())
}

/// As [`open`], where a built-in trace with `seed=scenario` is drawn from `seed`.
pub fn open_seeded(source: &str, base: &Path, seed: Seed) -> Result<Opened, OpenError> {
    open_for(Purpose::Capacity, source, base, seed)
}

/// As [`open_seeded`], for one of a link's settings.
pub fn open_for(
    purpose: Purpose,
    source: &str,
    base: &Path,
    seed: Seed,
) -> Result<Opened, OpenError> {
    let made = |trace: Trace, format| Opened {
        trace,
        format,
        warnings: Vec::new(),
        notes: Vec::new(),
        file: None,
    };
    let opened = match Kind::of(source, base) {
        Kind::Builtin(model) => {
            generate::open(model, seed).map(|trace| made(trace, "synthetic")).map_err(Problem::from)
        }
        Kind::Written => written(source).map(|trace| {
            let is_endless = trace.capacity.period() == MAX_DURATION;
            let note = is_endless.then(|| "the last step has no end, and counts as a year".into());
            let format = if split_step(source).is_some() { "schedule" } else { "rate" };
            Opened { notes: note.into_iter().collect(), ..made(trace, format) }
        }),
        Kind::File => file::open(source, base, purpose),
    };
    opened.map_err(|problem| OpenError::new(source, problem))
}

/// The single traces of a folder, a data set or a file of many, in a stable order. Any other source
/// comes back as it is, and so does one that cannot be read: [`open`] then says why.
pub fn expand(source: &str, base: &Path) -> Vec<String> {
    let sources = match Kind::of(source, base) {
        Kind::File => file::expand(source, base),
        Kind::Builtin(_) | Kind::Written => Vec::new(),
    };
    if sources.is_empty() { vec![source.to_owned()] } else { sources }
}

/// As [`expand`], but it reads no file, so a file of many traces stays one source.
pub fn files_of(source: &str, base: &Path) -> Vec<String> {
    let is_file = matches!(Kind::of(source, base), Kind::File);
    let sources = if is_file { file::sources_in(source, base) } else { Vec::new() };
    if sources.is_empty() { vec![source.to_owned()] } else { sources }
}

/// Every trace that [`expand`] finds, each with its source.
pub fn open_all(source: &str, base: &Path) -> Result<Vec<(String, Opened)>, OpenError> {
    let opened = |source: String| open(&source, base).map(|opened| (source, opened));
    expand(source, base).into_iter().map(opened).collect()
}

/// Parts `PATH:key=value,...` into the path and the options. A name that exists is never parted.
pub fn split_options<'a>(source: &'a str, base: &Path) -> (&'a str, &'a str) {
    let exists = |name: &str| locate(name, base).is_ok_and(|path| path.exists());
    if exists(source) {
        return (source, "");
    }
    let start = source.len() - strip_scheme(source, "dataset:").unwrap_or(source).len();
    let colons = source.match_indices(':').filter(|(at, _)| *at >= start);
    let mut splits = colons.map(|(at, _)| (&source[..at], &source[at + 1..]));
    let starts_with_key = |options: &str| {
        let is_key = |key: &str| key.chars().all(|c| c.is_alphabetic() || "-_ ".contains(c));
        options.split_once('=').is_some_and(|(key, _)| is_key(key))
    };
    let found = splits.clone().rfind(|(name, _)| !name.is_empty() && exists(name));
    found.or_else(|| splits.find(|(_, options)| starts_with_key(options))).unwrap_or((source, ""))
}

/// Where the file or folder called `name` is: under `base`, in `~/`, or in a `dataset:`.
pub fn locate(name: &str, base: &Path) -> Result<PathBuf, datasets::DatasetError> {
    if let Some(part) = strip_scheme(name, "dataset:") {
        return datasets::locate(part);
    }
    let in_home =
        name.strip_prefix("~/").and_then(|rest| Some(folder::join(&std::env::home_dir()?, rest)));
    Ok(in_home.unwrap_or_else(|| folder::join(base, name)))
}

enum Kind<'a> {
    Builtin(&'a str),
    /// A rate or a schedule of rates.
    Written,
    File,
}

impl<'a> Kind<'a> {
    fn of(source: &'a str, base: &Path) -> Kind<'a> {
        if let Some(model) = strip_scheme(source, "builtin:") {
            return Kind::Builtin(model);
        }
        let starts_as_number =
            source.trim_start().starts_with(|c: char| c.is_ascii_digit() || "-+.".contains(c));
        let is_file = || folder::join(base, split_options(source, base).0).exists();
        let is_schedule = || starts_as_number && split_step(source).is_some() && !is_file();
        if source.parse::<Bitrate>().is_ok() || is_schedule() { Kind::Written } else { Kind::File }
    }
}

fn written(source: &str) -> Result<Trace, Problem> {
    let rates = Schedule::parse(source, str::parse::<Bitrate>)?;
    Ok(RateTrace::new(rates.steps())?.into())
}

fn strip_scheme<'a>(source: &'a str, scheme: &str) -> Option<&'a str> {
    let (start, rest) = source.trim_start().split_at_checked(scheme.len())?;
    start.eq_ignore_ascii_case(scheme).then_some(rest)
}

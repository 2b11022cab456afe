//! A shell's link, from its settings. As options, a scenario's `down_queue` is `--down-queue`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Arg, ArgMatches, Command};
use emulator::link::{LinkSettings, PathConfig, SettingError};
use study::control::{Changes, open_trace};
use traces::Seed;

use crate::commands::output::source_parser;
use crate::failure::Failure;
use crate::terminal;

pub struct Link {
    pub path: PathConfig,
    /// The files that its traces came from.
    pub files: Vec<PathBuf>,
    /// Nothing if it has only constant rates.
    pub shortest_trace: Option<Duration>,
    pub warnings: Vec<String>,
}

impl Link {
    /// Prints the warnings about the link and its traces.
    pub fn build(settings: &LinkSettings, seed: Seed) -> Result<Link, SettingError> {
        let (mut files, mut periods, mut told) = (Vec::new(), Vec::new(), Vec::new());
        let open = |source: &str, purpose| {
            traces::open_for(purpose, source, Path::new(""), seed).map(|opened| {
                // Both directions often play one file.
                for warning in opened.warnings {
                    if !told.contains(&warning) {
                        terminal::warn(&warning);
                        told.push(warning);
                    }
                }
                files.extend(opened.file);
                periods.push(opened.trace.capacity.period());
                opened.trace
            })
        };
        let (path, warnings) = settings.build_by_purpose(open)?;
        warnings.iter().for_each(terminal::warn);
        told.extend(warnings);
        Ok(Link { path, files, shortest_trace: periods.into_iter().min(), warnings: told })
    }

    /// Reads `--changes`, whose files and warnings become the link's.
    pub fn changes(&mut self, source: &str, seed: Seed) -> Result<Changes, Failure> {
        let open = |source: &str, purpose, folder: &Path| {
            open_trace(source, purpose, folder, seed).map(|opened| {
                opened.warnings.iter().for_each(terminal::warn);
                self.warnings.extend(opened.warnings);
                self.files.extend(opened.file);
                opened.trace
            })
        };
        let changes = Changes::open(source, Path::new(""), &self.path, open);
        let changes = changes.map_err(|error| Failure::bad_input(format!("--changes: {error}")))?;
        self.files.extend(changes.file().map(Path::to_owned));
        Ok(changes)
    }
}

#[derive(Default)]
pub struct LinkArgs(Vec<(&'static str, String)>);

impl LinkArgs {
    pub fn pairs(&self) -> Vec<(String, String)> {
        self.0.iter().map(|(key, value)| (key.to_string(), value.clone())).collect()
    }

    /// The link, after printing the warnings about it.
    pub fn build(&self, seed: Seed) -> Result<Link, Failure> {
        let refuse = |error: SettingError| {
            Failure::bad_input(format!("--{}: {}", option_name(&error.key), error.reason))
        };
        let mut settings = LinkSettings::default();
        for (key, value) in &self.0 {
            settings.set(key, value).map_err(refuse)?;
        }
        Link::build(&settings, seed).map_err(refuse)
    }
}

impl clap::Args for LinkArgs {
    fn augment_args(command: Command) -> Command {
        command.args(LinkSettings::KEYS.iter().map(|key| {
            // clap wants names that live for ever, and these few are made once.
            let name: &'static str = option_name(key.name).leak();
            Arg::new(key.name)
                .long(name)
                .value_name(key.value)
                .value_parser(source_parser())
                .allow_hyphen_values(true)
                .help(key.help)
                .hide_short_help(key.is_override)
                .help_heading(if key.is_override { "One direction only" } else { "Link" })
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for LinkArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<LinkArgs, clap::Error> {
        let given = |name| Some((name, matches.get_one::<String>(name)?.clone()));
        Ok(LinkArgs(LinkSettings::KEYS.iter().filter_map(|key| given(key.name)).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0.extend(Self::from_arg_matches(matches)?.0);
        Ok(())
    }
}

fn option_name(key: &str) -> String {
    key.replace('_', "-")
}

//! The link's settings as options: `--down-queue` for a scenario's `down_queue`.

use clap::{Arg, ArgMatches, Command};
use emulator::link::{LinkSettings, SettingError};
use traces::Seed;

use super::link::Link;
use crate::failure::Failure;

#[derive(Default)]
pub struct LinkArgs(Vec<(&'static str, String)>);

impl LinkArgs {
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

//! The value of `--engine`.

use std::ffi::OsStr;

use clap::builder::{PossibleValue, TypedValueParser};
use clap::{Arg, Command};

use study::scenario::Engine;

/// Reads an engine as a scenario does, and lists the engines for the help and for completions.
#[derive(Clone)]
pub struct EngineArg;

impl TypedValueParser for EngineArg {
    type Value = Engine;

    fn parse_ref(
        &self,
        command: &Command,
        arg: Option<&Arg>,
        value: &OsStr,
    ) -> Result<Engine, clap::Error> {
        str::parse::<Engine>.parse_ref(command, arg, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue>>> {
        Some(Box::new(Engine::ALL.into_iter().map(|engine| engine.name().into())))
    }
}

//! `lab list`.

use std::process::ExitCode;

use clap::ValueEnum;
use emulator::link::{LinkSettings, QueueConfig};

use crate::failure::Outcome;
use crate::{Agents, terminal};
use study::scenario::{BUILT_IN, Engine, Source};

#[derive(clap::Args)]
pub struct Args {
    /// Only this list
    topic: Option<Topic>,
    /// Print the text of a built-in scenario, to start your own from
    #[arg(long, value_name = "SCENARIO", conflicts_with = "topic")]
    show: Option<std::path::PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Topic {
    Scenarios,
    Engines,
    Kinds,
    Traces,
    Videos,
    Agents,
    Controllers,
    Ccas,
    Queues,
    Presets,
    Link,
}

pub fn run(args: Args, agents: &Agents) -> Outcome {
    if let Some(name) = &args.show {
        terminal::print(Source::open(name)?.text.trim_end());
        return Ok(ExitCode::SUCCESS);
    }
    let topics = Topic::value_variants()
        .iter()
        .filter(|topic| args.topic.is_none_or(|only| only == **topic));
    let lists: Vec<String> = topics
        .map(|topic| {
            let (title, entries) = entries(*topic, agents);
            let width = entries.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
            let lines = entries.iter().map(|(name, about)| format!("\n  {name:width$}  {about}"));
            format!("{title}{}", lines.collect::<String>())
        })
        .collect();
    terminal::print(lists.join("\n\n"));
    Ok(ExitCode::SUCCESS)
}

fn entries(topic: Topic, agents: &Agents) -> (&'static str, Vec<(String, String)>) {
    fn owned<N: ToString, A: ToString>(
        entries: impl IntoIterator<Item = (N, A)>,
    ) -> Vec<(String, String)> {
        entries.into_iter().map(|(name, about)| (name.to_string(), about.to_string())).collect()
    }
    let exec = [
        ("python:FILE", "your own function or class in Python"),
        ("onnx:FILE", "your own ONNX model"),
        ("exec:COMMAND", "your own program, in any language"),
    ];
    match topic {
        Topic::Scenarios => {
            let first_line = |text: &'static str| {
                text.lines().next().unwrap_or_default().trim_start_matches(['#', ' '])
            };
            (
                "Scenarios (lab run NAME)",
                owned(BUILT_IN.iter().map(|(name, text)| (name, first_line(text)))),
            )
        }
        Topic::Engines => {
            ("Engines (engine =)", owned(Engine::ALL.map(|engine| (engine, engine.description()))))
        }
        Topic::Kinds => ("Kinds of flow (kind =)", owned(study::kinds::catalogue())),
        Topic::Traces => (
            "Built-in traces, all synthetic (down =, up =)",
            owned(traces::builtins().map(|(name, about)| (format!("builtin:{name}"), about))),
        ),
        Topic::Videos => (
            "Built-in videos, all synthetic (video =)",
            owned(
                player::video::BUILTIN
                    .iter()
                    .map(|video| (format!("builtin:{}", video.name), video.description)),
            ),
        ),
        Topic::Agents => ("Bitrate agents (abr =)", owned(agents.abr_listing().chain(exec))),
        Topic::Controllers => {
            ("Call controllers (controller =)", owned(agents.controller_listing().chain(exec)))
        }
        Topic::Ccas => {
            let portable = player::transport::Cca::PORTABLE.map(|cca| cca.name().to_owned());
            let others = emulator::kernel::available_ccas()
                .into_iter()
                .filter(|name| !portable.contains(name));
            let prague = ("prague".to_owned(), "QUIC on the kernel and virtual engines (L4S)");
            let others = others.map(|name| (name, "TCP on the kernel engine only"));
            let others = std::iter::once(prague).chain(others);
            (
                "Congestion controls (cca =)",
                owned(
                    portable.clone().map(|name| (name, "TCP and QUIC")).into_iter().chain(others),
                ),
            )
        }
        Topic::Queues => ("Queues (queue =)", owned(QueueConfig::catalogue())),
        Topic::Presets => ("Ready links (preset =)", owned(LinkSettings::presets())),
        Topic::Link => {
            let keys = LinkSettings::KEYS.iter().filter(|key| !key.is_override);
            (
                "Link keys ([link] and [links.NAME]; down_KEY and up_KEY set one direction)",
                owned(keys.map(|key| (key.name, key.help))),
            )
        }
    }
}

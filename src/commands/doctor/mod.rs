//! `lab doctor`: what this machine can do, and how to fix what it cannot.

mod machine;
mod trial;

use std::process::ExitCode;

use emulator::kernel::{self, DeviceKind, Privilege, Support};

use crate::failure::Outcome;
use crate::terminal;

#[derive(clap::Args)]
pub struct Args {}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Fine,
    /// Some uses are limited.
    Note,
    /// The kernel engine and the shells cannot run.
    Broken,
}

struct Finding {
    verdict: Verdict,
    topic: &'static str,
    text: String,
}

pub fn run(_: Args) -> Outcome {
    let mut findings = vec![machine::system()];
    match kernel::prepare() {
        Ok(support) => {
            findings.extend([engine(support), machine::cells()].into_iter().chain(trial::run()))
        }
        Err(error) => findings.push(Finding::new(Verdict::Broken, "kernel engine", error)),
    }
    findings.extend([
        machine::congestion_controls(),
        machine::socket_buffers(),
        machine::programs(),
    ]);
    findings.extend(study::browser::requirements().into_iter().map(|it| match it.state {
        Ok(found) => Finding::new(Verdict::Fine, it.name, found),
        Err(missing) => Finding::new(Verdict::Note, it.name, missing),
    }));
    for Finding { verdict, topic, text } in &findings {
        let mark = match verdict {
            Verdict::Fine => "ok",
            Verdict::Note => "note",
            Verdict::Broken => "FAIL",
        };
        terminal::print(format_args!("{mark:<5} {topic:<19} {text}"));
    }
    if findings.iter().any(|finding| finding.verdict == Verdict::Broken) {
        terminal::print(
            "\nThe engines virtual, sim and fluid work here; kernel and the shells do not.",
        );
        return Ok(ExitCode::FAILURE);
    }
    terminal::print("\nEvery engine and the shells work here.");
    Ok(ExitCode::SUCCESS)
}

fn engine(support: Support) -> Finding {
    let privilege = match support.privilege {
        Privilege::Inherited => "with this user's own privileges",
        Privilege::UserNamespace => "in a user namespace",
    };
    let device = match support.device {
        DeviceKind::Tun => "TUN devices",
        _ => "veth devices, since /dev/net/tun cannot be used",
    };
    Finding::new(Verdict::Fine, "kernel engine", format!("runs {privilege}, on {device}"))
}

impl Finding {
    fn new(verdict: Verdict, topic: &'static str, text: impl ToString) -> Finding {
        Finding { verdict, topic, text: text.to_string() }
    }

    /// `fact`, and the `advice` if there is any.
    fn advising(topic: &'static str, fact: String, advice: Option<String>) -> Finding {
        match advice {
            None => Finding::new(Verdict::Fine, topic, fact),
            Some(advice) => Finding::new(Verdict::Note, topic, format!("{fact}; {advice}")),
        }
    }
}

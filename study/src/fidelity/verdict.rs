//! Says in a sentence whether an engine can be trusted, and what to use if not.

use super::comparison::Finding;
use super::conclusions::{Conclusion, Verdict};
use super::statistics::Spread;
use crate::scenario::Engine;
use crate::tolerance::{Scale, Tolerance};

/// A sentence for each engine and kind of flow, about the group where it does worst.
pub fn summary(findings: &[Finding]) -> Vec<String> {
    let together = |a: &Finding, b: &Finding| {
        (a.engine, &a.group.kind, a.group.truth()) == (b.engine, &b.group.kind, b.group.truth())
    };
    let sentence = |findings_of_engine: &[Finding]| {
        let worst = findings_of_engine.iter().max_by(|a, b| badness(a).total_cmp(&badness(b)))?;
        let scope = match findings_of_engine.len() {
            1 => String::new(),
            _ => format!(" (at its worst, with {})", worst.group),
        };
        Some(sentence(worst, findings, &scope))
    };
    let is_in_doubt = findings.iter().any(|finding| finding.flagged > 0);
    let doubt = is_in_doubt.then(|| {
        "The machine did not keep up with every kernel cell, so some of the error may be its own; \
         try again when it is idle, or with fewer --jobs."
            .to_owned()
    });
    doubt.into_iter().chain(findings.chunk_by(together).filter_map(sentence)).collect()
}

pub fn of(finding: &Finding, all: &[Finding]) -> String {
    sentence(finding, all, "")
}

pub fn is_trusted(finding: &Finding) -> bool {
    strain(finding) <= 1.0 && finding.ignored.is_empty() && disagreements(finding).count() == 0
}

fn disagreements(finding: &Finding) -> impl Iterator<Item = &Conclusion> {
    finding.conclusions.iter().filter(|it| it.verdict == Verdict::Disagrees)
}

/// Any finding that is not trusted comes before all that are.
fn badness(finding: &Finding) -> f64 {
    strain(finding) + f64::from(!is_trusted(finding))
}

pub fn percent(share: f64) -> String {
    format!("{:.*}", usize::from(share.abs() < 0.1), share * 100.0)
}

fn sentence(finding: &Finding, all: &[Finding], scope: &str) -> String {
    let (engine, truth) = (finding.engine, finding.group.truth());
    let subject = match finding.group.browser {
        Some(_) => format!("The built-in flow on {engine}"),
        None => engine.to_string(),
    };
    let Some((strain, Tolerance { name, scale, .. }, spread)) = weakest(finding) else {
        return format!("{subject} cannot be judged here{scope}: nothing arrived on kernel.");
    };
    let [typical, p90, bias] =
        [spread.typical, spread.p90, spread.bias.abs()].map(|error| match scale {
            Scale::Relative { .. } => format!("{} %", percent(error)),
            Scale::Absolute { unit, decimals, .. } => {
                format!("{error:.decimals$} {unit}").trim_end().to_owned()
            }
        });
    if engine == Engine::Kernel && finding.group.browser.is_none() {
        return format!("Two kernel runs differ in {name} by {typical} here{scope}, p90 {p90}.");
    }
    let whose = finding.group.browser.as_ref().map(|it| format!("{it}'s ")).unwrap_or_default();
    let only_the_tail =
        matches!(scale, Scale::Relative { typical, .. } if spread.typical <= *typical);
    let claim = if strain <= 1.0 {
        format!("is within {typical} of {truth}'s {name}")
    } else if only_the_tail {
        format!("is usually within {typical} of the {name}, but one time in ten {p90} off")
    } else if spread.bias.abs() < spread.typical / 2.0 {
        format!("misses {whose}{name} by {typical} either way")
    } else {
        let verb = if spread.bias < 0.0 { "understates" } else { "overstates" };
        format!("{verb} {whose}{name} by {bias}")
    };
    // Engines are in order of speed, so the last is the fastest.
    let good = all.iter().filter(|other| other.group == finding.group && is_trusted(other));
    let advice = match good.map(|other| other.engine).max() {
        _ if is_trusted(finding) => "it can be trusted".to_owned(),
        better => format!("use {}", better.map_or(truth, |it| it.name())),
    };
    let peers = all.iter().filter(|other| other.engine == engine);
    let least_tau =
        if scope.is_empty() { finding.tau } else { peers.filter_map(|it| it.tau).reduce(f64::min) };
    let ranking = match least_tau {
        Some(tau) if tau < 1.0 && finding.group.has_chunks() => {
            format!(
                " It ranks the agents differently (tau {tau:.2}), so confirm a ranking on {truth}."
            )
        }
        _ => String::new(),
    };
    let mut objections = Vec::new();
    if !finding.ignored.is_empty() {
        objections.push(format!(
            "ignores {}",
            Vec::from_iter(finding.ignored.iter().cloned()).join(", ")
        ));
    }
    if let count @ 1.. = disagreements(finding).count() {
        objections.push(format!(
            "disagrees with {truth} in {count} of {} comparisons",
            finding.conclusions.len()
        ));
    }
    let joint = if strain <= 1.0 { "but" } else { "and" };
    let objections =
        (!objections.is_empty()).then(|| format!(", {joint} it {}", objections.join(" and ")));
    format!("{subject} {claim} here{scope}{}; {advice}.{ranking}", objections.unwrap_or_default())
}

/// The largest of a finding's errors, as a multiple of what is allowed.
fn strain(finding: &Finding) -> f64 {
    weakest(finding).map_or(f64::INFINITY, |(strain, ..)| strain)
}

fn weakest(finding: &Finding) -> Option<(f64, &Tolerance, Spread)> {
    let strains = finding.errors.iter().filter_map(|&(measure, spread)| match measure.scale {
        Scale::Relative { typical, p90 } => {
            Some(((spread.typical / typical).max(spread.p90 / p90), measure, spread))
        }
        // While they are within their limits, the verdict is about the relative errors.
        Scale::Absolute { .. } => {
            let strain = spread.typical / finding.limits.get(measure.field)?;
            (strain > 1.0).then_some((strain, measure, spread))
        }
    });
    strains.max_by(|a, b| a.0.total_cmp(&b.0))
}

#[cfg(test)]
mod tests {
    use super::super::comparison::Group;
    use super::*;
    use crate::tolerance::DOWNLOAD;

    fn finding(engine: Engine, cca: &str, [typical, p90, bias]: [f64; 3]) -> Finding {
        let group = Group {
            kind: "video".into(),
            browser: None,
            transport: Some("tcp".into()),
            cca: cca.into(),
        };
        let errors = vec![(&DOWNLOAD, Spread { typical, p90, bias })];
        Finding {
            engine,
            group,
            flows: 1,
            chunks: 10,
            flagged: 0,
            errors,
            tau: Some(1.0),
            limits: [("stall_s", 1.0)].into(),
            ignored: Default::default(),
            conclusions: Vec::new(),
        }
    }

    #[test]
    fn a_poor_engine_is_named_with_its_worst_case_and_a_better_one() {
        let findings = [
            finding(Engine::Sim, "bbr", [0.01, 0.04, 0.0]),
            finding(Engine::Sim, "reno", [0.023, 0.05, 0.0]),
            finding(Engine::Fluid, "bbr", [0.04, 0.1, -0.04]),
            finding(Engine::Fluid, "reno", [0.41, 0.6, -0.41]),
        ];
        let expected = [
            "sim is within 2.3 % of kernel's download time here (at its worst, with reno on tcp); \
             it can be trusted.",
            "fluid understates download time by 41 % here (at its worst, with reno on tcp); use sim.",
        ];
        assert_eq!(summary(&findings), expected);
    }

    #[test]
    fn scatter_a_long_tail_a_changed_ranking_and_a_busy_machine_are_each_said() {
        let said = |finding: Finding| summary(&[finding]).concat();
        let scatter = said(finding(Engine::Sim, "bbr", [0.2, 0.3, 0.01]));
        assert_eq!(scatter, "sim misses download time by 20 % either way here; use kernel.");
        assert!(said(finding(Engine::Sim, "bbr", [0.02, 0.5, 0.0])).contains("in ten 50 % off"));
        let reordered = Finding { tau: Some(-1.0), ..finding(Engine::Sim, "bbr", [0.0; 3]) };
        assert!(said(reordered).contains("ranks the agents differently (tau -1.00)"));
        let starved = Finding { flagged: 1, ..finding(Engine::Sim, "bbr", [0.3, 0.4, -0.3]) };
        assert!(said(starved).starts_with("The machine did not keep up"));
    }

    #[test]
    fn exact_download_times_do_not_excuse_stalls_or_an_ignored_setting() {
        const STALL: Tolerance = crate::tolerance::absolute("stall_s", "stall", "s", 2);
        let exact = || finding(Engine::Fluid, "bbr", [0.01; 3]);
        let mut stalled = exact();
        stalled.errors.push((&STALL, Spread { typical: 14.0, p90: 20.0, bias: -14.0 }));
        assert_eq!(summary(&[stalled]), ["fluid understates stall by 14.00 s here; use kernel."]);
        let blind = Finding { ignored: ["flow.movie.cca".to_owned()].into(), ..exact() };
        assert!(is_trusted(&exact()) && !is_trusted(&blind));
        assert!(summary(&[blind])[0].ends_with("but it ignores flow.movie.cca; use kernel."));
    }
}

//! The page's tables.

use std::collections::{BTreeMap, BTreeSet};

use statrs::statistics::Statistics;

use super::differences::{Differences, Verdict, p_text, range};
use super::page::{Entry, Page};
use super::stats::{Estimate, Game, elo, is_constant, welch_p};
use super::study::{ByUnit, ON_LINK, SHARING, State, Study, Subject, Unit};
use crate::presentation::{Criterion, Measure, Presentation};
use crate::scenario::key_of_flow;

pub const MAX_ROWS: usize = 100;
const MAX_ELO_PLAYERS: usize = 40;
const MAX_ELO_ROUNDS: usize = 2000;

pub fn summary(page: &mut Page, study: &Study, kind: &Presentation, subjects: &[Subject]) {
    let shown = &subjects[..subjects.len().min(MAX_ROWS)];
    let (headline, unit) = (kind.headline(), subjects[0].unit);
    let sharing = SHARING.into_iter().filter(|it| has_any(shown, *it));
    let own = kind.summary.iter().copied().filter(|it| !it.is_optional || has_any(shown, *it));
    let measures: Vec<Measure> = own.chain(sharing).collect();
    let repeated = shown.iter().any(|it| it.run_to_run(headline).is_some());
    let spread = repeated.then_some(if unit == Unit::Run { "Range" } else { "Run-to-run sd" });

    let mut header = vec!["", "Engine", if unit == Unit::Run { "Runs" } else { "Traces" }];
    header.extend(measures.iter().map(|it| it.label));
    header.splice(4..4, spread);
    let rows = shown.iter().map(|&subject| {
        let engines: Vec<&str> = subject.group.engines.iter().map(String::as_str).collect();
        let note = Some(remark(subject)).filter(|remark| !remark.is_empty());
        let mut row = vec![
            Entry { text: name(study, subject), note },
            engines.join(", ").into(),
            subject.count().to_string().into(),
        ];
        row.extend(measures.iter().map(|it| entry(*it, subject.estimate(*it))));
        let spread = repeated.then(|| match unit {
            Unit::Run => range(subject, headline).into(),
            Unit::Trace => headline.shown(subject.run_to_run(headline)).into(),
        });
        row.splice(4..4, spread);
        row
    });
    page.table(&header, 2, rows);
    if shown.iter().any(|it| it.count() > 1) {
        let averaged = match unit {
            Unit::Trace if repeated => " Each trace's runs are averaged first.",
            _ => "",
        };
        page.paragraph(&format!(
            "Means over the {}s, with 95 % intervals below those that vary.{averaged}",
            unit.name()
        ));
    }
    if shown.len() < subjects.len() {
        page.paragraph(&format!(
            "These are the best {MAX_ROWS} of {}; results.csv has all.",
            subjects.len()
        ));
    }
}

pub fn differences(page: &mut Page, study: &Study, subjects: &[Subject]) {
    let differences = Differences::among(study, subjects);
    if differences.pairs.is_empty() {
        return;
    }
    page.heading("Paired differences");
    for pairs in differences.pairs.chunk_by(|a, b| a.measure.field == b.measure.field) {
        let measure = pairs[0].measure;
        let rows = pairs.iter().map(|pair| {
            let wins = pair.gaps.iter().filter(|gap| **gap > 0.0).count();
            let (gap, p_values) = match pair.verdict {
                Verdict::Tested { p, adjusted } => (
                    entry(measure, Estimate::of(&pair.gaps)),
                    [Some(adjusted), Some(p), welch_p(&pair.values[0], &pair.values[1])],
                ),
                _ => (measure.number(pair.gap()).into(), [None; 3]),
            };
            let lead = [
                name(study, pair.first).into(),
                name(study, pair.second).into(),
                pair.verdict_in_words().into(),
                gap,
                format!("{wins} of {}", pair.gaps.len()).into(),
            ];
            lead.into_iter().chain(p_values.map(|p| p.map_or("-".into(), p_text).into())).collect()
        });
        let gap = format!("A − B: {}", measure.label);
        let header = ["A", "B", "Verdict", &gap, "A higher in", "p", "p alone", "Welch's p"];
        page.table(&header, 3, rows);
    }
    if let Some(method) = differences.method() {
        page.paragraph(&format!(
            "A and B are compared {method}. A difference that is not beyond the spread may still be \
             real. The intervals, \"p alone\" and Welch's unpaired test take each comparison by itself."
        ));
    }
}

pub fn elo_ranking(page: &mut Page, rule: &[Criterion], subjects: &[Subject]) {
    let results = subjects.iter().take(MAX_ELO_PLAYERS).map(|subject| {
        (subject, rule.iter().map(|it| subject.by_unit(it.measure)).collect::<Vec<_>>())
    });
    let players: Vec<(&Subject, Vec<ByUnit>)> =
        results.filter(|(_, results)| results.first().is_some_and(|it| it.len() > 1)).collect();
    // Identical runs are one game played over and over.
    let varies = |results: &ByUnit| {
        let values: Vec<f64> = results.values().copied().collect();
        !is_constant(&values, (&values).abs_max())
    };
    if !players.iter().any(|(it, results)| it.unit == Unit::Trace || results.iter().any(varies)) {
        return;
    }
    let mut games: Vec<Game> = Vec::new();
    for (a, (_, ours)) in players.iter().enumerate() {
        for (b, (_, theirs)) in players.iter().enumerate().skip(a + 1) {
            let units = ours[0].keys().step_by(ours[0].len().div_ceil(MAX_ELO_ROUNDS));
            games.extend(units.filter_map(|unit| {
                let gaps = ours.iter().zip(theirs).map(|(a, b)| Some(a.get(unit)? - b.get(unit)?));
                Some((a, b, score(rule, &gaps.collect::<Option<Vec<_>>>()?)))
            }));
        }
    }
    if games.is_empty() {
        return;
    }
    let mut ranking: Vec<_> = players.iter().zip(elo(players.len(), games)).collect();
    ranking.sort_by(|a, b| b.1.total_cmp(&a.1));
    page.heading("Elo ranking");
    let rows = ranking
        .iter()
        .map(|((it, _), rating)| vec![(&it.group.name).into(), format!("{rating:.0}").into()]);
    page.table(&["", "Elo"], 1, rows);
    let steps = rule.iter().map(|it| {
        let side = if it.higher_wins { "higher" } else { "lower" };
        let within = it.measure.number(it.draw_within);
        format!("the {side} \"{}\" wins; within {within}, ", it.measure.label)
    });
    let (unit, steps) = (subjects[0].unit.name(), steps.collect::<String>());
    page.paragraph(&format!("Each {unit} is a game, in which {steps}it is a draw."));
    if subjects.len() > MAX_ELO_PLAYERS {
        page.paragraph(&format!("Only the best {MAX_ELO_PLAYERS} play."));
    }
}

/// The first player's score, given by how much each of its figures is the higher.
fn score(rule: &[Criterion], gaps: &[f64]) -> f64 {
    let deciding = rule.iter().zip(gaps).find(|(it, gap)| gap.abs() >= it.draw_within);
    deciding.map_or(0.5, |(it, gap)| f64::from((*gap > 0.0) == it.higher_wins))
}

/// Agents against their own flow's congestion control. Each entry is one group.
pub fn agents_by_cca(page: &mut Page, study: &Study, measure: Measure, subjects: &[Subject]) {
    let varies: Vec<bool> = (0..study.keys.len()).map(|key| study.varies(key)).collect();
    let mut rows: Vec<(String, BTreeMap<&str, Subject>)> = Vec::new();
    for subject in subjects.iter().filter(|it| !it.group.agent.is_empty()) {
        let group = subject.group;
        let others = study.label(&group.settings, |at| {
            let key = key_of_flow(&study.keys[at].0, &group.flow);
            let is_agent = key.is_some() && group.settings[at].as_ref() == Some(&group.agent);
            varies[at] && !is_agent && !matches!(key, Some("cca" | "transport"))
        });
        let name = study.name(group, format!("{}, {others}", group.agent).trim_end_matches(", "));
        match rows.iter().position(|(seen, _)| *seen == name) {
            Some(row) => drop(rows[row].1.insert(&group.cca, *subject)),
            None if rows.len() < MAX_ROWS => rows.push((name, [(&*group.cca, *subject)].into())),
            None => {}
        }
    }
    rows.retain(|(_, by_cca)| by_cca.len() > 1);
    // One row would only repeat the summary.
    if rows.len() < 2 {
        return;
    }
    let ccas: BTreeSet<&str> = rows.iter().flat_map(|(_, it)| it.keys().copied()).collect();
    page.heading(&format!("{} by agent and congestion control", measure.label));
    let header: Vec<&str> = std::iter::once("").chain(ccas.iter().copied()).collect();
    let rows = rows.iter().map(|(name, by_cca)| {
        let means =
            ccas.iter().map(|cca| measure.shown(by_cca.get(cca).and_then(|it| it.mean(measure))));
        std::iter::once(name.into()).chain(means.map(Entry::from)).collect()
    });
    page.table(&header, 1, rows);
}

/// A table for each named link, of the groups that cross it.
pub fn links(page: &mut Page, subjects: &[Subject]) {
    let hops: Vec<_> = subjects.iter().flat_map(|subject| subject.hops()).collect();
    let mut seen = BTreeSet::new();
    for link in hops.iter().map(|(hop, _)| &hop.link) {
        if seen.is_empty() {
            page.section("Links");
        }
        if !seen.insert(link) {
            continue;
        }
        let (hops, crossing): (Vec<_>, Vec<_>) =
            hops.iter().filter(|(hop, _)| hop.link == *link).copied().unzip();
        let measures: Vec<_> = ON_LINK.into_iter().filter(|it| has_any(&crossing, *it)).collect();
        let titles = measures.iter().map(|it| it.label);
        let rows = hops.iter().zip(&crossing).take(MAX_ROWS).map(|(hop, subject)| {
            let figures = measures.iter().map(|it| entry(*it, subject.estimate(*it)));
            let note = Some(bottleneck(*subject)).filter(|note| !note.is_empty());
            [Entry { text: subject.group.name.clone(), note }, (&hop.direction).into()]
                .into_iter()
                .chain(figures)
                .collect()
        });
        page.heading(link);
        page.table(&["", "Direction"].into_iter().chain(titles).collect::<Vec<_>>(), 2, rows);
        if hops.len() > MAX_ROWS {
            page.paragraph(&format!("These are the first {MAX_ROWS} of {}.", hops.len()));
        }
    }
}

pub fn has_any(subjects: &[Subject], measure: Measure) -> bool {
    subjects.iter().any(|it| it.measured(measure).next().is_some())
}

/// Which of the subject's rows are not plain results.
pub fn remark(subject: Subject) -> String {
    let in_state = |state| subject.samples().filter(|it| it.state == state).count();
    let whole = in_state(State::Done) + in_state(State::Flagged);
    let scored = subject.measured(subject.group.presentation.headline());
    let counts = [
        (in_state(State::Failed), "FAILED"),
        (in_state(State::Skipped), "skipped"),
        (in_state(State::Interrupted), "cut short"),
        (in_state(State::Flagged), "FLAGGED"),
        (whole - scored.filter(|(it, _)| it.state.is_whole()).count(), "got too little to score"),
    ];
    let alone = subject.samples().nth(1).is_none();
    let parts = counts.into_iter().filter(|(count, _)| *count > 0);
    let parts =
        parts.map(|(count, what)| if alone { what.to_owned() } else { format!("{count} {what}") });
    parts.collect::<Vec<_>>().join(", ")
}

/// Whether a hop is the bottleneck of its flow's route.
pub fn bottleneck(hop: Subject) -> String {
    match (hop.samples().filter(|it| it.bottleneck).count(), hop.samples().count()) {
        (0, _) => String::new(),
        (count, all) if count == all => "bottleneck".to_owned(),
        (count, all) => format!("bottleneck in {count} of {all}"),
    }
}

pub fn name(study: &Study, subject: Subject) -> String {
    match study.trace_label(&subject) {
        trace if trace.is_empty() => subject.group.name.clone(),
        trace => format!("{} on {trace}", subject.group.name),
    }
}

fn entry(measure: Measure, estimate: Option<Estimate>) -> Entry {
    Entry {
        text: measure.shown(estimate.map(|it| it.mean)),
        note: estimate.and_then(|it| it.interval).map(|ends| measure.span(ends)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn for_video_stall_decides_before_bitrate() {
        let rule = Presentation::of("video").unwrap().ranking;
        assert_eq!(score(rule, &[-0.5, -1000.0]), 1.0);
        assert_eq!(score(rule, &[-0.001, -50.0]), 0.0);
        assert_eq!(score(rule, &[-0.001, 5.0]), 0.5);
    }
}

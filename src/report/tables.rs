//! The report's tables for one kind of flow.

use statrs::statistics::Statistics;

use super::measures::{BITRATE, Measure, STALL};
use super::page::{Entry, Page};
use super::stats::{Estimate, Game, elo, paired_p, welch_p};
use super::study::Group;

const MAX_ROWS: usize = 100;
/// With more groups than this, each is compared with the best one only.
const MAX_GROUPS_FOR_ALL_PAIRS: usize = 6;
const MAX_ELO_PLAYERS: usize = 40;
const MAX_ELO_ROUNDS: usize = 2000;
/// Closer than this counts as equal in Zwei's rule.
const CLOSE_STALL_S: f64 = 0.01;
const CLOSE_BITRATE_KBPS: f64 = 10.0;

pub fn summary(page: &mut Page, groups: &[&Group], columns: &[Measure], unit: &str) {
    let header =
        [&["", "Engine", "n"], &*columns.iter().map(|it| it.label).collect::<Vec<_>>()].concat();
    let rows = groups.iter().take(MAX_ROWS).map(|group| {
        let count = group.values(columns[0]).len().to_string();
        let lead = [&group.name, &group.engine, &count].map(Entry::from);
        lead.into_iter().chain(columns.iter().map(|it| estimate(*it, &group.values(*it)))).collect()
    });
    page.table(&header, 2, rows);
    if groups.iter().any(|group| group.samples.len() > 1) {
        page.paragraph(&format!("Means over n {unit}s, with 95 % bootstrap intervals below them."));
    }
    if groups.len() > MAX_ROWS {
        page.paragraph(&format!(
            "These are the best {MAX_ROWS} of {}; results.csv has all.",
            groups.len()
        ));
    }
}

pub fn differences(page: &mut Page, groups: &[&Group], measure: Measure, unit: &str) {
    let by_unit: Vec<_> =
        groups.iter().take(MAX_ROWS).map(|group| group.by_unit(measure)).collect();
    let firsts = if groups.len() > MAX_GROUPS_FOR_ALL_PAIRS { 1 } else { groups.len() };
    let pairs = (0..firsts).flat_map(|a| (a + 1..by_unit.len()).map(move |b| (a, b)));
    let rows: Vec<_> = pairs
        .filter_map(|(a, b)| {
            let shared =
                by_unit[a].iter().filter_map(|(unit, value)| Some((value, by_unit[b].get(unit)?)));
            let (first, second): (Vec<f64>, Vec<f64>) = shared.unzip();
            let gaps: Vec<f64> = first.iter().zip(&second).map(|(a, b)| a - b).collect();
            let wins = gaps.iter().filter(|gap| **gap > 0.0).count();
            (gaps.len() > 1).then(|| {
                vec![
                    (&groups[a].name).into(),
                    (&groups[b].name).into(),
                    estimate(measure, &gaps),
                    format!("{wins} of {}", gaps.len()).into(),
                    p_value(paired_p(&gaps)),
                    p_value(welch_p(&first, &second)),
                ]
            })
        })
        .collect();
    if rows.is_empty() {
        return;
    }
    page.heading("Paired differences");
    let difference = format!("A − B: {}", measure.label);
    page.table(
        &["A", "B", &difference, "A higher in", "Paired t-test, p", "Welch's t-test, p"],
        2,
        rows,
    );
    page.paragraph(&format!(
        "A and B are compared {unit} by {unit}. The p-values are two-sided and not corrected for the number of comparisons."
    ));
}

pub fn elo_ranking(page: &mut Page, groups: &[&Group], unit: &str) {
    let players = &groups[..groups.len().min(MAX_ELO_PLAYERS)];
    let results: Vec<_> =
        players.iter().map(|it| (it.by_unit(STALL), it.by_unit(BITRATE))).collect();
    let mut games: Vec<Game> = Vec::new();
    for (a, (stalls, bitrates)) in results.iter().enumerate() {
        for (b, (other_stalls, other_bitrates)) in results.iter().enumerate().skip(a + 1) {
            let every = stalls.len().div_ceil(MAX_ELO_ROUNDS).max(1);
            games.extend(stalls.iter().step_by(every).filter_map(|(unit, stall)| {
                let more_bitrate = bitrates.get(unit)? - other_bitrates.get(unit)?;
                Some((a, b, zwei_score(other_stalls.get(unit)? - stall, more_bitrate)))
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
        .map(|(group, rating)| vec![(&group.name).into(), format!("{rating:.0}").into()]);
    page.table(&["", "Elo"], 1, rows);
    page.paragraph(&format!(
        "Zwei's rule: on each {unit} the one that stalls less wins. If their stalls are within \
         {CLOSE_STALL_S} s the higher bitrate wins, and within {CLOSE_BITRATE_KBPS} kbit/s it is a draw."
    ));
}

/// Agents against congestion controls, with a row for each engine where there are several.
pub fn agents_by_cca(page: &mut Page, groups: &[&Group], measure: Measure) {
    let several_engines = groups.iter().any(|group| group.engine != groups[0].engine);
    let agent = |group: &Group| match several_engines {
        true => format!("{} on {}", group.agent, group.engine),
        false => group.agent.clone(),
    };
    let agents = distinct(groups.iter().map(|group| agent(group)));
    let mut ccas = distinct(groups.iter().map(|group| group.cca.clone()));
    if ccas.len() < 2 {
        return;
    }
    ccas.sort();
    page.heading(&format!("{} by agent and congestion control", measure.label));
    let header: Vec<&str> = std::iter::once("").chain(ccas.iter().map(String::as_str)).collect();
    let rows = agents.iter().map(|name| {
        let cells = ccas.iter().map(|cca| {
            let matching = groups.iter().filter(|group| group.cca == *cca && agent(group) == *name);
            let mean = matching.filter_map(|group| group.mean(measure)).mean();
            if mean.is_nan() { "-".into() } else { measure.number(mean).into() }
        });
        std::iter::once(name.into()).chain(cells).collect()
    });
    page.table(&header, 1, rows);
}

fn zwei_score(less_stall_s: f64, more_bitrate_kbps: f64) -> f64 {
    if less_stall_s.abs() >= CLOSE_STALL_S {
        f64::from(less_stall_s > 0.0)
    } else if more_bitrate_kbps.abs() >= CLOSE_BITRATE_KBPS {
        f64::from(more_bitrate_kbps > 0.0)
    } else {
        0.5
    }
}

fn distinct(names: impl Iterator<Item = String>) -> Vec<String> {
    let mut seen = std::collections::HashSet::new();
    names.filter(|name| seen.insert(name.clone())).take(MAX_ROWS).collect()
}

fn estimate(measure: Measure, values: &[f64]) -> Entry {
    Estimate::of(values).map_or("-".into(), |estimate| Entry {
        text: measure.number(estimate.mean),
        note: measure.interval(estimate),
    })
}

fn p_value(p: Option<f64>) -> Entry {
    match p {
        None => "-".into(),
        Some(..0.001) => "< 0.001".into(),
        Some(p) => format!("{p:.3}").into(),
    }
}

#[cfg(test)]
mod tests {
    use super::zwei_score;

    #[test]
    fn stall_decides_before_bitrate() {
        assert_eq!(zwei_score(0.5, -1000.0), 1.0);
        assert_eq!(zwei_score(0.001, -50.0), 0.0);
        assert_eq!(zwei_score(0.001, 5.0), 0.5);
    }
}

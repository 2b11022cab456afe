//! What a run found, and what limits that, in a few sentences.

use std::collections::BTreeSet;

use serde_json::Value;

use super::differences::{Difference, Differences};
use super::study::{State, Study, Subject, Unit};

/// How many groups a sentence names.
const MAX_NAMED: usize = 4;

/// About one kind of flow, whose `subjects` go from the highest headline figure to the lowest.
pub fn found(study: &Study, subjects: &[Subject]) -> Option<String> {
    let first = *subjects.first()?;
    let headline = first.group.presentation.headline();
    let (name, mean) = (&first.group.name, headline.number(first.mean(headline)?));
    let over = match first.count() {
        1 => String::new(),
        count => format!(" over {count} {}s", first.unit.name()),
    };
    let definition = |it: &Subject<'_>| study.definition(it.group, headline).map(str::to_owned);
    if subjects.iter().any(|it| definition(it) != definition(&first)) {
        return Some(format!(
            "{} is not defined alike in all groups, so none is highest.",
            headline.label
        ));
    }
    let Some(second) = subjects.get(1).filter(|it| it.mean(headline).is_some()) else {
        return Some(format!("{}: {name} has {mean}{over}.", headline.label));
    };
    let lead =
        format!("{}: {name} is highest of {}, with {mean}{over}.", headline.label, subjects.len());
    let differences = Differences::among(study, subjects);
    let pairs: Vec<_> =
        differences.pairs.iter().filter(|it| it.measure.field == headline.field).collect();
    let is_of = |subject: Subject, of: &Subject| std::ptr::eq(subject.group, of.group);
    let next = pairs.iter().find(|it| is_of(it.first, &first) && is_of(it.second, second));
    let rest = match (study.baseline(), next) {
        (Some(baseline), _) if !pairs.is_empty() => against(baseline, &pairs),
        (_, Some(pair)) => format!("{}.", pair.sentence(study)),
        _ => format!(
            "Next is {}, with {}.",
            second.group.name,
            headline.shown(second.mean(headline))
        ),
    };
    Some(format!("{lead} {rest}"))
}

fn against(baseline: &str, pairs: &[&Difference]) -> String {
    let side = |is_above: bool| {
        let clear = pairs.iter().filter(|it| it.is_beyond_spread() && (it.gap() > 0.0) == is_above);
        let names: Vec<&str> = clear.map(|it| it.first.group.name.as_str()).collect();
        match names.len() {
            0 => "none".to_owned(),
            1..=MAX_NAMED => names.join("; "),
            count => format!("{count} groups"),
        }
    };
    format!("Beyond the spread, above {baseline}: {}; below it: {}.", side(true), side(false))
}

/// `cautions` is how many warnings follow on the page.
pub fn limits(subjects: &[Subject], scenario: &Value, cautions: usize) -> Option<String> {
    let engines: BTreeSet<&str> =
        subjects.iter().flat_map(|it| &it.group.engines).map(String::as_str).collect();
    let models: Vec<&str> =
        engines.into_iter().filter(|it| ["virtual", "sim", "fluid"].contains(it)).collect();
    let is_flagged =
        subjects.iter().flat_map(|it| it.samples()).any(|it| it.state == State::Flagged);
    let fewest = subjects.iter().map(|it| it.count()).filter(|count| *count > 0).min()?;
    let has_one_trace = subjects.iter().all(|it| it.unit == Unit::Run);
    let limits = [
        (!models.is_empty()).then(|| {
            format!("{} is a model, whose error `lab fidelity` measures", models.join(" or "))
        }),
        scenario
            .to_string()
            .contains("\"builtin:")
            .then(|| "built-in traces and videos are synthetic".into()),
        has_one_trace.then(|| match fewest {
            1 => "it rests on one run".to_owned(),
            count => format!("it rests on {count} runs of one setting of the link"),
        }),
        (!has_one_trace).then(|| format!("it holds for links like these {fewest} traces")),
        is_flagged.then(|| "some cells are flagged".into()),
        (cautions > 0).then(|| "see the cautions below".into()),
    ];
    Some(format!("Limits: {}.", limits.into_iter().flatten().collect::<Vec<_>>().join("; ")))
}

//! Finding each cell of one run in the other, and gathering their figures.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use super::noise::Pair;
use super::{Comparison, Figure, Options, Remark};
use crate::Failure;
use crate::gate::why_unfinished;
use crate::presentation::{Measure, Merit, Presentation};
use crate::results::{Layout, MAX_CELLS, Row, RunFolder};
use crate::scenario::{cell_name, is_condition, key_of_flow};

type Values = Map<String, Value>;

pub struct Pairing<'a> {
    /// All but its findings.
    pub comparison: Comparison,
    /// By their settings as text, their flow and their field.
    pub groups: BTreeMap<(String, String, String), Group>,
    options: &'a Options,
    layouts: &'a [Layout; 2],
}

pub struct Group {
    pub cell: Values,
    pub merit: Merit,
    /// Each trace's matrix values and runs, by those values as text.
    pub traces: BTreeMap<String, (Values, Vec<Pair>)>,
}

/// A field to compare, and what its kind says of it.
type Judged<'a> = (&'a str, Option<Merit>, Option<Measure>);

impl<'a> Pairing<'a> {
    pub fn of(
        runs: [&RunFolder; 2],
        layouts: &'a [Layout; 2],
        options: &'a Options,
    ) -> Result<Pairing<'a>, Failure> {
        let mut pairing = Pairing {
            comparison: Comparison::default(),
            groups: BTreeMap::new(),
            options,
            layouts,
        };
        let [old_cells, new_cells] = runs.map(|it| it.manifest().cells.min(MAX_CELLS));
        let (old_rows, new_rows) = (runs[0].rows()?, runs[1].rows()?);
        let mut is_paired = vec![false; new_cells];
        for (cell, place) in layouts[0].places_in(&layouts[1], old_cells).into_iter().enumerate() {
            let old = old_rows.of_cell(cell)?;
            match place.filter(|it| new_rows.standing(*it).is_some()) {
                _ if old.is_empty() => {}
                Some(place) => {
                    is_paired[place] = true;
                    pairing.add_cell([cell, place], &old, &new_rows.of_cell(place)?)?;
                }
                None => pairing.comparison.only_in_old.push(remark(cell, &old, None)),
            }
        }
        for cell in (0..new_cells).filter(|it| !is_paired[*it] && new_rows.standing(*it).is_some())
        {
            let new = new_rows.of_cell(cell)?;
            pairing.comparison.only_in_new.push(remark(cell, &new, why_unfinished(&new)));
        }
        pairing.note_differences(runs);
        Ok(pairing)
    }

    fn note_differences(&mut self, runs: [&RunFolder; 2]) {
        let ([old, new], layouts) = (runs.map(RunFolder::manifest), self.layouts);
        for (name, own, other) in [("old", old, new), ("new", new, old)] {
            for flow in own.flows.iter().filter(|flow| !other.flows.contains(flow)) {
                self.note(format!("only the {name} run has the flow {flow:?}"));
            }
        }
        for key in layouts[0].conflicts(&layouts[1]) {
            if let [Some(old), Some(new)] = layouts.each_ref().map(|it| it.fixed.get(key)) {
                self.note(format!("{key} was {old}, and is {new}"));
            } else {
                self.note(format!("the runs differ in {key}"));
            }
        }
        for (name, hash) in old.inputs.iter().chain(&old.programs) {
            if new.inputs.get(name).or(new.programs.get(name)).is_some_and(|it| it != hash) {
                self.note(format!("{name} has changed"));
            }
        }
    }

    fn add_cell(&mut self, cells: [usize; 2], old: &[Row], new: &[Row]) -> Result<(), Failure> {
        let is_alike =
            |a: &Row, b: &Row| ["flow", "kind"].iter().all(|it| a.text(it) == b.text(it));
        let flows: Vec<[&Row; 2]> =
            old.iter().filter_map(|a| Some([a, new.iter().find(|b| is_alike(a, b))?])).collect();
        let Comparison { broken, unfinished, flagged, only_in_old, only_in_new, paired, .. } =
            &mut self.comparison;
        let about = |text: String| remark(cells[1], new, Some(text));
        match [old, new].map(why_unfinished) {
            _ if flows.is_empty() => {
                only_in_old.push(remark(cells[0], old, None));
                only_in_new.push(remark(cells[1], new, None));
            }
            [None, Some(why)] => broken.push(about(why)),
            [Some(why), None] => unfinished.push(about(format!("in the old run {why}"))),
            [Some(_), Some(why)] => unfinished.push(about(format!("in both runs; now {why}"))),
            [None, None] => {
                *paired += 1;
                for (name, rows) in [("old", old), ("new", new)] {
                    flagged.extend(
                        rows[0].flag("flagged").then(|| about(format!("in the {name} run"))),
                    );
                }
                for rows in flows {
                    let lost = self.add_flow(cells, rows)?;
                    let flow = rows[1].text("flow").unwrap_or_default();
                    let text = format!("{flow} no longer has {}", lost.join(", "));
                    self.comparison.broken.extend((!lost.is_empty()).then(|| about(text)));
                }
            }
        }
        Ok(())
    }

    /// Returns the figures that only the old row has.
    fn add_flow(&mut self, cells: [usize; 2], rows: [&Row; 2]) -> Result<Vec<&'a str>, Failure> {
        let ([old, new], layouts) = (rows, self.layouts);
        let flow = new.text("flow").unwrap_or_default();
        let values = |wanted: &dyn Fn(&str) -> bool| -> (String, Values) {
            let kept = new.cell().filter(|(key, _)| wanted(key));
            let values: Values = kept.map(|(key, value)| (key.clone(), value.clone())).collect();
            (Value::from(values.clone()).to_string(), values)
        };
        let (settings, trace) = (values(&|key| !is_condition(key)), values(&|key| key != "seed"));
        let is_exact = ["engine", "seed"].iter().all(|it| old.0.get(*it) == new.0.get(*it))
            && new.text("engine") != Some("kernel");
        let definition = |run: usize, key: &str| {
            let mut settings = layouts[run].settings(cells[run]).into_iter();
            settings.find(|(own, _)| key_of_flow(own, flow) == Some(key)).map(|(_, value)| value)
        };
        let mut lost = Vec::new();
        for (field, merit, measure) in self.judged(new.text("kind").and_then(Presentation::of)) {
            let key = measure.and_then(|it| it.defined_by);
            if let Some(key) = key.filter(|key| definition(0, key) != definition(1, key)) {
                self.note(format!(
                    "{flow}.{field} is not compared, since the key {key} defines it otherwise"
                ));
                continue;
            }
            let over = measure.and_then(|it| it.over);
            let figure = |row: &Row| {
                row.figure(field)?
                    .as_f64()
                    .filter(|_| over.and_then(|it| row.number(it)) != Some(0.0))
            };
            match rows.map(figure) {
                [Some(old), Some(new)] => {
                    let merit = merit.ok_or_else(|| {
                        Failure::bad_input(format!(
                            "say which way is better: {field}:higher or {field}:lower"
                        ))
                    })?;
                    let subject = (settings.0.clone(), flow.to_owned(), field.to_owned());
                    let blank =
                        || Group { cell: settings.1.clone(), merit, traces: BTreeMap::new() };
                    let traces = &mut self.groups.entry(subject).or_insert_with(blank).traces;
                    let runs = traces
                        .entry(trace.0.clone())
                        .or_insert_with(|| (trace.1.clone(), Vec::new()));
                    runs.1.push(Pair { old, new, is_exact });
                }
                [Some(_), None] => lost.push(field),
                _ => {}
            }
        }
        Ok(lost)
    }

    fn judged(&self, kind: Option<&Presentation>) -> Vec<Judged<'a>> {
        if self.options.figures.is_empty() {
            let summary = kind.iter().flat_map(|kind| kind.summary).filter(|it| it.merit.is_some());
            return summary.map(|it| (it.field, it.merit, Some(*it))).collect();
        }
        let judged = |Figure { field, higher_is_better }: &'a Figure| {
            let measure = kind.and_then(|kind| kind.measures().find(|it| it.field == field));
            let usual = measure.and_then(|it| it.merit);
            let negligible = usual.map_or(0.0, |it| it.negligible);
            let merit =
                higher_is_better.map(|higher_is_better| Merit { higher_is_better, negligible });
            (field.as_str(), merit.or(usual), measure)
        };
        self.options.figures.iter().map(judged).collect()
    }

    fn note(&mut self, note: String) {
        if !self.comparison.notes.contains(&note) {
            self.comparison.notes.push(note);
        }
    }
}

fn remark(cell: usize, rows: &[Row], what: Option<String>) -> Remark {
    Remark {
        cell: rows[0].cell().map(|(key, value)| (key.clone(), value.clone())).collect(),
        repeat: rows[0].0.get("repeat").and_then(Value::as_u64),
        text: cell_name(cell, rows) + &what.map(|what| format!(": {what}")).unwrap_or_default(),
    }
}

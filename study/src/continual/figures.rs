//! What the trial found: the paper's three metrics for each agent, and the predictors' errors.

use std::path::Path;

use learn::fugu::{Errors, prediction_errors};
use serde_json::{Value, json};

use super::day::{ARMS, Day, FUGUS};
use super::failure;
use crate::failure::Failure;
use crate::report::Estimate;
use crate::results::Row;

/// A result row's field, its heading, and what it is multiplied by for people.
const METRICS: [(&str, &str, f64); 4] = [
    ("stall_ratio", "time stalled, %", 100.0),
    ("ssim_db", "SSIM, dB", 1.0),
    ("ssim_change_db", "SSIM change, dB", 1.0),
    ("qoe", "QoE", 1.0),
];
const HARMONIC: &str = "harmonic mean";

#[derive(Default)]
pub struct TrialFigures {
    /// Each arm's sessions from the second day on. On the first, two arms are the same agent.
    sessions: [Vec<Row>; ARMS.len()],
    /// For each day, each Fugu's errors on all of that day's sessions, before learning from them.
    errors: Vec<Vec<Errors>>,
    ablation: Vec<(&'static str, Errors)>,
}

impl TrialFigures {
    pub(super) fn add_day(&mut self, day: &Day, played: Vec<Vec<Row>>) -> Result<(), Failure> {
        if day.number > 1 {
            self.sessions.iter_mut().zip(played).for_each(|(all, rows)| all.extend(rows));
        }
        let test =
            |arm| prediction_errors(day.weights(arm).map(|file| day.out.join(file)), &day.folder());
        self.errors.push((0..FUGUS).map(test).collect::<Result<_, _>>().map_err(failure)?);
        Ok(())
    }

    pub(super) fn add_ablation(&mut self, ablation: Vec<(&'static str, Errors)>) {
        self.ablation = ablation;
    }

    pub(super) fn save(&self, out: &Path) -> Result<(), Failure> {
        let file = out.join(super::RESULTS);
        std::fs::write(&file, self.json_lines() + "\n")
            .map_err(|cause| Failure::failed(format!("cannot write {}: {cause}", file.display())))
    }

    pub fn json_lines(&self) -> String {
        self.records().iter().map(Value::to_string).collect::<Vec<_>>().join("\n")
    }

    /// How many of the sessions the machine did not keep up with.
    pub fn flagged(&self) -> usize {
        self.sessions.iter().flatten().filter(|row| row.flag("flagged")).count()
    }

    fn records(&self) -> Vec<Value> {
        let arms = ARMS.iter().zip(&self.sessions).map(|(arm, rows)| {
            let engine = rows.first().and_then(|row| row.text("engine"));
            let mut record = json!({ "table": "agents", "agent": arm, "engine": engine, "sessions": rows.len() });
            for (field, ..) in METRICS {
                let estimate = estimate(rows, field);
                record[field] = json!(estimate.map(|estimate| estimate.mean));
                record[format!("{field}_interval")] = json!(estimate.and_then(|e| e.interval));
            }
            record
        });
        let error_record = |table, day: usize, name, errors: &Errors| {
            json!({
                "table": table, "day": day, "predictor": name, "chunks": errors.chunks,
                "error_rate": errors.predictor, "harmonic_error_rate": errors.harmonic_mean,
            })
        };
        let days = self.errors.iter().zip(1..).flat_map(|(errors, day)| {
            ARMS.into_iter()
                .zip(errors)
                .map(move |(arm, errors)| error_record("errors", day, arm, errors))
        });
        let last = self.errors.len();
        let ablation =
            self.ablation.iter().map(|(name, errors)| error_record("ablation", last, name, errors));
        arms.chain(days).chain(ablation).collect()
    }

    pub fn tables(&self) -> Vec<String> {
        let percent = |share: f64| format!("{:.1}", 100.0 * share);
        let arms = ARMS.iter().zip(&self.sessions).map(|(arm, rows)| {
            let cells = METRICS.map(|(field, _, scale)| match estimate(rows, field) {
                Some(Estimate { mean, interval: Some([low, high]) }) => {
                    format!("{:.2} [{:.2}, {:.2}]", mean * scale, low * scale, high * scale)
                }
                Some(Estimate { mean, .. }) => format!("{:.2}", mean * scale),
                None => "-".to_owned(),
            });
            [arm.to_string(), rows.len().to_string()].into_iter().chain(cells).collect()
        });
        let days = self.errors.iter().zip(1..).map(|(errors, day): (_, u32)| {
            let rates =
                errors.iter().map(|errors| errors.predictor).chain([errors[0].harmonic_mean]);
            [day.to_string(), errors[0].chunks.to_string()]
                .into_iter()
                .chain(rates.map(percent))
                .collect()
        });
        let table = |title: &str, header: &[&[&str]], rows: Vec<Vec<String>>| {
            format!("{title}\n{}", crate::report::table(&header.concat(), &rows))
        };
        let mut tables = vec![
            table(
                "Sessions from day 2 on: means, with 95 % intervals",
                &[&["agent", "sessions"], &METRICS.map(|(_, heading, _)| heading)],
                arms.collect(),
            ),
            table(
                "Chunks whose time fell outside the predicted bin, %",
                &[&["day", "chunks"], &ARMS[..FUGUS], &[HARMONIC]],
                days.collect(),
            ),
        ];
        if let Some((_, first)) = self.ablation.first() {
            let rates = self.ablation.iter().map(|(name, errors)| (*name, errors.predictor));
            let rates = rates.chain([(HARMONIC, first.harmonic_mean)]);
            tables.push(table(
                "The same on the last day, for predictors trained on the earlier days alone",
                &[&["predictor", "errors, %"]],
                rates.map(|(name, rate)| vec![name.to_owned(), percent(rate)]).collect(),
            ));
        }
        tables
    }
}

fn estimate(rows: &[Row], field: &str) -> Option<Estimate> {
    Estimate::of(&rows.iter().filter_map(|row| row.number(field)).collect::<Vec<_>>())
}

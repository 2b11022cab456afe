//! The progress bar and the learning curve, on standard error.

use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use learn::training::{Point, Training};

use crate::terminal;

const CHART_ROWS: usize = 8;
const CHART_COLUMNS: usize = 60;

pub struct Progress {
    bar: ProgressBar,
    show_curve: bool,
}

impl Progress {
    pub fn start(training: &Training, folder: &Path, show_curve: bool) -> Progress {
        let (steps, folder) = (training.steps(), folder.display());
        if show_curve && !training.is_done() {
            match steps {
                0 => terminal::notify(format_args!("training in {folder}")),
                _ => terminal::notify(format_args!("resuming {folder} after {steps} steps")),
            }
            terminal::notify(format_args!(
                "{:>12}  {:>9}  {:>10}",
                "steps", "training", "validation"
            ));
        }
        let style =
            ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} steps, {eta} left");
        let bar = ProgressBar::new(training.budget())
            .with_style(style.expect("the template is valid"))
            .with_position(steps)
            .with_finish(ProgressFinish::AndClear);
        bar.reset_eta();
        Progress { bar, show_curve }
    }

    pub fn update(&mut self, training: &Training, point: Option<Point>) {
        self.bar.set_position(training.steps().min(training.budget()));
        if let Some(point) = point.filter(|_| self.show_curve) {
            let Point { steps, validation, .. } = point;
            let score = point.training.map_or("-".to_owned(), |score| format!("{score:.4}"));
            let mark = if training.best() == Some(point) { "  best" } else { "" };
            let line = format!("{steps:>12}  {score:>9}  {validation:>10.4}{mark}");
            self.bar.suspend(|| terminal::notify(line));
        }
    }

    pub fn finish(self, training: &Training) {
        self.bar.finish_and_clear();
        if self.show_curve && training.curve().len() > 2 {
            terminal::notify(chart(training.curve()));
        }
    }
}

/// The validation score as columns. The worst tenth is cut off, or the start would flatten the rest.
fn chart(curve: &[Point]) -> String {
    let width = CHART_COLUMNS;
    let scores: Vec<f64> = (0..width).map(|x| curve[x * curve.len() / width].validation).collect();
    let mut sorted = scores.clone();
    sorted.sort_by(f64::total_cmp);
    let (low, high) = (sorted[width / 10], sorted[width - 1]);
    let eighths =
        |score: f64| 1.0 + (score - low) / (high - low).max(1e-12) * (8 * CHART_ROWS - 1) as f64;
    let blocks: Vec<char> = " ▁▂▃▄▅▆▇█".chars().collect();
    let rows = (0..CHART_ROWS).rev().map(|row| {
        let label = match row {
            0 => format!("{low:.4}"),
            _ if row == CHART_ROWS - 1 => format!("{high:.4}"),
            _ => String::new(),
        };
        let cell =
            |score: &f64| blocks[(eighths(*score) - 8.0 * row as f64).clamp(0.0, 8.0) as usize];
        format!("{label:>12} │{}\n", scores.iter().map(cell).collect::<String>())
    });
    let last = curve[curve.len() - 1].steps;
    format!("\n{}{:>12}  validation score over {last} steps\n", rows.collect::<String>(), "")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_chart_rises_with_the_scores() {
        let point = |steps| Point { steps, training: None, validation: steps as f64 };
        let chart = chart(&[point(1), point(2), point(3)]);
        let filled: Vec<_> = chart.lines().map(|line| line.matches('█').count()).collect();
        assert_eq!(filled, [0, 20, 20, 20, 20, 40, 40, 40, 40, 0]);
        assert!(chart.contains("3.0000 │") && chart.contains("1.0000 │"));
    }
}

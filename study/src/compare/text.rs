//! A comparison in words.

use super::noise::TOLERANCE;
use super::{Basis, Comparison, Finding, Remark, Verdict};
use crate::gate::rounded;
use crate::report::table;

const MAX_FINDINGS: usize = 30;
const MAX_REMARKS: usize = 10;

impl Comparison {
    /// Paragraphs for a terminal; the last is the verdict.
    pub fn paragraphs(&self) -> Vec<String> {
        let mut parts = Vec::new();
        for (title, verdict) in [
            ("Worse", Verdict::Worse),
            ("Perhaps worse, but within the noise; more repeats would tell", Verdict::Unclear),
            ("Better", Verdict::Better),
        ] {
            parts.extend(findings(title, &self.with(verdict)));
        }
        for (title, remarks) in [
            ("Worse, since they worked in the old run", &self.broken),
            ("Not finished, so not compared", &self.unfinished),
            ("Only in the old run", &self.only_in_old),
            ("Only in the new run", &self.only_in_new),
            ("Flagged, so their timing is less exact", &self.flagged),
        ] {
            parts.extend(list(title, remarks.iter().map(|Remark { text, .. }| text)));
        }
        parts.extend(list("Notes", self.notes.iter()));
        parts.push(self.conclusion());
        parts
    }

    fn conclusion(&self) -> String {
        let any = |is: &dyn Fn(&Finding) -> bool| self.findings.iter().any(is);
        let tolerance = rounded(self.tolerance.unwrap_or(TOLERANCE) * 100.0);
        let mut lines = Vec::new();
        if any(&|it| it.basis == Basis::Exact) {
            let least =
                self.tolerance.map(|_| format!(" of over {tolerance} %")).unwrap_or_default();
            lines
                .push(format!("A deterministic engine has no noise, so any change{least} counts."));
        }
        if any(&|it| it.basis == Basis::Tolerance && it.samples == 1) {
            lines.push(format!(
                "Single runs cannot show their noise, so a change counts beyond a tolerance of {tolerance} % \
                 (--tolerance).\nTo measure the noise, run both with --set repeats=5."
            ));
        }
        if any(&|it| it.p.is_some()) {
            lines.push("The p-values are of t-tests, and allow for their number.".to_owned());
        }
        let (worse, all) = (self.with(Verdict::Worse).len(), self.findings.len());
        let cells = format!("{} cell{}", self.paired, if self.paired == 1 { "" } else { "s" });
        lines.push(match self.broken.len() {
            _ if self.passed => {
                format!("Nothing is worse beyond the noise, in {all} figures of {cells}.")
            }
            0 => format!("Worse: {worse} of {all} figures of {cells}."),
            broken => format!(
                "Worse: {worse} of {all} figures of {cells}, and {broken} that no longer work."
            ),
        });
        lines.join("\n")
    }
}

fn findings(title: &str, findings: &[&Finding]) -> Option<String> {
    let line = |it: &&Finding| {
        let change = match (it.new - it.old) / it.old.abs() * 100.0 {
            change if !change.is_finite() => "-".to_owned(),
            change if change.abs() < 0.1 => format!("{change:+.4}"),
            change => format!("{change:+.1}"),
        };
        let [old, new] = [it.old, it.new].map(|figure| rounded(figure).to_string());
        let cell = if it.label.is_empty() { "all" } else { &it.label };
        vec![cell.to_owned(), format!("{}.{}", it.flow, it.field), old, new, change, basis(it)]
    };
    let lines: Vec<_> = findings.iter().take(MAX_FINDINGS).map(line).collect();
    let table = table(&["cells", "figure", "old", "new", "change %", "judged by"], &lines);
    (!lines.is_empty()).then(|| format!("{title}:\n{table}{}", more(findings.len(), MAX_FINDINGS)))
}

fn basis(Finding { basis, samples, p, .. }: &Finding) -> String {
    let p = p.map(|p| if p < 0.001 { ", p < 0.001".to_owned() } else { format!(", p = {p:.3}") });
    let p = p.unwrap_or_default();
    match (basis, samples) {
        (Basis::Exact, _) => "no noise".to_owned(),
        (Basis::Runs, _) => format!("{samples} runs{p}"),
        (Basis::Traces, 1) => format!("the other traces{p}"),
        (Basis::Traces, _) => format!("{samples} traces{p}"),
        (Basis::Tolerance, 1) => "the tolerance".to_owned(),
        (Basis::Tolerance, _) => format!("the tolerance, in all {samples} runs"),
    }
}

fn list<'a>(title: &str, lines: impl ExactSizeIterator<Item = &'a String>) -> Option<String> {
    let count = lines.len();
    let shown: String = lines.take(MAX_REMARKS).map(|line| format!("\n  {line}")).collect();
    (count > 0).then(|| format!("{title}:{shown}{}", more(count, MAX_REMARKS)))
}

fn more(count: usize, shown: usize) -> String {
    match count.saturating_sub(shown) {
        0 => String::new(),
        more => format!("\n  and {more} more; --json has them all"),
    }
}

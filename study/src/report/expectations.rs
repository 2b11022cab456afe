//! The page's verdicts on `[expect]`.

use super::page::{Entry, Page};
use crate::gate::Verdicts;

pub fn add(page: &mut Page, verdicts: &Verdicts) {
    if verdicts.each.is_empty() {
        return;
    }
    page.section("Expectations");
    let lines = verdicts.each.iter().map(|verdict| {
        let outcome = if verdict.misses == 0 { "met" } else { "FAILED" };
        let cells = format!("{} of {}", verdicts.cells - verdict.misses, verdicts.cells);
        let span = verdict.span().unwrap_or_else(|| "-".to_owned());
        [verdict.check.clone(), outcome.to_owned(), cells, span].map(Entry::from).into()
    });
    page.table(&["Expected", "Verdict", "Cells that meet it", "Found"], 2, lines);
    for verdict in verdicts.each.iter().filter(|verdict| verdict.misses > 0) {
        let misses: Vec<String> = verdict.named().collect();
        page.warning(&format!("{} failed in\n{}", verdict.check, misses.join("\n")));
    }
}

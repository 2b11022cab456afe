//! A finding as it is stored and printed in JSON.

use super::comparison::{Finding, Group};
use super::verdict;
use crate::results::Row;
use crate::tolerance::Tolerance;

/// Its verdict may recommend an engine among `all`.
pub fn of(finding: &Finding, all: &[Finding]) -> Row {
    let Group { kind, browser, transport, cca } = &finding.group;
    let mut row = Row::default();
    row.set("engine", finding.engine.name());
    row.set("kind", kind.as_str());
    if let Some(browser) = browser {
        row.set("browser", browser.as_str());
    }
    if let Some(transport) = transport {
        row.set("transport", transport.as_str());
    }
    row.set(if transport.is_some() { "cca" } else { "controller" }, cca.as_str());
    row.set("flows", finding.flows);
    row.set("flagged_flows", finding.flagged);
    for (Tolerance { prefix, .. }, spread) in &finding.errors {
        row.set(&format!("{prefix}_error"), spread.typical);
        row.set(&format!("{prefix}_error_p90"), spread.p90);
        row.set(&format!("{prefix}_bias"), spread.bias);
    }
    if finding.group.has_chunks() {
        row.set("chunks", finding.chunks);
        row.set("kendall_tau", finding.tau);
    }
    row.set("ignored", finding.ignored.iter().map(String::as_str).collect::<Vec<_>>());
    row.set("comparisons", serde_json::json!(finding.conclusions));
    row.set("trusted", verdict::is_trusted(finding));
    row.set("verdict", verdict::of(finding, all));
    row
}

//! The keys that change a link, and how the view shows what they have done.

use std::path::Path;

use study::control::LiveLinks;

use super::keys::Steer;
use super::state::{Cell, State};

/// Changes the link on view of the selected cell, or of all that are running.
pub fn press(steer: Steer, state: &mut State) {
    let Some(picked) = state.cells.values().nth(state.position()) else { return };
    let cells: Vec<_> = match state.steers_all {
        true => state.cells.values().collect(),
        false => vec![picked],
    };
    let links: Vec<_> = cells.into_iter().filter_map(Cell::steered).collect();
    let (key, value) = match steer {
        Steer::Halve => ("scale", "0.5".to_owned()),
        Steer::Double => ("scale", "2".to_owned()),
        // All go the same way, whatever each was.
        Steer::Outage => {
            ("outage", links.iter().all(|(it, link)| !it.has_outage(*link)).to_string())
        }
    };
    let pairs = [(key.to_owned(), value)];
    let set = |(links, link): &(&LiveLinks, usize)| {
        links.set(Some(&links.names()[*link]), &pairs, Path::new("")).err()
    };
    let refusals: Vec<_> = links.iter().filter_map(set).collect();
    state.refusal = match refusals.first() {
        Some(refusal) => Some(refusal.to_string()),
        None => links.is_empty().then(|| "this cell is not running".to_owned()),
    };
}

/// What lies over the cell's link on view, such as ` ×0.5 OUTAGE`.
pub fn marks(cell: &Cell) -> String {
    let Some((links, link)) = cell.steered() else { return String::new() };
    let scale = match links.scale(link) {
        1.0 => String::new(),
        small @ ..1.0 => format!(" ÷{}", rounded(1.0 / small)),
        large => format!(" ×{}", rounded(large)),
    };
    let outage = if links.has_outage(link) { " OUTAGE" } else { "" };
    format!("{scale}{outage}{}", if links.began().is_none() { " HELD" } else { "" })
}

fn rounded(factor: f64) -> f64 {
    (factor * 100.0).round() / 100.0
}

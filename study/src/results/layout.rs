//! A manifest's scenario as settings and axes, by which a cell is found again in a changed matrix.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use serde_json::Value;

use super::{Manifest, value_text};

/// Top-level keys that bear on no figure.
pub(super) const INCIDENTAL: [&str; 5] = ["expect", "labels", "baseline", "jobs", "reruns"];

/// Values are kept as they would be typed, which is how a scenario reads them.
pub(crate) struct Layout {
    /// The settings that all cells share, by their dotted keys.
    pub fixed: BTreeMap<String, String>,
    /// The last varies fastest.
    axes: Vec<Axis>,
    repeats: usize,
}

struct Axis {
    keys: Vec<String>,
    /// A value for each key.
    steps: Vec<Vec<String>>,
}

impl Layout {
    pub fn of(manifest: &Manifest) -> Layout {
        let mut layout = Layout { fixed: BTreeMap::new(), axes: Vec::new(), repeats: 1 };
        for (key, value) in manifest.scenario.as_object().into_iter().flatten() {
            match key.as_str() {
                "matrix" => {
                    let axes = value.as_object().into_iter().flatten();
                    layout.axes.extend(axes.filter_map(|(keys, steps)| Axis::read(keys, steps)));
                }
                "repeats" => layout.repeats = value_text(value).trim().parse().unwrap_or(1),
                key if INCIDENTAL.contains(&key) => {}
                _ => layout.fix(key.clone(), value),
            }
        }
        if layout.values_of("seed").is_empty() {
            layout.fixed.insert("seed".to_owned(), "1".to_owned());
        }
        // It is the default.
        layout.fixed.retain(|key, value| (key.as_str(), value.as_str()) != ("series", "true"));
        layout
    }

    fn fix(&mut self, key: String, value: &Value) {
        match value.as_object() {
            Some(table) => {
                table.iter().for_each(|(inner, it)| self.fix(format!("{key}.{inner}"), it))
            }
            None => drop(self.fixed.insert(key, value_text(value))),
        }
    }

    pub fn matrix_keys(&self) -> impl Iterator<Item = &str> {
        self.axes.iter().flat_map(|axis| &axis.keys).map(String::as_str)
    }

    fn keys(&self) -> impl Iterator<Item = &str> {
        self.fixed.keys().map(String::as_str).chain(self.matrix_keys())
    }

    fn values_of(&self, key: &str) -> BTreeSet<&str> {
        let varied = self.axes.iter().filter_map(|axis| {
            let column = axis.keys.iter().position(|own| own == key)?;
            Some(axis.steps.iter().map(move |step| &step[column]))
        });
        varied.flatten().chain(self.fixed.get(key)).map(String::as_str).collect()
    }

    /// The keys in which two studies differ by more than the values that their matrices list.
    pub fn conflicts<'a>(&'a self, other: &'a Layout) -> impl Iterator<Item = &'a str> {
        let keys: BTreeSet<&str> = self.keys().chain(other.keys()).collect();
        keys.into_iter().filter(move |key| {
            let both_vary = [self, other].iter().all(|it| it.matrix_keys().any(|own| own == *key));
            !both_vary && self.values_of(key).is_disjoint(&other.values_of(key))
        })
    }

    /// Every setting of a cell.
    pub fn settings(&self, cell: usize) -> BTreeMap<&str, &str> {
        let mut settings: BTreeMap<&str, &str> =
            self.fixed.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
        let mut rest = cell;
        for Axis { keys, steps } in self.axes.iter().rev() {
            let values = steps[rest % steps.len()].iter().map(String::as_str);
            settings.extend(keys.iter().map(String::as_str).zip(values));
            rest /= steps.len();
        }
        settings
    }

    /// The cells of one repeat.
    fn combinations(&self) -> usize {
        self.axes.iter().fold(1, |count, axis| count.saturating_mul(axis.steps.len()))
    }

    /// For each of the first `cells` cells, the one in `other` with the same repeat and the same
    /// value of every key that either matrix has.
    pub fn places_in(&self, other: &Layout, cells: usize) -> Vec<Option<usize>> {
        let keys: BTreeSet<&str> = self.matrix_keys().chain(other.matrix_keys()).collect();
        let values = |layout, cell| -> Vec<Option<&str>> {
            let settings = Layout::settings(layout, cell);
            keys.iter().map(|key| settings.get(key).copied()).collect()
        };
        let (ours, theirs) = (self.combinations(), other.combinations().min(super::MAX_CELLS));
        // A list may hold a value twice.
        let mut free: HashMap<_, VecDeque<usize>> = HashMap::new();
        (0..theirs).for_each(|cell| free.entry(values(other, cell)).or_default().push_back(cell));
        let firsts: Vec<_> = (0..ours.min(cells))
            .map(|cell| free.get_mut(&values(self, cell))?.pop_front())
            .collect();
        let place = |cell: usize| {
            let repeat = Some(cell / ours).filter(|repeat| *repeat < other.repeats)?;
            Some(repeat * theirs + firsts[cell % ours]?)
        };
        (0..cells).map(place).collect()
    }
}

impl Axis {
    fn read(name: &str, steps: &Value) -> Option<Axis> {
        let steps = steps.as_array().filter(|steps| !steps.is_empty())?;
        let keys: Vec<String> = name.split(", ").map(str::to_owned).collect();
        let columns = |step: &Value| {
            let values = step.as_array().filter(|it| keys.len() > 1 && it.len() == keys.len())?;
            Some(values.iter().map(value_text).collect())
        };
        Some(match steps.iter().map(columns).collect() {
            Some(steps) => Axis { keys, steps },
            None => Axis {
                keys: vec![name.to_owned()],
                steps: steps.iter().map(|step| vec![value_text(step)]).collect(),
            },
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::scenario::{Scenario, Source};

    fn study(delays: &[u8], seeds: &[u8], repeats: usize, is_seed_first: bool) -> Scenario {
        let steps: Vec<String> =
            delays.iter().map(|it| format!("['{it}ms', '1{it}kbit']")).collect();
        let mut axes = [
            format!("'link.delay, flow.a.rate' = [{}]", steps.join(",")),
            format!("seed = {seeds:?}"),
        ];
        axes.rotate_left(is_seed_first.into());
        let text = format!(
            "duration = '1s'\nrepeats = {repeats}\nflow.a.kind = 'udp'\n[matrix]\n{}",
            axes.join("\n")
        );
        Scenario::load(Source::from_text("study", &text), &[], None).unwrap()
    }

    proptest! {
        #[test]
        fn as_many_cells_as_can_be_are_found_again_and_none_twice(
            shapes in vec((vec(1..5u8, 1..4), vec(1..4u8, 1..4), 1..4usize, any::<bool>()), 2)
        ) {
            let [old, new] = [0, 1].map(|at| study(&shapes[at].0, &shapes[at].1, shapes[at].2, shapes[at].3));
            let [from, to] = [&old, &new].map(|it| Layout::of(&it.manifest().unwrap()));
            prop_assert_eq!(from.conflicts(&to).count(), 0);
            let places = from.places_in(&to, old.cells());
            let is_same = |a, b| old.values(a) == new.values(b) && old.repeat_of(a) == new.repeat_of(b);
            let mut taken = BTreeSet::new();
            for (cell, place) in places.iter().enumerate().filter_map(|(at, it)| Some((at, (*it)?))) {
                prop_assert!(is_same(cell, place) && place < new.cells() && taken.insert(place));
            }
            for cell in (0..old.cells()).filter(|cell| places[*cell].is_none()) {
                prop_assert!((0..new.cells()).all(|it| taken.contains(&it) || !is_same(cell, it)));
            }
        }
    }
}

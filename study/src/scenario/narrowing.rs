//! The overrides that narrow a scenario to one of its cells.

use serde_json::Value;

use super::setting::{EVERY_FLOW, Setting};
use super::{Scenario, takes_a_list};

impl Scenario {
    /// The matrix keys and their values in a cell, with paths that start at the current folder, as
    /// those of overrides do.
    pub(crate) fn narrowed_to(&self, index: usize) -> Vec<(String, Value)> {
        let choices = self.matrix.choices(index);
        let repeats = self.repeats.map(|_| ("repeats".to_owned(), 1.into()));
        choices.map(|it| (it.key.to_string(), from_current_folder(it))).chain(repeats).collect()
    }

    /// The key that decides a flow's `leaf`: its own, unless one for every flow replaces it.
    pub(crate) fn deciding_key(&self, flow: &str, leaf: &str) -> String {
        let is_shared = |it: &Setting| it.key.flow() == Some(EVERY_FLOW) && it.key.leaf() == leaf;
        let name = if self.settings_of(0).any(is_shared) { EVERY_FLOW } else { flow };
        format!("flow.{name}.{leaf}")
    }

    /// Whether a cell has a synthetic trace that its seed draws.
    pub(crate) fn has_seeded_trace(&self, index: usize) -> bool {
        let text = |it: &Setting| it.text().to_lowercase().replace(' ', "");
        self.settings_of(index).any(|it| text(it).contains("seed=scenario"))
    }
}

/// `KEY=VALUE` as `--set` takes it. A list of values goes in the matrix.
pub(crate) fn assignment(key: &str, value: &Value) -> String {
    let is_varied = value.is_array() && (!takes_a_list(key) || value[0].is_array());
    let table = if is_varied { "matrix." } else { "" };
    match value {
        Value::String(text) if !text.starts_with(['[', '{', '"', '\'']) => format!("{key}={text}"),
        _ => format!("{table}{key}={value}"),
    }
}

fn from_current_folder(setting: &Setting) -> Value {
    let (folder, key) = (setting.origin.folder(), &setting.key);
    let Value::String(text) = &setting.value else { return setting.value.clone() };
    let (scheme, source) = match text.strip_prefix("trace:") {
        Some(source) => ("trace:", source),
        None if key.names_a_trace() || key.names_a_video() || key.leaf() == "changes" => {
            ("", text.as_str())
        }
        None => return setting.value.clone(),
    };
    let (name, _) = traces::split_options(source, folder);
    let path = base::folder::join(folder, name);
    match path.exists() {
        true => format!("{scheme}{}{}", base::folder::spelt(&path), &source[name.len()..]).into(),
        false => setting.value.clone(),
    }
}

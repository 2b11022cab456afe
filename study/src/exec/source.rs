//! What follows `exec:`, `python:` or `onnx:`.

use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::{Map, Value};

use super::ExecError;

/// An agent that runs in another process.
#[derive(Debug, Clone, PartialEq)]
pub enum Source {
    Command(CommandLine),
    File(Job),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CommandLine {
    /// Split as a shell would, but with nothing expanded.
    pub words: Vec<String>,
    pub folder: PathBuf,
}

/// A file for Python to load.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Job {
    pub format: Format,
    /// Absolute.
    pub path: String,
    /// That of the requests that it is to answer.
    pub kind: &'static str,
    /// The function or class, if the scenario says.
    name: Option<String>,
    settings: Map<String, Value>,
    /// The path as the scenario has it.
    #[serde(skip)]
    pub file: String,
    #[serde(skip)]
    pub folder: PathBuf,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Python,
    Onnx,
}

impl Source {
    /// `None` if `agent` has none of the prefixes. Paths start at `folder`.
    pub fn of(agent: &str, folder: &Path, kind: &'static str) -> Result<Option<Source>, ExecError> {
        let (prefix, rest) = agent.split_once(':').unwrap_or((agent, ""));
        let format = match prefix.trim().to_ascii_lowercase().as_str() {
            "python" => Format::Python,
            "onnx" => Format::Onnx,
            "exec" => {
                let words = shlex::split(rest).filter(|words| !words.is_empty());
                let (words, folder) = (words.ok_or(ExecError::Syntax)?, folder.to_owned());
                return Ok(Some(Source::Command(CommandLine { words, folder })));
            }
            _ => return Ok(None),
        };
        Job::of(format, rest.trim(), folder, kind).map(|job| Some(Source::File(job)))
    }
}

impl Job {
    fn of(format: Format, text: &str, folder: &Path, kind: &'static str) -> Result<Job, ExecError> {
        // A file's own name may have colons.
        let cuts = text.rmatch_indices(':').filter(|_| format == Format::Python);
        let cuts: Vec<_> = cuts.map(|(colon, _)| (&text[..colon], &text[colon + 1..])).collect();
        let readings = || [(text, "")].into_iter().chain(cuts.iter().copied());
        let found = readings().find(|(file, _)| folder.join(file).is_file());
        let (file, options) = found.or(cuts.last().copied()).unwrap_or((text, ""));
        if file.is_empty() {
            return Err(ExecError::NoFileName);
        }
        let path = folder.join(file);
        let unreadable = |cause| ExecError::Unreadable { path: path.clone(), cause };
        let absolute = std::path::absolute(&path).map_err(unreadable)?;
        let (mut name, mut settings) = (None, Map::new());
        for option in options.split(',').map(str::trim).filter(|option| !option.is_empty()) {
            let is_repeated = match option.split_once('=') {
                Some((key, value)) => settings.insert(key.trim().into(), setting(value)).is_some(),
                None => name.replace(option.to_owned()).is_some(),
            };
            if is_repeated {
                return Err(ExecError::Repeated(option.to_owned()));
            }
        }
        let (path, file) = (absolute.to_string_lossy().into_owned(), file.to_owned());
        Ok(Job { format, path, kind, name, settings, file, folder: folder.to_owned() })
    }

    /// As messages name it.
    pub fn label(&self) -> String {
        let prefix = if self.format == Format::Onnx { "onnx" } else { "python" };
        format!("{prefix}:{}", self.file)
    }
}

/// A number, a truth value or nothing, as JSON or Python spells it; or else text.
fn setting(text: &str) -> Value {
    match text.trim() {
        "True" => true.into(),
        "False" => false.into(),
        "None" => Value::Null,
        text => serde_json::from_str(text).unwrap_or_else(|_| {
            let number = text.parse::<f64>().ok().filter(|it| it.is_finite() && text.contains('.'));
            number.map_or_else(|| text.into(), Value::from)
        }),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn job(text: &str, folder: &Path) -> Result<Job, ExecError> {
        Job::of(Format::Python, text, folder, "video")
    }

    #[test]
    fn a_name_and_typed_settings_follow_the_file() {
        let job = job("a.py:Mine, k=3,gain=.5,on=True,mode=a:b", Path::new("/none")).unwrap();
        assert_eq!((job.path.as_str(), job.name.as_deref()), ("/none/a.py", Some("Mine")));
        assert_eq!(json!(job.settings), json!({"k": 3, "gain": 0.5, "on": true, "mode": "a:b"}));
    }

    #[test]
    fn a_file_may_have_a_colon_but_no_setting_comes_twice() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("12:30.py"), "").unwrap();
        assert_eq!(job("12:30.py", folder.path()).unwrap().name, None);
        assert_eq!(job("12:30.py:f", folder.path()).unwrap().file, "12:30.py");
        for text in ["a.py:f,g", "a.py:k=1,k=2"] {
            assert!(matches!(job(text, folder.path()), Err(ExecError::Repeated(_))));
        }
    }
}

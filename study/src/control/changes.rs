//! Changes to a link over time, as text: a time, then keys and values.
//!
//! ```text
//! 2.5s down=1Mbit delay=80ms
//! 6s outage=true
//! ```

use std::error::Error;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use base::units::parse_duration;
use base::{Time, folder};
use emulator::link::{Direction, PathConfig};
use emulator::network::LinkId;
use traces::{Purpose, Trace};

use super::link::{Edit, LinkState};

/// One link's changes, checked and with their traces open. The default has none.
#[derive(Debug, Clone, Default)]
pub struct Changes {
    pub(super) steps: Vec<(Time, Edit)>,
    file: Option<PathBuf>,
    /// By direction, whether the last change leaves it delivering nothing.
    ends_dead: [bool; 2],
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct ChangesError(String);

/// A change as it was written, and its line.
struct Step {
    line: usize,
    at: Time,
    pairs: Vec<(String, String)>,
}

impl Changes {
    /// Reads `source`, which is a file in `folder` or the changes themselves, for a link that begins
    /// as `link`. `open_trace` is given a trace, what it is for, and the folder that it is in.
    pub fn open<E: Display>(
        source: &str,
        folder: &Path,
        link: &PathConfig,
        mut open_trace: impl FnMut(&str, Purpose, &Path) -> Result<Trace, E>,
    ) -> Result<Changes, ChangesError> {
        let source = source.trim();
        if source.is_empty() || source.eq_ignore_ascii_case("none") {
            return Ok(Changes::default());
        }
        let file = Changes::file_of(source, folder);
        let text = file.as_deref().map_or(Ok(source.to_owned()), base::text::read);
        let text = text.map_err(|error| ChangesError(error.to_string()))?;
        let blame = |line: usize, reason: &dyn Display| {
            ChangesError(match &file {
                Some(file) => format!("{}:{line}: {reason}", file.display()),
                None if text.contains('\n') => format!("its line {line}: {reason}"),
                None => reason.to_string(),
            })
        };
        let folder = file.as_deref().and_then(Path::parent).unwrap_or(folder);
        let (mut state, mut steps) = (LinkState::new(LinkId::FIRST, link, false), Vec::new());
        for Step { line, at, pairs } in parse(&text).map_err(|(line, why)| blame(line, &why))? {
            let edit = state.open(&pairs, folder, |it, purpose| open_trace(it, purpose, folder));
            let edit = edit.map_err(|error| blame(line, &error))?;
            state = state.edited(&edit).map_err(|error| blame(line, &error))?.0;
            steps.push((at, edit));
        }
        Ok(Changes { steps, file, ends_dead: Direction::BOTH.map(|it| state.is_dead(it)) })
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// All of them as text that can be read from any folder.
    pub fn text(&self) -> String {
        self.steps.iter().map(|(at, edit)| line(*at, edit) + "\n").collect()
    }

    /// The time of the last change, if it leaves `direction` delivering nothing.
    pub(crate) fn dead_from(&self, direction: Direction) -> Option<Time> {
        self.steps.last().filter(|_| self.ends_dead[direction as usize]).map(|(at, _)| *at)
    }

    /// The file that `source` names, unless it is the changes themselves.
    fn file_of(source: &str, folder: &Path) -> Option<PathBuf> {
        let path = traces::locate(source, folder).unwrap_or_else(|_| folder::join(folder, source));
        (!source.contains('=') || path.exists()).then_some(path)
    }
}

fn parse(text: &str) -> Result<Vec<Step>, (usize, Box<dyn Error>)> {
    const FORM: &str = "write a time and then what changes, as in 5s down=1Mbit delay=80ms";
    let mut steps: Vec<Step> = Vec::new();
    for (line, text) in (1..).zip(text.lines()) {
        for word in shlex::split(text).ok_or((line, "a quote is not closed".into()))? {
            if let Some((key, value)) = word.split_once('=') {
                let step = steps.last_mut().ok_or((line, FORM.into()))?;
                step.pairs.push((key.replace('-', "_"), value.to_owned()));
                continue;
            }
            let advice =
                |error| format!("{error}; {FORM}, with quotes around a value that has spaces");
            let at = Time::ZERO + parse_duration(&word).map_err(|it| (line, advice(it).into()))?;
            if steps.last().is_some_and(|before| at < before.at) {
                return Err((line, format!("{word} is before the change above; sort them").into()));
            }
            steps.push(Step { line, at, pairs: Vec::new() });
        }
    }
    match steps.iter().find(|step| step.pairs.is_empty()) {
        Some(step) => Err((step.line, format!("nothing changes at {}; {FORM}", step.at).into())),
        None => Ok(steps),
    }
}

/// One change as [`Changes::open`] reads it.
pub(super) fn line(at: Time, edit: &Edit) -> String {
    let at = at.since_start();
    let mut line = format!("{}.{:06}s", at.as_secs(), at.subsec_micros());
    for (key, value) in &edit.pairs {
        let is_plain = value.chars().all(|c| c.is_alphanumeric() || "%,-./:=_".contains(c));
        let quoted = shlex::try_quote(value).ok().filter(|_| !is_plain);
        line += &format!(" {key}={}", quoted.as_deref().unwrap_or(value));
    }
    line
}

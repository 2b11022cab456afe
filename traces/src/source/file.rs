//! Sources that name a file or a folder.

use std::path::{Path, PathBuf};

use super::{Opened, Problem, cache, locate, split_options, strip_scheme};
use crate::edit::Edits;
use crate::formats::{Document, Entry, Options};
use crate::spec::{UnknownName, nearest};
use crate::write::OutputFormat;
use crate::{Bitrate, Purpose, Spec, datasets, folder, generate};

/// Links may lead in circles, so folders are followed only this deep.
const MAX_DEPTH: usize = 8;
/// The most choices that an error lists.
const MAX_LISTED: usize = 20;

pub(super) fn open(source: &str, base: &Path, purpose: Purpose) -> Result<Opened, Problem> {
    let mut request = Request::new(source, base)?;
    request.options.purpose = purpose;
    if request.path.is_dir() {
        let is_empty = files_in(&request.path, MAX_DEPTH).is_empty();
        return Err(if is_empty { Problem::EmptyFolder } else { Problem::Folder });
    }
    let document = cache::document(&request.path, &request.options)?;
    let trace = pick(&document, request.trace.as_deref())?.trace.clone();
    let trace = trace.map_err(|error| Problem::Parse { path: request.path.clone(), error })?;
    let (trace, warning) = if purpose.needs_rates() {
        let trace = request.edits.apply(trace)?;
        let warning = trace.implausibility();
        (trace, warning)
    } else {
        let idle = "max, scale and mean change only rates, so they have no effect here";
        let warning = request.edits.change_rates().then(|| idle.to_owned());
        (request.edits.apply_to_path(trace)?, warning)
    };
    let warnings = document.diagnostics.warnings.iter().cloned().chain(warning);
    Ok(Opened {
        warnings: warnings.map(|text| format!("{}: {text}", request.path.display())).collect(),
        notes: document.diagnostics.notes.clone(),
        format: document.format,
        file: Some(request.path),
        trace,
    })
}

/// The single traces of `source`; none if it is one itself or cannot be read.
pub(super) fn expand(source: &str, base: &Path) -> Vec<String> {
    let Ok(request) = Request::new(source, base) else { return Vec::new() };
    let (name, options) = split_options(source, base);
    if request.path.is_dir() {
        let sources = sources_in(source, base).into_iter();
        return sources.flat_map(|source| super::expand(&source, base)).collect();
    }
    match cache::document(&request.path, &request.options) {
        Ok(document) if document.traces.len() > 1 && request.trace.is_none() => {
            let comma = if options.is_empty() { "" } else { "," };
            let picked = |entry: &Entry| format!("{name}:{options}{comma}trace={}", entry.name);
            document.traces.iter().map(picked).collect()
        }
        _ => Vec::new(),
    }
}

/// A source for each file of a folder; none if `source` is no folder.
pub(super) fn sources_in(source: &str, base: &Path) -> Vec<String> {
    let (name, options) = split_options(source, base);
    let colon = if options.is_empty() { "" } else { ":" };
    let folder = name.trim_end_matches('/');
    let path = Request::new(source, base).ok().map(|it| it.path).filter(|path| path.is_dir());
    let files = path.into_iter().flat_map(|path| files_in(&path, MAX_DEPTH));
    files.map(|file| format!("{folder}/{}{colon}{options}", file.display())).collect()
}

struct Request {
    path: PathBuf,
    trace: Option<String>,
    options: Options,
    edits: Edits,
}

impl Request {
    fn new(source: &str, base: &Path) -> Result<Request, Problem> {
        let (name, options) = split_options(source, base);
        let path = locate(name, base)?;
        if name.trim().is_empty() || matches!(path.try_exists(), Ok(false)) {
            if name.parse::<Bitrate>().is_ok() {
                return Err(Problem::RateWithOptions(name.to_owned()));
            }
            return Err(Problem::Missing { hint: hint(name, &path), path });
        }
        let mut spec: Spec = format!("file:{options}").parse()?;
        let mut request = Request {
            path,
            trace: spec.take("trace")?,
            options: Options::take(&mut spec)?,
            edits: Edits::take(&mut spec)?,
        };
        spec.finish()?;
        let published = strip_scheme(name, "dataset:").and_then(datasets::rate_unit);
        request.options.assume_rate_unit(published);
        request.options.has_mahimahi_name =
            OutputFormat::of_name(&request.path) == OutputFormat::Mahimahi;
        Ok(request)
    }
}

/// The trace called `name`, or else the one at that place, counted from 1.
fn pick<'a>(document: &'a Document, name: Option<&str>) -> Result<&'a Entry, Problem> {
    let traces = &document.traces;
    let (count, first) = (traces.len(), traces[0].name.clone());
    let Some(name) = name else {
        return if count == 1 { Ok(&traces[0]) } else { Err(Problem::Many { count, first }) };
    };
    let placed = name.parse::<usize>().ok().and_then(|place| traces.get(place.checked_sub(1)?));
    let named = || traces.iter().find(|entry| entry.name == name);
    placed.filter(|entry| entry.name == name).or_else(named).or(placed).ok_or_else(|| {
        if count <= MAX_LISTED {
            return UnknownName::new("trace", name, traces.iter().map(|entry| &entry.name)).into();
        }
        let last = traces[count - 1].name.clone();
        Problem::NoSuchTrace { name: name.to_owned(), count, first, last }
    })
}

/// What a name that is not a file may have been meant as.
fn hint(name: &str, path: &Path) -> String {
    let is_named = |known: &str| known.eq_ignore_ascii_case(name);
    let number = name.trim_end_matches(|c: char| c.is_alphabetic() || c == ' ');
    let unit = name[number.len()..].trim();
    let rate_prefix = match unit.strip_suffix(['b', 'B']).unwrap_or(unit) {
        "" | "M" | "m" => Some("M"),
        "k" | "K" => Some("k"),
        "G" | "g" => Some("G"),
        _ => None,
    };
    let meant = if generate::builtins().any(|(model, _)| is_named(model)) {
        Some(format!("builtin:{name}"))
    } else if datasets::DATASETS.iter().any(|set| is_named(set.name)) {
        Some(format!("dataset:{name}"))
    } else if let Some(prefix) = rate_prefix.filter(|_| number.parse::<f64>().is_ok()) {
        Some(format!("{number}{prefix}bit"))
    } else if name == "-" {
        Some("/dev/stdin".to_owned())
    } else if name.split_once(',').is_some_and(|(_, options)| options.contains('=')) {
        Some(name.replacen(',', ":", 1))
    } else {
        let wanted = path.file_name().unwrap_or_default().to_string_lossy();
        let names = folder::names(path.parent().unwrap_or(path));
        nearest(&wanted, &names).filter(|near| **near != wanted).cloned()
    };
    meant.map(|meant| format!(" (did you mean {meant:?}?)")).unwrap_or_default()
}

/// The files under `folder` that may be traces, relative to it.
fn files_in(folder: &Path, depth: usize) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for name in folder::names(folder) {
        let path = folder::join(folder, &name);
        if path.is_dir() && depth > 0 {
            files.extend(files_in(&path, depth - 1).iter().map(|file| Path::new(&name).join(file)));
        } else if path.is_file() && !folder::is_paperwork(&name) {
            files.push(name.into());
        }
    }
    files
}

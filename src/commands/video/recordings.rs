//! Finds recorded video sessions, and the video that each one played.

use std::path::{Path, PathBuf};

use base::file::Guard;
use base::folder::has_extension;
use player::playback::ChunkRecord;
use player::video::{self, Video};
use serde_json::Value;
use traces::Bitrate;

use crate::failure::Failure;
use study::results::{Row, RunFolder};

pub struct Recording {
    pub series: PathBuf,
    pub ending: Ending,
    /// The flow's video and ladder as the scenario has them.
    source: Option<String>,
    ladder: Option<Vec<Bitrate>>,
}

/// What a run's row says of a session that ended before its video did.
#[derive(Clone, Copy, Default)]
pub struct Ending {
    /// The bytes of the chunks that reached the screen.
    pub shown_bytes: Option<f64>,
    /// All stalls after start-up, with the one that the session ended in.
    pub stall_s: f64,
    /// All that was wasted, if some of the session's bytes were audio.
    wasted_with_audio: Option<f64>,
}

/// The columns that a series has only with the player's options.
#[derive(serde::Deserialize)]
struct Details {
    shown: Option<f64>,
    replaced: Option<usize>,
    wasted_bytes: Option<f64>,
}

/// Every video session of a run folder, or the one of a series file. `files` is told what they are
/// read from.
pub fn find(path: &Path, files: &mut Guard) -> Result<Vec<Recording>, Failure> {
    if path.is_dir() {
        let sessions = of_run(&RunFolder::open(path)?, files)?;
        if sessions.is_empty() {
            return Err(Failure::bad_input(format!("{} has no video sessions", path.display())));
        }
        return Ok(sessions);
    }
    files.reads("the series", path);
    let real = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let run = real.ancestors().skip(1).find_map(|folder| RunFolder::open(folder).ok());
    let recorded = run.map(|run| of_run(&run, files)).transpose()?.unwrap_or_default();
    let alone = || Recording {
        series: path.to_owned(),
        ending: Ending::default(),
        source: None,
        ladder: None,
    };
    Ok(vec![recorded.into_iter().find(|session| session.series == real).unwrap_or_else(alone)])
}

fn of_run(run: &RunFolder, files: &mut Guard) -> Result<Vec<Recording>, Failure> {
    for folder in [run.path().to_owned(), run.path().join("shards")] {
        let entries = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        let is_record = |path: &PathBuf| {
            path.ends_with("run.json") || has_extension(path, &["jsonl", "csv", "toml"])
        };
        entries.filter(is_record).for_each(|path| files.reads("the run's record", path));
    }
    let mut sessions = Vec::new();
    run.rows()?.for_each(|row: Row| -> Result<(), Failure> {
        let (Some("video"), Some(flow), Some(series)) =
            (row.text("kind"), row.text("flow"), row.text("series"))
        else {
            return Ok(());
        };
        let series = base::folder::join(Path::new(""), series);
        files.reads("a series", &series);
        let setting = |key: &str| {
            let varied = row.cell().find(|(name, _)| **name == format!("flow.{flow}.{key}"));
            varied.map_or(&run.manifest().scenario["flow"][flow][key], |(_, value)| value)
        };
        let is_live = *setting("live") == true
            || *setting("low_latency") == true
            || !setting("target_latency").is_null();
        let usual = if is_live { "builtin:live" } else { "builtin:hd" };
        let rate = |kbps: &Value| kbps.as_f64().map(Bitrate::from_kbps);
        sessions.push(Recording {
            series,
            ending: Ending {
                shown_bytes: row
                    .number("bytes")
                    .zip(row.number("wasted_bytes"))
                    .map(|(all, wasted)| all - wasted),
                stall_s: row.number("stall_s").unwrap_or(0.0),
                wasted_with_audio: row
                    .number("wasted_bytes")
                    .filter(|_| row.number("audio_bytes") > Some(0.0)),
            },
            source: Some(setting("video").as_str().unwrap_or(usual).to_owned()),
            ladder: setting("ladder_kbps")
                .as_array()
                .and_then(|rates| rates.iter().map(rate).collect()),
        });
        Ok(())
    })?;
    Ok(sessions)
}

impl Recording {
    /// The chunks, and the video that they are checked to be from. `named` overrides the run's.
    pub fn read(&self, named: Option<&str>) -> Result<(Vec<ChunkRecord>, Video), Failure> {
        let refuse =
            |reason: String| Failure::bad_input(format!("{}: {reason}", self.series.display()));
        let text = traces::text::read(&self.series).map_err(Failure::bad_input)?;
        let chunks: Result<Vec<ChunkRecord>, _> =
            csv::Reader::from_reader(text.as_bytes()).deserialize().collect();
        let chunks =
            chunks.map_err(|cause| refuse(format!("this is not a video's series: {cause}")))?;
        let details: Vec<Details> =
            csv::Reader::from_reader(text.as_bytes()).deserialize().flatten().collect();
        let is_altered =
            |it: &Details| it.shown.is_some_and(|share| share < 1.0) || it.replaced > Some(0);
        let given_up: f64 = details.iter().filter_map(|it| it.wasted_bytes).sum();
        if details.iter().any(is_altered) || self.ending.wasted_with_audio > Some(given_up) {
            let reason = "a session with seeks, skips or replaced chunks, or with audio and an early end, \
                          cannot be exported; play it without them";
            return Err(refuse(reason.to_owned()));
        }
        let advice = "name the video that was played with --video";
        let source = named.or(self.source.as_deref());
        let source =
            source.ok_or_else(|| refuse(format!("it is not in a run folder, so {advice}")))?;
        let video = video::open(source, Path::new(""), self.ladder.as_deref());
        let video = video.map_err(|cause| refuse(format!("{cause}; {advice}")))?;
        let is_from_it =
            |chunk: &ChunkRecord| video.sizes(chunk.chunk).get(chunk.level) == Some(&chunk.size);
        if !chunks.iter().all(is_from_it) {
            return Err(refuse(format!("its chunks are not those of {source}; {advice}")));
        }
        Ok((chunks, video))
    }
}

//! `lab video info`.

use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use player::video::{self, Metric, Video};
use serde::Serialize;
use serde_json::json;
use traces::Bitrate;

use crate::commands::output::source_parser;
use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(clap::Args)]
pub struct Args {
    /// A folder of chunk sizes, a Sabre or Luu JSON table, a DASH or HLS manifest, or builtin:hd
    #[arg(required = true, value_name = "VIDEO", value_parser = source_parser())]
    sources: Vec<String>,
    /// Print one JSON object for each VIDEO
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Level {
    nominal_kbps: f64,
    mean_kbps: f64,
    /// Of the largest chunk, for its length.
    peak_kbps: f64,
    resolution: Option<String>,
    vmaf: Option<f64>,
    ssim_db: Option<f64>,
}

pub fn run(args: Args) -> Outcome {
    for source in &args.sources {
        let video = video::inspect(source, Path::new("")).map_err(Failure::bad_input)?;
        video.warnings().iter().for_each(terminal::warn);
        terminal::print(if args.json { as_json(source, &video) } else { describe(source, &video) });
    }
    Ok(ExitCode::SUCCESS)
}

pub fn describe(source: &str, video: &Video) -> String {
    let row = |(index, level): (usize, Level)| {
        let score =
            |score: Option<f64>| score.map_or("-".to_owned(), |score| format!("{score:.1}"));
        let mut row = vec![index.to_string()];
        row.extend(
            [level.nominal_kbps, level.mean_kbps, level.peak_kbps].map(|kbps| format!("{kbps:.0}")),
        );
        row.extend([
            level.resolution.unwrap_or("-".to_owned()),
            score(level.vmaf),
            score(level.ssim_db),
        ]);
        row
    };
    let header = ["level", "nominal kbit/s", "mean", "peak", "picture", "VMAF", "SSIM dB"];
    format!(
        "{source}\nformat  {}\nchunks  {} of {:.3} s, {:.1} s in all\nbytes   {}\n\n{}",
        video.provenance().format,
        video.chunks(),
        video.chunk_duration().as_secs_f64(),
        length(video).as_secs_f64(),
        if video.media(0, 0).is_some() { "the real media is sent" } else { "filler is sent" },
        terminal::table(&header, &levels(video).enumerate().map(row).collect::<Vec<_>>())
    )
}

fn as_json(source: &str, video: &Video) -> String {
    json!({
        "source": source,
        "format": video.provenance().format,
        "chunks": video.chunks(),
        "chunk_s": video.chunk_duration().as_secs_f64(),
        "duration_s": length(video).as_secs_f64(),
        "has_media": video.media(0, 0).is_some(),
        "ladder_kbps": video.ladder().iter().map(|rate| rate.kbps()).collect::<Vec<_>>(),
        "levels": levels(video).collect::<Vec<_>>(),
        "warnings": video.warnings(),
    })
    .to_string()
}

fn length(video: &Video) -> Duration {
    (0..video.chunks()).map(|chunk| video.duration_of(chunk)).sum()
}

fn levels(video: &Video) -> impl Iterator<Item = Level> {
    (0..video.levels()).map(|level| {
        let chunks = 0..video.chunks();
        let rate = |chunk| Bitrate::of(video.size(chunk, level), video.duration_of(chunk));
        let mean_score = |metric| {
            let scores = chunks.clone().map(|chunk| Some(video.quality(metric, chunk)?[level]));
            Some(scores.sum::<Option<f64>>()? / video.chunks() as f64)
        };
        let total = chunks.clone().map(|chunk| video.size(chunk, level)).sum();
        Level {
            nominal_kbps: video.ladder()[level].kbps(),
            mean_kbps: Bitrate::of(total, length(video)).kbps(),
            peak_kbps: chunks.clone().map(rate).fold(Bitrate::ZERO, Bitrate::max).kbps(),
            resolution: video
                .picture(level)
                .resolution
                .map(|(width, height)| format!("{width}x{height}")),
            vmaf: mean_score(Metric::Vmaf),
            ssim_db: mean_score(Metric::SsimDb),
        }
    })
}

//! `lab video encode`.

mod ffmpeg;
mod job;
mod ladder;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use ffmpeg::Film;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use job::{Job, MANIFEST};
use ladder::Rung;
use traces::units::parse_duration;

use crate::failure::{Failure, Outcome};
use crate::terminal;

const PRESETS: [&str; 9] = [
    "ultrafast",
    "superfast",
    "veryfast",
    "faster",
    "fast",
    "medium",
    "slow",
    "slower",
    "veryslow",
];

#[derive(clap::Args)]
pub struct Args {
    /// Any film that ffmpeg reads; its sound is left out
    input: PathBuf,
    /// A new or empty folder for the ladder [default: the input's name with -dash]
    #[arg(short, long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Heights with a rate or an x264 quality, as in 360p:750kbit,720p:crf23 [default: 240p:300kbit
    /// to 1080p:4300kbit, as far as the input's height]
    #[arg(long, visible_alias = "ladder", value_delimiter = ',', value_name = "LEVELS")]
    levels: Vec<Rung>,
    /// The length of a chunk, rounded to whole frames
    #[arg(long, default_value = "2s", value_name = "TIME", value_parser = parse_duration)]
    chunk: Duration,
    /// Encode only this much of the input
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// How hard x264 works
    #[arg(long, default_value = "veryfast", value_parser = PRESETS)]
    preset: String,
}

pub fn run(args: Args) -> Outcome {
    let mut usual = args.input.file_stem().unwrap_or_default().to_owned();
    usual.push("-dash");
    let out = args.out.clone().unwrap_or_else(|| usual.into());
    if out.exists() && !out.read_dir().is_ok_and(|mut entries| entries.next().is_none()) {
        let out = out.display();
        return Err(Failure::bad_input(format!(
            "{out} is in use; remove it or choose another --out"
        )));
    }
    let film = Film::probe(&args.input)?;
    let frames_in = |span: Duration| (span.as_secs_f64() * film.frames_per_second()).round() as u64;
    let (chunk_frames, frame_limit) = (frames_in(args.chunk), args.duration.map(frames_in));
    if chunk_frames == 0 || frame_limit == Some(0) {
        return Err(Failure::bad_input("--chunk and --duration must each last a frame or more"));
    }
    let rungs = if args.levels.is_empty() { ladder::usual(film.height) } else { args.levels };
    let film_frames = film.seconds.map(|seconds| (seconds * film.frames_per_second()) as u64);
    let frames = film_frames.into_iter().chain(frame_limit).min().unwrap_or(0);

    build_whole(&out, |folder| {
        let job = Job { film: &film, folder, chunk_frames, frame_limit };
        let bar = stage("Encoding", frames);
        let video = job.encode(&rungs, &args.preset, |done| bar.set_position(done))?;
        drop(bar);
        let bar = stage("Measuring SSIM", frames * video.levels() as u64);
        (0..video.levels()).try_for_each(|level| {
            job.measure(&video, level, |done| bar.set_position(frames * level as u64 + done))
        })
    })?;
    let video = player::video::open(MANIFEST, &out, None).map_err(Failure::failed)?;
    terminal::print(super::info::describe(&out.join(MANIFEST).display().to_string(), &video));
    Ok(ExitCode::SUCCESS)
}

/// Builds beside `out` and moves there when done, so that half a ladder is never taken for a video.
fn build_whole(
    out: &Path,
    build: impl FnOnce(&Path) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let failed = |cause| Failure::failed(format!("cannot make {}: {cause}", out.display()));
    let place = out.canonicalize().or_else(|_| std::path::absolute(out)).map_err(failed)?;
    let name = place.file_name().unwrap_or_default().to_string_lossy();
    let attempts = place.with_file_name(format!(".{name}.partial"));
    fs::create_dir_all(&attempts).map_err(failed)?;
    let lock = File::open(&attempts).map_err(failed)?;
    if lock.try_lock().is_err() {
        return Err(Failure::failed(format!("another encoding is writing {}", out.display())));
    }
    // What an interrupted encoding left here goes too.
    let folder = attempts.join(std::process::id().to_string());
    fs::remove_dir_all(&folder).ok();
    let built = fs::create_dir(&folder).map_err(failed).and_then(|()| build(&folder));
    let moved = built.and_then(|()| fs::rename(&folder, &place).map_err(failed));
    fs::remove_dir_all(&attempts).ok();
    moved
}

/// A bar on a terminal, and elsewhere one line.
fn stage(title: &'static str, frames: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:18} {wide_bar} {percent:>3} % {eta:>4} left");
    let bar = ProgressBar::new(frames).with_style(style.expect("the template is valid"));
    if bar.is_hidden() {
        terminal::notify(title);
    }
    bar.with_message(title).with_finish(ProgressFinish::AndClear)
}

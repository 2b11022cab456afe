//! `lab video p1203`: sessions as the JSON that ITU-T P.1203's reference tool reads in its mode 0.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use base::file::Guard;
use player::playback::ChunkRecord;
use player::video::Video;
use serde_json::{Value, json};
use traces::Bitrate;

use super::recordings::{self, Ending};
use crate::commands::output;
use crate::failure::{Failure, Outcome};
use crate::terminal;
use study::results::FolderError;

/// The picture that is assumed from each rate in kbit/s on, if the video does not say.
const USUAL_PICTURES: [(f64, &str); 6] = [
    (0.0, "426x240"),
    (500.0, "640x360"),
    (1_000.0, "854x480"),
    (1_500.0, "1024x576"),
    (2_200.0, "1280x720"),
    (4_000.0, "1920x1080"),
];
const NO_RESOLUTIONS: &str =
    "the video states no resolutions, so they are assumed from its rates; --resolutions sets them";
const USUAL_FRAME_RATE: f64 = 30.0;
const ROUNDING_SECONDS: f64 = 0.001;
/// The tool wants a number that ties the three inputs together.
const STREAM_ID: u32 = 1;

#[derive(clap::Args)]
pub struct Args {
    /// A run folder, or one video flow's series CSV
    #[arg(value_name = "RUN_OR_SERIES")]
    path: PathBuf,
    /// Where to write: a folder for a run [default: RUN/p1203], a file for a series [default:
    /// standard output]
    #[arg(short, long)]
    out: Option<PathBuf>,
    /// The video that was played, if its path in the scenario does not lead to it from here
    #[arg(long, value_parser = output::source_parser())]
    video: Option<String>,
    /// Each level's picture, lowest first, as in 640x360,1280x720 [default: the video's own]
    #[arg(long, value_delimiter = ',', value_parser = resolution)]
    resolutions: Vec<String>,
    /// Frames a second [default: the video's own, or 30]
    #[arg(long, value_parser = frame_rate)]
    fps: Option<f64>,
    /// The rate of the AAC sound that is assumed
    #[arg(long, default_value = "128kbit", value_name = "RATE")]
    audio: Bitrate,
    /// The viewer's screen
    #[arg(long, default_value = "1920x1080", value_parser = resolution)]
    display: String,
    /// What the viewer watches on
    #[arg(long, default_value = "pc", value_parser = ["pc", "mobile"])]
    device: String,
}

pub fn run(args: Args) -> Outcome {
    let folder = args.path.is_dir().then(|| args.out.clone().unwrap_or(args.path.join("p1203")));
    let mut warnings = BTreeSet::new();
    let mut files = Guard::default();
    for recording in recordings::find(&args.path, &mut files)? {
        let (chunks, video) = recording.read(args.video.as_deref())?;
        video.provenance().files.iter().for_each(|file| files.reads("the video", file));
        if ![0, video.levels()].contains(&args.resolutions.len()) {
            let levels = video.levels();
            return Err(Failure::bad_input(format!(
                "--resolutions needs one for each of {levels} levels"
            )));
        }
        let Some(report) = args.report(&chunks, &video, recording.ending, &mut warnings) else {
            let nothing = format!(
                "{}: nothing was played, so there is nothing to score",
                recording.series.display()
            );
            if folder.is_none() {
                return Err(Failure::bad_input(nothing));
            }
            warnings.insert(nothing);
            continue;
        };
        let text = format!("{report:#}\n");
        match &folder {
            None => {
                args.out.iter().try_for_each(|file| files.writes("--out", file))?;
                output::write(args.out.as_deref(), &text)?;
            }
            Some(folder) => {
                let name = recording.series.file_name().unwrap_or_default();
                let file = folder.join(name).with_extension("json");
                files.writes("an export", &file)?;
                std::fs::create_dir_all(folder).map_err(FolderError::at(folder))?;
                output::write(Some(&file), &text)?;
                terminal::print(file.display());
            }
        }
    }
    warnings.iter().for_each(terminal::warn);
    Ok(ExitCode::SUCCESS)
}

impl Args {
    /// All times are on the video's own clock. A stall lies at the start of the chunk that it
    /// waited for, so the start-up is the stall at zero.
    fn report(
        &self,
        chunks: &[ChunkRecord],
        video: &Video,
        ending: Ending,
        warnings: &mut BTreeSet<String>,
    ) -> Option<Value> {
        let (mut pictures, mut sounds, mut stalls) = (Vec::new(), Vec::new(), Vec::new());
        let mut elapsed = Duration::ZERO;
        let mut shown_bytes = ending.shown_bytes.unwrap_or(f64::INFINITY);
        for chunk in chunks {
            let (start, whole) = (elapsed.as_secs_f64(), video.duration_of(chunk.chunk));
            let duration = whole.as_secs_f64() * (shown_bytes / chunk.size.bytes() as f64).min(1.0);
            shown_bytes -= chunk.size.bytes() as f64;
            if duration < ROUNDING_SECONDS {
                break;
            }
            elapsed += whole;
            if !chunk.stall.is_zero() {
                stalls.push([start, chunk.stall.as_secs_f64()]);
            }
            let (resolution, fps) = self.picture(video, chunk.level, warnings);
            pictures.push(json!({
                "codec": "h264",
                "start": start,
                "duration": duration,
                "resolution": resolution,
                "bitrate": Bitrate::of(chunk.size, whole).kbps(),
                "fps": fps,
                "representation": chunk.level,
            }));
            let kbps = self.audio.kbps();
            sounds.push(
                json!({"codec": "aaclc", "start": start, "duration": duration, "bitrate": kbps}),
            );
        }
        let recorded: Duration = chunks.iter().skip(1).map(|chunk| chunk.stall).sum();
        let last_stall = ending.stall_s - recorded.as_secs_f64();
        if last_stall >= ROUNDING_SECONDS {
            stalls.push([elapsed.as_secs_f64(), last_stall]);
        }
        (!pictures.is_empty()).then(|| {
            json!({
                "IGen": {"displaySize": self.display, "device": self.device},
                "I11": {"streamId": STREAM_ID, "segments": sounds},
                "I13": {"streamId": STREAM_ID, "segments": pictures},
                "I23": {"streamId": STREAM_ID, "stalling": stalls},
            })
        })
    }

    fn picture(
        &self,
        video: &Video,
        level: usize,
        warnings: &mut BTreeSet<String>,
    ) -> (String, f64) {
        let picture = video.picture(level);
        if let Some(codec) = picture.codec.as_ref().filter(|codec| !codec.starts_with("avc")) {
            warnings.insert(format!("P.1203 knows only H.264, so {codec} is exported as that"));
        }
        let own = picture.resolution.map(|(width, height)| format!("{width}x{height}"));
        let resolution = self.resolutions.get(level).cloned().or(own).unwrap_or_else(|| {
            warnings.insert(NO_RESOLUTIONS.to_owned());
            let usual =
                USUAL_PICTURES.iter().rfind(|(kbps, _)| *kbps <= video.ladder()[level].kbps());
            usual.unwrap_or(&USUAL_PICTURES[0]).1.to_owned()
        });
        let fps = self.fps.or(picture.frame_rate).unwrap_or_else(|| {
            warnings.insert(format!(
                "the video states no frame rate, so {USUAL_FRAME_RATE} is assumed; --fps sets it"
            ));
            USUAL_FRAME_RATE
        });
        (resolution, fps)
    }
}

fn resolution(text: &str) -> Result<String, &'static str> {
    let sides = text
        .split_once('x')
        .and_then(|(width, height)| width.parse().ok().zip(height.parse().ok()));
    match sides {
        Some((1..=u16::MAX, 1..=u16::MAX)) => Ok(text.to_owned()),
        _ => Err("write a width and a height, as in 1280x720"),
    }
}

fn frame_rate(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|fps| (1.0..=1000.0).contains(fps))
        .ok_or("write a number from 1 to 1000")
}

//! Running ffprobe and ffmpeg.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::failure::Failure;

/// How many of ffmpeg's last lines an error shows.
const LINES_SHOWN: usize = 6;

/// The input's first video stream.
pub struct Film {
    /// Its path as ffmpeg takes it, so that no name is read as an option or a protocol.
    pub url: OsString,
    /// As it is shown, after any rotation.
    pub width: u32,
    pub height: u32,
    /// Frames, and the seconds that they take.
    pub frame_rate: (u32, u32),
    pub seconds: Option<f64>,
}

#[derive(Debug, thiserror::Error)]
pub enum FfmpegError {
    #[error(
        "cannot run {0} ({1}); install ffmpeg with libx264, for example with `apt install ffmpeg`"
    )]
    Start(&'static str, io::Error),
    #[error("{path} is not a video that ffmpeg can read: {said}")]
    NotAFilm { path: String, said: String },
    #[error("ffmpeg failed: {0}")]
    Failed(String),
    #[error("cannot follow ffmpeg: {0}")]
    Io(#[from] io::Error),
}

impl From<FfmpegError> for Failure {
    fn from(error: FfmpegError) -> Failure {
        match error {
            FfmpegError::NotAFilm { .. } => Failure::bad_input(error),
            _ => Failure::failed(error),
        }
    }
}

impl Film {
    pub fn probe(path: &Path) -> Result<Film, FfmpegError> {
        let refuse =
            |said: String| FfmpegError::NotAFilm { path: path.display().to_string(), said };
        let real = path.canonicalize().map_err(|cause| refuse(cause.to_string()))?;
        if !real.is_file() {
            return Err(refuse("it is read several times, so it must be a plain file".to_owned()));
        }
        let mut url = OsString::from("file:");
        url.push(real);
        let options = "-v error -select_streams V:0 -show_streams -show_format -of json -i";
        let output = Command::new("ffprobe").args(options.split(' ')).arg(&url).output();
        let output = output.map_err(|cause| FfmpegError::Start("ffprobe", cause))?;
        if !output.status.success() {
            return Err(refuse(last_lines(&output.stderr)));
        }
        let found = serde_json::from_slice(&output.stdout).ok();
        found
            .and_then(|found| Film::of(url, &found))
            .ok_or_else(|| refuse("it has no moving picture".into()))
    }

    pub fn frames_per_second(&self) -> f64 {
        f64::from(self.frame_rate.0) / f64::from(self.frame_rate.1)
    }

    fn of(url: OsString, found: &Value) -> Option<Film> {
        let stream = &found["streams"][0];
        let pixels =
            |key: &str| u32::try_from(stream[key].as_u64()?).ok().filter(|count| *count > 0);
        let ratio = |key: &str| {
            let (frames, seconds) = stream[key].as_str()?.split_once('/')?;
            frames
                .parse()
                .ok()
                .zip(seconds.parse().ok())
                .filter(|(a, b): &(u32, u32)| *a > 0 && *b > 0)
        };
        let mut sides = stream["side_data_list"].as_array().into_iter().flatten();
        let is_turned =
            sides.any(|side| side["rotation"].as_i64().is_some_and(|angle| angle % 180 != 0));
        let (width, height) = if is_turned { ("height", "width") } else { ("width", "height") };
        Some(Film {
            url,
            width: pixels(width)?,
            height: pixels(height)?,
            frame_rate: ratio("avg_frame_rate").or_else(|| ratio("r_frame_rate"))?,
            seconds: found["format"]["duration"].as_str().and_then(|text| text.parse().ok()),
        })
    }
}

/// ffmpeg at work in `folder`, ready for its inputs and outputs.
pub fn command(folder: &Path) -> Command {
    let mut command = Command::new("ffmpeg");
    command.args("-nostdin -v error -nostats -progress pipe:1".split(' ')).current_dir(folder);
    command
}

/// Runs a [`command`] and tells `progress` how many frames are done.
pub fn run(command: &mut Command, mut progress: impl FnMut(u64)) -> Result<(), FfmpegError> {
    // In a file, since a full pipe that nobody reads would stop ffmpeg.
    let mut complaints = tempfile::tempfile()?;
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(complaints.try_clone()?);
    let mut child = command.spawn().map_err(|cause| FfmpegError::Start("ffmpeg", cause))?;
    let report = BufReader::new(child.stdout.take().expect("it was piped"));
    let lines = report.lines().map_while(Result::ok);
    lines
        .filter_map(|line| line.strip_prefix("frame=")?.trim().parse().ok())
        .for_each(&mut progress);
    let status = child.wait()?;
    if status.success() {
        return Ok(());
    }
    let mut said = Vec::new();
    complaints.rewind()?;
    complaints.read_to_end(&mut said)?;
    Err(FfmpegError::Failed(format!("{} ({status})", last_lines(&said))))
}

fn last_lines(output: &[u8]) -> String {
    let text = String::from_utf8_lossy(output);
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(LINES_SHOWN)..].join("\n")
}

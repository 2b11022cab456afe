//! The two passes of an encoding: make the ladder, then compare each level with the input.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use player::video::{self, Video};

use super::ffmpeg::{self, Film};
use super::ladder::Rung;
use crate::failure::Failure;

pub const MANIFEST: &str = "manifest.mpd";
const INIT_SEGMENT: &str = "init.m4s";
/// Scratch files: a level in one piece, and ffmpeg's score for each of its frames.
const JOINED: &str = "joined.mp4";
const SCORES: &str = "ssim.log";

pub struct Job<'a> {
    pub film: &'a Film,
    pub folder: &'a Path,
    pub chunk_frames: u64,
    pub frame_limit: Option<u64>,
}

impl Job<'_> {
    /// Every chunk starts with a key frame and has no other, so a player can switch anywhere.
    pub fn encode(
        &self,
        rungs: &[Rung],
        preset: &str,
        progress: impl FnMut(u64),
    ) -> Result<Video, Failure> {
        let outputs: String = (0..rungs.len()).map(|stream| format!("[in{stream}]")).collect();
        let mut graph = format!("[0:V:0]{},split={}{outputs}", self.steady_frames(), rungs.len());
        let mut command = ffmpeg::command(self.folder);
        command.arg("-i").arg(&self.film.url);
        for (stream, rung) in rungs.iter().enumerate() {
            fs::create_dir(self.folder.join(format!("stream{stream}")))
                .map_err(|cause| self.cannot_write(cause))?;
            graph += &format!(";[in{stream}]scale=-2:{}[out{stream}]", rung.height);
            command.args(["-map", &format!("[out{stream}]")]).args(rung.arguments(stream));
        }
        // The muxer cuts at the first key frame after this long.
        let cut_after = (self.chunk_frames as f64 - 0.5) / self.film.frames_per_second();
        let frames = self.chunk_frames;
        let options = format!(
            "-c:v libx264 -preset {preset} -g {frames} -keyint_min {frames} -sc_threshold 0 \
             -f dash -seg_duration {cut_after:.6} -use_template 1 -use_timeline 1 \
             -adaptation_sets id=0,streams=v \
             -init_seg_name stream$RepresentationID$/{INIT_SEGMENT} \
             -media_seg_name stream$RepresentationID$/$Number$.m4s ./{MANIFEST}"
        );
        ffmpeg::run(command.args(["-filter_complex", &graph]).args(options.split(' ')), progress)?;
        video::open(MANIFEST, self.folder, None).map_err(Failure::failed)
    }

    /// Writes the level's files in `size/` and `ssim/`. As in Puffer, the level is enlarged to the
    /// input's size, and a chunk's score is the mean SSIM of its frames' luma.
    pub fn measure(
        &self,
        video: &Video,
        level: usize,
        progress: impl FnMut(u64),
    ) -> Result<(), Failure> {
        self.join(video, level).map_err(|cause| self.cannot_write(cause))?;
        let (width, height) = (self.film.width, self.film.height);
        // Frames are paired by their number, whatever their timestamps.
        let comparable = format!("scale={width}:{height},settb=1,setpts=N");
        let graph = format!(
            "[0:v]{comparable}[level];[1:V:0]{},{comparable}[input];\
             [level][input]ssim=stats_file={SCORES}",
            self.steady_frames()
        );
        let mut command = ffmpeg::command(self.folder);
        command.args(["-i", JOINED, "-i"]).arg(&self.film.url);
        ffmpeg::run(command.args(["-filter_complex", &graph, "-an", "-f", "null", "-"]), progress)?;

        let log = fs::read_to_string(self.folder.join(SCORES))
            .map_err(|cause| self.cannot_write(cause))?;
        let scores = chunk_scores(&log, self.chunk_frames as usize);
        if scores.len() != video.chunks() {
            let (scored, made) = (scores.len(), video.chunks());
            return Err(Failure::failed(format!(
                "ffmpeg scored {scored} chunks of the {made} it made"
            )));
        }
        let sizes =
            (0..video.chunks()).map(|chunk| format!("{}\n", video.size(chunk, level).bytes()));
        let scores = scores.iter().map(|score| format!("{score:.6}\n"));
        self.write(&format!("size/video_size_{level}"), sizes.collect())
            .and_then(|()| self.write(&format!("ssim/ssim_{level}"), scores.collect()))
            .and_then(|()| {
                [JOINED, SCORES].iter().try_for_each(|name| fs::remove_file(self.folder.join(name)))
            })
            .map_err(|cause| self.cannot_write(cause))
    }

    /// The filters that give both passes the same frames.
    fn steady_frames(&self) -> String {
        let (frames, seconds) = self.film.frame_rate;
        let trim = self.frame_limit.map(|limit| format!(",trim=end_frame={limit}"));
        format!(
            "setpts=PTS-STARTPTS,fps={frames}/{seconds}{},format=yuv420p",
            trim.unwrap_or_default()
        )
    }

    fn join(&self, video: &Video, level: usize) -> io::Result<()> {
        let chunks =
            (0..video.chunks()).filter_map(|chunk| Some(video.media(chunk, level)?.path.clone()));
        let init = video.media(0, level).map(|first| first.path.with_file_name(INIT_SEGMENT));
        let mut joined = File::create(self.folder.join(JOINED))?;
        init.into_iter()
            .chain(chunks)
            .try_for_each(|path| io::copy(&mut File::open(path)?, &mut joined).map(drop))
    }

    fn write(&self, name: &str, text: String) -> io::Result<()> {
        let path = self.folder.join(name);
        fs::create_dir_all(path.parent().unwrap_or(self.folder))?;
        fs::write(path, text)
    }

    fn cannot_write(&self, cause: io::Error) -> Failure {
        Failure::failed(format!("cannot work in {}: {cause}", self.folder.display()))
    }
}

/// From lines such as `n:1 Y:0.98 U:0.99 V:0.99 All:0.98 (17.5)`.
fn chunk_scores(log: &str, chunk_frames: usize) -> Vec<f64> {
    let luma = log.split_whitespace().filter_map(|word| word.strip_prefix("Y:")?.parse().ok());
    let frames: Vec<f64> = luma.collect();
    let mean = |chunk: &[f64]| (chunk.iter().sum::<f64>() / chunk.len() as f64).max(0.0);
    frames.chunks(chunk_frames).map(mean).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_scores_the_mean_of_its_frames() {
        let log =
            "n:1 Y:0.5 U:1 All:0.9 (10)\nn:2 Y:1.0 U:1 All:1 (inf)\nn:3 Y:0.25 U:1 All:0.9 (10)\n";
        assert_eq!(chunk_scores(log, 2), [0.75, 0.25]);
    }
}

//! Synthetic variable-bitrate videos. Their sizes and quality are made up, not measured.

use std::time::Duration;

use rand::RngExt;
use rand_distr::StandardNormal;
use traces::spec::UnknownName;
use traces::{Bitrate, DataSize, Seed};

use super::description::{check_duration, check_limits};
use super::{Metric, Video, VideoError};

/// A video that `builtin:NAME` opens.
#[derive(Debug, Clone, Copy)]
pub struct Builtin {
    pub name: &'static str,
    pub description: &'static str,
    chunk_duration: Duration,
    chunks: usize,
    ladder_kbps: &'static [u32],
}

pub const BUILTIN: &[Builtin] = &[
    Builtin {
        name: "hd",
        description: "synthetic; 0.3 to 4.3 Mbit/s in 6 levels, 48 chunks of 4 s",
        chunk_duration: Duration::from_secs(4),
        chunks: 48,
        ladder_kbps: &[300, 750, 1200, 1850, 2850, 4300],
    },
    Builtin {
        name: "4k",
        description: "synthetic; 20 to 160 Mbit/s in 6 levels, 48 chunks of 4 s",
        chunk_duration: Duration::from_secs(4),
        chunks: 48,
        ladder_kbps: &[20_000, 40_000, 60_000, 80_000, 110_000, 160_000],
    },
    Builtin {
        name: "live",
        description: "synthetic; 0.2 to 5.5 Mbit/s in 10 levels, 96 chunks of 2.002 s",
        chunk_duration: Duration::from_millis(2002),
        chunks: 96,
        ladder_kbps: &[200, 400, 650, 950, 1300, 1800, 2400, 3200, 4200, 5500],
    },
];

/// How much of one chunk's complexity carries over to the next.
const SCENE_MEMORY: f64 = 0.6;
/// The spread of the logarithm of size: from the scene, and from each level's encoder.
const SCENE_SPREAD: f64 = 0.12;
const ENCODER_SPREAD: f64 = 0.03;

/// An endless video with VMAF and SSIM. Complex scenes are larger and look worse at every level.
pub fn synthetic(
    ladder: &[Bitrate],
    chunk_duration: Duration,
    chunks: usize,
    seed: Seed,
) -> Result<Video, VideoError> {
    let mut rng = seed.rng();
    let mut normal = || rng.sample::<f64, _>(StandardNormal);
    let top = ladder.last().ok_or(VideoError::LadderOrder)?.bps();
    let (mut sizes, mut vmaf, mut ssim) = (Vec::new(), Vec::new(), Vec::new());
    let mut scene = normal();
    for _ in 0..chunks {
        scene = SCENE_MEMORY * scene + (1.0 - SCENE_MEMORY.powi(2)).sqrt() * normal();
        let size_at = |rate: &Bitrate| {
            let factor =
                (SCENE_SPREAD * (scene - SCENE_SPREAD / 2.0) + ENCODER_SPREAD * normal()).exp();
            (*rate * factor).over(chunk_duration).max(DataSize::from_bytes(1))
        };
        sizes.push(ladder.iter().map(size_at).collect());
        // The share of the top level's rate, discounted for how hard the scene is to encode.
        let shares = ladder.iter().map(|rate| rate.bps() / top * (-0.25 * scene).exp());
        vmaf.push(
            shares.clone().map(|share| 100.0 - 100.0 * (-3.4 * share.powf(0.75)).exp()).collect(),
        );
        ssim.push(shares.map(|share| (17.5 + 2.7 * share.ln()).max(1.0)).collect());
    }
    let video = Video::new(chunk_duration, ladder.to_vec(), &sizes)?;
    Ok(video.with_quality(Metric::Vmaf, &vmaf)?.with_quality(Metric::SsimDb, &ssim)?.endless())
}

/// The built-in video `name`, with `ladder` and chunks of `chunk` in place of its own if they are
/// given. It keeps its length.
pub(super) fn builtin(
    name: &str,
    ladder: Option<&[Bitrate]>,
    chunk: Option<Duration>,
) -> Result<Video, VideoError> {
    let found = BUILTIN.iter().find(|video| video.name.eq_ignore_ascii_case(name.trim()));
    let names = BUILTIN.iter().map(|video| video.name);
    let video = found.ok_or_else(|| UnknownName::new("built-in video", name, names))?;
    let own: Vec<_> =
        video.ladder_kbps.iter().map(|kbps| Bitrate::from_kbps((*kbps).into())).collect();
    let (ladder, chunk) = (ladder.unwrap_or(&own), chunk.unwrap_or(video.chunk_duration));
    let refuse = |reason| VideoError::file(format!("builtin:{name}").as_ref(), reason);
    check_duration(chunk).map_err(refuse)?;
    let length = video.chunk_duration * video.chunks as u32;
    let chunks = (length.div_duration_f64(chunk).round() as usize).max(1);
    check_limits(ladder.len(), chunks).map_err(refuse)?;
    synthetic(ladder, chunk, chunks, Seed(0).derive(video.name))
}

//! Per-chunk VMAF and SSIM from files beside a video's sizes or its manifest.

use std::path::{Path, PathBuf};

use super::description::Description;
use super::{Metric, VideoError, numbered};

/// What identical pictures score, in place of infinity.
const MAX_SSIM_DB: f64 = 60.0;

/// SSIM in decibels, as Puffer states it.
pub fn ssim_in_db(ssim: f64) -> f64 {
    (-10.0 * (1.0 - ssim).log10()).clamp(0.0, MAX_SSIM_DB)
}

pub(super) fn add(description: &mut Description, root: &Path) -> Result<(), VideoError> {
    for (metric, measure) in [(Metric::Vmaf, "vmaf"), (Metric::SsimDb, "ssim")] {
        let files = numbered::files(root, measure);
        if files.is_empty() {
            continue;
        }
        let mut scores = read(description, &files, measure)?;
        if metric == Metric::SsimDb {
            make_decibels(&mut scores);
        }
        let unknown = fill_unknown(&mut scores);
        if scores.iter().flatten().any(|score| score.is_nan()) {
            return Err(VideoError::file(&files[0], "no score is a number; measure them again"));
        }
        if unknown > 0 {
            description.warn(format!(
                "{measure} scores that are nan and filled in from their neighbours: {unknown}"
            ));
        }
        for (level, scores) in description.levels.iter_mut().zip(scores) {
            level.quality[metric as usize] = scores;
        }
        description.provenance.files.extend(files);
    }
    Ok(())
}

/// `[level][chunk]`, in the order of the description's levels.
fn read(
    description: &Description,
    files: &[PathBuf],
    measure: &str,
) -> Result<Vec<Vec<f64>>, VideoError> {
    let levels = &description.levels;
    if files.len() != levels.len() {
        let (found, wanted) = (files.len(), levels.len());
        let reason =
            format!("there are {found} {measure} files for {wanted} levels; keep one for each");
        return Err(VideoError::file(files[0].parent().unwrap_or(&files[0]), reason));
    }
    let rate = |path: &PathBuf| numbered::level_in_name(&numbered::name_of(path)).0;
    let are_rated = files.iter().all(|path| rate(path).is_some());
    let mut files = files.to_vec();
    if are_rated {
        files.sort_by_key(|path| rate(path).map(|rate| rate.bps() as u64));
    }
    let score = |score: f64| match score {
        // Identical pictures, in decibels.
        f64::INFINITY if measure == "ssim" => Ok(score),
        ..0.0 | 100.001.. => {
            Err(format!("{score} is not a {measure} score, which lies between 0 and 100"))
        }
        _ => Ok(score),
    };
    let mut scores = Vec::new();
    for (path, level) in files.iter().zip(levels) {
        let read = numbered::read(path, "a score", score)?;
        if read.len() != level.sizes.len() {
            let (found, wanted) = (read.len(), level.sizes.len());
            let reason = format!("it has {found} scores for {wanted} chunks; write one for each");
            return Err(VideoError::file(path, reason));
        }
        scores.push(read);
    }
    // Numbered files count from either end: Envivio's video1 is its best level.
    let total = |scores: &[f64]| scores.iter().filter(|score| score.is_finite()).sum::<f64>();
    if !are_rated && total(&scores[0]) > total(&scores[scores.len() - 1]) {
        scores.reverse();
    }
    Ok(scores)
}

/// SSIM itself is never above one, so larger scores are in decibels already.
fn make_decibels(scores: &mut [Vec<f64>]) {
    let in_db = scores.iter().flatten().any(|score| *score > 1.0);
    for score in scores.iter_mut().flatten().filter(|score| !score.is_nan()) {
        *score = if in_db { score.min(MAX_SSIM_DB) } else { ssim_in_db(*score) };
    }
}

/// Gives each nan the mean of the same chunk at the nearest known levels, or failing that the score
/// of the nearest earlier or later chunk. Returns how many there were.
fn fill_unknown(scores: &mut [Vec<f64>]) -> usize {
    let given = scores.to_vec();
    let is_known = |score: &f64| !score.is_nan();
    let mut count = 0;
    for (level, scores) in scores.iter_mut().enumerate() {
        let mut previous = scores.iter().copied().find(is_known).unwrap_or(f64::NAN);
        for (chunk, score) in scores.iter_mut().enumerate() {
            if score.is_nan() {
                count += 1;
                let at = |other: &Vec<f64>| other.get(chunk).copied().filter(is_known);
                let below = given[..level].iter().rev().find_map(at);
                let above = given[level..].iter().find_map(at);
                let between = below.zip(above).map(|(below, above)| below.midpoint(above));
                *score = between.or(below).or(above).unwrap_or(previous);
            }
            previous = *score;
        }
    }
    count
}

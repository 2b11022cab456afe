//! Guesses at the next download's throughput.

use traces::Bitrate;

use super::Download;

/// The number of past downloads that the literature averages over.
pub(super) const WINDOW: usize = 5;

/// The harmonic mean of the last `window` throughputs; zero without history.
pub fn harmonic_throughput(history: &[Download], window: usize) -> Bitrate {
    let recent = &history[history.len().saturating_sub(window)..];
    if recent.is_empty() {
        return Bitrate::ZERO;
    }
    let slowness: f64 = recent.iter().map(|download| download.throughput().bps().recip()).sum();
    Bitrate::from_bps(recent.len() as f64 / slowness)
}

/// RobustMPC's lower bound: the harmonic mean, discounted by the largest relative error that it
/// made on the last `window` downloads.
pub fn cautious_throughput(history: &[Download], window: usize) -> Bitrate {
    let errors = (history.len().saturating_sub(window).max(1)..history.len()).map(|index| {
        let guess = harmonic_throughput(&history[..index], window);
        (guess.bps() / history[index].throughput().bps() - 1.0).abs()
    });
    harmonic_throughput(history, window) * (1.0 + errors.fold(0.0, f64::max)).recip()
}

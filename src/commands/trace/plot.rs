//! A trace's shape in a few lines of text.

use traces::{Bitrate, Capacity, Time};

const WIDTH: u32 = 64;
const HEIGHT: usize = 6;
const EIGHTHS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// Each column is the mean of its share of one pass.
pub fn plot(capacity: &Capacity) -> String {
    let edge = |column: u32| Time::ZERO + capacity.period() * column / WIDTH;
    let means: Vec<Bitrate> =
        (0..WIDTH).map(|at| capacity.mean_between(edge(at), edge(at + 1))).collect();
    let top = means.iter().copied().fold(Bitrate::ZERO, Bitrate::max);
    let line = |row: usize| {
        let block = |mean: &Bitrate| {
            let eighths = (mean.bps() / top.bps() * (HEIGHT * 8) as f64).round() as usize;
            // Only an outage is blank.
            let eighths = eighths.max(usize::from(mean.bps() >= 1.0));
            EIGHTHS[eighths.saturating_sub(row * 8).min(8)]
        };
        let label = if row == HEIGHT - 1 { top.to_string() } else { String::new() };
        format!("{label:>13} │{}", means.iter().map(block).collect::<String>().trim_end())
    };
    let mut lines: Vec<String> = (0..HEIGHT).rev().map(line).collect();
    let (width, end) = (WIDTH as usize, format!("{:.1} s", capacity.period().as_secs_f64()));
    lines.push(format!("{:>13} └{}", 0, "─".repeat(width)));
    lines.push(format!("{:>15}{end:>width$}", 0));
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn height_follows_the_rate_and_an_outage_is_blank() {
        let source = "6Mbit for 1s, 0 for 1s, 1kbit for 1s, 2.5Mbit for 61s";
        let text = plot(&traces::open(source, "".as_ref()).unwrap().trace.capacity);
        let starts =
            text.lines().filter_map(|line| Some(line.split_once('│')?.1.chars().take(4).collect()));
        assert_eq!(starts.collect::<Vec<String>>(), ["█", "█", "█", "█  ▄", "█  █", "█ ▁█"]);
    }
}

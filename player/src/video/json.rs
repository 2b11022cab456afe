//! Tables of sizes in JSON: Sabre's, and those of Luu et al.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;
use traces::{Bitrate, Time};

use super::VideoError;
use super::description::{Description, Level, check_limits, chunk_size};

#[derive(Deserialize)]
struct Sabre {
    segment_duration_ms: f64,
    bitrates_kbps: Vec<f64>,
    /// `[chunk][level]`.
    segment_sizes_bits: Vec<Vec<f64>>,
}

/// Each level's nominal kbit/s, and its chunks' bytes.
type Luu = BTreeMap<String, Vec<f64>>;

pub(super) fn read(path: &Path, text: &str) -> Result<Description, VideoError> {
    let damaged = |error: serde_json::Error| {
        let found: String = error.to_string().chars().take(200).collect();
        let reason = format!(
            "{found}; expected Sabre's segment_duration_ms, bitrates_kbps and segment_sizes_bits, \
             or a list of bytes for each rate in kbit/s"
        );
        VideoError::file(path, reason)
    };
    let description = if text.contains("\"segment_") {
        from_sabre(path, &serde_json::from_str(text).map_err(damaged)?)
    } else {
        from_luu(path, &serde_json::from_str(text).map_err(damaged)?)
    };
    description.map_err(|reason| VideoError::file(path, reason))
}

fn from_sabre(path: &Path, table: &Sabre) -> Result<Description, String> {
    let (rates, rows) = (&table.bitrates_kbps, &table.segment_sizes_bits);
    check_limits(rates.len(), rows.len())?;
    if let Some(row) = rows.iter().position(|row| row.len() != rates.len()) {
        return Err(format!(
            "segment {} needs one size for each of the {} bitrates",
            row + 1,
            rates.len()
        ));
    }
    let column =
        |(index, kbps): (usize, &f64)| level(*kbps, rows.iter().map(|row| row[index] / 8.0));
    let levels = rates.iter().enumerate().map(column).collect::<Result<_, _>>()?;
    let mut description = Description::new("sabre", vec![path.to_owned()], levels);
    let duration = Time::from_secs_f64(table.segment_duration_ms / 1e3).since_start();
    description.durations = vec![duration; rows.len()];
    Ok(description)
}

fn from_luu(path: &Path, table: &Luu) -> Result<Description, String> {
    let named = |(name, sizes): (&String, &Vec<f64>)| {
        let kbps =
            name.trim().parse().map_err(|_| format!("the key {name:?} is not a rate in kbit/s"))?;
        level(kbps, sizes.iter().copied())
    };
    let levels = table.iter().map(named).collect::<Result<_, _>>()?;
    Ok(Description::new("luu", vec![path.to_owned()], levels))
}

fn level(kbps: f64, bytes: impl Iterator<Item = f64>) -> Result<Level, String> {
    let name = format!("the level of {kbps} kbit/s");
    if !(kbps > 0.0 && kbps.is_finite()) {
        return Err(format!("{name} needs a rate above zero"));
    }
    let size = |(number, bytes)| {
        chunk_size(bytes).map_err(|why| format!("{name}, segment {number}: {why}"))
    };
    let sizes = (1usize..).zip(bytes).map(size).collect::<Result<_, _>>()?;
    Ok(Level { name, rate: Some(Bitrate::from_kbps(kbps)), sizes, ..Level::default() })
}

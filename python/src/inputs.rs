//! Traces and videos, as the bytes of arrays.

use std::path::Path;

use base::{Bitrate, Seed};
use player::video::{self, Metric};
use pyo3::prelude::*;
use traces::{Capacity, Purpose, Schedule};

use crate::errors::bad_input;

/// Native 64-bit floats, for `numpy.frombuffer`.
type Floats = Vec<u8>;

/// When each step ends, in seconds, and its value.
type Steps = (Floats, Floats);

#[derive(IntoPyObject)]
pub struct TraceFields {
    format: &'static str,
    warnings: Vec<String>,
    rate_kbps: Steps,
    rtt_ms: Option<Steps>,
    loss: Option<Steps>,
    opportunities_ms: Option<Floats>,
}

/// Each table has a row of levels for each chunk.
#[derive(IntoPyObject)]
pub struct VideoFields {
    format: &'static str,
    warnings: Vec<String>,
    chunk_s: f64,
    duration_s: Floats,
    ladder_kbps: Floats,
    bytes: Floats,
    vmaf: Option<Floats>,
    ssim_db: Option<Floats>,
}

/// Opens `source` as the link's setting `key` would.
#[pyfunction]
pub fn open_trace(py: Python<'_>, source: &str, key: Option<&str>) -> PyResult<TraceFields> {
    let purpose: Option<Purpose> = key.map(str::parse).transpose().map_err(bad_input)?;
    py.detach(|| {
        let (purpose, here) = (purpose.unwrap_or_default(), Path::new(""));
        let opened = traces::open_for(purpose, source, here, Seed::default()).map_err(bad_input)?;
        let trace = opened.trace;
        Ok(TraceFields {
            format: opened.format,
            warnings: opened.warnings,
            rate_kbps: steps(trace.capacity.to_rates().schedule(), Bitrate::kbps),
            rtt_ms: trace.rtt.map(|rtt| steps(&rtt, |span| span.as_nanos() as f64 / 1e6)),
            loss: trace.loss.map(|loss| steps(&loss, |chance| chance)),
            opportunities_ms: match &trace.capacity {
                Capacity::Opportunities(it) => {
                    Some(floats(it.millis().iter().map(|&ms| ms.into())))
                }
                Capacity::Rates(_) => None,
            },
        })
    })
}

/// The single traces of a folder, a data set or a file of many.
#[pyfunction]
pub fn expand_traces(py: Python<'_>, source: &str) -> Vec<String> {
    py.detach(|| traces::expand(source, Path::new("")))
}

#[pyfunction]
pub fn open_video(py: Python<'_>, source: &str) -> PyResult<VideoFields> {
    py.detach(|| {
        let video = video::open(source, Path::new(""), None).map_err(bad_input)?;
        let chunks = || 0..video.chunks();
        let quality = |metric| {
            let rows: Option<Vec<_>> = chunks().map(|it| video.quality(metric, it)).collect();
            rows.map(|rows| floats(rows.into_iter().flatten().copied()))
        };
        Ok(VideoFields {
            format: video.provenance().format,
            warnings: video.warnings().to_vec(),
            chunk_s: video.chunk_duration().as_secs_f64(),
            duration_s: floats(chunks().map(|it| video.duration_of(it).as_secs_f64())),
            ladder_kbps: floats(video.ladder().iter().map(|rate| rate.kbps())),
            bytes: floats(chunks().flat_map(|it| video.sizes(it)).map(|it| it.bytes() as f64)),
            vmaf: quality(Metric::Vmaf),
            ssim_db: quality(Metric::SsimDb),
        })
    })
}

fn steps<T: Copy + PartialEq>(schedule: &Schedule<T>, number: impl Fn(T) -> f64) -> Steps {
    let ends = schedule.ends().iter().map(|end| end.as_nanos() as f64 / 1e9);
    (floats(ends), floats(schedule.values().iter().copied().map(number)))
}

fn floats(values: impl Iterator<Item = f64>) -> Floats {
    values.flat_map(f64::to_ne_bytes).collect()
}

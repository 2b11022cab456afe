//! Whole sessions: playback, the agents and the two chunk-level models.

mod agents;
mod allocation;
mod events;
mod playback;
mod published;
mod sim;

use std::path::Path;

use emulator::link::{LinkSettings, PathConfig};
use player::abr::{Context, Registry};
use player::chunk_sim::{ChunkSession, Model, Network};
use player::playback::{ChunkRecord, Playback, PlaybackSettings, Summary};
use player::qoe::Qoe;
use player::transport::{Cca, TransportSettings};
use player::video::{self, Video};

fn builtin(name: &str) -> Video {
    video::open(&format!("builtin:{name}"), Path::new(""), None).unwrap()
}

fn hd_playback() -> Playback {
    Playback::new(builtin("hd"), Qoe::LINEAR, PlaybackSettings::default()).unwrap()
}

/// A link with 40 ms each way and a queue of 100 packets, unless `others` says otherwise.
fn link(down: &str, others: &[(&str, &str)]) -> PathConfig {
    let mut settings = LinkSettings::default();
    let usual = [("down", down), ("delay", "40ms"), ("queue", "droptail:packets=100")];
    for (key, value) in usual.iter().chain(others) {
        settings.set(key, value).unwrap();
    }
    let open = |source: &str| traces::open(source, Path::new("")).map(|opened| opened.trace);
    settings.build(open).unwrap().0
}

fn tcp(cca: Cca) -> TransportSettings {
    TransportSettings { cca, ..TransportSettings::default() }
}

fn play(agent: &str, playback: &Playback, model: &Model) -> (Vec<ChunkRecord>, Summary) {
    let mut context = Context::new(playback);
    context.network = Some(model);
    let mut agent = Registry::default().build(agent, &context).unwrap();
    ChunkSession::new(playback.clone(), model.clone()).play(&mut *agent).unwrap()
}

/// The size of each download time's relative error.
fn replay_errors(mut model: Model, records: &[ChunkRecord]) -> Vec<f64> {
    let error = |record: &ChunkRecord| model.replay(record).div_duration_f64(record.download) - 1.0;
    records.iter().map(error).map(f64::abs).collect()
}

/// The median and the 90th percentile.
fn percentiles(mut values: Vec<f64>) -> (f64, f64) {
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2], values[values.len() * 9 / 10])
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value - expected).abs() <= tolerance, "{value} is not {expected} within {tolerance}");
}

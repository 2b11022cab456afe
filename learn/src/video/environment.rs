//! Sessions of every kind: any of several sets of traces, the given videos or invented ones, and
//! connections with a random congestion control, round trip and queue.

use std::time::Duration;

use base::{Bitrate, Seed, SeededRng, Spec};
use emulator::link::{Loss, PathConfig, QueueConfig, QueueLimit};
use player::abr::Decision;
use player::chunk_sim::{ChunkSession, Model};
use player::playback::{Playback, PlaybackSettings};
use player::qoe::Qoe;
use player::transport::{Cca, Protocol, TransportSettings};
use player::video::{Video, synthetic};
use rand::RngExt;
use rand::seq::IndexedRandom;
use traces::{Capacity, RateTrace, Schedule};

use super::sampler::{coarse, window};
use crate::training::{Engine, NamedTrace, Setup};
use crate::{Error, Result};

/// The synthetic traces to learn from when none are named.
const MODELS: &[&str] = &["builtin:3g", "builtin:3g:mean=3Mbit", "builtin:4g", "builtin:5g"];
/// A trace's rates are multiplied or divided by up to this.
const SPREAD: f64 = 1.3;

pub struct Environments {
    sets: Vec<Set>,
    /// The user's videos, ready to play.
    given: Vec<Playback>,
    /// The share of sessions with an invented video, QoE and buffer.
    invented: f64,
    /// The share of sessions on `fluid`. The rest are on `sim`.
    fluid: f64,
    /// The share of sessions that begin where their trace does, as those of a run do.
    openings: f64,
}

pub struct Environment {
    pub playback: Playback,
    pub network: Model,
    /// The link's capacity from the session's start.
    pub rates: RateTrace,
}

struct Set {
    share: f64,
    train: Vec<RateTrace>,
    validation: Vec<RateTrace>,
}

impl Environments {
    /// Takes the settings `shares`, `invented`, `fluid` and `openings`.
    pub fn new(spec: &mut Spec, setup: &Setup) -> Result<Environments> {
        let traces = setup.traces_or(MODELS)?;
        let count = traces.train.iter().map(|trace| trace.set + 1).max().unwrap_or(1);
        let shares = spec.take_with("shares", |text| parse_shares(text, count))?;
        let sets =
            shares.unwrap_or(vec![1.0; count]).into_iter().enumerate().map(|(set, share)| {
                let of =
                    |all: &[NamedTrace]| all.iter().filter(|t| t.set == set).map(coarse).collect();
                Set { share, train: of(&traces.train), validation: of(&traces.validation) }
            });
        let qoe = setup.qoe()?;
        let settings = PlaybackSettings { chunks: setup.chunks(), ..PlaybackSettings::default() };
        let given = setup.videos()?.into_iter().map(|video| match settings.chunks_of(&video) {
            1 => Err(Error::input("a session needs 2 chunks or more to have a decision")),
            _ => Playback::new(video, qoe, settings).map_err(Error::input),
        });
        Ok(Environments {
            sets: sets.collect(),
            given: given.collect::<Result<_>>()?,
            invented: spec.take_fraction("invented")?.unwrap_or(0.4),
            fluid: match setup.engine_or(Engine::Sim) {
                Engine::Fluid => 1.0,
                Engine::Sim => spec.take_fraction("fluid")?.unwrap_or(0.5),
            },
            openings: spec.take_fraction("openings")?.unwrap_or(0.0),
        })
    }

    /// Whether any session has a sender's statistics.
    pub fn have_senders(&self) -> bool {
        self.fluid < 1.0
    }

    pub fn training(&self, seed: Seed) -> Environment {
        self.draw(|set| &set.train, &mut seed.derive("training").rng())
    }

    pub fn validation(&self, seed: Seed) -> Environment {
        self.draw(|set| &set.validation, &mut seed.derive("validation").rng())
    }

    fn draw(&self, side: fn(&Set) -> &[RateTrace], rng: &mut SeededRng) -> Environment {
        let set = self.sets.choose_weighted(rng, |set| set.share).expect("shares are positive");
        let trace = side(set).choose(rng).expect("each side of a set has a trace");
        let mut factor = log_uniform(rng, 1.0 / SPREAD, SPREAD);
        let mean = trace.mean() * factor;
        let playback = if rng.random_bool(self.invented) {
            // Some links are moved a long way, so that no network is known by its rate alone.
            let moved = if rng.random_bool(0.3) { log_uniform(rng, 0.3, 10.0) } else { 1.0 };
            factor *= moved;
            random_playback(mean * moved, rng)
        } else {
            let suits = |playback: &&Playback| playback.video().ladder()[0] < mean;
            let suitable: Vec<_> = self.given.iter().filter(suits).collect();
            suitable.choose(rng).copied().unwrap_or(&self.given[0]).clone()
        };
        let chunks = playback.observation().chunks as u32;
        let later = rng.random::<f64>() - self.openings;
        let position = if later > 0.0 { later / (1.0 - self.openings) } else { 0.0 };
        let rates = window(trace, position, playback.video().chunk_duration() * 2 * chunks, factor);
        let network = random_network(&rates, rng.random_bool(self.fluid), rng);
        Environment { playback, network, rates }
    }
}

impl Environment {
    /// The session after its first chunk, for which no agent is asked.
    pub fn started(&self) -> ChunkSession<Model> {
        let mut session = ChunkSession::new(self.playback.clone(), self.network.clone());
        session.step(Decision::level(self.playback.observation().last_level));
        session
    }
}

fn parse_shares(text: &str, sets: usize) -> Result<Vec<f64>, String> {
    let share = |text: &str| text.parse().ok().filter(|share| (1e-6..=1e6).contains(share));
    let shares: Option<Vec<f64>> = text.split('+').map(share).collect();
    shares.filter(|shares| shares.len() == sets).ok_or_else(|| {
        format!("write a positive number for each of the {sets} sets of traces, joined by +")
    })
}

/// A ladder whose top is near `link`, give or take a large factor, with any QoE and buffer.
fn random_playback(link: Bitrate, rng: &mut SeededRng) -> Playback {
    let top = link.max(Bitrate::from_kbps(100.0)) * log_uniform(rng, 0.3, 6.0);
    let video = random_video(top, rng);
    let linear = |stall: f64| Qoe { stall, ..Qoe::LINEAR };
    let qoe = match rng.random_range(0..10) {
        0..2 => Qoe::LINEAR,
        2..4 => linear(top.mbps()),
        4 => {
            let switch = rng.random_range(0.0..2.5);
            Qoe { up: switch, down: switch, ..linear(top.mbps() * log_uniform(rng, 0.1, 10.0)) }
        }
        5 | 6 => Qoe::LOG,
        7 | 8 => Qoe::SSIM,
        _ => Qoe::VMAF,
    };
    let max_buffer = Duration::from_secs_f64(match rng.random_range(0..10) {
        0..5 => 60.0,
        _ => log_uniform(rng, 6.0, 100.0).max(2.0 * video.chunk_duration().as_secs_f64()),
    });
    let settings = match rng.random_bool(0.15) {
        true => PlaybackSettings::live(),
        false => PlaybackSettings { max_buffer, ..PlaybackSettings::default() },
    };
    let start_level = Some(rng.random_range(0..2));
    Playback::new(video, qoe, PlaybackSettings { start_level, ..settings })
        .expect("a synthetic video suits every QoE")
}

fn random_video(top: Bitrate, rng: &mut SeededRng) -> Video {
    let levels = *[2, 3, 4, 5, 6, 6, 6, 7, 8, 9, 10, 10, 14, 20].choose(rng).expect("it has some");
    let span = log_uniform(rng, 4.0, 40.0).min(3.5f64.powi(levels - 1));
    // From evenly spaced on a logarithmic scale to crowded at the top, as real ladders are.
    let bend = rng.random_range(1.0..1.5);
    let rate = |level: i32| {
        let inner =
            if level == 0 || level == levels - 1 { 0.0 } else { rng.random_range(-0.25..0.25) };
        top * span.powf(-(1.0 - (f64::from(level) + inner) / f64::from(levels - 1)).powf(bend))
    };
    let ladder: Vec<_> = (0..levels).map(rate).collect();
    let millis =
        *[1000, 2000, 2000, 2002, 3000, 4000, 4000, 4000, 6000].choose(rng).expect("it has some");
    synthetic(&ladder, Duration::from_millis(millis), rng.random_range(16..=90), Seed(rng.random()))
        .expect("the ladder rises")
}

fn random_network(rates: &RateTrace, is_fluid: bool, rng: &mut SeededRng) -> Model {
    let rtt = if rng.random_bool(0.5) { 0.08 } else { log_uniform(rng, 0.008, 0.25) };
    let mut path = PathConfig::default();
    path.down.capacity = Some(Capacity::Rates(rates.clone()));
    path.down.delay = Schedule::constant(Duration::from_secs_f64(rtt / 2.0));
    path.up.delay = path.down.delay.clone();
    if is_fluid {
        return Model::fluid(&path).expect("fluid takes any link");
    }
    let packets = if rng.random_bool(0.4) { 100.0 } else { log_uniform(rng, 30.0, 3000.0) };
    path.down.queue =
        QueueConfig::droptail(QueueLimit { packets: Some(packets as u64), ..QueueLimit::NONE });
    if rng.random_bool(0.1) {
        path.down.loss = Loss::Random(Schedule::constant(log_uniform(rng, 1e-4, 0.02)));
    }
    let transport = TransportSettings {
        protocol: if rng.random_bool(0.2) { Protocol::Quic } else { Protocol::Tcp },
        cca: Cca::PORTABLE[rng.random_range(..Cca::PORTABLE.len())].clone(),
        ..TransportSettings::default()
    };
    Model::sim(&path, &transport, Seed(rng.random())).expect("sim has the portable algorithms")
}

/// Uniform on a logarithmic scale.
fn log_uniform(rng: &mut SeededRng, low: f64, high: f64) -> f64 {
    low * (high / low).powf(rng.random())
}

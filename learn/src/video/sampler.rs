//! Drawing sessions to practise on: a stretch of a trace, a video and a model of the network.

use std::time::Duration;

use base::{Seed, SeededRng, Spec, Time};
use emulator::link::PathConfig;
use player::chunk_sim::{ChunkSession, Model};
use player::playback::{Playback, PlaybackSettings};
use player::qoe::{Qoe, Utility};
use player::transport::{Cca, TransportSettings};
use player::video::Video;
use rand::RngExt;
use rand::seq::IndexedRandom;
use traces::{Capacity, RateTrace, Schedule};

use super::VideoEpisode;
use crate::rl::Start;
use crate::training::{Engine, NamedTrace, Setup};
use crate::{Error, Result};

const VALIDATION_EPISODES: usize = 512;
/// The most that `fast` speeds a link up.
const FASTEST: f64 = 300.0;
/// Traces with finer steps than this are averaged over it.
const FINEST_STEP: Duration = Duration::from_millis(250);

/// How far training sessions stray from the data as it is.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Augmentation {
    /// A trace's rates are multiplied or divided by up to this.
    pub spread: f64,
    /// The share of sessions on a much faster link.
    pub fast: f64,
    /// Beyond this many top-level chunks' worth, a chunk's penalty grows logarithmically, so that
    /// outages that nothing could have survived do not drown the rest.
    pub soften: f32,
}

/// The traces and the QoE are taken to suit the first video. For another ladder, the traces and
/// QoE_lin's price of a stall are scaled to match.
pub struct SessionSampler {
    train: Vec<RateTrace>,
    validation: Vec<RateTrace>,
    videos: Vec<Video>,
    qoe: Qoe,
    settings: PlaybackSettings,
    engine: Engine,
    rtt: Duration,
    augmentation: Augmentation,
}

impl Augmentation {
    pub const NONE: Augmentation = Augmentation { spread: 1.0, fast: 0.0, soften: f32::INFINITY };
    pub const BROAD: Augmentation = Augmentation { spread: 1.5, fast: 0.1, soften: 3.0 };
}

impl SessionSampler {
    /// Takes the settings `rtt`, `spread`, `fast` and `soften`.
    pub fn new(
        spec: &mut Spec,
        setup: &Setup,
        augmentation: Augmentation,
    ) -> Result<SessionSampler> {
        let augmentation = Augmentation {
            spread: spec.take_in("spread", 1.0..=100.0)?.unwrap_or(augmentation.spread),
            fast: spec.take_fraction("fast")?.unwrap_or(augmentation.fast),
            soften: spec.take_in("soften", 0.1..=f32::INFINITY)?.unwrap_or(augmentation.soften),
        };
        let (videos, qoe, traces) = (setup.videos()?, setup.qoe()?, setup.traces()?);
        let settings = PlaybackSettings { chunks: setup.chunks(), ..PlaybackSettings::default() };
        for video in &videos {
            Playback::new(video.clone(), qoe, settings).map_err(Error::input)?;
            if settings.chunks_of(video) < 2 {
                return Err(Error::input("a session needs 2 chunks or more to have a decision"));
            }
        }
        Ok(SessionSampler {
            train: traces.train.iter().map(coarse).collect(),
            validation: traces.validation.iter().map(coarse).collect(),
            videos,
            qoe,
            settings,
            engine: setup.engine_or(Engine::Fluid),
            rtt: spec.take_duration("rtt")?.unwrap_or(Duration::from_millis(80)),
            augmentation,
        })
    }

    pub fn videos(&self) -> &[Video] {
        &self.videos
    }

    /// The number of levels, which must be the same in every video.
    pub fn levels(&self) -> Result<usize> {
        let levels = self.videos[0].levels();
        match self.videos.iter().find(|video| video.levels() != levels) {
            None => Ok(levels),
            Some(other) => Err(Error::input(format!(
                "this agent learns one number of levels, but the videos have {levels} and {}",
                other.levels()
            ))),
        }
    }

    pub fn validation_episodes(&self) -> usize {
        VALIDATION_EPISODES
    }

    /// The source of all that is drawn for `start`. Validation is the same under every seed.
    pub fn rng(start: Start) -> SeededRng {
        match start {
            Start::Training(seed) => seed.rng(),
            Start::Validation(index) => Seed(0).derive("validation").nth(index as u64).rng(),
        }
    }

    /// A session of one of the videos, after its first chunk.
    pub fn draw(&self, start: Start) -> VideoEpisode {
        let mut rng = SessionSampler::rng(start);
        let video = self.videos.choose(&mut rng).expect("there is a video");
        self.draw_with(video.clone(), start, &mut rng)
    }

    /// A session of `video`, which is one of the videos or is endless and has every quality.
    pub fn draw_with(&self, video: Video, start: Start, rng: &mut SeededRng) -> VideoEpisode {
        let (ladder, first) = (video.ladder(), self.videos[0].ladder());
        let top_ratio = ladder[ladder.len() - 1].bps() / first[first.len() - 1].bps();
        let mut factor = (top_ratio * ladder[0].bps() / first[0].bps()).sqrt();
        let trace = match start {
            Start::Validation(index) => &self.validation[index % self.validation.len()],
            Start::Training(_) => {
                factor *= self.augmentation.spread.powf(rng.random_range(-1.0..=1.0));
                &self.train[rng.random_range(..self.train.len())]
            }
        };
        if rng.random_bool(self.augmentation.fast) {
            factor *= 2.0 * (FASTEST / 2.0).powf(rng.random::<f64>().powi(2));
        }
        let length = video.chunk_duration() * (2 * self.settings.chunks_of(&video)) as u32;
        let rates = window(trace, rng.random(), length, factor);

        let inflation = if self.qoe.utility == Utility::Linear { top_ratio } else { 1.0 };
        let qoe = Qoe { stall: self.qoe.stall * inflation, ..self.qoe };
        let playback = Playback::new(video, qoe, self.settings).expect("the videos were checked");
        let session = ChunkSession::new(playback, self.network(&rates, rng));
        let lag = if self.engine == Engine::Fluid { self.rtt } else { Duration::ZERO };
        VideoEpisode::new(session, rates, lag, self.augmentation.soften, inflation)
    }

    fn network(&self, rates: &RateTrace, rng: &mut SeededRng) -> Model {
        let mut path = PathConfig::default();
        path.down.capacity = Some(Capacity::Rates(rates.clone()));
        path.down.delay = Schedule::constant(self.rtt / 2);
        path.up.delay = path.down.delay.clone();
        let model = match self.engine {
            Engine::Fluid => Model::fluid(&path),
            Engine::Sim => {
                let cca = Cca::PORTABLE[rng.random_range(..Cca::PORTABLE.len())].clone();
                let transport = TransportSettings { cca, ..TransportSettings::default() };
                Model::sim(&path, &transport, Seed(rng.random()))
            }
        };
        model.expect("both models take a plain link")
    }
}

/// About `length` of `trace`, or one pass, from `position` (0 to 1) on and times `factor`.
pub(super) fn window(trace: &RateTrace, position: f64, length: Duration, factor: f64) -> RateTrace {
    let (ends, rates) = (trace.schedule().ends(), trace.schedule().values());
    let from = Time::ZERO + trace.period().mul_f64(position);
    let first = ends.partition_point(|end| *end <= from);
    let (mut covered, mut carries) = (Duration::ZERO, false);
    let steps = (first..ends.len()).chain(0..first).map_while(|step| {
        let span = ends[step] - step.checked_sub(1).map_or(Time::ZERO, |before| ends[before]);
        let wanted = covered < length || !carries;
        (covered, carries) = (covered + span, carries || rates[step].bps() > 0.0);
        wanted.then(|| (span, (rates[step] * factor).min(base::Bitrate::MAX)))
    });
    RateTrace::new(steps).expect("the window carries something")
}

pub(super) fn coarse(trace: &NamedTrace) -> RateTrace {
    let count = trace.rates.period().div_duration_f64(FINEST_STEP).ceil() as u32;
    if trace.rates.schedule().ends().len() <= count as usize {
        return trace.rates.clone();
    }
    let at = |step| Time::ZERO + FINEST_STEP * step;
    let mean = |step| (FINEST_STEP, trace.trace.capacity.mean_between(at(step), at(step + 1)));
    RateTrace::new((0..count).map(mean)).unwrap_or_else(|_| trace.rates.clone())
}

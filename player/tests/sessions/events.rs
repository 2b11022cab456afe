//! The event-driven player, on both models and on virtual packets.

use std::time::Duration;

use emulator::host::{Ends, FlowId, Stop};
use emulator::link::PathConfig;
use emulator::virtual_net;
use player::abr::{Agent, AgentError, Context, Decision, Observation, Progress, Registry};
use player::chunk_sim::{self, ChunkSession, Model};
use player::playback::{Playback, PlaybackSettings};
use player::qoe::{Qoe, twitch};
use player::session::{
    CatchUp, Delays, Log, Options, Outcome, Player, Scores, State, Stream, Transfer, Viewing,
};
use player::video::Video;
use rand::RngExt;
use traces::{Bitrate, DataSize, Seed, Time};
use transport::{Cca, Flow, Protocol, TransportSettings};

use crate::{assert_near, builtin, link, tcp};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Engine {
    Fluid,
    Sim,
    Virtual(Protocol),
}

const ENGINES: [Engine; 4] =
    [Engine::Fluid, Engine::Sim, Engine::Virtual(Protocol::Tcp), Engine::Virtual(Protocol::Quic)];

#[derive(Clone)]
struct Case {
    path: PathConfig,
    video: Video,
    qoe: Qoe,
    settings: PlaybackSettings,
    options: Options,
}

impl Case {
    /// Chunks of `chunk_s` that have exactly their levels' rates.
    fn new(down: &str, ladder_kbps: &[f64], chunk_s: f64, chunks: usize) -> Case {
        let ladder: Vec<_> = ladder_kbps.iter().copied().map(Bitrate::from_kbps).collect();
        let sizes: Vec<_> = ladder.iter().map(|rate| rate.over(seconds(chunk_s))).collect();
        let video = Video::new(seconds(chunk_s), ladder, &vec![sizes; chunks]).unwrap();
        let (qoe, settings, options) = Default::default();
        Case { path: link(down, &[("delay", "10ms")]), video, qoe, settings, options }
    }

    /// 30 s of Twitch's ladder, a second behind the edge.
    fn low_latency(down: &str) -> Case {
        let mut case = Case::new(down, &[200.0, 600.0, 1000.0], 0.5, 60);
        case.settings.live_delay = Some(seconds(1.0));
        case.options.catch_up = Some(CatchUp::new(seconds(1.0)));
        case.options.part = Some(Duration::from_millis(33));
        case
    }

    fn with_audio(mut self, kbps: f64) -> Case {
        self.options.audio = Some(self.video.constant_audio(Bitrate::from_kbps(kbps)).unwrap());
        self
    }

    fn playback(&self) -> Playback {
        Playback::new(self.video.clone(), self.qoe, self.settings).unwrap()
    }

    fn agent(&self, name: &str) -> Box<dyn Agent> {
        Registry::default().build(name, &Context::new(&self.playback())).unwrap()
    }

    fn model(&self, engine: Engine) -> Model {
        match engine {
            Engine::Fluid => Model::fluid(&self.path).unwrap(),
            _ => Model::sim(&self.path, &tcp(Cca::Cubic), Seed(1)).unwrap(),
        }
    }

    fn on_packets<T>(&self, protocol: Protocol, work: impl AsyncFnOnce(Flow<'_>) -> T) -> T {
        let cell = async |ends: Ends, _| {
            let (stop, carriage) =
                (Stop::default(), TransportSettings { protocol, ..tcp(Cca::Cubic) });
            work(Flow::new(&ends, FlowId(0), Seed(1), &stop).over(&carriage)).await
        };
        virtual_net::run(&self.path, Seed(1), Default::default(), cell).unwrap().0
    }

    fn try_with(&self, engine: Engine, agent: &mut dyn Agent) -> Result<Viewing, String> {
        let mut delays = Delays::default();
        delays.add(&self.path.down, &self.path.up, FlowId(0));
        let player = Player::new(self.playback(), self.options.clone()).unwrap().over(delays);
        match engine {
            Engine::Virtual(protocol) => self
                .on_packets(protocol, async |flow| {
                    player::http::play(flow, player, agent, |_, _| {}).await
                })
                .map_err(|error| error.to_string()),
            _ => chunk_sim::play(player, self.model(engine), Time::MAX, agent)
                .map_err(|error| error.to_string()),
        }
    }

    fn play(&self, engine: Engine, agent: &str) -> (Viewing, Scores) {
        println!("{engine:?}, {agent}");
        let viewing = self.try_with(engine, &mut *self.agent(agent)).unwrap();
        let scores = viewing.scores(Time::ZERO);
        (viewing, scores)
    }
}

fn seconds(count: f64) -> Duration {
    Duration::from_secs_f64(count)
}

fn levels(viewing: &Viewing) -> Vec<usize> {
    viewing.chunks.iter().map(|record| record.level).collect()
}

#[test]
fn without_options_it_plays_exactly_as_a_stepped_session() {
    let mut rng = Seed(7).rng();
    for round in 0..120 {
        let mut case = Case { video: builtin("hd"), ..Case::new("1Mbit", &[1.0], 1.0, 1) };
        case.path = link("builtin:3g", &[("loss", ["0%", "1%"][round % 2])]);
        let mut sometimes =
            |most| rng.random_bool(0.4).then(|| seconds(rng.random_range(0.0..most)));
        case.settings.leave_after = sometimes(220.0);
        case.settings.live_delay = sometimes(20.0);
        case.settings.max_buffer = sometimes(20.0).unwrap_or(seconds(59.0)) + seconds(1.0);
        let engine = if round < 8 { ENGINES[2 + round / 4] } else { ENGINES[round / 2 % 2] };
        let agent = ["random", "bba", "mpc"][round % 3];
        let stepped = match engine {
            Engine::Virtual(protocol) => {
                case.settings.chunks = Some(12);
                let (mut playback, mut agent) = (case.playback(), case.agent(agent));
                let records = case.on_packets(protocol, async |flow| {
                    player::http::stream(flow, &mut playback, &mut *agent, |_| {}).await.unwrap()
                });
                (records.clone(), playback.summary(&records))
            }
            _ => ChunkSession::new(case.playback(), case.model(engine))
                .play(&mut *case.agent(agent))
                .unwrap(),
        };
        let (viewing, scores) = case.play(engine, agent);
        assert!(viewing.is_plain());
        assert_eq!((viewing.chunks, scores.summary), stepped, "{:?}", case.settings);
    }
}

#[test]
fn audio_shares_the_link_and_so_stalls_a_video_that_just_fits() {
    let case = Case::new("1.2Mbit", &[1000.0], 2.0, 30);
    for engine in ENGINES {
        assert_eq!(case.play(engine, "fixed").1.summary.stall_s, 0.0);
        let (_, scores) = case.clone().with_audio(400.0).play(engine, "fixed");
        assert_eq!((scores.audio_bytes, scores.summary.bytes), (3_000_000, 10_500_000));
        // All but the last chunk are played while 84 Mbit cross at 95 to 97 % of the link's rate.
        assert_near(scores.summary.startup_s + scores.summary.stall_s, 15.5, 1.3);
    }
}

#[test]
fn audio_alone_can_stall_playback() {
    let case = Case::new("1Mbit", &[50.0], 2.0, 10).with_audio(1500.0);
    for engine in ENGINES {
        let (viewing, scores) = case.play(engine, "fixed");
        assert!(viewing.chunks.last().unwrap().end() < Time::from_secs(15));
        assert_near(scores.summary.startup_s + scores.summary.stall_s, 14.4, 0.8);
        let charged: Duration = viewing.chunks[1..].iter().map(|record| record.stall).sum();
        assert_eq!((charged.as_secs_f64(), scores.summary.stalls), (scores.summary.stall_s, 9));
    }
}

#[test]
fn the_rule_abandons_a_download_that_a_collapse_has_caught() {
    let mut case = Case::new("5Mbit for 8s, 500kbit for 1000s", &[300.0, 4000.0], 4.0, 4);
    for engine in ENGINES {
        case.options.abandon = false;
        let (_, patient) = case.play(engine, "fixed:level=1");
        case.options.abandon = true;
        let (viewing, scores) = case.play(engine, "fixed:level=1");
        // The level is held down after it, whatever the agent says.
        assert_eq!((levels(&viewing), scores.abandoned), (vec![1, 1, 0, 0], 1));
        assert!(patient.summary.stall_s > 40.0 && scores.summary.stall_s < 8.0, "{scores:?}");
        let wasted = scores.summary.wasted_bytes;
        assert!((500_000..1_100_000).contains(&wasted), "{wasted}");
        assert_eq!(scores.summary.bytes, 4_300_000 + wasted);
        assert_eq!((viewing.details[2].abandoned, viewing.details[2].wasted_bytes), (1, wasted));
    }
}

#[test]
fn the_rule_waits_until_a_chunk_would_take_1_8_times_its_length() {
    // On fluid that is at 4000 / 1.8 / 0.95 = 2339 kbit/s.
    for (down, abandoned) in [("2360kbit", 0), ("2320kbit", 1)] {
        let mut case = Case::new(down, &[300.0, 4000.0], 4.0, 1);
        case.options.abandon = true;
        assert_eq!(case.play(Engine::Fluid, "fixed:level=1").1.abandoned, abandoned);
    }
}

/// Starts at the top, and abandons for `fallback` what has taken a second.
struct Impatient {
    fallback: usize,
    seen: Vec<Progress>,
}

impl Agent for Impatient {
    fn decide(&mut self, _: &Observation) -> Result<Decision, AgentError> {
        Ok(Decision::level(0))
    }

    fn first(&mut self, _: &Observation) -> Result<Option<Decision>, AgentError> {
        Ok(Some(Decision::level(2)))
    }

    fn progress_interval(&self) -> Option<Duration> {
        Some(seconds(0.25))
    }

    fn progress(
        &mut self,
        _: &Observation,
        progress: &Progress,
    ) -> Result<Option<usize>, AgentError> {
        self.seen.push(*progress);
        Ok((progress.level == 2 && progress.elapsed >= seconds(1.0)).then_some(self.fallback))
    }
}

#[test]
fn an_agent_chooses_the_first_chunk_sees_its_progress_and_abandons_it() {
    let case = Case::new("2Mbit", &[100.0, 200.0, 4000.0], 2.0, 3);
    for engine in ENGINES {
        let mut agent = Impatient { fallback: 1, seen: Vec::new() };
        let viewing = case.try_with(engine, &mut agent).unwrap();
        assert_eq!(levels(&viewing), [1, 0, 0]);
        for (progress, quarters) in agent.seen.iter().zip(1..=4) {
            assert_eq!((progress.level, progress.elapsed), (2, seconds(0.25) * quarters));
            assert_near(
                progress.received.bytes() as f64,
                60_000.0 * f64::from(quarters) - 9000.0,
                9000.0,
            );
        }
        assert_eq!(viewing.scores(Time::ZERO).summary.wasted_bytes, agent.seen[3].received.bytes());
        let error = case.try_with(engine, &mut Impatient { fallback: 2, seen: Vec::new() });
        assert!(error.unwrap_err().contains("must choose a lower one"));
    }
}

/// Fetches the lowest level, and once replaces `0` at the top when it is asked for chunk 4.
struct Regretful(Option<usize>);

impl Agent for Regretful {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        Ok(Decision::level(usize::from(observation.chunk == 4 && self.0.is_some())))
    }

    fn replace(
        &mut self,
        _: &Observation,
        decision: Decision,
    ) -> Result<Option<usize>, AgentError> {
        Ok(self.0.take_if(|_| decision.level == 1))
    }
}

#[test]
fn a_replacement_counts_only_if_it_comes_before_its_chunk_plays() {
    let mut case = Case::new("2Mbit", &[100.0, 3000.0], 2.0, 6);
    case.settings.start_level = Some(0);
    for engine in ENGINES {
        let viewing = case.try_with(engine, &mut Regretful(Some(3))).unwrap();
        let Scores { summary, replaced, .. } = viewing.scores(Time::ZERO);
        assert_eq!((levels(&viewing), replaced), (vec![0, 0, 0, 1, 0, 0], 1));
        assert_eq!((summary.wasted_bytes, summary.bytes, summary.switches), (25_000, 900_000, 2));
        assert_near(summary.qoe.unwrap(), (3.4 - 2.0 * 2.9) / 5.0, 1e-9);

        let viewing = case.try_with(engine, &mut Regretful(Some(1))).unwrap();
        let Scores { summary, replaced, .. } = viewing.scores(Time::ZERO);
        assert_eq!((levels(&viewing), replaced), (vec![0; 6], 0));
        // At most 1.6 s of the link, and less where a loss holds back what has arrived.
        assert_near(summary.wasted_bytes as f64, 325_000.0, 75_000.0);

        let error = case.try_with(engine, &mut Regretful(Some(0))).unwrap_err();
        assert!(error.contains("not among the buffered chunks"), "{error}");
    }
}

#[test]
fn fast_switching_shows_a_better_link_sooner() {
    let mut case = Case::new("700kbit for 20s, 10Mbit for 1000s", &[300.0, 2000.0], 2.0, 40);
    case.settings.start_level = Some(0);
    for engine in ENGINES {
        let first_high = |viewing| levels(viewing).iter().position(|level| *level == 1).unwrap();
        case.options.replace = false;
        let (slow, _) = case.play(engine, "rate:window=1");
        case.options.replace = true;
        let (fast, scores) = case.play(engine, "rate:window=1");
        assert_eq!(first_high(&slow) - first_high(&fast), scores.replaced);
        assert!((8..=12).contains(&scores.replaced), "{scores:?}");
        assert_eq!(scores.summary.wasted_bytes, 75_000 * scores.replaced as u64);
        assert_eq!(scores.summary.stall_s, 0.0);
    }
}

#[test]
fn playback_waits_for_the_start_up_threshold_or_the_whole_video() {
    for (threshold, chunks) in [(0.0, 1), (4.0, 2), (4.1, 3), (50.0, 5)] {
        let mut case = Case::new("2Mbit", &[1000.0], 2.0, 5);
        case.options.startup_buffer = Some(seconds(threshold));
        for engine in ENGINES {
            let (viewing, scores) = case.play(engine, "fixed");
            assert_near(
                scores.summary.startup_s,
                viewing.chunks[chunks - 1].end().as_secs_f64(),
                1e-9,
            );
            assert_eq!(scores.summary.stall_s, 0.0);
        }
    }
}

#[test]
fn a_seek_keeps_the_buffer_only_if_it_lands_there() {
    let mut case = Case::new("8Mbit", &[1000.0], 2.0, 20);
    case.settings.max_buffer = seconds(9.0);
    for engine in ENGINES {
        let mut seek = |text: &str| {
            case.options.seeks = vec![text.parse().unwrap()];
            let (viewing, scores) = case.play(engine, "fixed");
            assert_eq!(scores.summary.stall_s, 0.0);
            let shown =
                viewing.chunks.iter().zip(&viewing.details).filter(|(_, it)| it.shown > 0.0);
            (shown.map(|(record, _)| record.chunk).collect::<Vec<_>>(), scores)
        };
        let (shown, near) = seek("5s to 9s");
        assert_eq!(shown, (0..3).chain(4..20).collect::<Vec<_>>());
        assert_eq!((near.seek_s, near.skipped_s, near.summary.wasted_bytes), (0.0, 4.0, 500_000));

        for (text, first, watched_s) in [("5s to 31s", 15, 14), ("5s to 1s", 0, 44)] {
            let (shown, far) = seek(text);
            assert_eq!(shown, (0..3).chain(first..20).collect::<Vec<_>>());
            assert_near(far.seek_s, 0.35, 0.15);
            assert_eq!(far.summary.bytes - far.summary.wasted_bytes, 125_000 * watched_s);
            assert_eq!(far.summary.chunks, shown.len());
        }
        // Everything has arrived by then, and the session must still go on.
        assert_eq!(seek("39s to 30s").0, (0..20).chain(15..20).collect::<Vec<_>>());
    }
}

#[test]
fn plain_live_falls_behind_by_its_stalls_and_says_so() {
    let mut case = Case::new("4Mbit for 10s, 0Mbit for 20s, 4Mbit for 1000s", &[1000.0], 2.0, 40);
    case.settings.live_delay = Some(seconds(6.0));
    for engine in ENGINES {
        let (viewing, Scores { summary, latency_s, .. }) = case.play(engine, "fixed");
        let last = viewing.details.last().unwrap().latency_s.unwrap();
        assert_near(last, 6.0 + summary.startup_s + summary.stall_s, 1e-6);
        assert!((last - 6.0..last - 3.0).contains(&latency_s.unwrap()), "{latency_s:?} {last}");
        assert_near(viewing.scores(Time::from_secs(50)).latency_s.unwrap(), last, 1e-6);
    }
}

#[test]
fn parts_hold_a_low_latency_and_throughput_leaves_out_the_gaps() {
    for (down, mbps) in [("1.5Mbit", 1.5), ("20Mbit", 20.0)] {
        for level in ["fixed:level=0", "fixed:level=2"] {
            for engine in ENGINES {
                let (viewing, scores) = Case::low_latency(down).play(engine, level);
                assert_eq!(scores.summary.stall_s, 0.0);
                assert_near(scores.latency_s.unwrap(), 1.03, 0.04);
                for (record, details) in viewing.chunks.iter().zip(&viewing.details).skip(30) {
                    assert_near(record.download.as_secs_f64(), 0.5, 0.02);
                    let active_s = record.download.as_secs_f64() - details.idle_s;
                    // The model of TCP hands segments over in batches, which adds about 0.6 ms to
                    // each of the 15 parts.
                    let batching_s = if engine == ENGINES[2] { 15.0 * 0.0006 } else { 0.0 };
                    let link_s = record.size.bits() / 1e6 / mbps;
                    let expected_s = link_s / 1.02..link_s / 0.88 + batching_s;
                    assert!(expected_s.contains(&active_s), "{active_s} is not in {expected_s:?}");
                }
            }
        }
    }
}

#[test]
fn after_an_outage_it_catches_up_by_speed_or_by_skipping() {
    let outage = Case::low_latency("3Mbit for 5s, 0Mbit for 4s, 3Mbit for 1000s").with_audio(64.0);
    for engine in ENGINES {
        let with = |max_speed_change, max_drift: Option<f64>| {
            let mut case = outage.clone();
            let catch_up = case.options.catch_up.as_mut().unwrap();
            (catch_up.max_speed_change, catch_up.max_drift) =
                (max_speed_change, max_drift.map(seconds));
            let (viewing, scores) = case.play(engine, "fixed:level=1");
            (viewing.details.last().unwrap().latency_s.unwrap(), scores)
        };
        let (latency_s, neither) = with(0.0, None);
        assert!(latency_s > 4.0 && neither.skipped_s + neither.speed_change == 0.0);
        let (latency_s, fast) = with(0.5, None);
        assert_near(latency_s, 1.0, 0.06);
        // What it gained by speed is what it had lost.
        assert_near(fast.speed_change * 29.0, fast.summary.stall_s + fast.summary.startup_s, 0.4);
        let (latency_s, skipping) = with(0.0, Some(2.0));
        assert!(
            latency_s < 3.0 && skipping.skipped_s > 3.0 && skipping.summary.chunks < 56,
            "{skipping:?}"
        );
    }
}

#[test]
fn the_low_latency_agents_follow_the_link() {
    let case = Case::low_latency("2Mbit for 10s, 450kbit for 10s, 2Mbit for 1000s");
    for agent in ["l2a", "stallion"] {
        for engine in ENGINES {
            let (viewing, scores) = case.play(engine, agent);
            let levels = levels(&viewing);
            assert_eq!([levels[18], levels[36], levels[59]], [2, 0, 2], "{levels:?}");
            assert!(scores.summary.stall_s < 2.0, "{scores:?}");
        }
    }
}

#[test]
fn twitchs_qoe_is_that_of_the_challenge() {
    let mut case = Case::low_latency("2Mbit for 10s, 450kbit for 5s, 2Mbit for 1000s");
    let (qoe, penalty) = twitch::parse("twitch", &case.video).unwrap().unwrap();
    (case.qoe, case.options.live_penalty) = (qoe, Some(penalty));
    let (viewing, scores) = case.play(Engine::Sim, "random");
    let reward = |chunk: usize| {
        let (record, details) = (viewing.chunks[chunk], viewing.details[chunk]);
        let (kbps, latency_s) = (record.bitrate.kbps(), details.latency_s.unwrap());
        0.5 * kbps
            - 1000.0 * record.stall.as_secs_f64()
            - if latency_s <= 1.1 { 0.005 } else { 0.01 } * latency_s
            - 200.0 * (1.0 - details.speed.unwrap()).abs()
            - 0.02 * (kbps - viewing.chunks[chunk - 1].bitrate.kbps()).abs()
    };
    assert!(scores.qoe_stall > 0.0 && scores.qoe_live > 1.0);
    assert_near(scores.qoe_total.unwrap(), (1..60).map(reward).sum(), 1e-6);
    assert!(twitch::parse("linear", &case.video).unwrap().is_none());
    assert!(twitch::parse("twitch:up=1", &case.video).is_err());
}

#[test]
fn with_any_options_it_ends_and_every_byte_is_shown_or_wasted() {
    let mut rng = Seed(3).rng();
    for round in 0..400 {
        let mut case = Case::new("builtin:3g", &[300.0, 1200.0, 4000.0], 2.0, 20);
        case.path =
            link(["builtin:3g", "6Mbit for 7s, 0Mbit for 3s, 400kbit for 9s"][round / 2 % 2], &[]);
        let mut chance = || rng.random_bool(0.5);
        (case.options.abandon, case.options.replace) = (chance(), chance());
        let (has_audio, is_live, has_parts, leaves) = (chance(), chance(), chance(), chance());
        let mut span = |least, most| seconds(rng.random_range(least..most));
        case.settings.max_buffer = span(0.5, 30.0);
        case.settings.leave_after = leaves.then(|| span(0.1, 50.0));
        case.options.startup_buffer = Some(span(0.0, 6.0).min(case.settings.max_buffer));
        if is_live {
            case.settings.live_delay = Some(span(0.0, 10.0));
            case.options.catch_up = Some(CatchUp::new(span(0.5, 8.0)));
            case.options.part = has_parts.then(|| span(0.05, 2.0));
        } else {
            let to = span(0.0, 39.0);
            let seeks = [(span(0.0, 40.0), to), (span(to.as_secs_f64(), 40.0), span(0.0, 39.0))];
            case.options.seeks = seeks.map(|(from, to)| player::session::Seek { from, to }).into();
        }
        let case = if has_audio { case.with_audio(128.0) } else { case };
        let engine = if round < 40 { ENGINES[2 + round % 2] } else { ENGINES[round % 2] };
        let (viewing, Scores { summary, .. }) = case.play(engine, "random");
        let all: DataSize = viewing.log.transfers.iter().map(|it| it.size).sum();
        assert!(
            summary.bytes == all.bytes() && summary.wasted_bytes <= summary.bytes,
            "round {round}"
        );
        assert!((0.0..=1.0).contains(&summary.stall_ratio), "round {round}");
        if !leaves && !has_audio && !has_parts {
            let rows = viewing.chunks.iter().zip(&viewing.details);
            let shown: f64 = rows.map(|(it, more)| it.bitrate.bps() / 4.0 * more.shown).sum();
            assert_near((summary.bytes - summary.wasted_bytes) as f64, shown, 30.0);
        }
    }
}

#[test]
fn another_players_log_is_scored_alike() {
    let case = Case::new("1Mbit", &[1000.0, 2000.0], 2.0, 3);
    let (at, mut log) = (Time::from_secs, Log::default());
    for (chunk, level, time, bytes, outcome) in [
        (0, 0, at(0)..at(1), 250_000, Outcome::Whole),
        (1, 1, at(1)..at(2), 70_000, Outcome::Abandoned),
        (1, 0, at(2)..at(5), 250_000, Outcome::Whole),
        (2, 1, at(5)..at(6), 500_000, Outcome::Whole),
    ] {
        let size = DataSize::from_bytes(bytes);
        log.transfers.push(Transfer::new(Stream::Video, chunk, level, time, size, outcome));
    }
    let (playing, stalled) = (State::Playing, State::Stalled);
    for (time, state, position) in
        [(0, State::Starting, 0), (1, playing, 0), (3, stalled, 2), (5, playing, 2)]
    {
        log.saw(at(time), state, Duration::from_secs(position), 1.0);
    }
    log.close(at(6));
    let Scores { summary, abandoned, .. } =
        Viewing::new(&case.playback(), &case.options, log).scores(at(0));
    assert_eq!((summary.startup_s, summary.stall_s, summary.stalls), (1.0, 2.0, 1));
    assert_eq!((abandoned, summary.wasted_bytes), (1, 70_000));
    assert_near(summary.qoe.unwrap(), (3.0 - 4.3 * 2.0 - 1.0) / 2.0, 1e-9);
}

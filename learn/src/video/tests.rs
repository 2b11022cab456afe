//! The shipped agents of this crate's reinforcement-learning papers, and their trainers on video.

use std::path::Path;
use std::time::Duration;

use base::{Bitrate, Seed};
use player::abr::{Context, Registry};
use player::chunk_sim::{ChunkSession, Fluid};
use player::playback::{Playback, PlaybackSettings, Summary};
use player::qoe::Qoe;
use player::video::{Video, synthetic};

use crate::training::{Engine, Options, Training, WEIGHTS_FILE};

const LEVEL_AGENTS: [&str; 5] = ["pensieve", "a2c", "dqn", "ppo", "zwei"];
const BUFFER_AGENTS: [&str; 4] = ["deepbuffer", "pensieve-omega", "robust-mpc-omega", "pswa"];

fn builtin(name: &str) -> Video {
    player::video::open(&format!("builtin:{name}"), Path::new(""), None).unwrap()
}

fn ladder_of(levels: usize) -> Video {
    let ladder: Vec<_> = (1..=levels).map(|level| Bitrate::from_mbps(level as f64 * 0.7)).collect();
    synthetic(&ladder, Duration::from_secs(4), 48, Seed(1)).unwrap()
}

fn top(video: &Video) -> Bitrate {
    video.ladder()[video.levels() - 1]
}

fn play(agent: &str, video: &Video, trace: &str) -> Result<Summary, String> {
    let qoe = Qoe { stall: top(video).mbps(), ..Qoe::LINEAR };
    let playback = Playback::new(video.clone(), qoe, PlaybackSettings::default()).unwrap();
    let agent = Registry::default().with(&crate::agents()).build(agent, &Context::new(&playback));
    let mut agent = agent.map_err(|error| error.to_string())?;
    let rates = traces::open(trace, Path::new("")).unwrap().trace.capacity.to_rates();
    let session = ChunkSession::new(playback, Fluid::new(rates, Duration::from_millis(80)));
    Ok(session.play(&mut *agent).unwrap().1)
}

#[test]
fn a_fast_link_confuses_no_agent_on_either_ladder() {
    for agent in LEVEL_AGENTS.iter().chain(&BUFFER_AGENTS) {
        for (video, link) in [("hd", "20Mbit"), ("hd", "1Gbit"), ("4k", "1Gbit"), ("4k", "100Gbit")]
        {
            let video = builtin(video);
            let played = play(agent, &video, link).unwrap();
            let share = played.bitrate_kbps / top(&video).kbps();
            assert!(share > 0.95 && played.stall_s == 0.0, "{agent} on {link}: {played:?}");
        }
    }
}

#[test]
fn shipped_agents_beat_the_buffer_based_rule_on_either_ladder() {
    for (video, mean) in [("hd", "1.5Mbit"), ("4k", "70Mbit")] {
        let qoe = |agent: &str| -> f64 {
            let trace = |seed| format!("builtin:3g:mean={mean},seed={seed}");
            let qoe = |seed| play(agent, &builtin(video), &trace(seed)).unwrap().qoe.unwrap();
            (1..=20).map(qoe).sum()
        };
        for agent in ["pensieve", "a2c", "dqn", "ppo", "deepbuffer:omega=0.1"] {
            assert!(qoe(agent) > qoe("bba"), "{agent} on {video}");
        }
    }
}

#[test]
fn buffer_aware_agents_keep_a_small_buffer_on_a_fast_link() {
    let buffer = |agent: &str| play(agent, &builtin("hd"), "100Mbit").unwrap().buffer_s;
    for agent in ["deepbuffer:omega=0.9", "pensieve-omega:omega=0.9", "robust-mpc-omega", "pswa"] {
        assert!(buffer(agent) < 0.35 * buffer("robust-mpc"), "{agent}: {}", buffer(agent));
    }
}

#[test]
fn omega_trades_buffer_for_safety() {
    let buffer = |agent| play(agent, &builtin("hd"), "builtin:3g").unwrap().buffer_s;
    assert!(buffer("deepbuffer:omega=1") < 0.8 * buffer("deepbuffer:omega=0"));
}

#[test]
fn without_omega_the_planner_is_robust_mpc() {
    let qoe = |agent| play(agent, &builtin("hd"), "builtin:3g").unwrap().qoe.unwrap();
    assert!((qoe("robust-mpc-omega:omega=0") - qoe("robust-mpc:reserve=0s")).abs() < 0.05);
}

#[test]
fn deepbuffer_masks_short_ladders_and_refuses_long_ones() {
    for levels in 2..=6 {
        let video = ladder_of(levels);
        let played = play("deepbuffer", &video, "50Mbit").unwrap();
        assert!(played.bitrate_kbps > 0.9 * top(&video).kbps(), "{levels} levels: {played:?}");
    }
    assert!(play("deepbuffer", &ladder_of(7), "5Mbit").unwrap_err().contains("2 to 6 levels"));
}

#[test]
fn weights_for_another_ladder_are_refused() {
    for agent in LEVEL_AGENTS {
        let error = play(agent, &ladder_of(4), "5Mbit").unwrap_err();
        assert!(error.contains("6 levels") && error.contains(&format!("lab train {agent}")));
    }
}

#[test]
fn every_trainer_writes_weights_that_its_agent_plays() {
    let small = ["pensieve", "a2c", "dqn", "ppo", "zwei", "deepbuffer"]
        .map(|name| format!("{name}:preset=compact,starts=1"));
    let others = ["pensieve-omega:starts=1", "pswa"].map(str::to_owned);
    for (index, agent) in small.into_iter().chain(others).enumerate() {
        let folder = tempfile::tempdir().unwrap();
        let options = Options {
            agent,
            traces: vec!["builtin:3g".into(), "builtin:4g".into()],
            chunks: Some(4),
            steps: Some(1),
            engine: Some([Engine::Fluid, Engine::Sim][index % 2]),
            ..Options::default()
        };
        let mut training = Training::open(&options, folder.path()).unwrap();
        assert!(training.advance().unwrap().is_some() && training.is_done());
        let (name, file) = (options.method().unwrap().0.name, folder.path().join(WEIGHTS_FILE));
        let played = play(&format!("{name}:weights={}", file.display()), &builtin("hd"), "3Mbit");
        assert_eq!(played.unwrap().chunks, 48);
    }
}

#[test]
fn every_search_draw_is_a_valid_setting() {
    for (agent, trial) in ["a2c", "dqn", "ppo"].iter().flat_map(|a| (0..4).map(move |n| (a, n))) {
        let traces = vec!["1Mbit".to_owned()];
        let options = Options { agent: format!("{agent}:filters=1"), traces, ..Options::default() };
        let drawn = options.trial(trial).unwrap();
        let (method, mut spec) = drawn.method().unwrap();
        (method.build)(&mut spec, &crate::training::Setup::new(&drawn).unwrap()).unwrap();
        spec.finish().unwrap();
    }
}

//! The classic agents, on ladders, links and QoEs that they were not tuned for.

use std::time::Duration;

use player::abr::{
    Agent, AgentError, AgentKind, CLASSIC, Context, Decision, Observation, Planner, Registry,
};
use player::chunk_sim::{ChunkSession, Model, Network};
use player::playback::{Playback, PlaybackSettings};
use player::qoe::Qoe;
use player::transport::Cca;
use player::video::{Video, synthetic};
use traces::{Bitrate, Seed};

use crate::{assert_near, builtin, hd_playback, link, play, tcp};

const ADAPTIVE: [&str; 7] = ["rate", "bba", "bola", "hyb", "mpc", "robust-mpc", "optimal:width=16"];

/// `levels` levels, evenly spaced in ratio from 200 kbit/s to under 8 Mbit/s.
fn ladder_of(levels: u32) -> Video {
    let rate =
        |level| Bitrate::from_kbps(200.0 * 40_f64.powf(f64::from(level) / f64::from(levels)));
    let ladder: Vec<_> = (0..levels).map(rate).collect();
    synthetic(&ladder, Duration::from_secs(2), 60, Seed(5)).unwrap()
}

fn fluid(down: &str) -> Model {
    Model::fluid(&link(down, &[("delay", "10ms")])).unwrap()
}

#[test]
fn every_agent_follows_a_steady_link_on_any_ladder() {
    for video in [ladder_of(1), ladder_of(2), ladder_of(20), builtin("4k"), builtin("live")] {
        let (lowest, top) = (video.ladder()[0].kbps(), video.ladder()[video.levels() - 1].kbps());
        for settings in [PlaybackSettings::default(), PlaybackSettings::live()] {
            // A stall is weighed by the top bitrate, as the linear QoE intends.
            let linear = Qoe { stall: 4.3_f64.max(top / 1e3), ..Qoe::LINEAR };
            for (qoe, agent) in
                [linear, Qoe::VMAF].into_iter().flat_map(|qoe| ADAPTIVE.map(|a| (qoe, a)))
            {
                let playback = Playback::new(video.clone(), qoe, settings).unwrap();
                let on = |kbps: f64| play(agent, &playback, &fluid(&format!("{kbps}kbit")));
                let ((records, ample), (_, middling)) =
                    (on(top * 20.0), on(lowest * 1.5 + top * 0.4));
                let reaches_top =
                    records[30..].iter().all(|record| record.bitrate.kbps() > 0.75 * top);
                let case = format!("{agent}, {} levels, {settings:?}, {qoe:?}", video.levels());
                assert!(reaches_top && ample.stall_s == 0.0, "{case}: {ample:?}");
                assert!(middling.stall_ratio < 0.02, "{case}: {middling:?}");
                assert!(middling.bitrate_kbps > 0.15 * top, "{case}: {middling:?}");
            }
        }
    }
}

#[test]
fn bba_reaches_both_ends_of_the_ladder_under_a_cap_of_two_chunks() {
    let settings = PlaybackSettings { max_buffer: Duration::from_secs(8), ..Default::default() };
    let playback = Playback::new(builtin("hd"), Qoe::LINEAR, settings).unwrap();
    for (rate, level) in [("200kbit", 0), ("100Mbit", 5)] {
        let (records, _) = play("bba", &playback, &fluid(rate));
        assert!(records[3..].iter().all(|record| record.level == level), "at {rate}");
    }
}

#[test]
fn optimal_is_the_ceiling_on_both_models_for_every_qoe() {
    let path = link("builtin:3g", &[]);
    for model in [Model::fluid(&path), Model::sim(&path, &tcp(Cca::Cubic), Seed(1))] {
        let model = model.unwrap();
        for (name, qoe) in Qoe::NAMED {
            let playback = Playback::new(builtin("hd"), *qoe, PlaybackSettings::default()).unwrap();
            let score = |agent| play(agent, &playback, &model).1.qoe.unwrap();
            let ceiling = score("optimal");
            for kind in CLASSIC.iter().filter(|kind| kind.name != "optimal") {
                assert!(score(kind.name) < ceiling, "{} beats optimal on {name}", kind.name);
            }
        }
    }
}

/// The most that the rest of the session can earn, by trying everything.
fn exhaustive(session: &ChunkSession<Model>, level: usize) -> f64 {
    let mut session = session.clone();
    let Some(record) = session.step(Decision::level(level)) else { return 0.0 };
    let levels = if session.is_over() { 1 } else { session.playback().video().levels() };
    record.reward + (0..levels).map(|next| exhaustive(&session, next)).fold(f64::MIN, f64::max)
}

#[test]
fn the_planner_finds_what_an_exhaustive_search_does_from_any_state() {
    let settings = PlaybackSettings { chunks: Some(8), ..Default::default() };
    for (index, (_, qoe)) in Qoe::NAMED.iter().cycle().take(12).enumerate() {
        let model = fluid("builtin:3g").starting_at(Duration::from_secs(37 * index as u64));
        let mut session =
            ChunkSession::new(Playback::new(builtin("hd"), *qoe, settings).unwrap(), model);
        for level in [1, index % 6, 0] {
            session.step(Decision::level(level));
        }
        let values = Planner::default().action_values(&session);
        for (level, value) in values.iter().enumerate() {
            assert_near(*value, exhaustive(&session, level), 1e-6);
        }
        let plan = Planner::default().plan(&session);
        assert_near(plan.reward, values.into_iter().fold(f64::MIN, f64::max), 1e-6);
        let earned =
            plan.levels.iter().map(|level| session.step(Decision::level(*level)).unwrap().reward);
        assert_near(earned.sum(), plan.reward, 1e-6);
    }
}

#[test]
fn planners_optimise_the_qoe_they_are_given() {
    for agent in ["robust-mpc", "optimal"] {
        let with = |qoe: &str| {
            let playback = Playback::new(builtin("hd"), qoe.parse().unwrap(), Default::default());
            play(agent, &playback.unwrap(), &fluid("builtin:3g")).1
        };
        assert!(with("linear:switch=4").switch_kbps < with("linear:switch=0").switch_kbps / 2.0);
        assert!(with("linear:stall=0").bitrate_kbps > 4000.0);
    }
}

struct Reckless;

impl Agent for Reckless {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        Ok(Decision::level(observation.last_level + 1))
    }
}

#[test]
fn an_added_agent_is_found_by_name_and_its_answers_are_checked() {
    let kind =
        AgentKind { name: "reckless", description: "", build: |_, _| Ok(Box::new(Reckless)) };
    let playback = hd_playback();
    let mut agent =
        Registry::default().with(&[kind]).build("Reckless", &Context::new(&playback)).unwrap();
    let error = ChunkSession::new(playback, fluid("5Mbit")).play(&mut *agent).unwrap_err();
    assert!(matches!(error, AgentError::Level { level: 6, top: 5 }));
}

#[test]
fn mistakes_in_an_agents_settings_say_what_to_write() {
    let playback = hd_playback();
    for (text, advice) in [
        ("robustmpc", "did you mean \"robust-mpc\""),
        ("fixed:level=6", "from 0 to 5"),
        ("bba:resevoir=3s", "did you mean \"reservoir\""),
        ("bba:cushion=0", "such as 10s"),
        ("bola:low=40s", "less than high"),
        ("optimal", "model of the link"),
    ] {
        let error =
            Registry::default().build(text, &Context::new(&playback)).err().unwrap().to_string();
        assert!(error.contains(advice), "{text}: {error}");
    }
}

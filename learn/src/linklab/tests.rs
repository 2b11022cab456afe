use base::{Bitrate, Seed};
use player::abr::Registry;
use player::chunk_sim::ChunkSession;
use player::playback::{Playback, PlaybackSettings};
use player::qoe::Qoe;

use super::critic::{CRITIC_INPUTS, Critic};
use super::features::{LEVEL_FEATURES, SITUATION_FEATURES};
use super::rollout::{GROUP, Rollout};
use super::trainer::{policy_loss, value_loss};
use super::*;
use crate::nn::{Params, assert_gradients};
use crate::testing::{assert_knows_both_links, levels_of, session, two_link_trainer};
use crate::training::{Options, Setup, train_for};
use crate::video::{Environment, Environments};

/// Worlds with invented videos, on links from a trickle to 100 Gbit/s.
fn environments(count: u64) -> Vec<Environment> {
    let traces = ["20kbit", "builtin:3g", "builtin:5g", "100Gbit", "1Mbit"].map(str::to_owned);
    let options = Options {
        agent: "linklab:invented=1".into(),
        traces: traces.to_vec(),
        ..Default::default()
    };
    let environments =
        Environments::new(&mut options.method().unwrap().1, &Setup::new(&options).unwrap())
            .unwrap();
    (0..count).map(|index| environments.training(Seed(index))).collect()
}

fn judged(scorer: &Scorer, critic: &Critic, count: u64) -> Rollout {
    let environments = environments(count);
    let video_features: Vec<_> =
        environments.iter().map(|environment| VideoFeatures::new(&environment.playback)).collect();
    let mut rollout =
        Rollout::play(scorer, &environments, &video_features, Some(&mut Seed(1).rng())).unwrap();
    rollout.estimate_advantages(critic, &video_features, 0.8, 0.7).unwrap();
    rollout
}

#[test]
fn gradients_are_right() {
    let (scorer_params, scorer) = Params::fresh(Seed(1), |it| Scorer::new(it, 96)).unwrap();
    let (critic_params, critic) = Params::fresh(Seed(2), Critic::new).unwrap();
    let rollout = judged(&scorer, &critic, 2);
    let samples: Vec<_> = (16..32).map(|index| (&rollout, index, 1.5)).collect();
    assert_gradients(&scorer_params, || policy_loss(&scorer, &samples, 0.1));
    let views = rollout.views.chunks(GROUP * CRITIC_INPUTS);
    let steps: Vec<_> =
        rollout.transitions.as_chunks().0.iter().zip(views).skip(4).take(4).collect();
    assert_gradients(&critic_params, || value_loss(&critic, &steps));
}

#[test]
fn inputs_stay_small_in_every_world() {
    let (_, scorer) = Params::fresh(Seed(1), |it| Scorer::new(it, 96)).unwrap();
    let (_, critic) = Params::fresh(Seed(2), Critic::new).unwrap();
    let Rollout { inputs, transitions, .. } = judged(&scorer, &critic, 30);
    assert_eq!(inputs.situations.len(), transitions.len() * SITUATION_FEATURES);
    assert_eq!(inputs.candidates.len(), inputs.levels.len() * LEVEL_FEATURES);
    assert!(inputs.situations.iter().chain(&inputs.candidates).all(|value| value.abs() <= 10.0));
    for group in transitions.chunks(GROUP) {
        let (sum, size) = group.iter().fold((0.0, 1.0), |(sum, size), played| {
            (sum + played.advantage, size + played.advantage.abs() + played.reward.abs())
        });
        assert!(f32::abs(sum) < 1e-3 * size, "a group's advantages cancel: {group:?}");
    }
}

#[test]
fn learns_the_best_level_of_a_slow_link_and_of_a_fast_one() {
    let mut trainer = two_link_trainer("linklab:invented=0,fluid=1,lr=0.01");
    train_for(&mut *trainer, 80_000);
    let model = Arc::new(decode(&trainer.model().unwrap()).unwrap());
    assert_knows_both_links(|playback| LinkLab::new(Arc::clone(&model), playback));
}

#[test]
fn the_shipped_weights_fit_any_ladder() {
    for (levels, bottom_kbps) in [(1, 800.0), (2, 500.0), (4, 90.0), (9, 400.0), (24, 20_000.0)] {
        let rate = |level: i32| bottom_kbps * 10f64.powf(f64::from(level) / f64::from(levels));
        let ladder: Vec<_> = (0..levels).map(rate).map(Bitrate::from_kbps).collect();
        let video = player::video::open("builtin:live", "".as_ref(), Some(&ladder)).unwrap();
        let playback = Playback::new(video, Qoe::LOG, PlaybackSettings::default()).unwrap();
        let play = |kbps: f64| {
            let link = session("builtin:hd", kbps / 1e3).network().clone();
            ChunkSession::new(playback.clone(), link)
        };
        let top = levels as usize - 1;
        let on_fast = levels_of(NAME, play(1000.0 * bottom_kbps));
        assert!(on_fast[15..].iter().all(|level| *level == top), "{on_fast:?}");

        let summary = |agent: &str| {
            let agents = Registry::default().with(AGENTS);
            let mut agent = agents.build(agent, &Context::new(&playback)).unwrap();
            play(3.0 * bottom_kbps).play(&mut *agent).unwrap().1
        };
        let (ours, theirs) = (summary(NAME), summary("robust-mpc"));
        assert!(ours.stall_s < 1.0, "{levels} levels: {ours:?}");
        assert!(ours.qoe > theirs.qoe.map(|qoe| qoe - 0.01), "{ours:?} against {theirs:?}");
    }
}

#[test]
fn weights_that_give_no_width_still_play() {
    let file =
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/linklab-without-width.safetensors");
    let model = WEIGHTS.open(Some(file.into())).unwrap();
    assert_knows_both_links(|playback| LinkLab::new(Arc::clone(&model), playback));
}

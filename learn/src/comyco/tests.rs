use std::time::Duration;

use player::abr::Registry;
use player::chunk_sim::{Fluid, Session};
use player::playback::{Playback, PlaybackSettings};
use player::qoe::Qoe;
use traces::{Bitrate, RateTrace};

use super::expert::Expert;
use super::*;
use crate::nn::{assert_gradients, random_tensor, values};
use crate::training::{Options, train_for};

/// A session of a built-in video over a constant link.
pub fn session(video: &str, mbps: f64) -> Session<Fluid> {
    let video = player::video::open(video, "".as_ref(), None).unwrap();
    let playback = Playback::new(video, Qoe::LINEAR, PlaybackSettings::default()).unwrap();
    let rates = RateTrace::constant(Bitrate::from_mbps(mbps)).unwrap();
    Session::new(playback, Fluid::new(rates, Duration::from_millis(80)))
}

/// The levels that a shipped agent picks.
pub fn levels_of(agent: &str, session: Session<Fluid>) -> Vec<usize> {
    let agents = Registry::default().with(&crate::agents());
    let mut agent = agents.build(agent, &Context::new(session.playback())).unwrap();
    session.play(&mut *agent).unwrap().0.iter().map(|record| record.level).collect()
}

/// A trainer for sessions of 12 chunks on a link that is too slow for any level but the lowest,
/// and on one that is fast enough for the top.
pub fn two_link_trainer(agent: &str) -> Box<dyn Trainer> {
    let traces = ["0.25Mbit", "0.26Mbit", "0.27Mbit", "50Mbit", "60Mbit", "70Mbit"];
    let options = Options {
        agent: agent.to_owned(),
        traces: traces.map(str::to_owned).to_vec(),
        chunks: Some(12),
        ..Options::default()
    };
    let (method, mut spec) = options.method().unwrap();
    let trainer = (method.build)(&mut spec, &Setup::new(&options).unwrap()).unwrap();
    spec.finish().unwrap();
    trainer
}

/// Asserts that `agent` has learnt the best policy for those two links.
#[track_caller]
pub fn assert_knows_both_links<A: Agent>(agent: impl Fn(&Playback) -> A) {
    for (mbps, best) in [(0.26, 0), (60.0, 5)] {
        let link = session("builtin:hd", mbps);
        let settings = PlaybackSettings { chunks: Some(12), ..PlaybackSettings::default() };
        let playback =
            Playback::new(link.playback().video().clone(), Qoe::LINEAR, settings).unwrap();
        let mut agent = agent(&playback);
        let (records, _) = Session::new(playback, link.network().clone()).play(&mut agent).unwrap();
        let levels: Vec<_> = records.iter().map(|record| record.level).collect();
        assert!(levels[2..].iter().all(|level| *level == best), "at {mbps} Mbit/s: {levels:?}");
    }
}

#[test]
fn gradients_are_right() {
    let build = |builder: &mut Builder| Comyco::new(builder, Design { levels: 6 });
    let (params, comyco) = Params::fresh(Seed(1), build).unwrap();
    let rows = values(&random_tensor(&[3, comyco.inputs], Seed(2))).unwrap();
    assert_gradients(&params, || Ok(comyco.forward(&[&rows], None)?.sqr()?.sum_all()?));
}

#[test]
fn a_reserve_makes_the_expert_more_careful() {
    let mut session = session("builtin:hd", 1.5);
    (0..8).for_each(|_| _ = session.step(Decision::level(0)));
    let regret_of_top =
        |spec: &str| Expert::new(&mut spec.parse().unwrap()).unwrap().regrets(&session)[5];
    assert!(regret_of_top("expert:reserve=0.9") > regret_of_top("expert:reserve=0") + 1.0);
}

#[test]
fn learns_the_best_level_of_a_slow_link_and_of_a_fast_one() {
    let mut trainer = two_link_trainer("comyco:horizon=4,fast=0,spread=1");
    train_for(&mut *trainer, 3000);
    let comyco = Arc::new(decode(&trainer.model().unwrap()).unwrap());
    assert_knows_both_links(|_| ComycoAgent(Arc::clone(&comyco)));
}

#[test]
fn another_number_of_levels_is_refused() {
    let live = session("builtin:live", 3.0);
    let refusal = build(&mut NAME.parse().unwrap(), &Context::new(live.playback())).err().unwrap();
    assert!(refusal.to_string().contains("this video has 10"), "{refusal}");
}

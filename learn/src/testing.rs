//! Sessions and checks that the tests of several agents share.

use std::time::Duration;

use base::Bitrate;
use player::abr::{Agent, Context, Registry};
use player::chunk_sim::{ChunkSession, Fluid};
use player::playback::{Playback, PlaybackSettings};
use player::qoe::Qoe;
use traces::RateTrace;

use crate::training::{Options, Setup, Trainer};

/// A session of a built-in video over a constant link.
pub fn session(video: &str, mbps: f64) -> ChunkSession<Fluid> {
    let video = player::video::open(video, "".as_ref(), None).unwrap();
    let playback = Playback::new(video, Qoe::LINEAR, PlaybackSettings::default()).unwrap();
    let rates = RateTrace::constant(Bitrate::from_mbps(mbps)).unwrap();
    ChunkSession::new(playback, Fluid::new(rates, Duration::from_millis(80)))
}

/// The levels that a shipped agent picks.
pub fn levels_of(agent: &str, session: ChunkSession<Fluid>) -> Vec<usize> {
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
        let (records, _) =
            ChunkSession::new(playback, link.network().clone()).play(&mut agent).unwrap();
        let levels: Vec<_> = records.iter().map(|record| record.level).collect();
        assert!(levels[2..].iter().all(|level| *level == best), "at {mbps} Mbit/s: {levels:?}");
    }
}

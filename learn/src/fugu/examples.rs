//! Examples for each step's network, from recorded sessions or from simulated ones.

use base::Seed;
use player::abr::{Context, Decision, Download, Registry};
use player::playback::ChunkRecord;
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::inputs::History;
use super::predictor::{Example, HORIZON};
use crate::video::Environment;
use crate::{Error, Result};

/// The agents whose simulated sessions are learnt from.
const PLAYERS: [&str; 4] = ["bba", "bola", "hyb", "rate"];

/// By how many steps ahead of its past each example lies.
#[derive(Debug, Default)]
pub struct Examples(pub [Vec<Example>; HORIZON]);

impl Examples {
    pub fn add_recorded(&mut self, session: &[ChunkRecord]) {
        let (mut downloads, mut pasts) = (Vec::new(), Vec::new());
        for record in session {
            self.add(&pasts, record);
            downloads.push(Download {
                size: record.size,
                duration: record.download,
                ..Download::default()
            });
            pasts.push(History::new(&downloads, record.transport));
        }
    }

    /// Each example is a chunk of a random level, fetched in a copy of the session. The sizes
    /// that an agent picks would give away how the link went on.
    pub fn add_simulated(&mut self, environment: &Environment, seed: Seed) -> Result<()> {
        let mut rng = seed.rng();
        let name = PLAYERS.choose(&mut rng).expect("there are players");
        let built = Registry::default().build(name, &Context::new(&environment.playback));
        let mut agent = built.map_err(Error::input)?;
        let (mut session, mut pasts) = (environment.started(), Vec::new());
        while !session.is_over() {
            let seen = session.playback().observation();
            pasts.push(History::of(&seen));
            // Near the agent's own level half of the time, since those sizes matter most.
            let levels = match rng.random_bool(0.5) {
                true => {
                    seen.last_level.saturating_sub(1)..seen.video.levels().min(seen.last_level + 2)
                }
                false => 0..seen.video.levels(),
            };
            if let Some(record) = session.clone().step(Decision::level(rng.random_range(levels))) {
                self.add(&pasts, &record);
            }
            session.step(session.playback().decide(&mut *agent).map_err(Error::input)?);
        }
        Ok(())
    }

    /// `pasts` ends with what was known just before `record`.
    fn add(&mut self, pasts: &[History], record: &ChunkRecord) {
        let (bits, seconds) = (record.size.bits() as f32, record.download.as_secs_f32());
        for (examples, past) in self.0.iter_mut().zip(pasts.iter().rev()) {
            examples.push(Example { past: *past, bits, seconds });
        }
    }
}

//! A video flow that is played over a real network, and so has no link of the lab's.

use player::abr::Agent;
use player::session::{Player, Viewing};

use super::{TimedAgent, Video, VideoFigures};
use crate::kinds::{Context, Decisions, Figures};
use crate::run::CellError;

impl Video {
    /// `drive` does the downloads.
    pub(crate) fn play_without_link(
        &self,
        context: Context,
        drive: impl FnOnce(Player, &mut dyn Agent) -> Viewing,
    ) -> Result<Box<dyn Figures>, CellError> {
        let (playback, agent) = self.start(context, None)?;
        let mut agent = TimedAgent(agent, Decisions::default());
        let viewing = drive(Player::new(playback, self.options.clone())?, &mut agent);
        let mut figures = VideoFigures::of(viewing, self, context)?;
        figures.decisions = Some(agent.1);
        Ok(Box::new(figures))
    }
}

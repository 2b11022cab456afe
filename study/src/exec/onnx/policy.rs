//! `abr = "onnx:FILE"`: a policy over an observation of the video environment.

use player::abr::{Agent, AgentError, Decision, Observation};
use player::layout::Layout;
use player::playback::Playback;

use super::{Description, Model, fits, size};
use crate::run::CellError;

pub struct Policy {
    model: Model,
    layout: Layout,
}

impl Policy {
    pub fn new(model: Model, layout: Layout) -> Policy {
        Policy { model, layout }
    }

    /// The layout that a model takes, or why it cannot play this video.
    pub fn check(model: &Description, playback: &Playback) -> Result<Layout, String> {
        let (Description { input, output, .. }, levels) = (model, playback.video().levels());
        let shapes = || Layout::ALL.into_iter().filter_map(|it| Some((it, it.shape(levels).ok()?)));
        let Some((layout, _)) = shapes().find(|(_, shape)| fits(input, shape)) else {
            let shapes = shapes().map(|(layout, shape)| format!("{shape:?} ({})", layout.name()));
            return Err(format!(
                "takes {input:?}, but the observation of a video with {levels} levels is {}",
                shapes.collect::<Vec<_>>().join(" or ")
            ));
        };
        if ![1, levels].contains(&size(output)) {
            return Err(format!(
                "gives {output:?}, but its first output must be a level, or a score for each of \
                 the video's {levels} levels"
            ));
        }
        Ok(layout)
    }

    fn choose(&mut self, observation: &Observation) -> Result<usize, CellError> {
        let levels = observation.video.levels();
        let mut array = vec![0.0; size(&self.layout.shape(levels)?)];
        self.layout.write(observation, &mut array);
        match self.model.run(&array)?[..] {
            [_] if levels == 1 => Ok(0),
            [level] if level.fract() == 0.0 && (0.0..levels as f64).contains(&level) => {
                Ok(level as usize)
            }
            [level] => Err(self.model.0.blame(&format!(
                "chose level {level}, but the video has levels 0 to {}",
                levels - 1
            ))),
            // The first of equal scores, as NumPy's argmax has it.
            ref scores => Ok((0..scores.len())
                .fold(0, |best, level| if scores[level] > scores[best] { level } else { best })),
        }
    }
}

impl Agent for Policy {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        self.choose(observation).map(Decision::level).map_err(AgentError::Failed)
    }
}

//! A QoE that is the user's own function, which scores a session once it is over.

use std::time::Duration;

use player::playback::{ChunkRecord, Playback};
use player::session::Viewing;
use serde_json::json;

use crate::kinds::{AgentChoice, Context};
use crate::protocol::{Channel, VERSION, shortened};
use crate::results::Row;
use crate::run::CellError;
use crate::scenario::{Keys, NamedFiles, ScenarioError};

/// `function:` names one that the caller has added as a channel.
const SCHEMES: [&str; 3] = ["python", "exec", "function"];

#[derive(Debug, Clone)]
pub struct OwnQoe(AgentChoice);

impl OwnQoe {
    /// `None` if the flow's QoE is a built-in one.
    pub fn read(keys: &Keys) -> Result<Option<OwnQoe>, ScenarioError> {
        let text = keys.get("qoe").map(|setting| setting.text()).unwrap_or_default();
        let scheme = text.split(':').next().unwrap_or_default().trim().to_lowercase();
        let choice = SCHEMES.contains(&&*scheme).then(|| AgentChoice::read(keys, "qoe", "", "qoe"));
        Ok(choice.transpose()?.map(OwnQoe))
    }

    pub fn files(&self) -> Vec<NamedFiles> {
        self.0.files()
    }

    pub fn check(&self, context: Context, playback: &Playback) -> Result<(), ScenarioError> {
        match self.0.check_outside_agent(context, playback)? {
            true => Ok(()),
            false => Err(self.0.origin.error(format_args!(
                "{} is a function that only linklab.run can be given; for one in a file, write \
                 python:FILE",
                self.0.text
            ))),
        }
    }

    /// Gives each chunk that was shown its reward, and returns the sum and the number of those
    /// that count: not the first, nor any of the warm-up.
    pub fn score(&self, viewing: &mut Viewing, context: Context) -> Result<(f64, usize), CellError> {
        let mut channel = self.0.open(context)?.ok_or("the QoE's function is missing")?;
        let (warmup, last_stall) = (context.cell.sampling.warmup, viewing.last_stall());
        let shown = viewing.chunks.iter_mut().zip(&viewing.details).filter(|(_, it)| it.shown > 0.0);
        let (mut total, mut count, mut previous) = (0.0, 0, None);
        for (record, details) in shown {
            let row = row_of(record, details);
            let before = previous.as_ref().map_or(&row, |(row, _, _)| row);
            record.reward = reward(&mut *channel, &row, before)?;
            if previous.is_some() && record.start >= warmup {
                (total, count) = (total + record.reward, count + 1);
            }
            previous = Some((row, *record, details));
        }
        // A stall that no chunk ended costs what it would have added to the last one.
        if let Some((row, record, details)) = previous.filter(|_| !last_stall.is_zero()) {
            let mut with = |stall| reward(&mut *channel, &row_of(&ChunkRecord { stall, ..record }, details), &row);
            total += with(last_stall)? - with(Duration::ZERO)?;
        }
        Ok((total, count))
    }
}

/// A chunk's row of the series, but for the reward that is to be found.
fn row_of(record: &ChunkRecord, details: impl serde::Serialize) -> Row {
    let mut row = Row::default();
    row.extend(record);
    row.extend(details);
    row.0.shift_remove("reward");
    row
}

fn reward(channel: &mut dyn Channel, row: &Row, previous: &Row) -> Result<f64, CellError> {
    let mut request = row.clone();
    request.extend(json!({ "protocol": VERSION, "kind": "qoe", "previous": previous }));
    let answer = channel.ask(&request.0.into())?;
    answer["reward"].as_f64().ok_or_else(|| {
        let answer = shortened(&answer.to_string());
        channel.blame(&format!("answered {answer}; a chunk's reward is a finite number, as in {{\"reward\": 1.5}}"))
    })
}

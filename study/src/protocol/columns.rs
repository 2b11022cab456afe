//! The fields of answers that mean nothing to the lab, as columns of the flow's series.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use base::Time;
use emulator::host::FlowId;
use serde_json::{Map, Value};

use crate::results::csv_text;

const MOST_COLUMNS: usize = 1000;
/// For one flow, since they are kept in memory until it ends.
const MOST_MIB: usize = 256;

/// Which row of a series an answer belongs to.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Place {
    Chunk(usize),
    /// The row whose interval holds this time.
    Time(Time),
}

/// The columns of all the flows of a cell.
#[derive(Debug, Clone, Default)]
pub struct Notebook(Arc<Mutex<HashMap<FlowId, Columns>>>);

/// Where one flow's answers are noted.
pub struct Page(Notebook, FlowId);

#[derive(Debug, Default)]
pub struct Columns {
    names: Vec<String>,
    /// In the order of answering, with the text of each value by the number of its column.
    answers: Vec<(Place, Vec<(usize, String)>)>,
    bytes: usize,
}

impl Notebook {
    pub fn page(&self, flow: FlowId) -> Page {
        Page(self.clone(), flow)
    }

    pub fn take(&self, flow: FlowId) -> Columns {
        self.lock().remove(&flow).unwrap_or_default()
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<FlowId, Columns>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Page {
    pub fn note(&self, place: Place, fields: Map<String, Value>) -> Result<(), String> {
        if fields.is_empty() {
            return Ok(());
        }
        let (mut notebook, mut values) = (self.0.lock(), Vec::new());
        let columns = notebook.entry(self.1).or_default();
        fields.into_iter().try_for_each(|(name, value)| columns.add(name, value, &mut values))?;
        columns.answers.push((place, values));
        Ok(())
    }
}

impl Columns {
    fn add(
        &mut self,
        name: String,
        value: Value,
        values: &mut Vec<(usize, String)>,
    ) -> Result<(), String> {
        let text = match value {
            Value::Object(fields) => {
                let add = |(inner, value)| self.add(format!("{name}.{inner}"), value, values);
                return fields.into_iter().try_for_each(add);
            }
            Value::Null => String::new(),
            Value::String(text) => csv_text(&text).into_owned(),
            other => other.to_string(),
        };
        self.bytes += text.len() + size_of::<(usize, String)>();
        let column = self.names.iter().position(|known| *known == name).unwrap_or_else(|| {
            self.bytes += name.len();
            self.names.push(name);
            self.names.len() - 1
        });
        values.push((column, text));
        if self.names.len() > MOST_COLUMNS || self.bytes > MOST_MIB << 20 {
            return Err(format!(
                "answered over {MOST_COLUMNS} different extra fields, or over {MOST_MIB} MiB of \
                 them; each becomes a column of the series, so write bulky data to a file"
            ));
        }
        Ok(())
    }

    /// The CSV text `series` with these columns added. Of a row's answers, the last counts.
    pub fn join(&self, series: Vec<u8>) -> Vec<u8> {
        let Some((place, _)) = self.answers.first() else { return series };
        let mut reader = csv::Reader::from_reader(&series[..]);
        let header = reader.headers().cloned().unwrap_or_default();
        let rows: Vec<_> = reader.records().flatten().collect();
        let key = if matches!(place, Place::Chunk(_)) { "chunk" } else { "time_s" };
        let key = header.iter().position(|name| name == key);
        let key_of = |row: &csv::StringRecord| row.get(key?)?.parse().ok();
        let keys: Vec<f64> = rows.iter().map(|row| key_of(row).unwrap_or(f64::NAN)).collect();
        let by_chunk: HashMap<_, _> = keys.iter().map(|key| *key as usize).zip(0..).collect();

        let mut added = vec![vec![""; self.names.len()]; rows.len()];
        for (place, values) in &self.answers {
            let row = match place {
                Place::Chunk(chunk) => by_chunk.get(chunk).copied(),
                Place::Time(time) => {
                    keys.partition_point(|began| *began <= time.as_secs_f64()).checked_sub(1)
                }
            };
            let Some(row) = row else { continue };
            values.iter().for_each(|(column, text)| added[row][*column] = text);
        }
        let rows = rows.iter().zip(added).map(|(row, added)| row.iter().chain(added).collect());
        self.csv(header.iter().collect(), rows)
    }

    /// Every answer as a row, where the series has fewer rows than there were answers.
    pub fn every_answer(&self) -> Option<Vec<u8>> {
        let time = |(place, _): &(Place, _)| match place {
            Place::Time(time) => Some(time.as_secs_f64().to_string()),
            Place::Chunk(_) => None,
        };
        let times: Vec<_> = self.answers.iter().map(time).collect::<Option<_>>()?;
        let rows = times.iter().zip(&self.answers).map(|(time, (_, values))| {
            let mut row = vec![""; 1 + self.names.len()];
            row[0] = time;
            values.iter().for_each(|(column, text)| row[1 + column] = text);
            row
        });
        (!times.is_empty()).then(|| self.csv(vec!["time_s"], rows))
    }

    /// A column whose name is taken is called `agent_NAME`.
    fn csv<'a>(&self, own: Vec<&str>, rows: impl Iterator<Item = Vec<&'a str>>) -> Vec<u8> {
        let mut header: Vec<String> = own.into_iter().map(str::to_owned).collect();
        for name in &self.names {
            let mut name = csv_text(name).into_owned();
            while header.contains(&name) {
                name.insert_str(0, "agent_");
            }
            header.push(name);
        }
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(header).expect("writing to memory succeeds");
        rows.for_each(|row| writer.write_record(row).expect("rows are as long as the header"));
        writer.into_inner().expect("writing to memory succeeds")
    }
}

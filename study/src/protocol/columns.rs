//! The fields of answers that mean nothing to the lab, as columns of the flow's series.

use std::collections::{HashMap, HashSet};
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
pub struct Place {
    pub time: Time,
    /// Without one, the row is that whose interval holds the time.
    pub chunk: Option<usize>,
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
        if self.answers.is_empty() {
            return series;
        }
        let mut reader = csv::Reader::from_reader(&series[..]);
        let header = reader.headers().cloned().unwrap_or_default();
        let rows: Vec<_> = reader.records().flatten().collect();
        let [times, chunks, starts, downloads] =
            ["time_s", "chunk", "start_s", "download_s"].map(|name| {
                let column = header.iter().position(|it| it == name);
                let number = |row: &csv::StringRecord| row.get(column?)?.parse().ok();
                rows.iter().map(|row| number(row).unwrap_or(f64::NAN)).collect::<Vec<f64>>()
            });
        // After a seek backwards, a chunk has several rows.
        let mut by_chunk = HashMap::<_, Vec<usize>>::new();
        chunks
            .iter()
            .zip(0..)
            .for_each(|(chunk, row)| by_chunk.entry(*chunk as usize).or_default().push(row));

        let mut added = vec![vec![""; self.names.len()]; rows.len()];
        for (Place { time, chunk }, values) in &self.answers {
            let time = time.as_secs_f64();
            let row = match chunk {
                Some(chunk) => by_chunk.get(chunk).and_then(|rows| {
                    rows.iter()
                        .find(|row| starts[**row] + downloads[**row] >= time)
                        .or(rows.last())
                        .copied()
                }),
                None => times.partition_point(|began| *began <= time).checked_sub(1),
            };
            let Some(row) = row else { continue };
            values.iter().for_each(|(column, text)| added[row][*column] = text);
        }
        let rows = rows.iter().zip(added).map(|(row, added)| row.iter().chain(added).collect());
        self.csv(header.iter().collect(), rows)
    }

    /// Every answer as a row, unless each has a chunk of its own.
    pub fn every_answer(&self) -> Option<Vec<u8>> {
        let chunks: HashSet<_> = self.answers.iter().filter_map(|(place, _)| place.chunk).collect();
        if chunks.len() == self.answers.len() {
            return None;
        }
        let own = if chunks.is_empty() { vec!["time_s"] } else { vec!["time_s", "chunk"] };
        let texts = |(place, _): &(Place, _)| {
            let chunk = place.chunk.map(|chunk| chunk.to_string());
            [place.time.as_secs_f64().to_string()].into_iter().chain(chunk).collect::<Vec<_>>()
        };
        let places: Vec<_> = self.answers.iter().map(texts).collect();
        let rows = places.iter().zip(&self.answers).map(|(place, (_, values))| {
            let mut added = vec![""; self.names.len()];
            values.iter().for_each(|(column, text)| added[*column] = text);
            place.iter().map(String::as_str).chain(added).collect()
        });
        Some(self.csv(own, rows))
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

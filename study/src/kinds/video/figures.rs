//! A video's row and series.

use base::{Bitrate, DataSize, Time};
use player::playback::{ChunkRecord, Summary};
use player::session::{Details, Options, Scores, Viewing};

use super::Video;
use crate::kinds::{Context, Decisions, Figures};
use crate::results::{Row, series_csv_or_header};
use crate::run::CellError;

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct VideoFigures {
    pub summary: Summary,
    pub chunks: Vec<ChunkRecord>,
    /// How many of them were requested in the warm-up, which the figures leave out.
    pub warmup_chunks: usize,
    /// The summary, with the QoE's parts and the figures of the player's options.
    pub scores: Scores,
    /// One for each chunk, unless the session was plain and its scenario has no option's key.
    pub details: Option<Vec<Details>>,
    /// Only on `kernel`, where thinking takes time.
    pub decisions: Option<Decisions>,
    options: Options,
    /// How a real player's browser did not keep up.
    pub(super) shortfall: Option<String>,
    pub(super) warning: Option<String>,
    /// A user's own QoE has none.
    has_qoe_parts: bool,
}

impl VideoFigures {
    /// `names_options` gives even a plain session the options' fields and columns.
    pub fn new(viewing: Viewing, warmup: Time, names_options: bool) -> VideoFigures {
        let (scores, has_details) = (viewing.scores(warmup), names_options || !viewing.is_plain());
        VideoFigures {
            summary: scores.summary,
            warmup_chunks: viewing.chunks.partition_point(|chunk| chunk.start < warmup),
            chunks: viewing.chunks,
            scores,
            details: has_details.then_some(viewing.details),
            decisions: None,
            options: viewing.options,
            shortfall: None,
            warning: None,
            has_qoe_parts: true,
        }
    }

    pub(super) fn of(mut viewing: Viewing, video: &Video, context: Context) -> Result<VideoFigures, CellError> {
        let own = video.own_qoe.as_ref().map(|own| own.score(&mut viewing, context)).transpose()?;
        let mut figures = VideoFigures::new(viewing, context.cell.sampling.warmup, video.names_options);
        if let Some((total, count)) = own {
            figures.scores.qoe_total = figures.scores.qoe_total.and(Some(total));
            figures.scores.summary.qoe = figures.scores.qoe_total.map(|total| total / count.max(1) as f64);
            (figures.summary, figures.has_qoe_parts) = (figures.scores.summary, false);
        }
        Ok(figures)
    }

    fn measured(&self) -> &[ChunkRecord] {
        &self.chunks[self.warmup_chunks..]
    }

    /// From the first request to the last whole chunk.
    pub fn goodput(&self) -> Bitrate {
        let ends = self.measured().first().zip(self.measured().last());
        let size: DataSize = self.measured().iter().map(|record| record.size).sum();
        Bitrate::of(size, ends.map(|(first, last)| last.end() - first.start).unwrap_or_default())
    }

    fn add_fields_of_options(&self, fields: &mut Row) {
        let (scores, options) = (&self.scores, &self.options);
        fields.set("qoe_total", scores.qoe_total);
        fields.set("abandoned", scores.abandoned);
        fields.set("replaced", scores.replaced);
        fields.set("wasted_ratio", self.summary.wasted_bytes as f64 / self.summary.bytes.max(1) as f64);
        fields.set("audio_bytes", scores.audio_bytes);
        if options.live_penalty.is_some() && self.has_qoe_parts {
            fields.set("qoe_live", self.summary.qoe.map(|_| scores.qoe_live));
        }
        if !options.seeks.is_empty() {
            fields.set("seek_s", scores.seek_s);
        }
        if options.catch_up.is_some() {
            fields.set("skipped_s", scores.skipped_s);
            fields.set("speed_change", scores.speed_change);
        }
    }
}

impl Figures for VideoFigures {
    fn fields(&self) -> Row {
        let (mut fields, qoe) = (Row::default(), self.summary.qoe.filter(|_| self.has_qoe_parts));
        let Scores { qoe_quality, qoe_stall, qoe_live, latency_s, .. } = self.scores;
        fields.extend(self.summary);
        fields.set("qoe_quality", qoe.map(|_| qoe_quality));
        fields.set("qoe_stall", qoe.map(|_| qoe_stall));
        fields.set("qoe_switch", qoe.map(|qoe| qoe_quality - qoe_stall - qoe_live - qoe));
        let downloads = self.measured().iter().map(|record| record.download.as_secs_f64());
        fields.set("download_s", downloads.sum::<f64>() / self.measured().len() as f64);
        fields.set("goodput_kbps", self.goodput().kbps());
        if let Some(latency_s) = latency_s {
            fields.set("latency_s", latency_s);
        }
        if self.details.is_some() {
            self.add_fields_of_options(&mut fields);
        }
        fields
    }

    fn is_measured(&self) -> bool {
        !self.measured().is_empty() || self.summary.stall_s > 0.0
    }

    fn series(&self) -> Vec<u8> {
        let Some(details) = &self.details else { return series_csv_or_header(&self.chunks) };
        let rows: Vec<_> = self.chunks.iter().copied().zip(details.iter().copied()).collect();
        series_csv_or_header(&rows)
    }

    fn warnings(&self) -> Vec<String> {
        Vec::from_iter(self.warning.clone())
    }

    fn shortfall(&self) -> Option<&str> {
        self.shortfall.as_deref()
    }

    fn decisions(&self) -> Option<&Decisions> {
        self.decisions.as_ref()
    }
}

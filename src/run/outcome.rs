//! What a cell and its flows measured, as result fields and series.

use std::error::Error;

use emulator::host::FlowId;
use emulator::kernel;
use emulator::link::{DropCause, LinkStats};
use player::net::BulkLog;
use player::playback::{ChunkRecord, Playback, Summary};
use rtc::CallLog;
use traces::{Bitrate, DataSize};

use crate::results::{Row, series_csv, series_csv_or_header};

/// Why a cell failed. It is recorded as text, and the other cells go on.
pub type CellError = Box<dyn Error + Send + Sync>;

pub struct CellOutcome {
    pub flows: Vec<FlowOutcome>,
    /// Fields that go into the row of every flow.
    pub fields: Row,
    pub link_series: Option<Vec<u8>>,
    pub warnings: Vec<String>,
}

pub struct FlowOutcome {
    pub fields: Row,
    /// CSV text.
    pub series: Vec<u8>,
}

impl CellOutcome {
    /// With several flows, adds each one's share of the goodput and Jain's index.
    pub fn of(mut flows: Vec<FlowOutcome>) -> CellOutcome {
        let mut fields = Row::default();
        let goodputs: Vec<f64> =
            flows.iter().map(|flow| flow.fields.number("goodput_kbps").unwrap_or(0.0)).collect();
        if flows.len() > 1 {
            let total: f64 = goodputs.iter().sum();
            let squares: f64 = goodputs.iter().map(|goodput| goodput * goodput).sum();
            fields.set("jain", total * total / (squares * flows.len() as f64));
            for (flow, goodput) in flows.iter_mut().zip(goodputs) {
                flow.fields.set("share", goodput / total);
            }
        }
        CellOutcome { flows, fields, link_series: None, warnings: Vec::new() }
    }

    /// How well the machine kept up.
    pub fn add_kernel_report(&mut self, report: &kernel::Report) {
        let lateness = &report.lateness;
        for (name, span) in [("p50", lateness.p50), ("p99", lateness.p99), ("max", lateness.max)] {
            self.fields.set(&format!("lateness_{name}_us"), span.as_nanos() as f64 / 1e3);
        }
        self.fields.set("unordered_drops", report.unordered_drops.total());
        self.fields.set("flagged", !report.kept_up());
        if let Some(shortfall) = report.shortfall() {
            self.fields.set("flag_reason", shortfall);
        }
    }
}

impl FlowOutcome {
    pub fn video(playback: &Playback, records: &[ChunkRecord], summary: Summary) -> FlowOutcome {
        let mut fields = Row::default();
        fields.extend(summary);
        let (qoe, scored) = (playback.qoe(), records.get(1..).unwrap_or_default());
        let per_chunk = |total: f64| total / scored.len().max(1) as f64;
        let utilities =
            scored.iter().map(|it| qoe.utility_of(playback.video(), it.chunk, it.level));
        let quality = per_chunk(qoe.quality * utilities.sum::<f64>());
        let stall = per_chunk(qoe.stall * summary.stall_s);
        fields.set("qoe_quality", summary.qoe.map(|_| quality));
        fields.set("qoe_stall", summary.qoe.map(|_| stall));
        fields.set("qoe_switch", summary.qoe.map(|qoe| quality - stall - qoe));

        let downloads = records.iter().map(|record| record.download.as_secs_f64());
        fields.set("download_s", downloads.sum::<f64>() / records.len() as f64);
        let span =
            records.first().zip(records.last()).map(|(first, last)| last.end() - first.start);
        let size: DataSize = records.iter().map(|record| record.size).sum();
        fields.set("goodput_kbps", Bitrate::of(size, span.unwrap_or_default()).kbps());
        FlowOutcome { fields, series: series_csv_or_header(records) }
    }

    pub fn call(log: &CallLog) -> FlowOutcome {
        let mut fields = Row::default();
        fields.extend(&log.totals);
        FlowOutcome { fields, series: series_csv_or_header(&log.seconds) }
    }

    pub fn bulk(log: &BulkLog) -> FlowOutcome {
        let mut fields = Row::default();
        fields.set("goodput_kbps", log.goodput().kbps());
        fields.set("bytes", log.received.bytes());
        fields.set("duration_s", log.duration.as_secs_f64());
        FlowOutcome { fields, series: series_csv(&log.seconds) }
    }

    /// What the side of the link that carries this flow's payload did.
    pub fn add_link(&mut self, id: FlowId, link: &LinkStats) {
        for (name, share) in [("p50", 0.5), ("p95", 0.95)] {
            let millis = link.queue_delay.quantile(share).as_nanos() as f64 / 1e6;
            self.fields.set(&format!("link_queue_{name}_ms"), millis);
        }
        let flow = link.flow(id);
        self.fields.set("link_packets", flow.offered.packets);
        self.fields.set("link_drops", flow.dropped.packets);
        self.fields.set("link_marks", flow.marked);
        for cause in DropCause::ALL {
            let field = format!("link_drops_{}", cause.name().replace('-', "_"));
            self.fields.set(&field, link.dropped_by(cause).packets);
        }
    }
}

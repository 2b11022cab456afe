//! Running flows as points in the live view.

use emulator::host::FlowId;
use traces::Time;

use crate::tui::{Feed, Metric};

pub fn show_transfer(feed: &Feed, cell: usize, flow: FlowId, state: &player::net::Live) {
    let video = state.video.as_ref();
    let points = [
        (Metric::BitrateMbps, video.map(|video| video.bitrate.mbps())),
        (Metric::BufferSeconds, video.map(|video| video.buffer.as_secs_f64())),
        (Metric::Stalled, video.map(|video| f64::from(video.stalled))),
        (Metric::CwndKilobytes, state.sender.map(|sender| sender.cwnd.bytes() as f64 / 1e3)),
    ];
    feed.samples(cell, flow.0, state.time, points);
}

pub fn show_call(feed: &Feed, cell: usize, flow: FlowId, state: &rtc::Live) {
    let points = [
        (Metric::CallTargetMbps, Some(state.target_kbps / 1e3)),
        (Metric::CallReceivedMbps, Some(state.goodput_kbps / 1e3)),
        (Metric::CallRttMs, state.rtt_ms),
        (Metric::CallFrameDelayMs, state.frame_delay_ms),
        (Metric::CallLossPercent, Some(state.loss * 100.0)),
    ];
    feed.samples(cell, flow.0, Time::from_secs_f64(state.time_s), points);
}

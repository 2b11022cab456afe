//! The session's bookkeeping, on a video whose numbers can be followed by hand.

use std::time::Duration;

use player::abr::Decision;
use player::chunk_sim::{ChunkSession, Fluid};
use player::playback::{ChunkRecord, Playback, PlaybackSettings};
use player::qoe::Qoe;
use player::transport::TransportStats;
use player::video::{Metric, Video};
use traces::{Bitrate, DataSize, RateTrace, Time};

use crate::{assert_near, builtin};

/// Six chunks of 4 s, at 1 or 2 Mbit/s.
fn video() -> Video {
    let sizes = vec![[500_000, 1_000_000].map(DataSize::from_bytes).to_vec(); 6];
    let ladder = [1.0, 2.0].map(Bitrate::from_mbps).to_vec();
    let video = Video::new(Duration::from_secs(4), ladder, &sizes).unwrap();
    video.with_quality(Metric::SsimDb, &vec![vec![10.0, 13.0]; 6]).unwrap()
}

fn playback(settings: PlaybackSettings) -> Playback {
    Playback::new(video(), Qoe::LINEAR, settings).unwrap()
}

/// Fetches the next chunk as soon as it is due.
fn fetch(playback: &mut Playback, decision: Decision, millis: u64) -> ChunkRecord {
    let now = playback.next_request().unwrap();
    playback.request(now, decision);
    playback.complete(now + Duration::from_millis(millis), None)
}

#[test]
fn start_up_and_the_first_chunk_are_left_out_of_the_score() {
    let settings = PlaybackSettings { chunks: Some(3), ..Default::default() };
    let mut playback = playback(settings).starting_at(Time::from_secs(10));
    let records = [(1, 2000), (0, 5000), (0, 1000)]
        .map(|(level, millis)| fetch(&mut playback, Decision::level(level), millis));
    assert_eq!(playback.next_request(), None);
    assert_eq!(playback.buffer().level_at(Time::from_secs(20)), Duration::from_secs(5));
    let summary = playback.summary(&records);
    assert_near(summary.qoe.unwrap(), (1.0 - 4.3 - 1.0 + 1.0) / 2.0, 1e-9);
    assert_eq!((summary.startup_s, summary.stall_s, summary.buffer_s), (2.0, 1.0, 5.0));
    assert_eq!((summary.stalls, summary.switches, summary.wasted_bytes), (1, 1, 0));
    assert_eq!((summary.ssim_db, summary.ssim_change_db), (Some(10.0), Some(1.5)));
    assert_near(summary.stall_ratio, 1.0 / 13.0, 1e-9);
}

#[test]
fn the_player_waits_in_half_seconds_for_a_cap_that_an_agent_can_only_lower() {
    let mut playback =
        playback(PlaybackSettings { max_buffer: Duration::from_secs(6), ..Default::default() });
    let mut after = |cap_ms: Option<u64>| {
        let decision = Decision { level: 0, max_buffer: cap_ms.map(Duration::from_millis) };
        let record = fetch(&mut playback, decision, 100);
        (record.wait.as_millis(), record.buffer.as_millis())
    };
    assert_eq!(after(None), (0, 4000));
    assert_eq!(after(Some(99_000)), (2000, 5900));
    assert_eq!(after(Some(3000)), (7000, 2800));
    assert_eq!(after(None), (4000, 2700));
    assert_eq!(after(Some(0)), (6600, 0));
}

#[test]
fn a_stall_that_the_end_cuts_short_still_counts() {
    let mut playback = playback(PlaybackSettings::default());
    let records = [1000, 1000].map(|millis| fetch(&mut playback, Decision::level(1), millis));
    playback.request(Time::from_secs(2), Decision::level(1));
    playback.stop(Time::from_secs(12), DataSize::from_bytes(700));
    let summary = playback.summary(&records);
    assert_eq!((summary.stall_s, summary.stalls, summary.wasted_bytes), (3.0, 1, 700));
    assert_near(summary.qoe.unwrap(), 2.0 - 3.0 * 4.3, 1e-9);
}

#[test]
fn a_session_that_never_starts_has_no_score() {
    let mut playback = playback(PlaybackSettings::default());
    playback.stop(Time::from_secs(7), DataSize::ZERO);
    let summary = playback.summary(&[]);
    assert_eq!((summary.qoe, summary.startup_s, summary.stall_s), (None, 7.0, 0.0));
}

#[test]
fn a_viewer_who_leaves_wastes_the_buffer_and_the_download_under_way() {
    // A chunk of level 0 takes a second.
    let rates = RateTrace::constant(Bitrate::from_mbps(4.0 / 0.95)).unwrap();
    let wasted = |leave_ms| {
        let leave_after = Some(Duration::from_millis(leave_ms));
        let playback = playback(PlaybackSettings { leave_after, ..Default::default() });
        let mut session = ChunkSession::new(playback, Fluid::new(rates.clone(), Duration::ZERO));
        let records: Vec<_> = std::iter::from_fn(|| session.step(Decision::level(0))).collect();
        session.playback().summary(&records).wasted_bytes as f64
    };
    assert_near(wasted(3500), (3.5 - 2.5 / 4.0) * 500_000.0, 2.0);
    assert_near(wasted(15_000), 2.5 * 500_000.0, 2.0);
    assert_eq!(wasted(60_000), 0.0);
}

#[test]
fn live_chunks_cannot_be_fetched_before_they_exist() {
    let settings =
        PlaybackSettings { live_delay: Some(Duration::from_secs(9)), ..Default::default() };
    let mut playback = playback(settings);
    let starts = [(); 5].map(|()| fetch(&mut playback, Decision::level(0), 100).start.as_millis());
    assert_eq!(starts, [0, 100, 3000, 7000, 11_000]);
}

#[test]
fn settings_that_do_not_fit_the_video_are_refused() {
    let refusal = |qoe, settings| Playback::new(video(), qoe, settings).unwrap_err().to_string();
    let usual = PlaybackSettings::default();
    let long = PlaybackSettings { chunks: Some(700), ..usual };
    assert!(refusal(Qoe::LINEAR, long).contains("from 1 to 6"));
    assert!(
        refusal(Qoe::LINEAR, PlaybackSettings { start_level: Some(2), ..usual }).contains("0 to 1")
    );
    assert!(refusal(Qoe::VMAF, usual).contains("VMAF"));
    assert!(Playback::new(builtin("hd"), Qoe::VMAF, long).is_ok());
}

#[test]
fn each_qoe_weighs_a_chunk_as_written() {
    let reward = |text: &str, from, to| {
        let (qoe, video) = (text.parse::<Qoe>().unwrap(), video());
        qoe.reward(qoe.utility_of(&video, 1, to), qoe.utility_of(&video, 0, from), 0.5)
    };
    assert_near(reward("lin", 0, 1), 2.0 - 2.15 - 1.0, 1e-9);
    assert_near(reward("log", 1, 0), -1.33 - 2.66 * 2_f64.ln(), 1e-9);
    assert_near(reward("ssim", 0, 1), 13.0 - 50.0 - 3.0, 1e-9);
    assert_near(reward("linear:quality=2,stall=10,switch=3,up=0", 0, 1), 4.0 - 5.0, 1e-9);
    assert_near(reward("linear:switch=3,up=0,stall=0", 1, 0), 1.0 - 3.0, 1e-9);
    for wrong in ["vamf", "linear:stal=1", "linear:stall=-1", "linear:stall=nan"] {
        assert!(wrong.parse::<Qoe>().is_err(), "{wrong}");
    }
}

#[test]
fn a_record_survives_being_stored() {
    let mut playback = playback(PlaybackSettings::default());
    playback.request(Time::from_nanos(1_234_567), Decision::level(1));
    let stats = TransportStats {
        cwnd: DataSize::from_bytes(14_480),
        in_flight: DataSize::from_bytes(1448),
        min_rtt: Duration::from_micros(40_123),
        smoothed_rtt: Duration::from_micros(55_001),
        delivery_rate: Bitrate::from_kbps(1500.0),
        retransmissions: 3,
    };
    let record = playback.complete(Time::from_nanos(987_654_321), Some(stats));
    let stored = serde_json::to_string(&record).unwrap();
    assert!(stored.starts_with(r#"{"chunk":0,"start_s":0.001234567,"level":1,"bytes":1000000,"#));
    assert_eq!(serde_json::from_str::<ChunkRecord>(&stored).unwrap(), record);
}

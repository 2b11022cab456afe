//! The published videos.

use std::path::PathBuf;

use player::video::{self, Metric};

use super::*;

fn videos() -> PathBuf {
    let root = std::env::var("LAB_DATA").expect("set LAB_DATA to the folder of real data");
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(root).join("videos")
}

#[test]
#[ignore = "needs the real videos in LAB_DATA"]
fn published_videos_have_their_documented_shape() {
    for (source, levels, chunks, chunk_seconds) in [
        ("envivio", 6, 49, 4.0),
        ("zwei-4k", 6, 49, 4.0),
        ("luu/elephants-dream.json", 20, 164, 4.0),
        ("luu/big-buck-bunny.json", 20, 150, 4.0),
        ("sabre/bbb.json", 10, 199, 3.0),
        ("sabre/bbb4k.json", 6, 199, 3.0),
        ("dash/envivio-Manifest.mpd", 6, 49, 3.993),
        ("dash/BigBuckBunny_4s.mpd", 20, 150, 4.0),
        ("dash/360p_speciment_dash.mpd", 1, 3, 10.0),
        ("dash/ad-insertion-testcase1.mpd", 1, 15, 1.92),
        ("dash/dash-testcases-5b-1-thomson.mpd", 4, 124, 2.0),
        ("dash/a2d-tv.mpd", 7, 616, 4.0),
        ("dash/motion-20120802-manifest.mpd", 5, 29, 4.0),
        ("hls/mediaplaylist-byterange.m3u8", 1, 8, 10.008),
    ] {
        let video = video::inspect(source, &videos()).unwrap();
        assert_eq!((video.levels(), video.chunks()), (levels, chunks), "{source}");
        assert!((video.chunk_duration().as_secs_f64() - chunk_seconds).abs() < 1e-3, "{source}");
    }
    for source in ["dash/dashif-low-latency.mpd", "hls/mediaplaylist.m3u8"] {
        assert_refused(open(videos(), source), &["live stream"]);
    }
    assert_refused(open(videos(), "hls/master.m3u8"), &["chunklist-b300000.m3u8"]);
    assert_refused(open(videos(), "hls/master-with-alternatives.m3u8"), &["audio-video.m3u8"]);
}

#[test]
#[ignore = "needs the real videos in LAB_DATA"]
fn published_vmaf_rises_with_the_level() {
    let mut all = video::open_all("comyco", &videos(), None).unwrap();
    assert_eq!(all.len(), 29);
    all.extend(video::open_all("envivio/size", &videos(), None).unwrap());
    for (source, video) in all {
        let total = |level: usize| -> f64 {
            (0..video.chunks())
                .map(|chunk| video.quality(Metric::Vmaf, chunk).unwrap()[level])
                .sum()
        };
        assert!(total(0) < total(2) && total(2) < total(video.levels() - 1), "{source}");
    }
}

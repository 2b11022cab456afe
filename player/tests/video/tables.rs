//! Folders of sizes, quality files and JSON tables.

use player::video::{self, Metric};

use super::*;

pub const SABRE: &str = r#"{"segment_duration_ms": 3000, "bitrates_kbps": [200, 900],
    "segment_sizes_bits": [[800, 8000], [1600, 16000]]}"#;
pub const LUU: &str = r#"{"1000": [30, 31], "200": [10, 11], "900": [20, 21]}"#;

fn scores(video: &Video, metric: Metric) -> Vec<Vec<f64>> {
    (0..video.chunks()).map(|chunk| video.quality(metric, chunk).unwrap().to_vec()).collect()
}

#[test]
fn sizes_without_rates_are_measured_and_say_so() {
    let files = folder(&[
        ("video_size_0", "\u{feff}bytes\r\n500\r\n\r\n1500 # action\r\n"),
        ("video_size_1", "4e3\n4000"),
        ("README", "two levels"),
    ]);
    let video = open(&files, ".").unwrap();
    assert_eq!(bytes(&video), [[500, 4000], [1500, 4000]]);
    assert_eq!(kbps(&video), [2.0, 8.0]);
    assert!(video.warnings()[0].contains("ladder_kbps"));
    assert!(video.warnings()[0].contains("chunks of 4s"));
    let told = open(&files, ".:levels=3/9,chunk=2s").unwrap();
    assert_eq!((kbps(&told), seconds(&told)), (vec![3.0, 9.0], vec![2.0, 2.0]));
    assert!(told.warnings().is_empty());
    assert_refused(open(&files, ".:levels=3"), &["1 rates", "2 levels"]);
}

#[test]
fn numbered_quality_files_may_count_from_the_best_level() {
    let files = folder(&[
        ("size/video_size_0", "10\n11\n"),
        ("size/video_size_1", "20\n21\n"),
        ("vmaf/video1", "90\n91,5\n"),
        ("vmaf/video2", "40\n0\n"),
    ]);
    for source in [".", "size", "size/"] {
        let video = open(&files, source).unwrap();
        assert_eq!(scores(&video, Metric::Vmaf), [[40.0, 90.0], [0.0, 91.5]]);
    }
}

#[test]
fn names_give_the_ladder_and_a_nan_comes_from_the_levels_around_it() {
    let files = folder(&[
        ("size/1280x720_fps30_3000k", "30\n"),
        ("size/320x240_fps30_235k", "10\n"),
        ("size/640x480_fps30_1050k", "20\n"),
        ("vmaf/1280x720_fps30_3000k", "90\n"),
        ("vmaf/320x240_fps30_235k", "30\n"),
        ("vmaf/640x480_fps30_1050k", "nan\n"),
    ]);
    let video = open(&files, ".").unwrap();
    assert_eq!(kbps(&video), [235.0, 1050.0, 3000.0]);
    assert_eq!(scores(&video, Metric::Vmaf), [[30.0, 60.0, 90.0]]);
    assert_eq!(video.picture(2).resolution, Some((1280, 720)));
    assert!(video.warnings()[0].contains("nan"));
}

#[test]
fn ssim_is_kept_in_decibels_however_it_is_written() {
    for ssim in ["0.9\n1\n", "10\ninf\n"] {
        let video = open(folder(&[("video_size_0", "1\n2\n"), ("ssim_0", ssim)]), ".").unwrap();
        let scores = scores(&video, Metric::SsimDb).concat();
        assert!((scores[0] - 10.0).abs() < 1e-9 && scores[1] == 60.0, "{scores:?}");
    }
}

#[test]
fn mistakes_in_a_folder_name_the_file_and_the_line() {
    let refused = |name, content, words: &[&str]| {
        assert_refused(open(folder(&[("video_size_0", "1\n2\n"), (name, content)]), "."), words);
    };
    refused("video_size_1", "5\nsix\n", &["video_size_1", "line 2", "\"six\""]);
    refused("video_size_1", "5\n0\n", &["video_size_1", "line 2"]);
    refused("video_size_1", "5\n1,234\n", &["video_size_1", "line 2"]);
    refused("video_size_1", "5\n", &["video_size_1 has 1", "2 chunks"]);
    refused("vmaf_0", "50\n", &["vmaf_0", "1 scores for 2 chunks"]);
    refused("vmaf_0", "50\n500\n", &["vmaf_0", "line 2"]);
    refused("vmaf_0", "nan\nnan\n", &["vmaf_0", "no score"]);
}

#[test]
fn sabre_counts_bits_and_luu_bytes() {
    let files = folder(&[("sabre.json", SABRE), ("luu.json", LUU)]);
    let sabre = open(&files, "sabre.json").unwrap();
    assert_eq!(bytes(&sabre), [[100, 1000], [200, 2000]]);
    assert_eq!(seconds(&sabre), [3.0, 3.0]);
    let luu = open(&files, "luu.json").unwrap();
    assert_eq!(kbps(&luu), [200.0, 900.0, 1000.0]);
    assert_eq!(bytes(&luu), [[10, 20, 30], [11, 21, 31]]);
    assert_eq!(video::open_all(".", files.path(), None).unwrap().len(), 2);
}

#[test]
fn a_ladder_picks_among_stated_levels() {
    let files = folder(&[("luu.json", LUU)]);
    assert_eq!(bytes(&open(&files, "luu.json:levels=200/1000").unwrap()), [[10, 30], [11, 31]]);
    assert_refused(open(&files, "luu.json:levels=250"), &["250", "200, 900, 1000"]);
    assert_refused(open(&files, "luu.json:level=200"), &["did you mean \"levels\""]);
}

#[test]
fn a_built_in_video_takes_levels_as_it_takes_a_ladder() {
    let video = open("", "builtin:hd:levels=200/1000").unwrap();
    assert_eq!(kbps(&video), [200.0, 1000.0]);
    assert_eq!(video, video::open("builtin:hd", Path::new(""), Some(video.ladder())).unwrap());
    assert_refused(open("", "builtin:hd:levels=inf"), &["1 Tbit/s"]);
    assert_refused(open("", "builtin:hd:levels=900/200"), &["rising"]);
}

#[test]
fn a_built_in_video_keeps_its_length_and_rates_with_other_chunks() {
    let video = open("", "builtin:hd:chunk=2s").unwrap();
    assert_eq!(seconds(&video), [2.0; 96]);
    let top_kbps = bytes(&video).iter().map(|row| row[5]).sum::<u64>() as f64 * 8.0 / 192e3;
    assert!((4000.0..4600.0).contains(&top_kbps), "{top_kbps}");
    assert_eq!(open("", "builtin:hd:chunk=4s").unwrap(), open("", "builtin:hd").unwrap());
    assert_refused(open("", "builtin:hd:chunk=0s"), &["more than no time"]);
    assert_refused(open("", "builtin:hd:chunk=1us"), &["at most"]);
}

#[test]
fn sizes_in_bits_are_warned_of() {
    let files = folder(&[("size/300k", "150000\n"), ("size/750k", "3000000\n")]);
    let warnings = open(&files, ".").unwrap().warnings().concat();
    assert!(warnings.contains("level 1 is 8.0 times its stated rate"), "{warnings}");
    let warnings = open(&files, ".:chunk=32s").unwrap().warnings().concat();
    assert!(warnings.contains("level 0 is 1/8.0 of its stated rate"), "{warnings}");
}

#[test]
fn one_size_in_another_unit_is_warned_of() {
    let files = folder(&[("size/300k", "150000\n".repeat(999) + "150000000\n")]);
    let warnings = open(&files, ".").unwrap().warnings().concat();
    assert!(warnings.contains("chunk 1000 of level 0 is 1000 times"), "{warnings}");
}

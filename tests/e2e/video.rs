//! `lab video`, and videos in scenarios.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Ran, Scratch, number};

const TABLE: &str = r#"{"segment_duration_ms": 2000, "bitrates_kbps": [500, 2000],
    "segment_sizes_bits": [[1e6, 4e6], [1e6, 4e6], [1e6, 6e6]]}"#;

fn scenario(video: &str, rate: &str, level: usize) -> String {
    format!(
        "engine = \"fluid\"\n[link]\ndown = \"{rate}\"\n[flow.movie]\nkind = \"video\"\n\
         video = \"{video}\"\nabr = \"fixed:level={level}\"\nstart_level = {level}\n"
    )
}

fn info(scratch: &Scratch, source: &str) -> Value {
    scratch.lab(&["video", "info", source, "--json"]).rows().remove(0)
}

fn column(list: &Value, field: &str) -> Vec<f64> {
    list.as_array().unwrap().iter().map(|item| number(item, field)).collect()
}

fn ffmpeg(scratch: &Scratch, arguments: &str) {
    let mut command = Command::new("ffmpeg");
    command.args(["-v", "error"]).args(arguments.split_whitespace()).current_dir(scratch.path(""));
    Ran::from(command.output().unwrap()).success();
}

#[test]
fn info_compares_nominal_and_real_rates() {
    let scratch = Scratch::new();
    scratch.write("table.json", TABLE);
    let found = info(&scratch, "table.json");
    assert_eq!((number(&found, "chunks"), number(&found, "duration_s")), (3.0, 6.0));
    assert_eq!(column(&found["levels"], "peak_kbps"), [500.0, 3000.0]);
    assert!(scratch.lab(&["video", "info", "table.json"]).success().stdout.contains("2333"));
    scratch.write("live.m3u8", "#EXTM3U\n#EXTINF:2,\na.ts\n");
    scratch.lab(&["video", "info", "live.m3u8"]).refused(&["live stream"]);
}

#[test]
fn a_session_is_exported_for_p1203_in_media_time() {
    let scratch = Scratch::new();
    scratch.write("table.json", TABLE);
    let row = scratch.run(&scenario("table.json", "2.5Mbit", 1), &["--out", "run"]).remove(0);
    let series = row["series"].as_str().unwrap();
    let pictures = ["--resolutions", "640x360,1280x720", "--fps", "25"];
    let ran = scratch.lab(&[&["video", "p1203", series], &pictures[..]].concat()).success();
    let report: Value = serde_json::from_str(&ran.stdout).unwrap();
    let last = json!({"codec": "h264", "start": 4.0, "duration": 2.0, "resolution": "1280x720",
        "bitrate": 3000.0, "fps": 25.0, "representation": 1});
    assert_eq!(report["I13"]["segments"][2], last);
    let stalls: Vec<[f64; 2]> = serde_json::from_value(report["I23"]["stalling"].clone()).unwrap();
    assert_eq!(stalls.iter().map(|[start, _]| *start).collect::<Vec<_>>(), [0.0, 4.0]);
    assert!((stalls[0][1] - number(&row, "startup_s")).abs() < 1e-6);
    assert!((stalls[1][1] - number(&row, "stall_s")).abs() < 1e-6);

    let whole_run = scratch.lab(&["video", "p1203", "run"]).success();
    assert!(scratch.read(whole_run.stdout.trim()).contains("I13"));
    assert!(whole_run.stderr.contains("--resolutions"));
    scratch.lab(&["video", "p1203", "run", "--video", "builtin:hd"]).refused(&["not those of"]);
}

#[test]
fn only_what_the_viewer_saw_is_exported() {
    let scratch = Scratch::new();
    let rows = scratch.run(&(scenario("builtin:hd", "50Mbit", 0) + "leave_after = \"10s\""), &[]);
    let ran = scratch.lab(&["video", "p1203", rows[0]["series"].as_str().unwrap()]).success();
    let report: Value = serde_json::from_str(&ran.stdout).unwrap();
    let seen: f64 = column(&report["I13"]["segments"], "duration").iter().sum();
    assert!((9.8..10.01).contains(&seen), "{seen}");
}

#[test]
#[ignore = "needs ffmpeg"]
fn an_encoded_ladder_has_real_sizes_and_rising_ssim() {
    let scratch = Scratch::new();
    ffmpeg(
        &scratch,
        "-f lavfi -i testsrc2=size=320x180:rate=30000/1001:duration=2.5 -preset ultrafast clip.mp4",
    );
    std::fs::rename(scratch.path("clip.mp4"), scratch.path("-it's: a clip.mp4")).unwrap();
    let encode = ["video", "encode", "./-it's: a clip.mp4", "--out", "my ladder", "--chunk", "1s"];
    let encode = [&encode[..], &["--levels", "180p:crf12,90p:100kbit"]].concat();
    scratch.lab(&encode).success();

    let found = info(&scratch, "my ladder");
    assert_eq!((number(&found, "chunks"), number(&found, "chunk_s")), (3.0, 1.001));
    let ssim = column(&found["levels"], "ssim_db");
    // Frames compared out of step would score far lower than this.
    assert!(ssim[0] > 5.0 && ssim[0] + 5.0 < ssim[1] && ssim[1] > 22.0, "{ssim:?}");
    let segment =
        |chunk| std::fs::metadata(scratch.path(&format!("my ladder/stream0/{chunk}.m4s")));
    let bytes: u64 = (1..=3).map(|chunk| segment(chunk).unwrap().len()).sum();
    let row = scratch.run(&scenario("my ladder", "20Mbit", 1), &[]).remove(0);
    assert_eq!(number(&row, "bytes"), bytes as f64);

    scratch.lab(&encode).refused(&["my ladder is in use"]);
    scratch.lab(&["video", "encode", "scenario.toml"]).refused(&["not a video"]);
}

#[test]
#[ignore = "needs ffmpeg"]
fn every_way_that_ffmpeg_packages_a_film_opens() {
    let scratch = Scratch::new();
    ffmpeg(
        &scratch,
        "-f lavfi -i testsrc2=size=160x90:rate=10:duration=5 -f lavfi -i sine=duration=5 -g 20 -sc_threshold 0 clip.mp4",
    );
    let single = r#"<MPD mediaPresentationDuration="PT5S"><Period><AdaptationSet mimeType="video/mp4">
        <Representation bandwidth="90000"><BaseURL>one.mp4</BaseURL><SegmentBase/></Representation>
        </AdaptationSet></Period></MPD>"#;
    scratch.write("indexed/a.mpd", single);
    for (folder, packaging) in [
        (
            "timeline",
            "-f dash -seg_duration 2 -media_seg_name $RepresentationID$-$Time$.m4s timeline/a.mpd",
        ),
        ("numbers", "-f dash -seg_duration 2 -use_timeline 0 numbers/a.mpd"),
        ("list", "-f dash -seg_duration 2 -use_template 0 list/a.mpd"),
        ("ranges", "-f dash -seg_duration 2 -single_file 1 ranges/a.mpd"),
        ("indexed", "-an -movflags +frag_keyframe+dash+global_sidx indexed/one.mp4"),
        ("hls", "-f hls -hls_time 2 -hls_playlist_type vod -master_pl_name all.m3u8 hls/a.m3u8"),
        ("parts", "-f hls -hls_time 2 -hls_segment_type fmp4 -hls_flags single_file parts/a.m3u8"),
    ] {
        std::fs::create_dir_all(scratch.path(folder)).unwrap();
        ffmpeg(&scratch, &format!("-i clip.mp4 -c copy {packaging}"));
        let found = info(&scratch, folder);
        assert_eq!(
            (number(&found, "chunks"), &found["has_media"]),
            (3.0, &true.into()),
            "{folder}"
        );
        assert!((number(&found, "duration_s") - 5.0).abs() < 0.15, "{folder}: {found}");
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn one_film_at_29_97_frames_a_second_scores_the_same_however_it_is_packaged() {
    let scratch = Scratch::new();
    ffmpeg(
        &scratch,
        "-f lavfi -i testsrc2=size=64x36:rate=30000/1001:duration=120.12 -f lavfi -i sine=d=120.12:r=8000 \
         -map 0 -map 0 -map 1 -preset ultrafast -b:v:0 30k -b:v:1 60k -g 60 -sc_threshold 0 clip.mp4",
    );
    let mut scores = Vec::new();
    for (manifest, packaging) in [
        ("timeline/a.mpd", "-seg_duration 2 timeline/a.mpd"),
        ("numbers/a.mpd", "-seg_duration 2 -use_timeline 0 numbers/a.mpd"),
        ("list/a.mpd", "-seg_duration 2 -use_template 0 list/a.mpd"),
        ("both/master.m3u8", "-seg_duration 2 -use_timeline 0 -hls_playlist 1 both/a.mpd"),
    ] {
        std::fs::create_dir_all(scratch.path(manifest).parent().unwrap()).unwrap();
        ffmpeg(&scratch, &format!("-i clip.mp4 -map 0 -c copy -f dash {packaging}"));
        let found = info(&scratch, manifest);
        assert_eq!((number(&found, "chunks"), number(&found, "chunk_s")), (60.0, 2.002));
        assert_eq!(found["warnings"], json!([]), "{manifest}");
        scores.push(number(&scratch.run(&scenario(manifest, "50kbit", 1), &[])[0], "qoe"));
    }
    assert!(scores.iter().all(|score| *score == scores[0]), "{scores:?}");
    std::fs::remove_file(scratch.path("both/a.mpd")).unwrap();
    let ladder = |manifest| info(&scratch, manifest)["ladder_kbps"].clone();
    assert_eq!(ladder("both/master.m3u8"), ladder("timeline/a.mpd"));
}

#[test]
fn sizes_far_from_their_rate_are_warned_of_in_a_run_too() {
    let scratch = Scratch::new();
    scratch.write("bytes.json", TABLE.replace("e6", "e5"));
    scratch.write("scenario.toml", scenario("bytes.json", "5Mbit", 0));
    for command in [&["video", "info", "bytes.json"][..], &["run", "scenario.toml"]] {
        let told = scratch.lab(command).success().stderr;
        assert!(told.contains("level 0 is 1/10 of its stated rate"), "{told}");
    }
}

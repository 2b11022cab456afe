//! Damaged videos give an error or a sound video, within caps on time and memory.
//! `FUZZ_ROUNDS` runs it for longer.

use std::time::Duration;

use player::video;

use super::manifests::*;
use super::packagers::{WITH_SOUND, add_levels, header, segment, set};
use super::tables::{LUU, SABRE};
use super::*;

#[path = "../../../traces/tests/traces/mutate.rs"]
mod mutate;

const WORDS: &[&str] = &[
    "<Period/>",
    "<S d=\"1\" r=\"-1\"/>",
    "<SegmentSize size=\"1\" scale=\"Kbits\"/>",
    "<SegmentSize size=\"1\" scale=\"GB\"/>",
    "<Role value=\"main\"/>",
    "?token=",
    " endNumber=\"3\"",
    " presentationTimeOffset=\"9\"",
    " start=\"PT9S\"",
    "$",
    "#EXTINF:",
    "#EXT-X-BYTERANGE:",
    "#EXT-X-KEY:",
    "#EXT-X-MAP:",
    "#EXT-X-DATERANGE:",
    "#EXT-X-PROGRAM-DATE-TIME:",
    "#EXT-X-MEDIA:",
];

#[test]
fn damaged_videos_never_panic() {
    let mut seeds: Vec<(&str, Vec<u8>, &str)> = vec![("all", indexed_file(), "indexed")];
    let sets = set("a", "", &[8]) + &set("b", "", &[8, 16]);
    let manifests = [TEMPLATE, TIMELINE, LIST, INDEXED, &sets].map(mpd);
    let texts =
        manifests.iter().map(String::as_str).chain([MASTER, WITH_SOUND, RANGES, SABRE, LUU]);
    seeds.extend(texts.map(|text| ("video", text.into(), "video")));
    seeds.push(("table/video_size_1", "30\n40\n".into(), "table"));
    seeds.push(("table/ssim_1", "0.9\nnan\n".into(), "table"));
    seeds.extend([("8-2", segment(2002), "sets"), ("40.mp4", header(40_000), "sound")]);
    let (mut opened, mut refused) = (0, 0);
    for (number, (name, original, source)) in seeds.iter().enumerate() {
        let files = folder(&[("all", indexed_file()), ("indexed", mpd(INDEXED).into())]);
        add(&files, &[("lo.m3u8", RANGES), ("hi/list.m3u8", &RANGES.replace("all", "../all"))]);
        add(&files, &[("sets", mpd(&sets).as_str()), ("sound", WITH_SOUND)]);
        add(&files, &["8-1", "8-2", "8-3"].map(|name| (name, segment(2002))));
        add_levels(&files, true);
        let table = ["table/video_size_0", "table/video_size_1", "table/ssim_0", "table/ssim_1"];
        add(&files, &table.map(|name| (name, "1\n1\n")));
        mutate::for_each_mutant(original, WORDS, number as u64, |mutant| {
            add(&files, &[(name, mutant)]);
            match video::inspect(source, files.path()) {
                Ok(video) => {
                    assert!(video.ladder().is_sorted() && video.duration_of(0) > Duration::ZERO);
                    assert!(bytes(&video).concat().iter().all(|size| *size > 0));
                    opened += 1;
                }
                Err(_) => refused += 1,
            }
        });
    }
    assert!(opened > 100 && refused > 100, "{opened} opened, {refused} refused");
}

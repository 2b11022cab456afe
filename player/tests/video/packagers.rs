//! The habits of real packagers.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::manifests::{mpd, with_media};
use super::*;

/// A representation of 2 s segments called `KBPS-1`, `KBPS-2` and so on.
fn level(kbps: u32, inside: &str) -> String {
    format!(
        r#"<Representation id="{kbps}" bandwidth="{kbps}000">{inside}
        <SegmentTemplate duration="2" media="$RepresentationID$-$Number$"/></Representation>"#
    )
}

pub fn set(id: &str, inside: &str, rates: &[u32]) -> String {
    let levels: String = rates.iter().map(|kbps| level(*kbps, "")).collect();
    format!(r#"<AdaptationSet id="{id}" contentType="video">{inside}{levels}</AdaptationSet>"#)
}

fn lasting(length: &str, period: &str) -> String {
    mpd(period).replace("P0DT0H0M6S", length)
}

fn nominal(manifest: &str, options: &str) -> Result<Video, VideoError> {
    open(with_media(manifest, &[]), &format!("video:sizes=nominal,{options}"))
}

fn mp4_box(name: &[u8; 4], body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 8).to_be_bytes(), &name[..], body].concat()
}

/// A segment of 100 bytes whose own index says that it plays for `millis`.
pub fn segment(millis: u32) -> Vec<u8> {
    let index = [0, 1, 1000, 0, 0, 1, 44, millis, 0].map(u32::to_be_bytes).concat();
    [mp4_box(b"styp", b"msdh"), mp4_box(b"sidx", &index), mp4_box(b"mdat", &[0; 36])].concat()
}

/// An initialisation segment that states its track's rate.
pub fn header(bps: u32) -> Vec<u8> {
    let rate = mp4_box(b"btrt", &[0, 2 * bps, bps].map(u32::to_be_bytes).concat());
    let entry = mp4_box(b"avc1", &[vec![0; 78], mp4_box(b"avcC", b"?"), rate].concat());
    let names = [b"stsd", b"stbl", b"minf", b"mdia", b"trak", b"moov"];
    names.into_iter().fold([vec![0; 8], entry].concat(), |body, name| mp4_box(name, &body))
}

#[test]
fn a_length_may_have_any_number_of_decimals() {
    for (length, right) in [
        ("PT5.0399780273438S", 5.039978027),
        ("P0Y0M0DT0H1M0.500000000000000000000001S", 60.5),
        ("PT4.S", 4.0),
        ("PT.5S", 0.5),
    ] {
        let total: f64 =
            seconds(&nominal(&lasting(length, &set("1", "", &[8])), "").unwrap()).iter().sum();
        assert!((total - right).abs() < 1e-8, "{length}: {total}");
    }
}

#[test]
fn a_signature_of_any_length_is_no_part_of_a_files_name() {
    let signed = format!("$Number$?Policy={}$&amp;Key=1\"", "a/b".repeat(50_000));
    let manifest = mpd(&set("1", "", &[8])).replace("$Number$\"", &signed);
    let video = open(with_media(&manifest, &[("8-1", 1), ("8-2", 2), ("8-3", 3)]), "video");
    assert_eq!(bytes(&video.unwrap()).concat(), [1, 2, 3]);
    let in_path = format!("media=\"https://cdn.example/hmac={}/", "f".repeat(3000));
    let remote = mpd(&set("1", "", &[8])).replace("media=\"", &in_path);
    assert_eq!(bytes(&nominal(&remote, "").unwrap()).concat(), [2000; 3]);
}

#[test]
fn a_stated_size_has_its_unit_and_is_held_against_the_rate() {
    let stating = |size: &str, scale: &str| {
        let sizes = format!(r#"<SegmentSize size="{size}" scale="{scale}"/>"#).repeat(3);
        open(with_media(&mpd(&set("1", &level(512, &sizes), &[])), &[]), "video")
    };
    for (size, scale) in [
        ("1024000", "bits"),
        ("1000", "Kbits"),
        ("1000", "Kb"),
        ("128000", "B"),
        ("128000", "bytes"),
        ("125", "KB"),
        ("125", "kB"),
        ("125", "KiB"),
        ("125", "Kbytes"),
        ("0.1220703125", "MB"),
    ] {
        let video = stating(size, scale).unwrap();
        assert_eq!(bytes(&video).concat(), [128_000; 3], "{scale}");
        assert!(!video.warnings().concat().contains("stated rate"), "{scale}");
    }
    let warnings = stating("1000", "Mbits").unwrap().warnings().concat();
    assert!(warnings.contains("level 0 is 1024 times its stated rate"), "{warnings}");
    assert_refused(stating("1", "blocks"), &["line 2", "\"blocks\"", "KB"]);
}

#[test]
fn one_adaptation_set_is_played_and_another_can_be_picked() {
    let two = mpd(&(set("a", "", &[4, 16]) + &set("b", "", &[4, 20])));
    let first = nominal(&two, "").unwrap();
    assert_eq!(kbps(&first), [4.0, 16.0]);
    assert!(first.warnings().concat().contains(":set=b"), "{:?}", first.warnings());
    let picked = nominal(&two, "set=b").unwrap();
    assert_eq!((kbps(&picked), picked.warnings().len()), (vec![4.0, 20.0], 1));
    assert_eq!(nominal(&two, "set=a/b").unwrap().levels(), 4);
    assert_refused(nominal(&two, "set=c"), &["\"c\"", "a, b"]);
    assert_refused(open("", "builtin:hd:set=a"), &["only a DASH manifest"]);
}

#[test]
fn sets_make_one_ladder_only_where_they_are_its_levels() {
    let switching = r#"<SupplementalProperty schemeIdUri="urn:mpeg:dash:adaptation-set-switching:2016" value="x, a"/>"#;
    let role = |role| format!(r#"<Role value="{role}"/>"#);
    for (sets, right) in [
        (vec![set("a", "", &[4]), set("b", "", &[16]), set("c", "", &[8])], &[4.0, 8.0, 16.0][..]),
        (vec![set("a", "", &[4, 8]), set("b", switching, &[16, 32])], &[4.0, 8.0, 16.0, 32.0]),
        (vec![set("a", "", &[4, 8]), set("b", "", &[16, 32])], &[4.0, 8.0]),
        (vec![set("a", "", &[4]), set("b", "", &[4])], &[4.0]),
        (vec![set("a", &role("sign"), &[4]), set("b", &role("main"), &[8])], &[8.0]),
    ] {
        assert_eq!(kbps(&nominal(&mpd(&sets.concat()), "").unwrap()), right, "{sets:?}");
    }
}

#[test]
fn segments_that_run_long_fill_the_period_before_their_count_does() {
    let film = |length, count, content: &[u8]| {
        let files = with_media(&lasting(length, &set("1", "", &[8])), &[]);
        (1..=count).for_each(|number| add(&files, &[(&format!("8-{number}"), content)]));
        files
    };
    for content in [segment(2002), vec![0; 100]] {
        for (length, count) in [("PT2M0.1S", 60), ("PT40M2.4S", 1200)] {
            let video = open(film(length, count, &content), "video").unwrap();
            assert_eq!(seconds(&video), vec![2.002; count], "{length}");
        }
        assert_refused(open(film("PT2M0.1S", 59, &content), "video"), &["8-60", "missing"]);
        assert_refused(open(film("PT5S", 2, &content), "video"), &["8-3", "missing"]);
    }
    let files = film("PT4.0S", 2, &segment(2002));
    add(&files, &[("8-3", segment(33))]);
    assert_eq!(seconds(&open(&files, "video").unwrap()), [2.002, 2.002, 0.033]);
    add(&files, &[("8-3", segment(2002))]);
    assert_eq!(seconds(&open(&files, "video").unwrap()), [2.002; 2]);
}

pub const WITH_SOUND: &str = r#"#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="aac",NAME="en",URI="sound.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=168000,RESOLUTION=320x180,AUDIO="aac"
40.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=288000,RESOLUTION=640x360,AUDIO="aac"
160.m3u8
"#;

/// Playlists for the levels of [`WITH_SOUND`], whose media lie a tenth under 40 and 160 kbit/s.
pub fn add_levels(files: &TempDir, with_media: bool) {
    for kbps in [40, 160] {
        let names = [1, 2, 3].map(|number| format!("{kbps}-{number}"));
        let list: String = names.iter().map(|name| format!("#EXTINF:2,\n{name}\n")).collect();
        let list = format!("#EXTM3U\n#EXT-X-MAP:URI=\"{kbps}.mp4\"\n{list}#EXT-X-ENDLIST");
        add(files, &[(&format!("{kbps}.m3u8"), list)]);
        for name in names.iter().filter(|_| with_media) {
            add(files, &[(name, vec![0; kbps * 225])]);
        }
    }
}

#[test]
fn sound_that_is_not_sent_is_no_part_of_a_levels_rate() {
    let files = with_media(WITH_SOUND, &[]);
    add_levels(&files, false);
    assert!(open(&files, "video:sizes=nominal").unwrap().warnings().concat().contains("too high"));
    let sound = "#EXT-X-STREAM-INF:BANDWIDTH=128000,CODECS=\"mp4a.40.2\",AUDIO=\"aac\"\nsound.m3u8";
    add(&files, &[("listed", format!("{WITH_SOUND}{sound}"))]);
    assert_eq!(kbps(&open(&files, "listed:sizes=nominal").unwrap()), [40.0, 160.0]);

    add_levels(&files, true);
    let measured = open(&files, "video").unwrap();
    assert_eq!(kbps(&measured), [36.0, 144.0]);
    assert!(measured.warnings()[0].contains("BANDWIDTH counts sound"));
    assert_eq!(kbps(&open(&files, "video:levels=40/160").unwrap()), [40.0, 160.0]);
    assert_eq!(kbps(&open(&files, "video:levels=144").unwrap()), [144.0]);

    add(&files, &[("40.mp4", header(41_000)), ("160.mp4", header(161_000))]);
    assert_eq!(kbps(&open(&files, "video").unwrap()), [41.0, 161.0]);

    add(
        &files,
        &[("a.mpd", mpd(&set("1", "", &[7, 9]))), ("b.mpd", mpd(&set("1", "", &[40, 160])))],
    );
    let [hls, dash] = ["video", "b.mpd"].map(|source| open(&files, source).unwrap());
    assert_eq!((kbps(&hls), bytes(&hls)), (kbps(&dash), bytes(&dash)));
    assert!(
        hls.warnings().is_empty() && hls.provenance().files.contains(&files.path().join("b.mpd"))
    );
}

#[test]
fn a_backup_stream_is_not_a_level() {
    let backup = "#EXT-X-STREAM-INF:BANDWIDTH=168000,RESOLUTION=320x180\nhttps://b.example/40.m3u8";
    let files = with_media(&format!("{WITH_SOUND}{backup}"), &[]);
    add_levels(&files, true);
    let video = open(&files, "video").unwrap();
    assert!(video.levels() == 2 && video.warnings().concat().contains("backup"));
}

#[test]
fn names_need_not_be_utf_8() {
    let files = tempfile::tempdir().unwrap();
    let home = files.path().join(OsStr::from_bytes(b"caf\xe9"));
    std::fs::create_dir(&home).unwrap();
    let manifest = lasting("PT2S", &set("1", "", &[8])).replace("media=\"", "media=\"%E9");
    std::fs::write(home.join(OsStr::from_bytes(b"\xe9.mpd")), manifest).unwrap();
    std::fs::write(home.join(OsStr::from_bytes(b"\xe98-1")), "abc").unwrap();
    assert_eq!(bytes(&open(&home, ".").unwrap()), [[3]]);
}

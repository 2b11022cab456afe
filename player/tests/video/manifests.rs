//! DASH and HLS, with media that is only as real as its length.

use player::video;

use super::*;

pub const TEMPLATE: &str = r#"<BaseURL>my%20media/</BaseURL>
    <AdaptationSet mimeType="audio/mp4"><Representation id="sound" bandwidth="9"/></AdaptationSet>
    <AdaptationSet mimeType="video/mp4" frameRate="30000/1001">
    <SegmentTemplate timescale="10" duration="40" media="$RepresentationID$-$Number%02d$"/>
    <Representation id="hi" bandwidth="8000" width="640" height="360"/>
    <Representation id="lo" bandwidth="2000"><SegmentTemplate startNumber="0"/></Representation>
    </AdaptationSet>"#;
pub const TIMELINE: &str = r#"<AdaptationSet contentType="video"><Representation bandwidth="8">
    <SegmentTemplate timescale="2" media="$Time$"><SegmentTimeline>
    <S t="0" d="2" r="1"/><S d="4" r="-1"/>
    </SegmentTimeline></SegmentTemplate></Representation></AdaptationSet>"#;
pub const LIST: &str = r#"<AdaptationSet><Representation mimeType="video/mp4" bandwidth="8">
    <BaseURL>all</BaseURL><SegmentList duration="3">
    <SegmentURL mediaRange="10-29"/><SegmentURL mediaRange="30-99"/>
    </SegmentList></Representation></AdaptationSet>"#;
pub const INDEXED: &str = r#"<AdaptationSet><Representation mimeType="video/mp4" bandwidth="8">
    <BaseURL>all</BaseURL><SegmentBase/></Representation></AdaptationSet>"#;
pub const MASTER: &str = "#EXTM3U
#EXT-X-STREAM-INF:BANDWIDTH=9000,RESOLUTION=640x360,
hi/list.m3u8?token=1
#EXT-X-STREAM-INF:BANDWIDTH=100,CODECS=\"mp4a.40.2\"
sound.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=3000
lo.m3u8";
pub const RANGES: &str = "#EXTM3U
#EXT-X-TARGETDURATION:3
#EXTINF:2.002,
#EXT-X-BYTERANGE:20@10
all
#EXTINF:1,
#EXT-X-BYTERANGE:70
all
#EXT-X-ENDLIST";

/// A manifest of six seconds.
pub fn mpd(period: &str) -> String {
    format!(
        r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" mediaPresentationDuration="P0DT0H0M6S">
        <Period>{period}</Period></MPD>"#
    )
}

/// An MP4 file of 160 bytes whose index lists 30 and 50 bytes, of 4 and 2 seconds.
pub fn indexed_file() -> Vec<u8> {
    let name = |name: &[u8; 4]| u32::from_be_bytes(*name);
    let mut words = vec![16, name(b"ftyp"), 0, 0];
    words.extend([56, name(b"sidx"), 0, 1, 10, 0, 8, 2, 30, 40, 0, 50, 20, 0]);
    words.resize(40, 0);
    words.into_iter().flat_map(u32::to_be_bytes).collect()
}

pub fn with_media(manifest: &str, media: &[(&str, usize)]) -> TempDir {
    let files = folder(&[("video", manifest)]);
    add(&files, &media.iter().map(|(name, size)| (*name, vec![0; *size])).collect::<Vec<_>>());
    files
}

fn offsets(video: &Video) -> Vec<u64> {
    (0..video.chunks()).map(|chunk| video.media(chunk, 0).unwrap().offset).collect()
}

#[test]
fn a_template_inherits_and_its_last_segment_is_short() {
    let media = [("my media/hi-01", 40), ("my media/hi-02", 20), ("my media/lo-00", 4)];
    let files = with_media(&mpd(TEMPLATE), &media);
    assert_refused(open(&files, "video:sizes=nominal"), &["my media/lo-01", "missing"]);
    add(&files, &[("my media/lo-01", "xx")]);
    let video = open(&files, "video").unwrap();
    assert_eq!(bytes(&video), [[4, 40], [2, 20]]);
    assert_eq!((kbps(&video), seconds(&video)), (vec![2.0, 8.0], vec![4.0, 2.0]));
    assert_eq!(video.media(1, 1).unwrap().path, files.path().join("my media/hi-02"));
    assert_eq!(video.picture(1).resolution, Some((640, 360)));
    assert!(video.warnings().is_empty());
}

#[test]
fn without_media_sizes_are_nominal_only_on_request() {
    let files = with_media(&mpd(TEMPLATE), &[]);
    assert_refused(open(&files, "video"), &["lo-00", "sizes=nominal"]);
    let video = video::inspect("video", files.path()).unwrap();
    assert_eq!(bytes(&video), [[1000, 4000], [500, 2000]]);
    assert!(video.media(0, 0).is_none() && video.warnings()[0].contains("nominal"));
}

#[test]
fn a_timeline_repeats_to_the_end_of_the_period() {
    let files = with_media(&mpd(TIMELINE), &[("0", 1), ("2", 2), ("4", 3), ("8", 4)]);
    let video = open(&files, "video").unwrap();
    assert_eq!(bytes(&video).concat(), [1, 2, 3, 4]);
    assert_eq!(seconds(&video), [1.0, 1.0, 2.0, 2.0]);
}

#[test]
fn byte_ranges_must_lie_inside_their_file() {
    for manifest in [&mpd(LIST), RANGES] {
        let video = open(with_media(manifest, &[("all", 100)]), "video").unwrap();
        assert_eq!((bytes(&video).concat(), offsets(&video)), (vec![20, 70], vec![10, 30]));
        assert_refused(open(with_media(manifest, &[("all", 99)]), "video"), &["has 99 bytes"]);
    }
}

#[test]
fn a_single_file_is_cut_by_its_own_index() {
    let files = folder(&[("video", mpd(INDEXED).into_bytes()), ("all", indexed_file())]);
    let video = open(&files, "video").unwrap();
    assert_eq!((bytes(&video).concat(), offsets(&video)), (vec![30, 50], vec![80, 110]));
    assert_eq!(seconds(&video), [4.0, 2.0]);
    add(&files, &[("all", &indexed_file()[..50])]);
    assert_refused(open(&files, "video"), &["cut short"]);
}

#[test]
fn periods_play_one_after_another_on_the_longest_ladder() {
    let short = LIST.replace("bandwidth=\"8\"", "bandwidth=\"5000\"");
    let manifest = mpd(&format!("{short}</Period><Period duration=\"PT4S\">{TEMPLATE}"));
    let video = open(with_media(&manifest, &[]), "video:sizes=nominal").unwrap();
    assert_eq!(bytes(&video), [[20, 20], [70, 70], [1000, 4000]]);
    assert!(video.warnings().iter().any(|warning| warning.contains("different ladders")));
}

#[test]
fn a_master_playlist_gives_the_variants_that_have_a_picture() {
    let whole = "#EXTM3U\n#EXT-X-PLAYLIST-TYPE:VOD\n#EXTINF:2.002,\na.ts\n#EXTINF:1,\n../all\n";
    let files = with_media("", &[("all", 100), ("hi/a.ts", 90)]);
    add(&files, &[("main.m3u8", MASTER), ("lo.m3u8", RANGES), ("hi/list.m3u8", whole)]);
    let video = open(&files, ".").unwrap();
    assert_eq!(bytes(&video), [[20, 90], [70, 100]]);
    assert_eq!((kbps(&video), seconds(&video)), (vec![3.0, 9.0], vec![2.002, 1.0]));
}

#[test]
fn live_streams_are_refused() {
    let dash = mpd(TEMPLATE).replace("<MPD", "<MPD type=\"dynamic\"");
    for manifest in [dash, RANGES.replace("#EXT-X-ENDLIST", "")] {
        assert_refused(open(with_media(&manifest, &[]), "video"), &["live stream", "on-demand"]);
    }
}

#[test]
fn absurd_manifests_are_refused_before_they_take_memory() {
    let refused =
        |manifest: &str, words| assert_refused(open(with_media(manifest, &[]), "video"), words);
    refused(&mpd(&TIMELINE.replace("r=\"1\"", "r=\"9000000000000\"")), &["line 4", "at most"]);
    refused(&mpd(&TEMPLATE.replace("timescale=\"10\"", "timescale=\"9999999999\"")), &["at most"]);
    refused(&mpd(&TEMPLATE.replace("timescale=\"10\"", "timescale=\"0\"")), &["timescale"]);
    let long_base = TIMELINE
        .replace("<SegmentT", &format!("<BaseURL>{}/</BaseURL><SegmentT", "a".repeat(99_999)));
    refused(&mpd(&long_base.replace("r=\"1\"", "r=\"90000\"")), &["250 MB"]);
    refused(&"<MPD>/>".repeat(100_000), &["too deep"]);
    refused(&"<MPD>".repeat(100_000), &["too deep"]);
}

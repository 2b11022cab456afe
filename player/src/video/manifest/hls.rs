//! HLS: a master playlist with its variants, or one media playlist as a single level.

use std::path::Path;
use std::time::Duration;

use m3u8_rs::{MediaPlaylistType, VariantStream};
use traces::Bitrate;

use super::{Place, Rendition, Segment, describe, keep_one_codec, video_codec};
use crate::video::description::{Description, check_limits, read_text};
use crate::video::options::Options;
use crate::video::{Picture, VideoError};

const VARIANT_TAG: &str = "#EXT-X-STREAM-INF";

pub(in crate::video) fn is_master_playlist(text: &str) -> bool {
    count_tags(text, VARIANT_TAG) > 0
}

pub(in crate::video) fn read(
    path: &Path,
    text: &str,
    options: &Options,
) -> Result<Description, VideoError> {
    let mut files = vec![path.to_owned()];
    if !is_master_playlist(text) {
        let (name, picture) = ("the playlist".to_owned(), Picture::default());
        let only = Rendition { name, rate: None, picture, segments: segments(path, text)? };
        return describe("hls", files, vec![only], options);
    }
    let mut renditions = Vec::new();
    for variant in variants(path, text)? {
        let place = Place::of(path).join(&variant.uri);
        let (playlist, _) = place.file().ok_or_else(|| {
            let missing = place.text();
            VideoError::file(
                path,
                format!("the playlist {missing} is not here; put it and its media beside this one"),
            )
        })?;
        // Variants that differ only in their sound share a playlist.
        if !files.contains(&playlist) {
            let resolution = variant
                .resolution
                .and_then(|size| size.width.try_into().ok().zip(size.height.try_into().ok()));
            let codec = variant.codecs.as_deref().and_then(video_codec);
            renditions.push(Rendition {
                name: variant.uri,
                rate: Some(Bitrate::from_bps(variant.bandwidth as f64)),
                picture: Picture { resolution, frame_rate: variant.frame_rate, codec },
                segments: segments(&playlist, &read_text(&playlist)?)?,
            });
            let chunks = renditions.last().map_or(0, |last| last.segments.len());
            check_limits(renditions.len(), chunks).map_err(|why| VideoError::file(path, why))?;
            files.push(playlist);
        }
    }
    let warning = keep_one_codec(&mut renditions);
    let mut description = describe("hls", files, renditions, options)?;
    description.provenance.warnings.extend(warning);
    Ok(description)
}

/// The variants that have a picture.
fn variants(path: &Path, text: &str) -> Result<Vec<VariantStream>, VideoError> {
    let count = count_tags(text, VARIANT_TAG);
    check_limits(count, 0).map_err(|reason| VideoError::file(path, reason))?;
    let text = &tidied(text);
    let master = m3u8_rs::parse_master_playlist_res(text.as_bytes());
    let mut variants = master.map_err(|_| not_a_playlist(path))?.variants;
    variants
        .retain(|variant| !variant.is_i_frame && !variant.uri.is_empty() && variant.bandwidth > 0);
    // The parser passes over a tag that it cannot read.
    if variants.len() != count {
        let reason = format!(
            "each {VARIANT_TAG} needs a BANDWIDTH, valid attributes and a playlist on the next line"
        );
        return Err(VideoError::file(path, reason));
    }
    variants.retain(|variant| {
        variant.resolution.is_some()
            || variant.codecs.as_deref().is_none_or(|c| video_codec(c).is_some())
    });
    Ok(variants)
}

fn segments(path: &Path, text: &str) -> Result<Vec<Segment>, VideoError> {
    check_limits(0, count_tags(text, "#EXTINF"))
        .map_err(|reason| VideoError::file(path, reason))?;
    let text = &tidied(text);
    let playlist = m3u8_rs::parse_media_playlist_res(text.as_bytes());
    let playlist = playlist.map_err(|_| not_a_playlist(path))?;
    if !playlist.end_list && playlist.playlist_type != Some(MediaPlaylistType::Vod) {
        return Err(VideoError::Live { path: path.to_owned(), sign: "it has no #EXT-X-ENDLIST" });
    }
    let ranged = playlist.segments.iter().filter(|segment| segment.byte_range.is_some()).count();
    if ranged != count_tags(text, "#EXT-X-BYTERANGE") {
        return Err(VideoError::file(
            path,
            "write each #EXT-X-BYTERANGE as LENGTH or LENGTH@OFFSET",
        ));
    }
    let mut next_offset = 0;
    let segment = |listed: &m3u8_rs::MediaSegment| {
        // Through its text, so that 2.002 does not become 2.0020000934.
        let seconds = listed.duration.to_string().parse().unwrap_or(f64::NAN);
        let duration = Duration::try_from_secs_f64(seconds).ok().filter(|span| !span.is_zero());
        let duration = duration.ok_or_else(|| {
            VideoError::file(
                path,
                format!("{} needs an #EXTINF above it, with its seconds", listed.uri),
            )
        })?;
        let range = listed
            .byte_range
            .as_ref()
            .map(|range| (range.offset.unwrap_or(next_offset), range.length));
        next_offset = range.map_or(0, |(offset, length)| offset.saturating_add(length));
        Ok(Segment { range, ..Segment::whole(Place::of(path).join(&listed.uri), duration) })
    };
    playlist.segments.iter().map(segment).collect()
}

/// Without the stray spaces, blank lines and trailing commas that the parser stumbles on.
fn tidied(text: &str) -> String {
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    lines
        .flat_map(|line| {
            [if line.starts_with(VARIANT_TAG) { line.trim_end_matches(',') } else { line }, "\n"]
        })
        .collect()
}

fn count_tags(text: &str, tag: &str) -> usize {
    text.lines().filter(|line| line.trim_start().starts_with(tag)).count()
}

fn not_a_playlist(path: &Path) -> VideoError {
    VideoError::file(path, "this is not an HLS playlist, which starts with #EXTM3U")
}

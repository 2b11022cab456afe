//! HLS: a master playlist with its variants, or one media playlist as a single level.

use std::path::{Path, PathBuf};
use std::time::Duration;

use base::{Bitrate, folder};
use m3u8_rs::{AlternativeMediaType, MasterPlaylist, MediaPlaylistType, VariantStream};

use super::{
    Address, Origin, Place, Rendition, Segment, Tracks, UrlBudget, dash, describe, describe_audio,
    keep_one_codec, mp4, remote, video_codec, without_query,
};
use crate::video::description::{Audio, Description, check_limits, read_text};
use crate::video::options::Options;
use crate::video::{Picture, VideoError};

/// How many DASH manifests beside a master playlist are searched for its segments.
const MAX_NEIGHBOURS: usize = 4;
const COUNTS_SOUND: &str = "BANDWIDTH counts sound that is not sent";
const NO_OWN_RATES: &str =
    "BANDWIDTH counts sound that is not sent, and nothing else states the levels' rates";
const VARIANT_TAG: &str = "#EXT-X-STREAM-INF";

pub(in crate::video) fn is_master_playlist(text: &str) -> bool {
    count_tags(text, VARIANT_TAG) > 0
}

pub(in crate::video) fn read(
    path: &Path,
    text: &str,
    options: &Options,
) -> Result<Description, VideoError> {
    let (mut files, budget) = (vec![path.to_owned()], UrlBudget::new());
    if !is_master_playlist(text) {
        let only = media_playlist(path, &Place::of(path), text, &budget)?;
        return describe("hls", files, vec![only], options);
    }
    let master = master_playlist(path, text)?;
    let (mut renditions, mut played) = (Vec::new(), Vec::<&VariantStream>::new());
    let mut warnings = Vec::new();
    for variant in master.variants.iter().filter(|variant| has_picture(variant)) {
        let place = Place::of(path).join(&variant.uri);
        let playlist = place.file().map(|(playlist, _)| playlist);
        // Variants that differ only in their sound share a playlist.
        if playlist.as_ref().is_some_and(|playlist| files.contains(playlist)) {
            continue;
        }
        if repeats(variant, &played) {
            let repeat = without_query(&variant.uri);
            warnings.push(format!("{repeat} repeats a level, as a backup does, and is left out"));
            continue;
        }
        let playlist = playlist.ok_or_else(|| {
            let missing = place.text();
            VideoError::file(
                path,
                format!("the playlist {missing} is not here; put it and its media beside this one"),
            )
        })?;
        let listed =
            media_playlist(&playlist, &Place::of(&playlist), &read_text(&playlist)?, &budget)?;
        let rendition = as_variant(listed, variant);
        check_limits(renditions.len() + 1, rendition.segments.len())
            .map_err(|why| VideoError::file(path, why))?;
        renditions.push(rendition);
        played.push(variant);
        files.push(playlist);
    }
    files.extend(take_rates_from_dash(path, &mut renditions));
    if renditions.iter().any(|rendition| rendition.rate.is_none()) {
        warnings.extend(take_rates_from_bandwidth(&master, &played, &mut renditions));
    }
    warnings.extend(keep_one_codec(&mut renditions));
    let mut description = describe("hls", files, renditions, options)?;
    description.why_unrated = NO_OWN_RATES;
    description.provenance.warnings.extend(warnings);
    description.audio = read_audio(path, &master, &played, &budget);
    Ok(description)
}

/// A playlist at an origin, which messages call `name`.
pub(super) fn read_at(
    name: &Path,
    place: &Place,
    text: &str,
    origin: &dyn Origin,
    warnings: &mut Vec<String>,
) -> Result<Tracks, VideoError> {
    let budget = UrlBudget::new();
    if !is_master_playlist(text) {
        return Ok((vec![media_playlist(name, place, text, &budget)?], None));
    }
    let fetched = |uri: &str| {
        let (place, text) = remote::manifest(&place.join(uri), origin)?;
        media_playlist(Path::new(&Address::shown(place.text())), &place, &text, &budget)
    };
    let (master, mut played) = (master_playlist(name, text)?, Vec::<&VariantStream>::new());
    for variant in master.variants.iter().filter(|variant| has_picture(variant)) {
        if !repeats(variant, &played) && played.iter().all(|other| other.uri != variant.uri) {
            played.push(variant);
        }
    }
    let levels = played.iter().map(|variant| Ok(as_variant(fetched(&variant.uri)?, variant)));
    let mut levels = levels.collect::<Result<Vec<_>, VideoError>>()?;
    warnings.extend(take_rates_from_bandwidth(&master, &played, &mut levels));
    for (level, variant) in levels.iter_mut().zip(&played) {
        level.rate.get_or_insert(Bitrate::from_bps(variant.bandwidth as f64));
    }
    warnings.extend(keep_one_codec(&mut levels));
    Ok((levels, sound_of(&master, &played).map(fetched).transpose()?))
}

fn repeats(variant: &VariantStream, played: &[&VariantStream]) -> bool {
    let looks = |it: &VariantStream| (it.bandwidth, it.resolution, it.codecs.clone());
    played.iter().any(|other| looks(other) == looks(variant))
}

fn as_variant(listed: Rendition, variant: &VariantStream) -> Rendition {
    let resolution = variant
        .resolution
        .and_then(|size| size.width.try_into().ok().zip(size.height.try_into().ok()));
    let codec = variant.codecs.as_deref().and_then(video_codec);
    Rendition {
        name: without_query(&variant.uri).to_owned(),
        picture: Picture { resolution, frame_rate: variant.frame_rate, codec },
        ..listed
    }
}

/// The default or first sound of the first variant that has its sound apart.
fn sound_of<'a>(master: &'a MasterPlaylist, variants: &[&VariantStream]) -> Option<&'a str> {
    variants.iter().find_map(|variant| {
        let sounds = master.alternatives.iter().filter(|sound| {
            sound.media_type == AlternativeMediaType::Audio
                && Some(&sound.group_id) == variant.audio.as_ref()
        });
        sounds.min_by_key(|sound| !sound.default)?.uri.as_deref()
    })
}

fn read_audio(
    path: &Path,
    master: &MasterPlaylist,
    variants: &[&VariantStream],
    budget: &UrlBudget,
) -> Option<Audio> {
    let uri = sound_of(master, variants)?;
    let track = Place::of(path).join(uri).file().and_then(|(playlist, _)| {
        let rendition =
            media_playlist(&playlist, &Place::of(&playlist), &read_text(&playlist).ok()?, budget)
                .ok()?;
        Some(describe_audio("hls", vec![path.to_owned(), playlist], rendition))
    });
    Some(track.unwrap_or(Audio::Stated(None)))
}

/// A packager often lists the same segments in a DASH manifest, which states the video's own rates.
/// Returns the manifest that gave them.
fn take_rates_from_dash(master: &Path, renditions: &mut [Rendition]) -> Option<PathBuf> {
    let home = master.parent()?;
    let paths = folder::names(home).into_iter().map(|name| folder::join(home, &name));
    let manifests = paths.filter(|path| folder::has_extension(path, &["mpd"]) && path.is_file());
    let first_file = |rendition: &Rendition| {
        let path = Path::new(rendition.segments.first()?.place.text());
        path.canonicalize().or_else(|_| std::path::absolute(path)).ok()
    };
    let rates_in = |path: &Path| {
        let theirs =
            dash::read_renditions(path, &Place::of(path), &read_text(path).ok()?, &[], &mut vec![])
                .ok()?;
        let theirs: Vec<_> = theirs.iter().map(|it| (first_file(it), it.rate)).collect();
        let rate_of = |own: &Rendition| {
            let file = first_file(own)?;
            let mut same = theirs.iter().filter(|(other, _)| other.as_ref() == Some(&file));
            same.next().filter(|_| same.next().is_none())?.1
        };
        renditions.iter().map(rate_of).collect::<Option<Vec<_>>>()
    };
    let (rates, manifest) =
        manifests.take(MAX_NEIGHBOURS).find_map(|path| Some((rates_in(&path)?, path)))?;
    renditions.iter_mut().zip(rates).for_each(|(rendition, rate)| rendition.rate = Some(rate));
    Some(manifest)
}

/// BANDWIDTH is a level's rate only if all that it counts is sent. With separate sound the rates are
/// left to be measured, where there are sizes. Returns a warning if the sound could not be taken out.
fn take_rates_from_bandwidth(
    master: &MasterPlaylist,
    variants: &[&VariantStream],
    renditions: &mut [Rendition],
) -> Option<String> {
    let has_separate_sound = |variant: &VariantStream| {
        master.alternatives.iter().any(|sound| {
            sound.media_type == AlternativeMediaType::Audio
                && Some(&sound.group_id) == variant.audio.as_ref()
                && sound.uri.is_some()
        })
    };
    let mut segments = renditions.iter().flat_map(|rendition| &rendition.segments);
    let has_sizes =
        segments.any(|segment| segment.range.is_some() || segment.place.file().is_some());
    let mut warning = None;
    for (rendition, variant) in renditions.iter_mut().zip(variants) {
        let sound_alone = master.variants.iter().find(|other| {
            !has_picture(other)
                && other.audio == variant.audio
                && other.bandwidth < variant.bandwidth
        });
        let bandwidth = match (has_separate_sound(variant), sound_alone) {
            (false, _) => Some(variant.bandwidth),
            _ if has_sizes => None,
            (true, Some(sound)) => Some(variant.bandwidth - sound.bandwidth),
            (true, None) => {
                warning = Some(format!("{COUNTS_SOUND}, so the levels' rates are too high"));
                Some(variant.bandwidth)
            }
        };
        rendition.rate = bandwidth.map(|bps| Bitrate::from_bps(bps as f64));
    }
    warning
}

fn has_picture(variant: &VariantStream) -> bool {
    variant.resolution.is_some()
        || variant.codecs.as_deref().is_none_or(|codecs| video_codec(codecs).is_some())
}

fn master_playlist(path: &Path, text: &str) -> Result<MasterPlaylist, VideoError> {
    let count = count_tags(text, VARIANT_TAG);
    check_limits(count, 0).map_err(|reason| VideoError::file(path, reason))?;
    let text = &tidied(text);
    let master = m3u8_rs::parse_master_playlist_res(text.as_bytes());
    let mut master = master.map_err(|_| not_a_playlist(path))?;
    master
        .variants
        .retain(|variant| !variant.is_i_frame && !variant.uri.is_empty() && variant.bandwidth > 0);
    // The parser passes over a tag that it cannot read.
    if master.variants.len() != count {
        let reason = format!(
            "each {VARIANT_TAG} needs a BANDWIDTH, valid attributes and a playlist on the next line"
        );
        return Err(VideoError::file(path, reason));
    }
    Ok(master)
}

/// One level, with the rate that its initialisation segment states, if it does.
fn media_playlist(
    path: &Path,
    base: &Place,
    text: &str,
    budget: &UrlBudget,
) -> Result<Rendition, VideoError> {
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
        let place = budget.join(base, base.telling_part(&listed.uri));
        let place = place.map_err(|reason| VideoError::file(path, reason))?;
        Ok(Segment { range, ..Segment::whole(place, duration) })
    };
    let header =
        playlist.segments.first().and_then(|first| base.join(&first.map.as_ref()?.uri).file());
    Ok(Rendition {
        name: "the playlist".to_owned(),
        rate: header.and_then(|(header, _)| mp4::stated_rate(&header)),
        picture: Picture::default(),
        segments: playlist.segments.iter().map(segment).collect::<Result<_, VideoError>>()?,
    })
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

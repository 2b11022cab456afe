//! On-demand DASH and HLS. Each reader lists a level's segments; here they meet the files.

mod dash;
mod dash_segments;
mod dash_sets;
mod hls;
mod mp4;
mod remote;
mod template;
mod xml;

use std::cell::Cell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use base::{Bitrate, folder};
pub(super) use dash::read as read_dash;
pub(super) use hls::{is_master_playlist, read as read_hls};
pub use remote::{Address, Origin, RemoteVideo};

use super::description::{Audio, Description, Level, chunk_size};
use super::options::Options;
use super::{Media, Picture, VideoError};

const NOT_HERE: &str = "the media is not here";

/// One level, as its manifest lists it.
#[derive(Clone)]
struct Rendition {
    name: String,
    rate: Option<Bitrate>,
    picture: Picture,
    segments: Vec<Segment>,
}

#[derive(Clone)]
struct Segment {
    place: Place,
    duration: Duration,
    /// Offset and length, where the segment is a part of its file.
    range: Option<(u64, u64)>,
    /// The bytes that the manifest says it has.
    stated_bytes: Option<f64>,
}

/// The levels, and the sound if it is apart.
type Tracks = (Vec<Rendition>, Option<Rendition>);

/// What a URL in a manifest names.
#[derive(Clone, PartialEq)]
enum Place {
    /// A path that ends in `/` is a folder, as in a URL.
    Local(String),
    /// Named by a manifest on this machine, and never fetched.
    Remote(String),
    /// A whole URL, with its query, which will be fetched.
    Origin(String),
}

/// The bytes of URL that a manifest may still expand to. A few lines can name a million segments.
struct UrlBudget(Cell<usize>);

impl UrlBudget {
    const MEGABYTES: usize = 250;

    fn new() -> UrlBudget {
        UrlBudget(Cell::new(Self::MEGABYTES * 1_000_000))
    }

    fn spend(&self, bytes: usize) -> Result<(), String> {
        let left = self.0.get().checked_sub(bytes).ok_or_else(|| {
            format!("the segments' URLs may have at most {} MB in all", Self::MEGABYTES)
        })?;
        self.0.set(left);
        Ok(())
    }

    /// [`Place::join`], paid for.
    fn join(&self, base: &Place, url: &str) -> Result<Place, String> {
        self.spend(base.text().len() + url.len()).map(|()| base.join(url))
    }
}

/// A URL's query may hold a long signature, and never tells which file is meant.
fn without_query(url: &str) -> &str {
    url.split(['?', '#']).next().unwrap_or_default()
}

impl Place {
    fn of(manifest: &Path) -> Place {
        Place::Local(folder::spelt(manifest))
    }

    /// What matters of a URL that starts here.
    fn telling_part<'a>(&self, url: &'a str) -> &'a str {
        if matches!(self, Place::Origin(_)) { url } else { without_query(url) }
    }

    /// Where `url` leads from here.
    fn join(&self, url: &str) -> Place {
        let url = self.telling_part(url.trim());
        let parent = |text: &str| text[..text.rfind('/').map_or(0, |at| at + 1)].to_owned();
        match self {
            _ if url.is_empty() => self.clone(),
            Place::Origin(base) => Place::Origin(remote::resolve(base, url)),
            _ if url.starts_with("//")
                || url
                    .split_once("://")
                    .is_some_and(|(scheme, _)| scheme.chars().all(char::is_alphanumeric)) =>
            {
                Place::Remote(url.to_owned())
            }
            Place::Remote(base) => Place::Remote(parent(base) + url),
            Place::Local(base) => {
                let bytes: Vec<u8> = percent_encoding::percent_decode_str(url).collect();
                let path = folder::spelt(OsStr::from_bytes(&bytes));
                // The top of the server is taken to be the manifest's folder.
                Place::Local(parent(base) + path.trim_start_matches('/'))
            }
        }
    }

    /// The file and its length, if it is on this machine.
    fn file(&self) -> Option<(PathBuf, u64)> {
        let Place::Local(path) = self else { return None };
        let path = folder::join(Path::new(""), path);
        let about = path.metadata().ok().filter(|about| about.is_file())?;
        Some((std::path::absolute(path).ok()?, about.len()))
    }

    fn text(&self) -> &str {
        let (Place::Local(text) | Place::Remote(text) | Place::Origin(text)) = self;
        text
    }
}

/// Finds every segment's size: from its media, or with none of that here, from the manifest.
fn describe(
    format: &'static str,
    files: Vec<PathBuf>,
    renditions: Vec<Rendition>,
    options: &Options,
) -> Result<Description, VideoError> {
    let manifest = files[0].clone();
    let segments = || renditions.iter().flat_map(|rendition| &rendition.segments);
    let has_media = segments().any(|segment| segment.place.file().is_some());
    let unsized_segment = segments().find(|segment| segment.known_bytes().is_none());
    let warning = match unsized_segment {
        _ if has_media => None,
        None => Some("the sizes are the manifest's and filler is sent"),
        Some(_) if options.nominal_sizes => Some("the chunks' sizes are nominal, not real"),
        Some(segment) => {
            return Err(VideoError::NoMedia {
                path: manifest,
                missing: segment.place.text().into(),
            });
        }
    };
    let levels = renditions.iter().map(|rendition| rendition.level(has_media));
    let levels =
        levels.collect::<Result<_, _>>().map_err(|reason| VideoError::file(&manifest, reason))?;
    let mut description = Description::new(format, files, levels);
    description.provenance.warnings.extend(warning.map(|it| format!("{NOT_HERE}, so {it}")));
    let first = renditions.first().map_or(&[][..], |rendition| &rendition.segments);
    description.durations = first.iter().map(|segment| segment.duration).collect();
    let is_aligned = |rendition: &Rendition| {
        let mut pairs = rendition.segments.iter().zip(first);
        pairs.all(|(own, first)| own.duration.abs_diff(first.duration) <= first.duration / 10)
    };
    if !renditions.iter().all(is_aligned) {
        description.warn("the levels' segments differ in length; those of the first are used");
    }
    Ok(description)
}

/// `files` are the manifest and any playlist of the sound's own.
fn describe_audio(format: &'static str, files: Vec<PathBuf>, rendition: Rendition) -> Audio {
    let (manifest, rate, options) = (files[0].clone(), rendition.rate, Options::default());
    let track = describe(format, files, vec![rendition], &options);
    match track.and_then(|description| description.into_video(&manifest, &options)) {
        Ok(mut track) => {
            // They are about a ladder's rates, and nothing is scored by the sound's.
            Arc::make_mut(&mut track.0).provenance.warnings.clear();
            Audio::Segments(track)
        }
        Err(_) => Audio::Stated(rate),
    }
}

impl Rendition {
    fn level(&self, has_media: bool) -> Result<Level, String> {
        let (name, picture) = (self.name.clone(), self.picture.clone());
        let mut level = Level { name, rate: self.rate, picture, ..Level::default() };
        for segment in &self.segments {
            let bytes = if has_media {
                let (media, bytes) = segment.media()?;
                level.media.push(media);
                bytes as f64
            } else {
                let nominal =
                    self.rate.map(|rate| rate.over(segment.duration).bytes().max(1) as f64);
                segment.known_bytes().or(nominal).ok_or_else(|| segment.missing())?
            };
            let size = chunk_size(bytes).map_err(|why| format!("{}: {why}", segment.place.text()));
            level.sizes.push(size?);
        }
        Ok(level)
    }
}

impl Segment {
    fn whole(place: Place, duration: Duration) -> Segment {
        Segment { place, duration, range: None, stated_bytes: None }
    }

    fn known_bytes(&self) -> Option<f64> {
        self.range.map(|(_, length)| length as f64).or(self.stated_bytes)
    }

    fn media(&self) -> Result<(Media, u64), String> {
        let (path, file_length) = self.place.file().ok_or_else(|| self.missing())?;
        let (offset, length) = self.range.unwrap_or((0, file_length));
        if offset.saturating_add(length) > file_length {
            return Err(format!(
                "{} has {file_length} bytes, too few for a segment of {length} at {offset}; \
                 copy it again",
                path.display()
            ));
        }
        Ok((Media { path, offset }, length))
    }

    fn missing(&self) -> String {
        format!(
            "the segment {} is missing; put all of the media beside the manifest",
            self.place.text()
        )
    }
}

/// The video codec among a list such as `mp4a.40.2,avc1.64001f`.
fn video_codec(codecs: &str) -> Option<String> {
    const FAMILIES: [&str; 9] = ["avc", "hev", "hvc", "vp8", "vp9", "vp0", "av01", "dvh", "vvc"];
    let is_video = |codec: &&str| FAMILIES.iter().any(|family| codec.starts_with(family));
    codecs.split(',').map(str::trim).find(is_video).map(str::to_owned)
}

/// A player stays with one codec, so this keeps the levels that share the first one's.
fn keep_one_codec(renditions: &mut Vec<Rendition>) -> Option<String> {
    let family = |rendition: &Rendition| {
        rendition.picture.codec.as_ref().map(|codec| codec.chars().take(3).collect::<String>())
    };
    let (kept, before) = (renditions.iter().find_map(family)?, renditions.len());
    renditions.retain(|rendition| family(rendition).is_none_or(|family| family == kept));
    let left_out = before - renditions.len();
    (left_out > 0)
        .then(|| format!("levels left out for having another codec than {kept}: {left_out}"))
}

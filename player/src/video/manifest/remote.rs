//! A DASH or HLS video at an origin, whose segments stay there until they are played.

use std::error::Error;
use std::path::Path;
use std::sync::Arc;

use base::{Bitrate, DataSize};

use super::{Place, Rendition, Segment, UrlBudget, dash, describe, hls, mp4, without_query};
use crate::video::description::check_limits;
use crate::video::options::Options;
use crate::video::{USUAL_AUDIO_RATE, Video, VideoError};

/// How much of a file is searched for its index, where the manifest does not say where that is.
const INDEX_SEARCH: u64 = 1 << 20;

/// Where a segment or a manifest is.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Address {
    pub url: String,
    /// Offset and length, where it is a part of its file.
    pub range: Option<(u64, u64)>,
}

/// What fetches manifests and indexes.
pub trait Origin {
    /// The URL that any redirects led to, and the body.
    fn get(&self, address: &Address) -> Result<(String, Vec<u8>), Box<dyn Error + Send + Sync>>;
}

pub struct RemoteVideo {
    /// Its sizes are nominal, unless the manifest has real ones.
    pub video: Video,
    /// By level and chunk.
    pictures: Vec<Vec<Address>>,
    sound: Vec<Address>,
}

impl Address {
    /// The URL without what may be a secret: its query, and any user and password.
    pub fn shown(url: &str) -> String {
        let url = without_query(url);
        let Some((scheme, rest)) = url.split_once("://") else { return url.to_owned() };
        let host = rest.split('/').next().and_then(|it| it.rfind('@')).map_or(0, |at| at + 1);
        format!("{scheme}://{}", &rest[host..])
    }
}

impl RemoteVideo {
    pub fn open(url: &str, origin: &dyn Origin) -> Result<RemoteVideo, VideoError> {
        let shown = Address::shown(url);
        let name = Path::new(&shown);
        let (place, text) = manifest(&Place::Origin(url.to_owned()), origin)?;
        let mut warnings = Vec::new();
        let (format, (mut levels, mut sound)) = match text.trim_start().chars().next() {
            Some('<') => ("dash", dash::read_at(name, &place, &text, &mut warnings)?),
            Some('#') => ("hls", hls::read_at(name, &place, &text, origin, &mut warnings)?),
            _ => return Err(VideoError::file(name, "this is not a DASH or HLS manifest")),
        };
        for rendition in levels.iter_mut().chain(&mut sound) {
            follow_indexes(rendition, origin)?;
        }
        levels.iter_mut().try_for_each(|level| measure_if_unrated(level, origin))?;
        levels.sort_by_key(|level| level.rate.map(|rate| rate.bps() as u64));
        let mut segments = levels.iter().flat_map(|level| &level.segments);
        if segments.any(|segment| segment.known_bytes().is_none()) {
            let nominal = "it states no sizes, so the agent is told nominal ones; the figures have the real ones";
            warnings.push(nominal.to_owned());
        }
        let (pictures, heard) =
            (levels.iter().map(addresses).collect(), sound.as_ref().map(addresses));
        let track = |renditions, warnings| {
            let options = Options { nominal_sizes: true, ..Options::default() };
            let mut description = describe(format, vec![name.to_owned()], renditions, &options)?;
            description.provenance.files.clear();
            description.provenance.warnings.retain(|it| !it.starts_with(super::NOT_HERE));
            description.provenance.warnings.extend::<Vec<String>>(warnings);
            description.into_video(name, &options)
        };
        let mut video = track(levels, warnings)?;
        let sound = sound.map(|it| Rendition { rate: it.rate.or(Some(USUAL_AUDIO_RATE)), ..it });
        Arc::make_mut(&mut video.0).audio =
            sound.map(|it| track(vec![it], Vec::new())).transpose()?;
        Ok(RemoteVideo { video, pictures, sound: heard.unwrap_or_default() })
    }

    pub fn picture(&self, chunk: usize, level: usize) -> Option<&Address> {
        self.pictures.get(level)?.get(chunk)
    }

    pub fn sound(&self, chunk: usize) -> Option<&Address> {
        self.sound.get(chunk)
    }
}

fn address(segment: &Segment) -> Address {
    Address { url: segment.place.text().to_owned(), range: segment.range }
}

fn addresses(rendition: &Rendition) -> Vec<Address> {
    rendition.segments.iter().map(address).collect()
}

fn get(address: &Address, origin: &dyn Origin) -> Result<(String, Vec<u8>), VideoError> {
    origin
        .get(address)
        .map_err(|why| VideoError::file(Path::new(&Address::shown(&address.url)), why))
}

/// Where its own URLs start, and its text.
pub(super) fn manifest(place: &Place, origin: &dyn Origin) -> Result<(Place, String), VideoError> {
    let (url, body) = get(&Address { url: place.text().to_owned(), range: None }, origin)?;
    let text = String::from_utf8_lossy(&body);
    Ok((Place::Origin(url), text.trim_start_matches('\u{feff}').to_owned()))
}

/// A file that lists its own segments stands in the manifest's list as one of no length.
pub(super) fn unread_index(file: Place, range: Option<(u64, u64)>) -> Segment {
    Segment { range: range.or(Some((0, INDEX_SEARCH))), ..Segment::whole(file, Default::default()) }
}

fn follow_indexes(rendition: &mut Rendition, origin: &dyn Origin) -> Result<(), VideoError> {
    let budget = UrlBudget::new();
    for segment in std::mem::take(&mut rendition.segments) {
        let Some((offset, _)) = segment.range.filter(|_| segment.duration.is_zero()) else {
            rendition.segments.push(segment);
            continue;
        };
        let url = segment.place.text();
        let error = |why: String| VideoError::file(Path::new(&Address::shown(url)), why);
        let parts = mp4::index_in(&get(&address(&segment), origin)?.1, offset);
        for part in parts.map_err(|why| error(why.to_string()))? {
            check_limits(1, rendition.segments.len())
                .and(budget.spend(url.len()))
                .map_err(error)?;
            let range = Some((part.offset, part.length));
            rendition
                .segments
                .push(Segment { range, ..Segment::whole(segment.place.clone(), part.duration) });
        }
    }
    Ok(())
}

/// A lone media playlist states no rate, so it gets that of its first segment.
fn measure_if_unrated(level: &mut Rendition, origin: &dyn Origin) -> Result<(), VideoError> {
    if let (None, Some(first)) = (level.rate, level.segments.first()) {
        let size = DataSize::from_bytes(get(&address(first), origin)?.1.len() as u64);
        level.rate = Some(Bitrate::of(size, first.duration));
    }
    Ok(())
}

/// Where `reference` leads from `base`, by RFC 3986. What is no URL is left for its request to fail.
pub(super) fn resolve(base: &str, reference: &str) -> String {
    const UNSAFE: &percent_encoding::AsciiSet = &percent_encoding::CONTROLS
        .add(b' ')
        .add(b'"')
        .add(b'<')
        .add(b'>')
        .add(b'^')
        .add(b'`')
        .add(b'{')
        .add(b'|')
        .add(b'}');
    let [base, encoded] = [base, reference].map(|url| {
        percent_encoding::utf8_percent_encode(url.split('#').next().unwrap_or(url), UNSAFE)
            .to_string()
    });
    let urls = fluent_uri::UriRef::parse(encoded.as_str())
        .ok()
        .zip(fluent_uri::Uri::parse(base.as_str()).ok());
    let resolved = urls.and_then(|(reference, base)| reference.resolve_against(&base).ok());
    resolved.map_or(encoded.clone(), |url| url.into_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Files by their URLs. The master playlist has moved.
    struct Files(Vec<(&'static str, Vec<u8>)>);

    impl Origin for Files {
        fn get(
            &self,
            address: &Address,
        ) -> Result<(String, Vec<u8>), Box<dyn Error + Send + Sync>> {
            let url = address.url.replace("//short/", "//cdn/film/");
            let (_, body) = self.0.iter().find(|(known, _)| *known == url).ok_or("404")?;
            let (offset, length) = address.range.unwrap_or((0, u64::MAX));
            Ok((url, body.iter().skip(offset as usize).take(length as usize).copied().collect()))
        }
    }

    #[test]
    fn hls_urls_keep_their_signatures_and_start_where_the_redirect_ended() {
        let master = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=800000\n/high.m3u8?s=2\n\
                      #EXT-X-STREAM-INF:BANDWIDTH=200000\nlow/list.m3u8?s=1\n";
        let list = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n../a b.ts?s=3\n#EXT-X-ENDLIST\n";
        let files = Files(vec![
            ("https://cdn/film/m.m3u8?s=0", master.into()),
            ("https://cdn/film/low/list.m3u8?s=1", list.into()),
            ("https://cdn/high.m3u8?s=2", list.into()),
        ]);
        let remote = RemoteVideo::open("https://short/m.m3u8?s=0", &files).unwrap();
        assert_eq!(remote.video.ladder(), [200.0, 800.0].map(Bitrate::from_kbps));
        assert_eq!(remote.picture(0, 0).unwrap().url, "https://cdn/film/a%20b.ts?s=3");
        assert_eq!(remote.picture(0, 1).unwrap().url, "https://cdn/a%20b.ts?s=3");
        let error = RemoteVideo::open("https://me:secret@cdn/gone.mpd?s=secret", &files).err();
        assert_eq!(error.unwrap().to_string(), "https://cdn/gone.mpd: 404");
    }

    #[test]
    fn a_dash_file_with_its_own_index_gives_real_sizes() {
        let manifest = r#"<MPD mediaPresentationDuration="PT4S"><Period>
            <AdaptationSet mimeType="video/mp4"><Representation id="v" bandwidth="24000">
            <BaseURL>v.mp4?s=1</BaseURL><SegmentBase indexRange="10-65"/>
            </Representation></AdaptationSet></Period></MPD>"#;
        let fields: [u32; 12] = [0, 1, 1000, 0, 0, 2, 5000, 2000, 0, 7000, 2000, 0];
        let index =
            [&[0; 10][..], &56u32.to_be_bytes(), b"sidx", &fields.map(u32::to_be_bytes).concat()];
        let files = Files(vec![
            ("http://cdn/m.mpd", manifest.into()),
            ("http://cdn/v.mp4?s=1", index.concat()),
        ]);
        let remote = RemoteVideo::open("http://cdn/m.mpd", &files).unwrap();
        assert_eq!(remote.picture(1, 0).unwrap().range, Some((5066, 7000)));
        assert_eq!((remote.video.sizes(0)[0].bytes(), remote.video.warnings().len()), (5000, 0));
    }
}

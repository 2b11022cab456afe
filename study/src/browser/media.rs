//! Playable segments of any length and size, which cost next to nothing to decode.
//!
//! ffmpeg encodes one tiny picture and one frame of silence. A segment is a fragment of MP4 that
//! repeats one of them for its length, and its data is padded to its size. Players hand on only
//! whole fragments, so it plays no sooner than one that is all media.

use std::ops::Range;
use std::time::Duration;

use base::DataSize;

use super::{BrowserError, cache, cached, need, output_of};

const PURPOSE: &str = "making media for a real player";
const FRAGMENTED: &str = "-fflags +bitexact -f mp4 \
    -movflags empty_moov+default_base_moof+frag_every_frame+skip_trailer -";
const PICTURE: &str = "-f lavfi -i color=gray:size=64x36 -frames:v 1 -c:v libx264 \
    -profile:v baseline -pix_fmt yuv420p -bsf:v filter_units=remove_types=6 \
    -video_track_timescale 90000";
/// The first frames have the encoder's name in them.
const SILENCE: &str = "-f lavfi -i anullsrc=r=48000:cl=mono -frames:a 4 -c:a aac";
const PICTURE_TICKS_PER_SECOND: u64 = 90_000;
const SOUND_TICKS_PER_SECOND: u64 = 48_000;
const TICKS_PER_SOUND_FRAME: u64 = 1024;
/// Playback stops and resumes at the edge of a frame, so this is how finely stalls are timed.
const PICTURES_PER_SECOND: u64 = 20;
const BOX_HEADER: usize = 8;
/// The boxes of a segment, without their samples and padding.
const OVERHEAD: usize = 108;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    Video,
    Audio,
}

/// One encoded frame, and the header that a decoder needs for it.
#[derive(Debug, Clone)]
pub struct Sample {
    medium: Medium,
    pub header: Vec<u8>,
    frame: Vec<u8>,
}

impl Medium {
    pub fn name(self) -> &'static str {
        ["video", "audio"][self as usize]
    }

    pub fn ticks_per_second(self) -> u64 {
        [PICTURE_TICKS_PER_SECOND, SOUND_TICKS_PER_SECOND][self as usize]
    }

    pub fn ticks(self, time: Duration) -> u64 {
        (time.as_secs_f64() * self.ticks_per_second() as f64).round() as u64
    }

    fn file_name(self) -> String {
        format!("{}.mp4", self.name())
    }
}

pub(super) fn describe() -> Result<String, BrowserError> {
    let folder = cache()?;
    if [Medium::Video, Medium::Audio].iter().all(|it| folder.join(it.file_name()).is_file()) {
        return Ok(format!("in {}", folder.display()));
    }
    need("ffmpeg", PURPOSE).map(|_| "will be made with ffmpeg when it is first needed".to_owned())
}

impl Sample {
    /// It is encoded once, and then comes from the cache.
    pub fn of(medium: Medium) -> Result<Sample, BrowserError> {
        let encode = |folder: &_| {
            let arguments = ["-v error", [PICTURE, SILENCE][medium as usize], FRAGMENTED];
            let arguments = arguments.into_iter().flat_map(str::split_whitespace);
            output_of("ffmpeg", arguments, folder, PURPOSE)
        };
        let clip = cached(&medium.file_name(), |it| Sample::parse(medium, it).is_some(), encode)?;
        Sample::parse(medium, &clip).ok_or_else(|| BrowserError::Program {
            program: "ffmpeg",
            purpose: PURPOSE.to_owned(),
            output: " it wrote no fragment of MP4".to_owned(),
        })
    }

    /// Takes the last frame of a clip that has a fragment for each.
    fn parse(medium: Medium, clip: &[u8]) -> Option<Sample> {
        let (mut start, mut header, mut frame) = (0, None, None);
        while start < clip.len() {
            let length = u32::from_be_bytes(*clip[start..].first_chunk()?) as usize;
            let (head, content) = clip.get(start..start + length)?.split_at_checked(BOX_HEADER)?;
            start += length;
            match &head[4..] {
                b"moov" => header = Some(clip[..start].to_vec()),
                b"mdat" if !content.is_empty() => frame = Some(content.to_vec()),
                _ => {}
            }
        }
        Some(Sample { medium, header: header?, frame: frame? })
    }

    /// As a manifest names it.
    pub fn codec(&self) -> String {
        match self.header.windows(8).find(|it| it.starts_with(b"avcC")) {
            Some([.., profile, constraints, level]) => {
                format!("avc1.{profile:02x}{constraints:02x}{level:02x}")
            }
            _ => "mp4a.40.2".to_owned(),
        }
    }

    /// Segment `number`, which plays for `span`. It has `size` bytes, unless it cannot be so small.
    pub fn segment(&self, number: usize, span: Range<Duration>, size: DataSize) -> Vec<u8> {
        let size = size.bytes() as usize;
        let [start, end] = [span.start, span.end].map(|it| self.medium.ticks(it));
        let (start, frames, ticks_each) = match self.medium {
            Medium::Video => {
                let usual = (end - start) * PICTURES_PER_SECOND / PICTURE_TICKS_PER_SECOND;
                let room = size.saturating_sub(OVERHEAD) / self.frame.len();
                let frames = usual.min(room as u64).max(1);
                (start, frames, (end - start) / frames)
            }
            Medium::Audio => {
                let [first, next] = [start, end].map(|it| it.div_ceil(TICKS_PER_SOUND_FRAME));
                (first * TICKS_PER_SOUND_FRAME, (next - first).max(1), TICKS_PER_SOUND_FRAME)
            }
        };
        let mut segment = self.fragment_header(number, start, frames, ticks_each);
        let data = size.saturating_sub(OVERHEAD).max(self.frame.len() * frames as usize);
        segment.extend([((BOX_HEADER + data) as u32).to_be_bytes(), *b"mdat"].concat());
        segment.extend(self.frame.repeat(frames as usize));
        // Zeros from the allocator cost nothing until they are sent.
        let mut padded = vec![0; OVERHEAD + data];
        padded[..segment.len()].copy_from_slice(&segment);
        padded
    }

    fn fragment_header(&self, number: usize, start: u64, frames: u64, ticks_each: u64) -> Vec<u8> {
        // Offsets count from the fragment, and samples share a duration, a size and their flags.
        const SHARED_DEFAULTS: u32 = 0x02_0038;
        const KEY_FRAME: u32 = 0x0200_0000;
        const WIDE_TIME: u32 = 0x0100_0000;
        const HAS_OFFSET: u32 = 1;
        const TRACK: u32 = 1;
        let words = |name, words: &[u32]| {
            mp4_box(name, &words.iter().flat_map(|it| it.to_be_bytes()).collect::<Vec<_>>())
        };
        let (ticks_each, frame_bytes) = (ticks_each as u32, self.frame.len() as u32);
        let track = [
            words(b"tfhd", &[SHARED_DEFAULTS, TRACK, ticks_each, frame_bytes, KEY_FRAME]),
            words(b"tfdt", &[WIDE_TIME, (start >> 32) as u32, start as u32]),
            words(b"trun", &[HAS_OFFSET, frames as u32, OVERHEAD as u32]),
        ];
        let parts = [words(b"mfhd", &[0, number as u32 + 1]), mp4_box(b"traf", &track.concat())];
        mp4_box(b"moof", &parts.concat())
    }
}

fn mp4_box(name: &[u8; 4], content: &[u8]) -> Vec<u8> {
    [&((BOX_HEADER + content.len()) as u32).to_be_bytes(), name, content].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Sample {
        pub(crate) fn unplayable(medium: Medium) -> Sample {
            Sample { medium, header: mp4_box(b"moov", b""), frame: vec![7; 20] }
        }
    }

    #[test]
    fn a_segment_has_exactly_its_size_and_is_whole_boxes() {
        let span = Duration::from_secs(4)..Duration::from_secs(6);
        for (medium, least) in [(Medium::Video, 128), (Medium::Audio, 108 + 94 * 20)] {
            let sample = Sample::unplayable(medium);
            for size in (1..3000).chain([1_000_003]) {
                let segment = sample.segment(2, span.clone(), DataSize::from_bytes(size));
                assert_eq!(segment.len() as u64, size.max(least));
                let clip = Sample::parse(medium, &[&sample.header[..], &segment].concat());
                assert_eq!(clip.unwrap().frame.len(), segment.len() - OVERHEAD);
                assert!(segment[OVERHEAD..].starts_with(&sample.frame));
            }
        }
    }

    #[test]
    fn a_damaged_clip_is_not_taken() {
        let clip = [mp4_box(b"moov", b"header"), mp4_box(b"mdat", b"frame")].concat();
        assert_eq!(Sample::parse(Medium::Video, &clip).unwrap().frame, b"frame");
        assert!((0..clip.len()).all(|end| Sample::parse(Medium::Video, &clip[..end]).is_none()));
        assert!(Sample::parse(Medium::Video, &[0; 64]).is_none());
    }
}

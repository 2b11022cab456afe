//! A video as real players fetch it: DASH and HLS manifests over one set of segments.

use std::fmt::Write;
use std::time::Duration;

use base::{DataSize, Time};
use player::video::Video;

use super::media::{Medium, Sample};

pub const DASH_MANIFEST: &str = "/manifest.mpd";
pub const HLS_MANIFEST: &str = "/master.m3u8";

/// The first chunks of a video, or of its audio.
#[derive(Debug, Clone)]
pub struct Track {
    medium: Medium,
    sample: Sample,
    video: Video,
    /// Where each chunk starts in the video, and where the last one ends.
    bounds: Vec<Duration>,
}

#[derive(Debug, Clone)]
pub struct Site {
    pub video: Track,
    pub audio: Option<Track>,
    pub live: Option<Broadcast>,
}

/// A video whose chunks appear as they are recorded.
#[derive(Debug, Clone, Copy)]
pub struct Broadcast {
    pub viewer_joins: Time,
    /// The same instant, after 1970.
    pub wall_clock: Duration,
    /// How much had been recorded by then.
    pub delay: Duration,
    /// Chunks are sent in parts of about this length, as they are made.
    pub part: Option<Duration>,
}

#[derive(Debug)]
pub struct Resource {
    pub content_type: &'static str,
    /// Each with the time for which it waits.
    pub parts: Vec<(Time, Vec<u8>)>,
}

impl Broadcast {
    fn began(&self) -> jiff::Timestamp {
        let millis = self.wall_clock.as_millis() as i64 - self.delay.as_millis() as i64;
        jiff::Timestamp::from_millisecond(millis).unwrap_or_default()
    }
}

impl Track {
    pub fn new(medium: Medium, sample: Sample, video: &Video, chunks: usize) -> Track {
        let ends = (0..chunks).scan(Duration::ZERO, |end, chunk| {
            *end += video.duration_of(chunk);
            Some(*end)
        });
        let bounds = std::iter::once(Duration::ZERO).chain(ends).collect();
        Track { medium, sample, video: video.clone(), bounds }
    }

    pub fn chunks(&self) -> usize {
        self.bounds.len() - 1
    }

    pub fn start_of(&self, chunk: usize) -> Duration {
        self.bounds[chunk.min(self.chunks())]
    }

    /// The chunk that plays at `position`; after the end, the number of chunks.
    pub fn chunk_at(&self, position: Duration) -> usize {
        self.bounds.partition_point(|start| *start <= position) - 1
    }

    pub fn length(&self) -> Duration {
        self.start_of(self.chunks())
    }

    /// Players take levels with one rate for copies of each other, so each is a bit above the last.
    pub fn bandwidths(&self) -> Vec<u64> {
        let rising = self.video.ladder().iter().scan(0, |last: &mut u64, rate| {
            *last = (rate.bps().round() as u64).max(*last + 1);
            Some(*last)
        });
        rising.collect()
    }

    fn durations(&self) -> impl Iterator<Item = Duration> {
        self.bounds.windows(2).map(|it| it[1] - it[0])
    }

    fn longest_chunk(&self) -> Duration {
        self.durations().max().unwrap_or_default()
    }

    fn adaptation_set(&self, part: Option<Duration>) -> String {
        let (name, codec) = (self.medium.name(), self.sample.codec());
        let ticks: Vec<_> = self.bounds.iter().map(|it| self.medium.ticks(*it)).collect();
        let lengths: Vec<_> = ticks.windows(2).map(|it| it[1] - it[0]).collect();
        let (last, rest) = lengths.split_last().expect("a track has a chunk");
        let timing = if *last <= lengths[0] && rest.iter().all(|it| *it == lengths[0]) {
            format!(r#" duration="{}">"#, lengths[0])
        } else {
            let runs = lengths.chunk_by(|a, b| a == b);
            let runs = runs.map(|run| format!(r#"<S d="{}" r="{}"/>"#, run[0], run.len() - 1));
            format!("><SegmentTimeline>{}</SegmentTimeline>", runs.collect::<String>())
        };
        let early = part.map(|part| {
            let offset = self.video.chunk_duration().saturating_sub(part).as_secs_f64();
            format!(r#" availabilityTimeOffset="{offset}" availabilityTimeComplete="false""#)
        });
        let early = early.unwrap_or_default();
        let representation =
            |(level, bps)| format!(r#"<Representation id="{name}/{level}" bandwidth="{bps}"/>"#);
        format!(
            "<AdaptationSet mimeType=\"{name}/mp4\" codecs=\"{codec}\" segmentAlignment=\"true\">\
             <SegmentTemplate initialization=\"$RepresentationID$/init.mp4\" startNumber=\"0\" \
             media=\"$RepresentationID$/$Number$.m4s\" timescale=\"{}\"{early}{timing}</SegmentTemplate>\
             {}</AdaptationSet>",
            self.medium.ticks_per_second(),
            self.bandwidths().into_iter().enumerate().map(representation).collect::<String>(),
        )
    }
}

impl Site {
    pub fn get(&self, path: &str, now: Time) -> Option<Resource> {
        const PLAYLIST: &str = "application/vnd.apple.mpegurl";
        let at_once =
            |content_type, content| Resource { content_type, parts: vec![(now, content)] };
        match path {
            DASH_MANIFEST => return Some(at_once("application/dash+xml", self.mpd().into())),
            HLS_MANIFEST => return Some(at_once(PLAYLIST, self.master_playlist().into())),
            _ => {}
        }
        let ["", name, level, file] = path.split('/').collect::<Vec<_>>()[..] else { return None };
        let track = self.tracks().find(|it| it.medium.name() == name)?;
        let level = level.parse().ok().filter(|it| *it < track.video.levels())?;
        Some(match file {
            "index.m3u8" => at_once(PLAYLIST, self.media_playlist(track, now).into()),
            "init.mp4" => at_once("video/mp4", track.sample.header.clone()),
            _ => {
                let chunk = file.strip_suffix(".m4s")?.parse().ok();
                let chunk = chunk.filter(|it| *it < track.chunks())?;
                Resource { content_type: "video/mp4", parts: self.parts(track, chunk, level) }
            }
        })
    }

    fn tracks(&self) -> impl Iterator<Item = &Track> {
        std::iter::once(&self.video).chain(&self.audio)
    }

    /// Each is a fragment, with an equal share of the chunk's length and size.
    fn parts(&self, track: &Track, chunk: usize, level: usize) -> Vec<(Time, Vec<u8>)> {
        let (start, length) = (track.start_of(chunk), track.video.duration_of(chunk));
        let count = parts_of(length, self.live.and_then(|it| it.part));
        let time = |part| start + length * part / count;
        let bytes =
            |part| track.video.size(chunk, level).bytes() * u64::from(part) / u64::from(count);
        let part = |part| {
            let size = DataSize::from_bytes(bytes(part + 1) - bytes(part));
            let number = chunk * count as usize + part as usize;
            let fragment = track.sample.segment(number, time(part)..time(part + 1), size);
            (self.published(time(part + 1)), fragment)
        };
        (0..count).map(part).collect()
    }

    /// When the video up to `recorded` can be had.
    fn published(&self, recorded: Duration) -> Time {
        self.live.map_or(Time::ZERO, |live| live.viewer_joins + recorded.saturating_sub(live.delay))
    }

    fn mpd(&self) -> String {
        let period = |span: Duration| format!("PT{:.3}S", span.as_secs_f64());
        let timing = match self.live {
            None => r#"type="static""#.to_owned(),
            Some(live) => format!(
                r#"type="dynamic" availabilityStartTime="{}" suggestedPresentationDelay="{}""#,
                live.began(),
                period(live.delay),
            ),
        };
        format!(
            "<?xml version=\"1.0\"?>\n<MPD xmlns=\"urn:mpeg:dash:schema:mpd:2011\" {timing} \
             profiles=\"urn:mpeg:dash:profile:isoff-live:2011\" minBufferTime=\"{}\" \
             mediaPresentationDuration=\"{}\"><Period id=\"0\" start=\"PT0S\">{}</Period></MPD>\n",
            period(self.video.longest_chunk()),
            // Rounding up would promise one more chunk.
            period(Duration::from_millis(self.video.length().as_millis() as u64)),
            self.tracks()
                .map(|it| it.adaptation_set(self.live.and_then(|it| it.part)))
                .collect::<String>(),
        )
    }

    fn master_playlist(&self) -> String {
        let mut text = "#EXTM3U\n#EXT-X-INDEPENDENT-SEGMENTS\n".to_owned();
        let codecs = self.tracks().map(|it| it.sample.codec()).collect::<Vec<_>>().join(",");
        let (mut group, mut audio_bps) = ("", 0);
        if let Some(audio) = &self.audio {
            (group, audio_bps) = (",AUDIO=\"audio\"", audio.bandwidths()[0]);
            text += "#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"audio\",NAME=\"audio\",DEFAULT=YES,\
                     URI=\"audio/0/index.m3u8\"\n";
        }
        for (level, bps) in self.video.bandwidths().into_iter().enumerate() {
            let bps = bps + audio_bps;
            let _ = writeln!(text, "#EXT-X-STREAM-INF:BANDWIDTH={bps},CODECS=\"{codecs}\"{group}");
            let _ = writeln!(text, "video/{level}/index.m3u8");
        }
        text
    }

    fn media_playlist(&self, track: &Track, now: Time) -> String {
        let mut text = format!(
            "#EXTM3U\n#EXT-X-VERSION:7\n#EXT-X-TARGETDURATION:{}\n#EXT-X-PLAYLIST-TYPE:{}\n\
             #EXT-X-MAP:URI=\"init.mp4\"\n",
            track.longest_chunk().as_secs_f64().round().max(1.0),
            if self.live.is_some() { "EVENT" } else { "VOD" },
        );
        if let Some(live) = self.live {
            let _ = writeln!(text, "#EXT-X-PROGRAM-DATE-TIME:{}", live.began());
        }
        for (chunk, duration) in track.durations().enumerate() {
            // Players refuse an empty list.
            if chunk > 0 && self.published(track.start_of(chunk + 1)) > now {
                return text;
            }
            let _ = writeln!(text, "#EXTINF:{},\n{chunk}.m4s", duration.as_secs_f64());
        }
        text + "#EXT-X-ENDLIST\n"
    }
}

/// How many parts a chunk of this `length` is sent in.
pub fn parts_of(length: Duration, part: Option<Duration>) -> u32 {
    part.map_or(1, |part| length.div_duration_f64(part).round().max(1.0) as u32)
}

#[cfg(test)]
mod tests {
    use base::Bitrate;

    use super::*;

    fn site() -> Site {
        let sizes = |chunk: u64| [9000, 20_000].map(|it| DataSize::from_bytes(it + chunk)).to_vec();
        let ladder = [36.0, 80.0].map(Bitrate::from_kbps).to_vec();
        let video = Video::new(Duration::from_secs(2), ladder, &[0, 1, 2, 3].map(sizes)).unwrap();
        let video = Track::new(Medium::Video, Sample::unplayable(Medium::Video), &video, 3);
        Site { video, audio: None, live: None }
    }

    #[test]
    fn it_has_the_sessions_chunks_at_their_sizes_and_nothing_else() {
        let get = |path| site().get(path, Time::ZERO);
        assert_eq!(get("/video/1/2.m4s").unwrap().parts[0].1.len(), 20_002);
        for path in ["/video/1/3.m4s", "/video/2/0.m4s", "/audio/0/0.m4s", "/video/0/../a", "/"] {
            assert!(get(path).is_none(), "{path}");
        }
    }

    #[test]
    fn a_live_chunk_is_neither_listed_nor_sent_before_it_is_recorded() {
        let (viewer_joins, delay) = (Time::from_secs_f64(10.0), Duration::from_secs(3));
        let live = Broadcast {
            viewer_joins,
            wall_clock: Duration::from_secs(63),
            delay,
            part: Some(Duration::from_secs(1)),
        };
        let get = |path, now| {
            Site { live: Some(live), ..site() }.get(path, Time::from_secs_f64(now)).unwrap()
        };
        let text = |path, now| String::from_utf8(get(path, now).parts.remove(0).1).unwrap();
        let parts = get("/video/0/2.m4s", 10.0).parts.into_iter();
        let parts: Vec<_> = parts.map(|(at, bytes)| (at.as_secs_f64(), bytes.len())).collect();
        assert_eq!(parts, [(12.0, 4501), (13.0, 4501)]);
        assert!(text("/video/0/index.m3u8", 12.9).ends_with("1.m4s\n"));
        assert!(text("/video/0/index.m3u8", 13.0).ends_with("2.m4s\n#EXT-X-ENDLIST\n"));
        assert!(text(DASH_MANIFEST, 10.0).contains("StartTime=\"1970-01-01T00:01:00Z\""));
    }
}

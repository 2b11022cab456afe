//! The segments of one DASH representation, however they are addressed.

use std::str::FromStr;
use std::time::Duration;

use roxmltree::Node;
use traces::Time;

use super::template::{self, Values};
use super::xml::{Flaw, children, number, scopes};
use super::{Place, Segment, UrlBudget, mp4, remote};
use crate::video::description::{MAX_CHUNKS, USUAL_CHUNK, check_limits};

const SCHEMES: [&str; 3] = ["SegmentTemplate", "SegmentList", "SegmentBase"];
/// Manifests round a period's length, so a last segment shorter than this is not there.
const ROUNDING_SECONDS: f64 = 0.01;
/// How far from a period's stated end its pictures may stop. ffmpeg cuts that length to a tenth of
/// a second, and the sound may run on a little.
const END_TOLERANCE: Duration = Duration::from_millis(250);
/// How much longer than stated a segment lasts at 29.97 frames a second.
const NTSC_FACTOR: f64 = 1.001;

/// `length` is the period's, if the manifest gives it.
pub(super) fn list(
    representation: Node,
    base: &Place,
    bandwidth: u64,
    length: Option<Duration>,
    budget: &UrlBudget,
) -> Result<Vec<Segment>, Flaw> {
    let scopes = || scopes(representation);
    let nearest = scopes()
        .find_map(|scope| SCHEMES.into_iter().find(|name| children(scope, name).next().is_some()));
    let scheme = nearest.unwrap_or("SegmentBase");
    let elements = scopes().flat_map(|scope| children(scope, scheme)).collect();
    let addressing = Addressing { representation, elements, base, length, budget };
    let mut segments = match scheme {
        "SegmentTemplate" => addressing.templated(bandwidth)?,
        "SegmentList" => addressing.listed()?,
        _ => addressing.indexed()?,
    };
    for (segment, stated) in segments.iter_mut().zip(children(representation, "SegmentSize")) {
        segment.stated_bytes = Some(stated_bytes(stated)?);
    }
    Ok(segments)
}

struct Addressing<'a, 'i> {
    representation: Node<'a, 'i>,
    /// The scheme's elements from the representation outwards; the nearest that has a value wins.
    elements: Vec<Node<'a, 'i>>,
    base: &'a Place,
    length: Option<Duration>,
    budget: &'a UrlBudget,
}

impl<'a, 'i> Addressing<'a, 'i> {
    fn templated(&self, bandwidth: u64) -> Result<Vec<Segment>, Flaw> {
        let pattern = self.elements.iter().find_map(|element| element.attribute("media"));
        let pattern =
            pattern.ok_or_else(|| self.flaw("the SegmentTemplate needs a media attribute"))?;
        let pattern = self.base.telling_part(pattern);
        let first: u64 = self.number("startNumber")?.unwrap_or(1);
        let count = self
            .number::<u64>("endNumber")?
            .map(|last| last.saturating_sub(first).saturating_add(1));
        let id = self.representation.attribute("id").unwrap_or_default();
        let segment = |(index, (time, duration)): (u64, (u64, Duration))| {
            let values = Values { id, bandwidth, number: first.saturating_add(index), time };
            let url = template::fill(pattern, &values).map_err(|reason| self.flaw(reason))?;
            // A long pattern takes time to fill, however short the result.
            let unspent = pattern.len().saturating_sub(url.len());
            self.budget.spend(unspent).map_err(|reason| self.flaw(reason))?;
            Ok(Segment::whole(self.place(&url)?, duration))
        };
        let mut segments: Vec<Segment> =
            (0..).zip(self.times(count)?).map(segment).collect::<Result<_, Flaw>>()?;
        if self.timeline_element().is_none() {
            let is_measured = measure(&mut segments);
            if let Some(length) = self.length.filter(|_| count.is_none()) {
                drop_surplus(&mut segments, length, is_measured);
                // Rounding the length down can hide a last segment of a frame or two.
                let mut next = [segment((segments.len() as u64, (0, Duration::ZERO)))?];
                if is_measured
                    && measure(&mut next)
                    && total(&segments) + next[0].duration < length + END_TOLERANCE
                {
                    segments.extend(next);
                }
            }
        }
        Ok(segments)
    }

    fn listed(&self) -> Result<Vec<Segment>, Flaw> {
        let lists = self.elements.iter().map(|list| children(*list, "SegmentURL").collect());
        let urls: Vec<Node> =
            lists.into_iter().find(|urls: &Vec<_>| !urls.is_empty()).unwrap_or_default();
        let times = self.times(Some(urls.len() as u64))?;
        if times.len() < urls.len() {
            return Err(self.flaw("the SegmentTimeline has fewer segments than the list"));
        }
        let segment = |(url, (_, duration)): (Node, (u64, Duration))| {
            let place = self.place(url.attribute("media").unwrap_or_default())?;
            Ok(Segment { range: byte_range(url, "mediaRange")?, ..Segment::whole(place, duration) })
        };
        let mut segments: Vec<Segment> =
            urls.into_iter().zip(times).map(segment).collect::<Result<_, Flaw>>()?;
        if self.timeline_element().is_none() {
            measure(&mut segments);
        }
        Ok(segments)
    }

    /// One file that lists its own segments.
    fn indexed(&self) -> Result<Vec<Segment>, Flaw> {
        let ranges = self.elements.iter().map(|element| byte_range(*element, "indexRange"));
        let range = ranges.filter_map(Result::transpose).next().transpose();
        if matches!(self.base, Place::Origin(_)) {
            return Ok(vec![remote::unread_index(self.place("")?, range?)]);
        }
        let Some((path, _)) = self.base.file() else {
            // Without the file there is no index, and nominal chunks are all that can be offered.
            let times = self.even_times(USUAL_CHUNK.as_secs(), 1, None)?;
            let nominal = |(_, span)| Ok(Segment::whole(self.place("")?, span));
            return times.into_iter().map(nominal).collect();
        };
        let start = range?.map_or(0, |(start, _)| start);
        let parts = mp4::index(&path, start)
            .map_err(|why| self.flaw(format!("{}: {why}", path.display())))?;
        let segment = |part: mp4::Part| {
            let range = Some((part.offset, part.length));
            Ok(Segment { range, ..Segment::whole(self.place("")?, part.duration) })
        };
        parts.into_iter().map(segment).collect()
    }

    fn place(&self, url: &str) -> Result<Place, Flaw> {
        self.budget.join(self.base, self.base.telling_part(url)).map_err(|reason| self.flaw(reason))
    }

    fn timeline_element(&self) -> Option<Node<'a, 'i>> {
        self.elements.iter().find_map(|element| children(*element, "SegmentTimeline").next())
    }

    /// Each segment's start in ticks, and its duration.
    fn times(&self, count: Option<u64>) -> Result<Vec<(u64, Duration)>, Flaw> {
        let timescale = self.number::<u64>("timescale")?.unwrap_or(1);
        if timescale == 0 {
            return Err(self.flaw("the timescale must be above zero"));
        }
        if let Some(timeline) = self.timeline_element() {
            return self.timeline(timeline, timescale);
        }
        match (self.number::<u64>("duration")?, self.length) {
            (Some(ticks @ 1..), _) => self.even_times(ticks, timescale, count),
            (None, Some(length)) if count == Some(1) => Ok(vec![(0, length)]),
            _ => Err(self.flaw("the segments need a duration above zero, or a SegmentTimeline")),
        }
    }

    fn even_times(
        &self,
        ticks: u64,
        timescale: u64,
        count: Option<u64>,
    ) -> Result<Vec<(u64, Duration)>, Flaw> {
        let seconds = ticks as f64 / timescale as f64;
        let length = self.length.map(|length| length.as_secs_f64());
        let fitting = length.map(|length| ((length - ROUNDING_SECONDS) / seconds).ceil() as u64);
        let count = count.or(fitting).ok_or_else(|| self.no_length())?;
        check_limits(0, count as usize).map_err(|reason| self.flaw(reason))?;
        let origin: u64 = self.number("presentationTimeOffset")?.unwrap_or(0);
        let timed = |index: u64| {
            let left =
                length.map(|length| length - index as f64 * seconds).filter(|left| *left > 0.0);
            let is_cut = |left: &f64| *left < seconds - ROUNDING_SECONDS;
            let duration = Time::from_secs_f64(left.filter(is_cut).unwrap_or(seconds));
            (origin.saturating_add(index.saturating_mul(ticks)), duration.since_start())
        };
        Ok((0..count).map(timed).collect())
    }

    fn timeline(&self, timeline: Node, timescale: u64) -> Result<Vec<(u64, Duration)>, Flaw> {
        let origin: u64 = self.number("presentationTimeOffset")?.unwrap_or(0);
        let in_ticks =
            |length: Duration| (length.as_secs_f64() - ROUNDING_SECONDS) * timescale as f64;
        let period_end = self.length.map(|length| origin.saturating_add(in_ticks(length) as u64));
        let runs: Vec<Node> = children(timeline, "S").collect();
        let (mut times, mut time) = (Vec::new(), 0u64);
        for (index, run) in runs.iter().enumerate() {
            time = number(*run, "t")?.unwrap_or(time);
            let ticks = number::<u64>(*run, "d")?.filter(|ticks| *ticks > 0);
            let ticks = ticks.ok_or_else(|| Flaw::at(*run, "<S> needs a duration d above zero"))?;
            let count = match u64::try_from(number::<i64>(*run, "r")?.unwrap_or(0)) {
                Ok(repeats) => repeats + 1,
                // A negative count repeats until the next run or the end of the period.
                Err(_) => {
                    let next = runs.get(index + 1).map(|next| number(*next, "t")).transpose()?;
                    let end: u64 = next.flatten().or(period_end).ok_or_else(|| self.no_length())?;
                    end.saturating_sub(time).div_ceil(ticks)
                }
            };
            let total = times.len() + count.min(MAX_CHUNKS as u64 + 1) as usize;
            check_limits(0, total).map_err(|reason| Flaw::at(*run, reason))?;
            for _ in 0..count {
                times.push((
                    time,
                    Time::from_secs_f64(ticks as f64 / timescale as f64).since_start(),
                ));
                time = time.saturating_add(ticks);
            }
        }
        Ok(times)
    }

    fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, Flaw> {
        self.elements.iter().find(|e| e.has_attribute(name)).map_or(Ok(None), |e| number(*e, name))
    }

    fn no_length(&self) -> Flaw {
        self.flaw("the number of segments is unknown; give the MPD a mediaPresentationDuration")
    }

    fn flaw(&self, reason: impl ToString) -> Flaw {
        Flaw::at(self.elements.first().copied().unwrap_or(self.representation), reason)
    }
}

/// Without a timeline a manifest's duration is only nominal, so this gives the leading segments
/// that are here the one in their own index. It changes nothing unless each of them has one.
fn measure(segments: &mut [Segment]) -> bool {
    let here = segments.iter().map_while(|segment| segment.media().ok());
    let durations: Option<Vec<Duration>> =
        here.map(|(media, length)| mp4::duration(&media.path, media.offset, length)).collect();
    let durations = durations.unwrap_or_default();
    for (segment, duration) in segments.iter_mut().zip(&durations) {
        segment.duration = *duration;
    }
    !durations.is_empty()
}

/// Segments that last longer than stated fill the period before their count runs out. This drops
/// the last ones where they are not there, and the others leave no room for them.
fn drop_surplus(segments: &mut Vec<Segment>, length: Duration, is_measured: bool) {
    let last_here = segments.iter().rposition(|segment| segment.place.file().is_some());
    let Some(count) = last_here.map(|last| last + 1).filter(|count| *count < segments.len()) else {
        return;
    };
    let stated = total(&segments[..count]);
    let longest = if is_measured { stated } else { stated.mul_f64(NTSC_FACTOR) };
    if longest + END_TOLERANCE >= length {
        segments.truncate(count);
        // Otherwise the gap is the sound's, and not a sum of what each segment has over.
        if !is_measured && longest.abs_diff(length) < stated.abs_diff(length) {
            segments.iter_mut().for_each(|it| it.duration = it.duration.mul_f64(NTSC_FACTOR));
        }
    }
}

fn total(segments: &[Segment]) -> Duration {
    segments.iter().map(|segment| segment.duration).sum()
}

/// The offset and length of a range such as `1392-840737`.
fn byte_range(node: Node, name: &str) -> Result<Option<(u64, u64)>, Flaw> {
    let parse = |text: &str| {
        let (first, last) = text.trim().split_once('-')?;
        let (first, last): (u64, u64) = first.parse().ok().zip(last.parse().ok())?;
        Some((first, last.checked_sub(first)?.checked_add(1)?))
    };
    let wrong = |text| Flaw::at(node, format!("{name}={text:?} is not a range like 100-499"));
    node.attribute(name).map(|text| parse(text).ok_or_else(|| wrong(text))).transpose()
}

/// AStream's own element, which counts in powers of 1024.
fn stated_bytes(node: Node) -> Result<f64, Flaw> {
    let scale = node.attribute("scale").unwrap_or_default().trim();
    let bits = bits_in(scale).ok_or_else(|| {
        let advice = "write bits, Kbits, Mbits or Gbits, or B, KB, MB or GB";
        Flaw::at(node, format!("a SegmentSize's scale {scale:?} is not known; {advice}"))
    })?;
    let size = number::<f64>(node, "size")?;
    Ok(size.ok_or_else(|| Flaw::at(node, "a SegmentSize needs a size"))? * bits / 8.0)
}

/// The bits in one `Kbits`, `KB`, `MiB` or the like.
fn bits_in(unit: &str) -> Option<f64> {
    let prefixes = ["k", "m", "g"].into_iter().zip(1..);
    let lower = unit.to_ascii_lowercase();
    let mut prefixed =
        prefixes.filter_map(|(prefix, power)| Some((lower.strip_prefix(prefix)?, power)));
    let (rest, power) = prefixed.next().unwrap_or((&lower, 0));
    let bits = match rest.strip_prefix('i').unwrap_or(rest) {
        "b" if unit.ends_with('B') => 8.0,
        "byte" | "bytes" => 8.0,
        "b" | "bit" | "bits" => 1.0,
        _ => return None,
    };
    Some(bits * 1024_f64.powi(power))
}

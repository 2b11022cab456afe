//! A DASH manifest's periods and video representations.

use std::path::Path;
use std::time::Duration;

use roxmltree::{Document, Node};
use traces::Bitrate;

use super::dash_sets::{audio_of, choose, names, video_sets};
use super::xml::{Flaw, children, inherited, nesting, number, scopes, span};
use super::{
    Place, Rendition, Tracks, UrlBudget, dash_segments, describe, describe_audio, keep_one_codec,
    video_codec,
};
use crate::video::description::{Audio, Description, check_limits};
use crate::video::options::Options;
use crate::video::{Picture, VideoError};

/// The XML parser recurses, and real manifests nest about ten deep.
const MAX_NESTING: usize = 100;

pub(in crate::video) fn read(
    path: &Path,
    text: &str,
    options: &Options,
) -> Result<Description, VideoError> {
    let mut warnings = Vec::new();
    let renditions = read_renditions(path, &Place::of(path), text, &options.sets, &mut warnings)?;
    let mut description = describe("dash", vec![path.to_owned()], renditions, options)?;
    description.provenance.warnings.extend(warnings);
    description.audio = read_audio(&Place::of(path), text).map(|sound| match sound {
        Ok(whole) => describe_audio("dash", vec![path.to_owned()], whole),
        Err(rate) => Audio::Stated(rate),
    });
    Ok(description)
}

/// A manifest at an origin, which messages call `name`.
pub(super) fn read_at(
    name: &Path,
    place: &Place,
    text: &str,
    warnings: &mut Vec<String>,
) -> Result<Tracks, VideoError> {
    let levels = read_renditions(name, place, text, &[], warnings)?;
    Ok((levels, read_audio(place, text).and_then(Result::ok)))
}

/// The sound's segments, or failing that its rate. `text` has been read for its pictures, so it is
/// well-formed XML.
fn read_audio(place: &Place, text: &str) -> Option<Result<Rendition, Option<Bitrate>>> {
    let document = Document::parse(text.trim_start()).ok()?;
    let periods = period_lengths(document.root_element()).ok()?;
    let first = periods.iter().find_map(|(period, _)| audio_of(*period))?;
    let (base, budget) = (base_of(document.root_element(), place), UrlBudget::new());
    let mut whole: Option<Rendition> = None;
    let is_read = periods.iter().try_for_each(|(period, length)| {
        let part = rendition(audio_of(*period)?, &base, *length, &budget).ok()?;
        match &mut whole {
            Some(whole) => whole.segments.extend(part.segments),
            None => whole = Some(part),
        }
        check_limits(1, whole.as_ref()?.segments.len()).ok()
    });
    let bandwidth = number::<u64>(first, "bandwidth").ok().flatten().filter(|bps| *bps > 0);
    Some(is_read.and(whole).ok_or(bandwidth.map(|bps| Bitrate::from_bps(bps as f64))))
}

/// The ladder of the adaptation sets `wanted`, or of the usual ones.
pub(super) fn read_renditions(
    path: &Path,
    place: &Place,
    text: &str,
    wanted: &[String],
    warnings: &mut Vec<String>,
) -> Result<Vec<Rendition>, VideoError> {
    let xml = text.trim_start();
    if nesting(xml) > MAX_NESTING {
        return Err(VideoError::file(path, "its elements nest too deep for a DASH manifest"));
    }
    let document = Document::parse(xml)
        .map_err(|error| VideoError::file(path, format!("the XML is damaged: {error}")))?;
    let root = document.root_element();
    if root.attribute("type") == Some("dynamic") {
        return Err(VideoError::Live { path: path.to_owned(), sign: "type=\"dynamic\"" });
    }
    renditions(root, place, wanted, warnings).map_err(|flaw| {
        let before = &text[..text.len() - xml.len() + flaw.offset];
        VideoError::line(path, before.matches('\n').count() + 1, flaw.reason)
    })
}

fn renditions(
    root: Node,
    manifest: &Place,
    wanted: &[String],
    warnings: &mut Vec<String>,
) -> Result<Vec<Rendition>, Flaw> {
    if !root.has_tag_name("MPD") {
        return Err(Flaw::at(
            root,
            "this XML is not a DASH manifest: it does not start with <MPD>",
        ));
    }
    let mut periods: Vec<Vec<Rendition>> = Vec::new();
    let (mut chunks, mut widest) = (0, 0);
    let (base, budget) = (base_of(root, manifest), UrlBudget::new());
    let lengths = period_lengths(root)?;
    let played = played_representations(&lengths, wanted, warnings)?;
    for ((period, length), nodes) in lengths.into_iter().zip(played) {
        let mut levels = Vec::new();
        for node in &nodes {
            let level = rendition(*node, &base, length, &budget)?;
            check_limits(nodes.len(), chunks + level.segments.len())
                .map_err(|reason| Flaw::at(*node, reason))?;
            levels.push(level);
        }
        warnings.extend(keep_one_codec(&mut levels).filter(|_| periods.is_empty()));
        levels.sort_by_key(|level| level.rate.map(|rate| rate.bps() as u64));
        let longest = levels.iter().map(|level| level.segments.len()).max();
        chunks += longest.ok_or_else(|| Flaw::at(period, "this period has no video"))?;
        widest = widest.max(levels.len());
        check_limits(widest, chunks).map_err(|reason| Flaw::at(period, reason))?;
        periods.push(levels);
    }
    join(&periods, warnings).ok_or_else(|| Flaw::at(root, "the manifest has no period"))
}

/// Each period's levels.
fn played_representations<'a, 'i>(
    periods: &[(Node<'a, 'i>, Option<Duration>)],
    wanted: &[String],
    warnings: &mut Vec<String>,
) -> Result<Vec<Vec<Node<'a, 'i>>>, Flaw> {
    let (mut played, mut unfound, mut warning) = (Vec::new(), wanted.to_vec(), None);
    for (period, _) in periods {
        let sets = video_sets(*period);
        let limit = |count| check_limits(count, 0).map_err(|reason| Flaw::at(*period, reason));
        limit(sets.len())?;
        let (chosen, others) = choose(sets, wanted);
        let is_as_wanted = chosen.iter().all(|set| wanted.contains(&set.name));
        unfound.retain(|name| chosen.iter().all(|set| set.name != *name));
        if !is_as_wanted && let Some(other) = others.first() {
            warning.get_or_insert(format!(
                "it has several video adaptation sets; playing {} and not {}. To pick another add \
                 \":set={}\", or join several with \":set={}/{2}\"",
                names(&chosen),
                names(&others),
                other.name,
                chosen[0].name
            ));
        }
        let nodes: Vec<Node> = chosen.into_iter().flat_map(|set| set.representations).collect();
        limit(nodes.len())?;
        played.push(nodes);
    }
    if let Some((name, (first, _))) = unfound.first().zip(periods.first()) {
        let names = names(&video_sets(*first));
        let reason = format!("there is no video adaptation set {name:?}; choose among {names}");
        return Err(Flaw::at(*first, reason));
    }
    warnings.extend(warning);
    Ok(played)
}

/// One ladder through all periods: the longest. Elsewhere a level plays the best representation
/// that is no faster than itself.
fn join(periods: &[Vec<Rendition>], warnings: &mut Vec<String>) -> Option<Vec<Rendition>> {
    let ladder = periods.iter().rev().max_by_key(|levels| levels.len())?;
    let rates = |levels: &[Rendition]| levels.iter().map(|level| level.rate).collect::<Vec<_>>();
    if periods.iter().any(|levels| rates(levels) != rates(ladder)) {
        warnings
            .push("the periods have different ladders, which are mapped onto the longest".into());
    }
    let through_periods = |(index, level): (usize, &Rendition)| {
        let segments = periods.iter().flat_map(|levels| {
            let fitting = levels.iter().rposition(|other| other.rate <= level.rate).unwrap_or(0);
            levels[if levels.len() == ladder.len() { index } else { fitting }].segments.clone()
        });
        let (name, picture) = (level.name.clone(), level.picture.clone());
        Rendition { name, rate: level.rate, picture, segments: segments.collect() }
    };
    Some(ladder.iter().enumerate().map(through_periods).collect())
}

fn period_lengths<'a, 'i>(
    root: Node<'a, 'i>,
) -> Result<Vec<(Node<'a, 'i>, Option<Duration>)>, Flaw> {
    let periods: Vec<Node> = children(root, "Period").collect();
    let mut start = Duration::ZERO;
    let mut lengths = Vec::new();
    for (index, period) in periods.iter().enumerate() {
        start = span(*period, "start")?.unwrap_or(start);
        let end = match periods.get(index + 1) {
            Some(next) => span(*next, "start")?,
            None => span(root, "mediaPresentationDuration")?,
        };
        let length = span(*period, "duration")?.or(end.map(|end| end.saturating_sub(start)));
        start = start.saturating_add(length.unwrap_or_default());
        lengths.push((*period, length));
    }
    Ok(lengths)
}

/// Where URLs inside `element` start, if outside it they start at `outer`.
fn base_of(element: Node, outer: &Place) -> Place {
    outer.join(children(element, "BaseURL").next().and_then(|url| url.text()).unwrap_or_default())
}

/// `base` is that of the whole manifest.
fn rendition(
    node: Node,
    base: &Place,
    length: Option<Duration>,
    budget: &UrlBudget,
) -> Result<Rendition, Flaw> {
    let bandwidth = number::<u64>(node, "bandwidth")?.filter(|bandwidth| *bandwidth > 0);
    let bandwidth = bandwidth.ok_or_else(|| Flaw::at(node, "it needs a bandwidth above zero"))?;
    let scopes: Vec<Node> = scopes(node).collect();
    let base = scopes.iter().rev().fold(base.clone(), |base, scope| base_of(*scope, &base));
    budget.spend(base.text().len()).map_err(|reason| Flaw::at(node, reason))?;
    let pixels = |name| inherited(node, name)?.parse().ok();
    let frame_rate = inherited(node, "frameRate").and_then(|text| {
        let (frames, seconds) = text.split_once('/').unwrap_or((text, "1"));
        Some(f64::from(frames.parse::<f32>().ok()?) / seconds.parse::<f64>().ok()?)
    });
    Ok(Rendition {
        name: format!("the representation {:?}", node.attribute("id").unwrap_or_default()),
        rate: Some(Bitrate::from_bps(bandwidth as f64)),
        picture: Picture {
            resolution: pixels("width").zip(pixels("height")),
            frame_rate: frame_rate.filter(|rate| rate.is_finite() && *rate > 0.0),
            codec: inherited(node, "codecs").and_then(video_codec),
        },
        segments: dash_segments::list(node, &base, bandwidth, length, budget)?,
    })
}

//! A DASH manifest's periods and video representations.

use std::path::Path;
use std::time::Duration;

use roxmltree::{Document, Node};
use traces::Bitrate;

use super::xml::{Flaw, children, inherited, nesting, number, span};
use super::{Place, Rendition, dash_segments, describe, keep_one_codec, video_codec};
use crate::video::description::{Description, check_limits};
use crate::video::options::Options;
use crate::video::{Picture, VideoError};

/// The XML parser recurses, and real manifests nest about ten deep.
const MAX_NESTING: usize = 100;

pub(in crate::video) fn read(
    path: &Path,
    text: &str,
    options: &Options,
) -> Result<Description, VideoError> {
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
    let mut warnings = Vec::new();
    let renditions = renditions(root, &Place::of(path), &mut warnings).map_err(|flaw| {
        let before = &text[..text.len() - xml.len() + flaw.offset];
        VideoError::line(path, before.matches('\n').count() + 1, flaw.reason)
    })?;
    let mut description = describe("dash", vec![path.to_owned()], renditions, options)?;
    description.provenance.warnings.extend(warnings);
    Ok(description)
}

fn renditions(
    root: Node,
    manifest: &Place,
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
    for (period, length) in period_lengths(root)? {
        let sets = children(period, "AdaptationSet").filter(|set| !is_trick_mode(*set));
        let nodes: Vec<Node> = sets
            .flat_map(|set| children(set, "Representation"))
            .filter(|node| is_video(*node))
            .collect();
        check_limits(nodes.len(), 0).map_err(|reason| Flaw::at(period, reason))?;
        let mut levels = Vec::new();
        for node in &nodes {
            let level = rendition(*node, manifest, length)?;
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

fn rendition(node: Node, manifest: &Place, length: Option<Duration>) -> Result<Rendition, Flaw> {
    let bandwidth = number::<u64>(node, "bandwidth")?.filter(|bandwidth| *bandwidth > 0);
    let bandwidth = bandwidth.ok_or_else(|| Flaw::at(node, "it needs a bandwidth above zero"))?;
    let bases: Vec<&str> =
        node.ancestors().filter_map(|scope| children(scope, "BaseURL").next()?.text()).collect();
    let base = bases.iter().rev().fold(manifest.clone(), |base, url| base.join(url));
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
        segments: dash_segments::list(node, &base, bandwidth, length)?,
    })
}

fn is_video(node: Node) -> bool {
    match inherited(node, "contentType").or_else(|| inherited(node, "mimeType")) {
        Some(kind) => kind.starts_with("video"),
        None => inherited(node, "width").or_else(|| inherited(node, "height")).is_some(),
    }
}

fn is_trick_mode(set: Node) -> bool {
    let schemes =
        children(set, "EssentialProperty").filter_map(|node| node.attribute("schemeIdUri"));
    schemes.into_iter().any(|scheme| scheme.contains("trickmode"))
}

//! Which of a period's video adaptation sets make the ladder. A player stays within one.

use roxmltree::Node;

use super::xml::{children, inherited};

/// An adaptation set that has pictures.
pub(super) struct VideoSet<'a, 'i> {
    /// Its `id`, or else its place among the period's video sets, from 1.
    pub name: String,
    node: Node<'a, 'i>,
    pub representations: Vec<Node<'a, 'i>>,
}

pub(super) fn video_sets<'a, 'i>(period: Node<'a, 'i>) -> Vec<VideoSet<'a, 'i>> {
    let mut sets = Vec::new();
    for node in children(period, "AdaptationSet") {
        let is_trick_mode = descriptor(node, "EssentialProperty", "trickmode").is_some();
        let representations: Vec<Node> =
            children(node, "Representation").filter(|node| is_video(*node)).collect();
        if !is_trick_mode && !representations.is_empty() {
            let name = node.attribute("id").map_or((sets.len() + 1).to_string(), str::to_owned);
            sets.push(VideoSet { name, node, representations });
        }
    }
    sets
}

/// Parts `sets` into those that are played and the others. With none of `wanted` among them, the
/// main or first set is played, with those that continue its ladder.
pub(super) fn choose<'a, 'i>(
    mut sets: Vec<VideoSet<'a, 'i>>,
    wanted: &[String],
) -> (Vec<VideoSet<'a, 'i>>, Vec<VideoSet<'a, 'i>>) {
    if sets.iter().any(|set| wanted.contains(&set.name)) {
        return sets.into_iter().partition(|set| wanted.contains(&set.name));
    }
    sets.sort_by_key(|set| set.value_of("Role") != Some("main"));
    let (mut played, mut others) = (Vec::new(), Vec::new());
    for set in sets {
        let switches = played
            .iter()
            .any(|kept| set.may_switch_to(kept) || VideoSet::may_switch_to(kept, &set));
        if switches || played.iter().all(|kept| set.is_other_level_of(kept)) {
            played.push(set);
        } else {
            others.push(set);
        }
    }
    (played, others)
}

/// The first representation of the period's main or first sound.
pub(super) fn audio_of<'a, 'i>(period: Node<'a, 'i>) -> Option<Node<'a, 'i>> {
    let is_audio = |node: &Node| {
        let kind = inherited(*node, "contentType").or_else(|| inherited(*node, "mimeType"));
        kind.is_some_and(|kind| kind.starts_with("audio"))
    };
    let firsts = children(period, "AdaptationSet").filter_map(|set| {
        let is_main = children(set, "Role").any(|role| role.attribute("value") == Some("main"));
        Some((!is_main, children(set, "Representation").find(is_audio)?))
    });
    firsts.min_by_key(|(is_other, _)| *is_other).map(|(_, node)| node)
}

pub(super) fn names(sets: &[VideoSet]) -> String {
    sets.iter().map(|set| set.name.as_str()).collect::<Vec<_>>().join(", ")
}

impl<'a> VideoSet<'a, '_> {
    fn may_switch_to(&self, other: &VideoSet) -> bool {
        let allowed = descriptor(self.node, "SupplementalProperty", "adaptation-set-switching");
        let names = allowed.and_then(|node| node.attribute("value")).unwrap_or_default();
        names.split(',').any(|name| name.trim() == other.name)
    }

    /// Unless told otherwise, ffmpeg gives each level of one ladder a set of its own.
    fn is_other_level_of(&self, other: &VideoSet) -> bool {
        let ([own], [theirs]) = (&self.representations[..], &other.representations[..]) else {
            return false;
        };
        own.attribute("bandwidth") != theirs.attribute("bandwidth")
            && self.content() == other.content()
    }

    /// What tells one camera angle, language or sign-language version from another.
    fn content(&self) -> [Option<&'a str>; 4] {
        let language = self.node.attribute("lang").filter(|language| *language != "und");
        let role = self.value_of("Role").filter(|role| *role != "main");
        [language, role, self.value_of("Viewpoint"), self.value_of("Accessibility")]
    }

    fn value_of(&self, element: &'static str) -> Option<&'a str> {
        children(self.node, element).next()?.attribute("value")
    }
}

fn descriptor<'a, 'i>(
    set: Node<'a, 'i>,
    element: &'static str,
    scheme: &str,
) -> Option<Node<'a, 'i>> {
    children(set, element)
        .find(|node| node.attribute("schemeIdUri").is_some_and(|uri| uri.contains(scheme)))
}

fn is_video(node: Node) -> bool {
    match inherited(node, "contentType").or_else(|| inherited(node, "mimeType")) {
        Some(kind) => kind.starts_with("video"),
        None => inherited(node, "width").or_else(|| inherited(node, "height")).is_some(),
    }
}

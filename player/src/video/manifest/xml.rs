//! Reading a DASH manifest's elements and attributes.

use std::str::FromStr;
use std::time::Duration;

use roxmltree::Node;

/// Something wrong at an element.
pub(super) struct Flaw {
    pub offset: usize,
    pub reason: String,
}

impl Flaw {
    pub(super) fn at(node: Node, reason: impl ToString) -> Flaw {
        Flaw { offset: node.range().start, reason: reason.to_string() }
    }
}

pub(super) fn inherited<'a>(node: Node<'a, '_>, name: &str) -> Option<&'a str> {
    node.ancestors().find_map(|scope| scope.attribute(name))
}

/// A representation, its adaptation set and its period.
pub(super) fn scopes<'a, 'i>(representation: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    representation.ancestors().take(3)
}

pub(super) fn children<'a, 'i>(
    node: Node<'a, 'i>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'i>> {
    node.children().filter(move |child| child.has_tag_name(name))
}

pub(super) fn number<T: FromStr>(node: Node, name: &str) -> Result<Option<T>, Flaw> {
    let parse = |text: &str| {
        text.trim()
            .parse()
            .map_err(|_| Flaw::at(node, format!("{name}={text:?} is not a valid number")))
    };
    node.attribute(name).map(parse).transpose()
}

/// An attribute such as `PT1M52.43S`.
pub(super) fn span(node: Node, name: &str) -> Result<Option<Duration>, Flaw> {
    let parse = |text: &str| {
        let span = to_nanoseconds(text.trim()).parse::<jiff::Span>().ok();
        let exact =
            span.and_then(|span| span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).ok());
        let duration = exact.and_then(|exact| Duration::try_from(exact).ok());
        duration
            .ok_or_else(|| Flaw::at(node, format!("{name}={text:?} is not a time like PT1M30S")))
    };
    node.attribute(name).map(parse).transpose()
}

/// `span` with exactly the nine decimals that the parser takes; Shaka Packager writes more.
fn to_nanoseconds(span: &str) -> String {
    let Some((whole, rest)) = span.split_once('.') else { return span.to_owned() };
    let unit = rest.trim_start_matches(|c: char| c.is_ascii_digit());
    let decimals = &rest[..rest.len() - unit.len()];
    let zero = if whole.ends_with(|c: char| c.is_ascii_digit()) { "" } else { "0" };
    format!("{whole}{zero}.{decimals:0<9.9}{unit}")
}

/// An estimate of how deep the elements nest.
pub(super) fn nesting(xml: &str) -> usize {
    let depths = xml.split('<').skip(1).scan(0usize, |depth, tag| {
        let closes_itself = tag.split('>').next().is_some_and(|inside| inside.ends_with('/'));
        match tag.as_bytes().first() {
            Some(b'/') => *depth = depth.saturating_sub(1),
            Some(b'!' | b'?') => {}
            _ => *depth += usize::from(!closes_itself),
        }
        Some(*depth)
    });
    depths.max().unwrap_or(0)
}

//! Short names for cells and their matrix keys.

use std::collections::HashSet;

use serde_json::Value;

use crate::results::{Row, value_text};

/// Keys that a flow shares with a link or with the whole scenario.
const SHARED_KEYS: [&str; 2] = ["delay", "duration"];

/// How much of a command a label has room for.
const COMMAND_CHARS: usize = 60;

/// A matrix key as its table, the name of its flow or link, and the key in that.
fn parts(key: &str) -> (&str, Option<&str>, &str) {
    let (table, rest) = key.split_once('.').unwrap_or(("", key));
    match rest.rsplit_once('.') {
        Some((name, last)) => (table, Some(name), last),
        None => (table, None, rest),
    }
}

/// Whether a matrix key says where something is tried, and not what is tried.
pub fn is_condition(key: &str) -> bool {
    matches!(
        parts(key),
        ("", _, "seed") | ("link" | "links", _, "down" | "up") | ("flow", _, "video")
    )
}

/// Whether a matrix key's values are shell commands.
pub fn is_command(key: &str) -> bool {
    matches!(parts(key), ("flow", _, "server" | "client"))
}

/// For each command, the comment that ends it, or else the words that tell it from the others.
pub fn command_labels(commands: &[&str]) -> Vec<String> {
    let words: Vec<Vec<&str>> = commands.iter().map(|it| it.split_whitespace().collect()).collect();
    let Some(first) = words.first() else { return Vec::new() };
    let shortest = words.iter().map(Vec::len).min().unwrap_or(0);
    let all_have = |at: &usize| words.iter().all(|it| it[*at] == first[*at]);
    let mut head = (0..shortest).take_while(all_have).count();
    let all_end = |at: &usize| words.iter().all(|it| it[it.len() - at] == first[first.len() - at]);
    let tail = (1..=shortest - head).take_while(all_end).count();
    if words.iter().all(|it| it == first) {
        head = 0;
    } else if head > 0 && (first[head - 1].starts_with('-') || head + tail == shortest) {
        // A value says little without its option, and no words say nothing.
        head -= 1;
    }
    let label = |(command, words): (&&str, &Vec<&str>)| match command_name(command) {
        Some(name) => name.to_owned(),
        None if words.is_empty() => "none".to_owned(),
        None => abridged(&words[head..words.len() - tail].join(" ")),
    };
    let labels: Vec<String> = commands.iter().zip(&words).map(label).collect();
    match labels.iter().collect::<HashSet<_>>().len()
        == commands.iter().collect::<HashSet<_>>().len()
    {
        true => labels,
        false => commands.iter().map(|it| it.replace('\n', "\\n")).collect(),
    }
}

fn command_name(command: &str) -> Option<&str> {
    let (before, name) = command.trim_end().rsplit_once(" # ")?;
    // Inside quotes it is no comment.
    (!name.contains('\n') && shlex::split(before).is_some()).then(|| name.trim())
}

fn abridged(text: &str) -> String {
    let chars: Vec<char> = text.chars().collect();
    if chars.len() <= COMMAND_CHARS {
        return text.to_owned();
    }
    let (start, end) = (&chars[..COMMAND_CHARS / 2], &chars[chars.len() - COMMAND_CHARS / 2..]);
    format!("{}...{}", String::from_iter(start), String::from_iter(end))
}

/// The key of `flow` that a matrix key sets, if it sets one.
pub fn key_of_flow<'a>(key: &'a str, flow: &str) -> Option<&'a str> {
    let (table, name, last) = parts(key);
    (table == "flow" && (name == Some(flow) || name == Some("*"))).then_some(last)
}

/// Each of a matrix's keys, cut as short as leaves no doubt about whose it is, in a scenario with
/// this many flows.
pub fn short_keys<'a>(keys: &[&'a str], flows: usize) -> Vec<&'a str> {
    let shortened = |key: &'a str| {
        let (table, _, last) = parts(key);
        let shared = SHARED_KEYS.contains(&last);
        match table {
            "flow" if flows == 1 && !shared => last,
            "link" if flows == 1 || !shared => last,
            "flow" | "links" => &key[table.len() + 1..],
            _ => key,
        }
    };
    let short: Vec<&str> = keys.iter().map(|key| shortened(key)).collect();
    let is_unique = |name: &str| short.iter().filter(|other| **other == name).count() == 1;
    keys.iter().zip(&short).map(|(key, name)| if is_unique(name) { *name } else { *key }).collect()
}

/// The value, with a path cut down to its last part and a command to a line.
pub fn short_value(key: &str, value: &Value) -> String {
    let text = value_text(value);
    match text.trim_end_matches('/').rsplit_once('/') {
        _ if is_command(key) => command_labels(&[&text]).concat(),
        // A slash before a lone "s" is that of a rate.
        Some((_, name)) if is_condition(key) && name.split([' ', ',']).next() != Some("s") => {
            name.to_owned()
        }
        _ => text,
    }
}

/// A name speaks for itself, unless it is that of one flow, link or direction among several.
pub fn setting_label(short_key: &str, value: &str) -> String {
    let is_name = value.starts_with(char::is_alphabetic) && !["true", "false"].contains(&value);
    let is_one_of_several = short_key.contains('.')
        || short_key == "up"
        || short_key.starts_with("up_")
        || short_key.starts_with("down_");
    if is_name && !is_one_of_several { value.to_owned() } else { format!("{short_key}={value}") }
}

/// A cell's matrix values, in a scenario with this many flows.
pub fn cell_label<'a>(
    values: impl IntoIterator<Item = (&'a String, &'a Value)>,
    flows: usize,
) -> String {
    let (keys, values): (Vec<&str>, Vec<String>) =
        values.into_iter().map(|(key, value)| (key.as_str(), short_value(key, value))).unzip();
    let settings = short_keys(&keys, flows).into_iter().zip(&values);
    settings.map(|(key, value)| setting_label(key, value)).collect::<Vec<_>>().join(", ")
}

/// As in "cell 7 (bba, bus, repeat 1)", from whatever rows it has.
pub fn cell_name(cell: usize, rows: &[Row]) -> String {
    let label =
        rows.first().map(|row| cell_label(row.cell(), rows.len())).filter(|it| !it.is_empty());
    let repeat = rows.first().and_then(|row| row.0.get("repeat")).map(|it| format!("repeat {it}"));
    let parts: Vec<String> = label.into_iter().chain(repeat).collect();
    if parts.is_empty() {
        format!("cell {cell}")
    } else {
        format!("cell {cell} ({})", parts.join(", "))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_key_keeps_its_owner_where_there_could_be_another() {
        for (keys, flows, short) in [
            (&["flow.a.cca", "link.delay", "seed"][..], 1, &["cca", "delay", "seed"][..]),
            (&["flow.a.cca", "link.delay", "link.queue"], 2, &["a.cca", "link.delay", "queue"]),
            (&["flow.*.cca", "flow.a.b.abr"], 2, &["*.cca", "a.b.abr"]),
            (&["flow.a.delay", "flow.a.duration"], 1, &["a.delay", "a.duration"]),
            (&["links.radio.queue"], 1, &["radio.queue"]),
            (&["links.a.delay", "flow.a.delay"], 1, &["links.a.delay", "flow.a.delay"]),
            (&["link.delay", "flow.link.delay"], 2, &["link.delay", "flow.link.delay"]),
        ] {
            assert_eq!(short_keys(keys, flows), short);
        }
    }

    #[test]
    fn a_bare_value_is_never_about_one_of_several() {
        let cell =
            json!({"flow.b.cca": "bbr", "link.down": "x/bus", "link.up": "x/car", "seed": 2});
        let label = |flows| cell_label(cell.as_object().unwrap(), flows);
        assert_eq!(label(1), "bbr, bus, up=car, seed=2");
        assert_eq!(label(2), "b.cca=bbr, bus, up=car, seed=2");
    }

    #[test]
    fn commands_are_labelled_by_what_tells_them_apart() {
        for (commands, labels) in [
            (["get -C bbr -t 5", "get -C reno -t 5"], ["-C bbr", "-C reno"]),
            (["get host -R", "get host"], ["host -R", "host"]),
            (["python3 a.py x", "python3\n b.py x"], ["a.py", "b.py"]),
            (["get -n 1 # short", "echo ' # ' b"], ["short", "echo ' # ' b"]),
            (["get a", "get a"], ["get a", "get a"]),
            (["", "serve"], ["none", "serve"]),
            (["a # same", "b # same"], ["a # same", "b # same"]),
        ] {
            assert_eq!(command_labels(&commands), labels);
        }
    }

    #[test]
    fn a_named_links_traces_are_conditions() {
        let keys = ["links.radio.down", "links.radio.up", "links.down.queue", "flow.up.cca"];
        assert_eq!(keys.map(is_condition), [true, true, false, false]);
    }
}

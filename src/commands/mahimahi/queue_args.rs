//! Mahimahi's way to write a queue: a type, and `NAME=NUMBER` with times in milliseconds.

use std::time::Duration;

use base::{Bitrate, SpecError};
use emulator::link::QueueConfig;

/// Mahimahi's names, and ours.
const NAMES: [(&str, &str); 6] = [
    ("packets", "packets"),
    ("bytes", "bytes"),
    ("target", "target"),
    ("interval", "interval"),
    ("qdelay_ref", "target"),
    ("max_burst", "burst"),
];

/// The queue as a scenario would write it, and warnings about what is not used as it is written.
///
/// Each of Mahimahi's queues searches the text for its own names and ignores the rest. So scripts get
/// away with any separator or quoting, and with one text for all their queues.
pub fn translate(kind: &str, args: &str) -> (String, Vec<String>) {
    let with =
        |settings: &str| format!("{kind}{}{settings}", if kind.contains(':') { ',' } else { ':' });
    let refusal = |settings: &str| match QueueConfig::parse(
        &with(settings),
        Some(Bitrate::MAX),
        Duration::from_secs(1),
    ) {
        Err(SpecError::Unknown(name)) => Some(name),
        _ => None,
    };
    // An unknown queue is left to be refused, and so is `infinite` with arguments, as in Mahimahi.
    let ignores = refusal("packets=1").is_none();
    let words = args.split(|c: char| c.is_whitespace() || ",;:&|/\"'()[]{}".contains(c));
    let mut words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
    // CoDel and PIE each have a target, and prefer the one under their own name.
    let other_target =
        if kind.to_lowercase().starts_with("pie") { "target=" } else { "qdelay_ref=" };
    words.sort_by_key(|word| word.starts_with(other_target));

    let (mut settings, mut unused, mut warnings) = (Vec::<(&str, String)>::new(), vec![], vec![]);
    for word in words {
        let Some((name, value)) = word.split_once('=') else {
            warnings.push(format!("{word:?} is not used; write it like packets=100"));
            continue;
        };
        let known = NAMES.iter().find(|(theirs, _)| name.ends_with(theirs));
        let (name, value) = match known {
            Some((_, limit @ ("packets" | "bytes"))) => {
                (*limit, whole(limit, value, &mut warnings))
            }
            Some((_, time)) if value.parse::<f64>().is_ok() => (*time, format!("{value}ms")),
            Some((_, time)) => (*time, value.to_owned()),
            None => (name, value.to_owned()),
        };
        match refusal(&format!("{name}={value}")).filter(|_| ignores) {
            Some(unknown) if known.is_none() => {
                warnings.push(format!("{word} is not used: {unknown}"))
            }
            None if settings.iter().all(|(earlier, _)| *earlier != name) => {
                settings.push((name, value))
            }
            _ => unused.push(word),
        }
    }
    if !unused.is_empty() {
        warnings.push(format!("{kind} does not use {}", unused.join(", ")));
    }
    let settings = settings.iter().map(|(name, value)| format!("{name}={value}"));
    // A limit of zero is no limit.
    let settings = settings.filter(|setting| !["packets=0", "bytes=0"].contains(&setting.as_str()));
    (with(&settings.collect::<Vec<_>>().join(",")), warnings)
}

/// Scripts work a limit out from a rate and a delay, and Mahimahi reads it up to the point.
fn whole(limit: &str, value: &str, warnings: &mut Vec<String>) -> String {
    let digits = value.split(|c: char| !c.is_ascii_digit()).next().unwrap_or_default();
    let count = match value.parse::<f64>() {
        Ok(number) if number >= 0.0 => number.floor().to_string(),
        // Bytes may have a unit.
        Err(_) if limit == "packets" && !digits.is_empty() => digits.to_owned(),
        _ => return value.to_owned(),
    };
    if count.parse::<f64>() != value.parse() {
        warnings.push(format!("{limit}={value} counts as {count}"));
    }
    count
}

/// The queue as a log's heading gives it: `droptail [bytes=15000, packets=20]`.
pub fn describe(queue: &QueueConfig) -> String {
    let bytes = queue.limit().size.map(|size| format!("bytes={}", size.bytes()));
    let packets = queue.limit().packets.map(|count| format!("packets={count}"));
    let limits: Vec<_> = bytes.into_iter().chain(packets).collect();
    if limits.is_empty() {
        queue.name().to_owned()
    } else {
        format!("{} [{}]", queue.name(), limits.join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_are_read_however_scripts_write_them() {
        for (kind, args, ours) in [
            ("droptail", "\"packets=100, bytes=0\"", "droptail:packets=100"),
            (
                "codel",
                "target=5 interval=0.1s packets=9",
                "codel:target=5ms,interval=0.1s,packets=9",
            ),
            ("pie", "qdelay_ref=20,max_burst=100,ecn=true", "pie:target=20ms,burst=100ms,ecn=true"),
        ] {
            assert_eq!(translate(kind, args), (ours.to_owned(), vec![]));
        }
        assert!(translate("droptail", "100").1[0].contains("packets=100"));
    }

    #[test]
    fn each_queue_takes_its_own_from_a_shared_text_and_names_the_rest() {
        let shared = "packets=100,target=5,interval=100,qdelay_ref=15,max_burst=150";
        for (kind, ours, unused) in [
            ("droptail", "packets=100", "target=5, interval=100, max_burst=150, qdelay_ref=15"),
            ("codel", "packets=100,target=5ms,interval=100ms", "max_burst=150, qdelay_ref=15"),
            ("pie", "packets=100,target=15ms,burst=150ms", "interval=100, target=5"),
        ] {
            let warning = format!("{kind} does not use {unused}");
            assert_eq!(translate(kind, shared), (format!("{kind}:{ours}"), vec![warning]));
        }
    }

    #[test]
    fn what_mahimahi_passes_over_is_warned_of() {
        for (args, ours, warning) in [
            ("packets=83.3", "packets=83", "counts as 83"),
            ("packets=83.9,bytes=2e4", "packets=83,bytes=20000", "counts as 83"),
            ("bytes=3000.5", "bytes=3000", "counts as 3000"),
            ("packets=9p", "packets=9", "counts as 9"),
            ("packets=9,packets=20", "packets=9", "does not use packets=20"),
            ("bytes=150kB,pakets=9", "bytes=150kB", "did you mean \"packets\""),
        ] {
            let (queue, warnings) = translate("droptail", args);
            assert_eq!(queue, format!("droptail:{ours}"));
            assert!(warnings.len() == 1 && warnings[0].contains(warning), "{warnings:?}");
        }
    }
}

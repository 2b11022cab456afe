//! Mahimahi's way to write a queue: a type, and `NAME=NUMBER` with times in milliseconds.

use emulator::link::QueueConfig;

/// Mahimahi's names for times, and ours.
const TIMES: [(&str, &str); 4] = [
    ("target", "target"),
    ("interval", "interval"),
    ("qdelay_ref", "target"),
    ("max_burst", "burst"),
];

/// The queue as a scenario would write it. Names that Mahimahi lacks pass unchanged.
pub fn translate(kind: &str, args: &str) -> Result<String, String> {
    // Mahimahi searches the text for each name, so scripts get away with any separator or quoting.
    let words = args.split(|c: char| c.is_whitespace() || ",;\"'".contains(c));
    let mut settings = Vec::new();
    for word in words.filter(|word| !word.is_empty()) {
        let (name, value) = word
            .split_once('=')
            .ok_or_else(|| format!("{word:?} is not NAME=NUMBER; write it like packets=100"))?;
        let is_number = value.parse::<f64>().is_ok();
        match TIMES.iter().find(|(theirs, _)| *theirs == name) {
            Some((_, ours)) => {
                settings.push(format!("{ours}={value}{}", if is_number { "ms" } else { "" }))
            }
            // A limit of zero is no limit.
            None if matches!(word, "packets=0" | "bytes=0") => {}
            None => settings.push(word.to_owned()),
        }
    }
    let separator = if kind.contains(':') { ',' } else { ':' };
    Ok(format!("{kind}{separator}{}", settings.join(",")))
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
            assert_eq!(translate(kind, args).as_deref(), Ok(ours));
        }
        assert!(translate("droptail", "100").unwrap_err().contains("packets=100"));
    }
}

//! A known trace, written in every spelling, reads back as itself and without a warning.

use std::fmt::Write;

use jiff::ToSpan;
use jiff::civil::date;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use serde_json::json;

use super::recordings::iperf3_stream;
use super::*;

/// Each with the bit/s that it stands for.
const RATE_UNITS: &[(&str, f64)] = &[
    ("bps", 1.0),
    ("kbit/s", 1e3),
    ("Kbits/sec", 1e3),
    ("Mbps", 1e6),
    ("Gbit/s", 1e9),
    ("B/s", 8.0),
    ("kB/s", 8e3),
    ("MBps", 8e6),
    ("KiB/s", 8192.0),
    ("Mibit/s", 1_048_576.0),
];
const DATES: &[&str] = &[
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%d %H:%M:%S.000+05:30",
    "%Y.%m.%d_%H.%M.%S",
    "%Y%m%d%H%M%S",
    "%d.%m.%Y %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%d/%m/%y %H:%M:%S",
    "%d-%b-%Y %H:%M:%S",
    "%B %d, %Y %H:%M:%S",
    "%a %b %e %H:%M:%S UTC %Y",
    "%H:%M:%S",
];

#[derive(Debug, Clone, Copy)]
enum Times {
    /// A title, the first time and the length of a second.
    Counted(&'static str, f64, f64),
    Dated(&'static str),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum UnitIn {
    Title,
    SecondRow,
    Cell,
    Column,
}

#[derive(Debug, Clone)]
struct Spelling {
    times: Times,
    unit: (&'static str, f64),
    unit_in: UnitIn,
    separator: char,
    /// Before decimals, and between thousands.
    marks: (&'static str, &'static str),
    line_end: &'static str,
    above: &'static str,
    below: &'static str,
    /// The first day; the recording starts just before its midnight.
    day: (i8, i8),
}

fn spellings() -> impl Strategy<Value = Spelling> {
    let counted = [
        Times::Counted("time (s)", 0.0, 1.0),
        Times::Counted("elapsed_ms", 250.0, 1e3),
        Times::Counted("timestamp", 1.7e9, 1.0),
        Times::Counted("timestamp", 1.7e12, 1e3),
        Times::Counted("Date", 45_400.999_9, 1.0 / 86_400.0),
    ];
    let times: Vec<Times> = DATES.iter().copied().map(Times::Dated).chain(counted).collect();
    (
        select(times),
        select(RATE_UNITS),
        select(&[UnitIn::Title, UnitIn::SecondRow, UnitIn::Cell, UnitIn::Column][..]),
        select(&[',', ';', '\t', '|'][..]),
        select(&[(".", ""), (",", ""), (".", ","), (",", "."), (",", "\u{202f}"), (".", "'")][..]),
        select(&["\n", "\r\n"][..]),
        select(&["", "\u{feff}", "Drive test\n\n", "# phone 2\n"][..]),
        select(&["", "\n", "Total\n"][..]),
        (1..=12i8, 1..=28i8),
    )
        .prop_map(|(times, unit, unit_in, separator, marks, line_end, above, below, day)| {
            Spelling { times, unit, unit_in, separator, marks, line_end, above, below, day }
        })
}

impl Spelling {
    fn number(&self, value: f64, decimals: usize) -> String {
        let plain = format!("{value:.decimals$}");
        let (whole, decimals) = plain.split_once('.').unwrap();
        let groups: Vec<&str> =
            whole.as_bytes().rchunks(3).rev().map(|group| str::from_utf8(group).unwrap()).collect();
        format!("{}{}{decimals}", groups.join(self.marks.1), self.marks.0)
    }

    fn time(&self, seconds: u32) -> String {
        match self.times {
            Times::Counted(_, start, second) => {
                self.number(start + f64::from(seconds) * second, 10)
            }
            Times::Dated(pattern) => {
                let start = date(2023, self.day.0, self.day.1).at(23, 59, 55, 0);
                (start + i64::from(seconds).seconds()).strftime(pattern).to_string()
            }
        }
    }

    fn table(&self, steps: &[(u32, u32)]) -> String {
        let (unit, bps) = self.unit;
        let time_title = if let Times::Counted(title, ..) = self.times { title } else { "Time" };
        let mut rows = match self.unit_in {
            UnitIn::Title => vec![vec![time_title.into(), format!("Throughput ({unit})")]],
            UnitIn::SecondRow => {
                vec![
                    vec![time_title.into(), "rate".into()],
                    vec![String::new(), format!("[{unit}]")],
                ]
            }
            UnitIn::Cell => vec![vec![time_title.into(), "bandwidth".into()]],
            UnitIn::Column => vec![vec![time_title.into(), "value".into(), "unit".into()]],
        };
        let mut now = 0;
        for (seconds, kbps) in [(0, 777)].iter().chain(steps) {
            now += seconds;
            let rate = self.number(f64::from(*kbps) * 1e3 / bps, 12);
            rows.push(match self.unit_in {
                UnitIn::Cell => vec![self.time(now), format!("{rate} {unit}")],
                UnitIn::Column => vec![self.time(now), rate, unit.into()],
                _ => vec![self.time(now), rate],
            });
        }
        let quoted = |cell: &String| {
            if cell.contains(self.separator) { format!("\"{cell}\"") } else { cell.clone() }
        };
        let line = |row: &Vec<String>| {
            row.iter().map(quoted).collect::<Vec<_>>().join(&self.separator.to_string()) + "\n"
        };
        let rows: String = rows.iter().map(line).collect();
        format!("{}{rows}{}", self.above, self.below).replace('\n', self.line_end)
    }
}

/// As (seconds, kbit/s), with outages. Three digits are all that iperf3's text has.
fn known_traces() -> impl Strategy<Value = Vec<(u32, u32)>> {
    let rate = prop_oneof![1 => Just(0), 8 => (100..1000u32, 0..3u32).prop_map(|(digits, power)| digits * 10u32.pow(power))];
    prop::collection::vec((1..4u32, rate), 1..20)
        .prop_map(|steps| [vec![(1, 2500)], steps].concat())
}

fn assert_reads_back(content: &str, known: &[(u32, u32)]) {
    let known: Vec<_> =
        known.iter().map(|(seconds, kbps)| (f64::from(*seconds), f64::from(*kbps) / 1e3)).collect();
    assert_eq!(steps(content, ""), known, "{content}");
    assert_eq!(warnings(content, ""), "", "{content}");
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn tables(known in known_traces(), spelling in spellings()) {
        assert_reads_back(&spelling.table(&known), &known);
    }

    #[test]
    fn iperf3(known in known_traces(), prefix in select(&["", "Wed May  1 12:00:00 2024 ", "bus:  "][..])) {
        let (mut text, mut intervals, mut start) = (String::new(), Vec::new(), 0);
        for (seconds, kbps) in &known {
            let (end, bytes) = (start + seconds, kbps * seconds * 125);
            let rate = if *kbps < 1000 { format!("{kbps} K") } else { format!("{} M", f64::from(*kbps) / 1e3) };
            writeln!(text, "{prefix}[  5] {start:3}.00-{end}.00   sec  {} KBytes  {rate}bits/sec", bytes / 1024).unwrap();
            intervals.push(json!({"sum": {"start": start, "end": end, "bits_per_second": kbps * 1000, "sender": false}}));
            start = end;
        }
        let report = json!({"start": {"test_start": {"reverse": 1}}, "intervals": intervals, "end": {}});
        for content in [text, format!("{report:#}"), iperf3_stream(&report)] {
            assert_reads_back(&content, &known);
        }
    }

    #[test]
    fn ping(
        replies in prop::collection::vec(prop::option::weighted(0.8, 1..900u32), 0..30),
        (heading, first, reply, timeout) in select(&[
            ("PING h (::1) 56 data bytes", 1, "64 bytes from ::1: icmp_seq=N ttl=9 time=T ms", ""),
            ("PING h (192.0.2.7): 56 data bytes", 0, "64 bytes from h: seq=N ttl=9 time=T.000 ms", ""),
            ("Pinging h with 32 bytes of data:", 0, "Reply from h: bytes=32 time=Tms ttl=9", "Request timed out.\n"),
        ][..]),
    ) {
        let replies = [replies, vec![Some(20)]].concat();
        let line = |(number, rtt): (u32, &Option<u32>)| match rtt {
            Some(rtt) => reply.replace('N', &number.to_string()).replace('T', &rtt.to_string()) + "\n",
            None => timeout.to_owned(),
        };
        let content = format!("{heading}\n{}", (first..).zip(&replies).map(line).collect::<String>());
        let read = |purpose| open_as(purpose, &content, "").unwrap().trace;
        let rtt = read(Purpose::Delay(Direction::Down)).rtt.unwrap();
        let loss = read(Purpose::Loss(Direction::Down)).loss.unwrap();
        prop_assert_eq!(loss.period().as_secs(), replies.len() as u64);
        for (second, reply) in (0..).map(traces::Time::from_secs).zip(&replies) {
            let replayed = (loss.at(second) == 0.0).then(|| rtt.at(second).as_millis() as u32);
            prop_assert_eq!(replayed, *reply);
        }
    }
}

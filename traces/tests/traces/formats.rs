//! Each format, and the ways in which people save it.

use std::time::Duration;

use traces::Time;

use super::*;

pub const TWO_COLUMN: &str = "0 9\n0.5 1.5\n2 0\n3 4\n";
pub const RECEIVE_LOG: &str =
    "1284365019 332305 59.9 10.8 125000 1000\n1284365020 332805 59.9 10.8 250000 500\n";
pub const IRISH: &str = "Timestamp,RSRP,DL_bitrate,UL_bitrate,State
2019.12.31_23.59.58,-,9,9,D
2019.12.31_23.59.59,-99,1000,100,D
2019.12.31_23.59.59,-,3000,300,D
2020.01.01_00.00.00,-,-,-,D
2020.01.01_00.00.02,-,5000,0,I
";
pub const SABRE: &str = r#"[{"duration_ms": 500, "bandwidth_kbps": 2000, "latency_ms": 75},
    {"duration_ms": 1000, "bandwidth_kbps": 0, "latency_ms": 150}]"#;
pub const OPENNETLAB: &str = r#"{"downlink": {}, "uplink": {"trace_pattern": [
    {"duration": 200.0, "capacity": 1000},
    {"duration": 300, "capacity": 500, "loss": 0.2, "rtt": 80},
    {"duration": 500, "capacity": 0}]}}"#;
pub const PROFILES: &str = r#"{"title": "x", "data": {
    "profile1": {"bw": [5000, 1500], "delay": [38, 100], "packet_loss": [0, 2], "pattern": "HL"},
    "profile2": {"bw": [1000], "delay": [5], "packet_loss": [0]}}}"#;
pub const ARRAYS: &str = r#"{"data": {"bus": {"profile1": [1000, 0], "profile2": [0, 0]}}}"#;
pub const NAMED: &str =
    "phone;t;down;ping;lost\na;0;1;1;0\n\"b;c\";250;500;30;1,5\nd;750;100;-;0\n";

fn rtt_and_loss_at(trace: &Trace, millis: u64) -> (Duration, f64) {
    let time = Time::from_millis(millis);
    (trace.rtt.as_ref().unwrap().at(time), trace.loss.as_ref().map_or(0.0, |loss| loss.at(time)))
}

#[test]
fn a_rate_holds_until_its_row_unless_rows_start_their_intervals() {
    assert_eq!(steps(TWO_COLUMN, ""), [(0.5, 1.5), (1.5, 0.0), (1.0, 4.0)]);
    assert_eq!(steps(TWO_COLUMN, "stamp=start"), [(0.5, 9.0), (1.5, 1.5), (1.0, 0.0), (1.0, 4.0)]);
}

#[test]
fn two_columns_read_the_same_however_they_are_saved() {
    for saved in [
        "180 9\n180.5 1.5\n182 0\n183 4",
        "\u{feff}  0\t9\r\n\r\n 0.5   1.5 \r\n2\t\t0\r\n3 4 # the end\r\n",
        "0\t9\n0.5 1.5\n2\t0\n3\t4",
        "# bus, 2024\n// line 5\n% Oslo\n0,9\n0.5,1.5\n,\n2,0,\n3,4",
        "Drive test 7\n\ntime, throughput\n0, 9\n5e-1, 1.5\n2, 0\n3, 4",
        "2024 drive test\nTime (s) Rate (Mbit/s)\n0 9\n.5 1.5\n2 0\n3 +4",
        "sep=;\nReport;\nZeit;Durchsatz\n0;9\n0,5;1,5\n2;0\n3;4",
        "0\t9\n0,5\t1,5\n2\t0\n3\t4",
        "0 9,0\n0,5 1,5\n2 0,0\n3 4,0",
        "\"t\",\"bw\"\n\"0\",\"9\"\n\"0,5\",\"1,5\"\n\"2\",\"0\"\n\"3\",\"4\"",
        "0 s 9 Mbps\n500ms 1500 kbit/s\n2s 0\n3 s 4Mbit",
        "# time_ms kbps\n0 9000\n500 1500\n2000 0\n3000 4000",
        "rate_kbps|time\n9000|0\n1,500.0|0.5\n0|2\n4000|3",
        ",time,bandwidth\n0,0,9\n1,0.5,1.5\n,time,bandwidth\n2,2,0\n3,3,4",
        "1700000000000 9\n1700000000500 1.5\n1700000002000 0\n1700000003000 4",
        "2024-05-01T12:00:00Z,9\n2024-05-01T14:00:00.5+02:00,1.5\n\
         2024-05-01 12:00:02,0\n2024-05-01 12:00:03,4",
        "time,rate\n[ms],[kbit/s]\n0,9000\n500,1500\n2000,0\n3000,4000",
        "```\nOslo, by bus, at noon\n0,9\n0.5,1.5\n2,0\n3,4\n```",
        "12:59:59 9\n12:59:59.5 1.5\n13:00:01 0\n13:00:02 4",
    ] {
        assert_eq!(steps(saved, ""), steps(TWO_COLUMN, ""), "{saved}");
    }
}

#[test]
fn oboe_is_known_by_its_pairs() {
    let rows = (0..6).map(|chunk| {
        let (start, kbps) = (chunk * 4000 + 15, 400 + chunk * 100);
        format!("{start} {kbps}\n{} {kbps}\n", start + 500)
    });
    let opened = open(rows.collect::<String>(), "").unwrap();
    assert_eq!(opened.format, "oboe");
    assert_eq!(steps_of(&opened.trace)[..3], [(0.5, 0.4), (3.5, 0.5), (0.5, 0.5)]);
}

#[test]
fn quirks_are_replayed_and_told() {
    let warning = |content| open(content, "").unwrap().warnings.join("\n");
    assert_eq!(steps("0 1\n1 1\n1 5\n2 5", ""), [(1.0, 1.0), (1.0, 5.0)]);
    assert!(warning("0 1\n1 1\n1 5\n2 5").contains("line 3"));
    assert_eq!(steps("0 1\n1 -\n2 5", ""), [(2.0, 5.0)]);
    assert!(warning("0 1\n1 -\n2 5").contains("line 2"));
    assert!(warning("0 1\n1 1\n2 1\n3 1\n99 1").contains("gap of 96 s"));
    assert!(warning("500000").contains("one packet every 500 s"));
    assert!(warning("time,rate,latency\n0,1,5\n1,1,5").contains("not replayed: latency"));
    assert!(warning("Trace 5\n1 1\n2 1").contains("\"Trace 5\" is taken for a header"));
    assert!(warning("# logged in kbit/s\n0 800\n1 900").contains("speaks of 1 kbit/s"));
    assert_eq!(warning(TWO_COLUMN), "");
}

#[test]
fn rates_that_could_be_kbit_are_read_as_mbit_with_a_warning() {
    let bare = "0 800\n1 900\n";
    let opened = open(bare, "").unwrap();
    assert_eq!(steps_of(&opened.trace), [(1.0, 900.0)]);
    assert!(matches!(&opened.warnings[..], [only] if only.contains("rate-unit=kbit")));
    for (head, options) in [("", "rate-unit=Mbit"), ("s Mbps\n", ""), ("# logged in Mbit/s\n", "")]
    {
        assert!(open(format!("{head}{bare}"), options).unwrap().warnings.is_empty(), "{head}");
    }
    let is_assumed =
        |options| open(TWO_COLUMN, options).unwrap().notes.concat().contains("assumed");
    assert!(is_assumed("") && !is_assumed("rate-unit=Mbit"));
}

#[test]
fn the_name_that_a_format_is_shown_by_selects_it() {
    for content in [TWO_COLUMN, RECEIVE_LOG, IRISH, SABRE, OPENNETLAB] {
        let found = open(content, "").unwrap();
        assert_eq!(open(content, &format!("format={}", found.format)).unwrap().trace, found.trace);
    }
}

#[test]
fn receive_logs_count_bytes_and_milliseconds() {
    assert_eq!(steps(RECEIVE_LOG, ""), [(1.0, 1.0), (0.5, 4.0)]);
    assert_eq!(open(RECEIVE_LOG, "").unwrap().format, "hsdpa");
    assert_eq!(open("1450274031248 725 51.06 3.73 3263799 725", "").unwrap().format, "ghent");
}

#[test]
fn irish_logs_average_a_shared_second_and_have_two_directions() {
    assert_eq!(steps(IRISH, ""), [(1.0, 2.0), (3.0, 5.0)]);
    assert_eq!(steps(IRISH, "direction=up"), [(1.0, 0.2), (3.0, 0.0)]);
}

#[test]
fn mahimahi_keeps_its_opportunities() {
    for saved in ["0\n3\n3\n10\n", "timestamp\n0\n# burst\n3.0\n 3 \n\n1E+01"] {
        let traces::Capacity::Opportunities(read) = open(saved, "").unwrap().trace.capacity else {
            panic!("{saved} was read as rates");
        };
        assert_eq!(read.millis(), [0, 3, 3, 10]);
    }
    assert_eq!(steps("3\n1\n", "step=2s,rate-unit=kbit"), [(2.0, 0.003), (2.0, 0.001)]);
}

#[test]
fn json_traces_bring_their_latency_and_loss() {
    let millis = Duration::from_millis;
    let sabre = open(SABRE, "").unwrap().trace;
    assert_eq!(steps_of(&sabre), [(0.5, 2.0), (1.0, 0.0)]);
    assert_eq!(rtt_and_loss_at(&sabre, 600), (millis(150), 0.0));
    let call = open(OPENNETLAB, "").unwrap().trace;
    assert_eq!(steps_of(&call), [(0.2, 1.0), (0.3, 0.5), (0.5, 0.0)]);
    assert_eq!(
        [100, 900].map(|at| rtt_and_loss_at(&call, at)),
        [(millis(80), 0.0), (millis(80), 0.2)]
    );
    let profile = open(PROFILES, "trace=profile1,offset=29s").unwrap().trace;
    assert_eq!(steps_of(&profile), [(1.0, 5.0), (30.0, 1.5)]);
    assert_eq!(
        [0, 1000].map(|at| rtt_and_loss_at(&profile, at)),
        [(millis(76), 0.0), (millis(200), 0.02)]
    );
}

#[test]
fn one_bad_trace_of_many_spoils_only_itself() {
    assert_eq!(steps(ARRAYS, "trace=bus.profile1"), [(1.0, 1.0), (1.0, 0.0)]);
    assert_refused(open(ARRAYS, "trace=2"), &["bus.profile2", "zero throughout"]);
    assert_refused(open(ARRAYS, ""), &["2 traces", "trace=bus.profile1"]);
}

#[test]
fn a_matrix_needs_its_step_unless_it_has_a_published_shape() {
    let row = |values: usize| vec!["2000000"; values].join(",") + "\n";
    assert_eq!(steps(&row(32).repeat(2), "trace=2"), [(10.0, 2.0); 32]);
    assert_eq!(steps(&row(320), ""), [(1.0, 2.0); 320]);
    assert_refused(open(row(40), ""), &["step=1s"]);
    assert_eq!(steps("1,2\n3,4,5", "format=matrix,step=1s,rate-unit=Mbit,trace=2").len(), 3);
}

#[test]
fn any_csv_opens_by_naming_its_columns() {
    let columns =
        "time=t,time-unit=ms,rate=3,rate-unit=kB/s,rtt=ping,rtt-unit=ms,loss=lost,loss-unit=%";
    let trace = open(NAMED, columns).unwrap().trace;
    assert_eq!(steps_of(&trace), [(0.25, 4.0), (0.5, 0.8)]);
    assert_eq!(rtt_and_loss_at(&trace, 0), (Duration::from_millis(30), 0.015));
    assert_eq!(steps(NAMED, "time=t,time-unit=ms,bytes=down"), [(0.25, 0.016), (0.5, 0.0016)]);
}

//! Tables as tools and spreadsheets write them: their units, their times and their quirks.

use traces::Direction::{Down, Up};

use super::*;

/// Rates of 1, 2 and 4 Mbit/s at these times.
fn timed(times: [&str; 3]) -> String {
    format!("time;mbps\n{};1\n{};2\n{};4\n", times[0], times[1], times[2])
}

const TWO_SECONDS: [(f64, f64); 2] = [(1.0, 2.0), (1.0, 4.0)];

#[test]
fn a_stated_unit_is_used() {
    for (content, options, mbps) in [
        ("t (s),rate (KiB/s)\n0,1\n1,1000\n", "", 8.192),
        ("t rate MiB/s\n0 1\n1 1\n", "", 8.388608),
        ("t,downlinkThroughputBps\n0,1\n1,7e6\n", "", 7.0),
        ("t,RATE (MB/S)\n0,1\n1,2\n", "", 16.0),
        ("t,value,unit\n0,1,Mbit/s\n1,500,Kbits/sec\n", "", 0.5),
        ("unit,t,rate\nMbps,0,1\nGbps,1,1.5\n", "", 1500.0),
        ("250,Kbits/sec\n", "step=1s", 0.25),
        ("# unit: kbit/s\n0 1\n1 250\n", "", 0.25),
        ("t,kbps,snr\n0,1,0.5\n1,\"2,250\",1\n", "", 2.25),
        ("t,rate (pkt/s)\n0,1\n1,100\n", "rate-unit=12kbit", 1.2),
        ("t;bps\n0;1.500\n1;2.500.000\n", "", 2.5),
    ] {
        assert_eq!(steps(content, options), [(1.0, mbps)], "{content}");
        assert_eq!(warnings(content, options), "", "{content}");
    }
}

#[test]
fn a_unit_in_doubt_is_refused_or_told() {
    for (content, word) in [
        ("t,rate (pkt/s)\n0,1\n1,2\n", "rate-unit"),
        ("t,throughput_kB\n0,1\n1,2\n", "rate-unit"),
        ("t,speed (km/h)\n0,1\n1,2\n", "rate-unit"),
        ("t (1/10 s),mbps\n0,1\n1,2\n", "time-unit"),
        ("t,rate,unit\n0,1,Mbps\n1,2,knots\n", "knots"),
        ("t;kbps\n0;1.500\n1;750\n2;12.250\n", "thousands"),
        ("t;kbps\n0;1,500\n1;2,125\n", "thousands"),
        ("t_ms;mbps\n0;1\n1.000;2\n90.000;2\n", "thousands"),
        ("2,Mbits/sec\n4,Mbits/sec\n", "step=1s"),
    ] {
        assert_refused(open(content, ""), &[word]);
    }
    assert_eq!(steps("t;kbps\n0;750\n1;1.500\n", "decimal=comma"), [(1.0, 1.5)]);
    assert_eq!(warnings("t,kbps\n0,523.125\n1,750.000\n", ""), "");
    for (title, mbps) in [("rateBps", 1.0), ("rate (Bps)", 8.0)] {
        let content = format!("t,{title}\n0,1\n1,1e6\n");
        assert_eq!(steps(&content, ""), [(1.0, mbps)]);
        assert!(warnings(&content, "").contains("bits or bytes"));
    }
    assert!(warnings("t,rate (furlongs)\n0,1\n1,2\n", "").contains("no known unit"));
}

#[test]
fn dates_are_read_in_any_order_that_leaves_no_doubt() {
    for times in [
        ["04/05/2024 10:00:00", "04/05/2024 10:00:01", "04/05/2024 10:00:02"],
        ["04/05/2024 23:59:59", "05/05/2024 00:00:00", "05/05/2024 00:00:01"],
        ["4/5/24 11:59:59 PM", "4/6/24 12:00:00 AM", "4/6/24 12:00:01 AM"],
        ["31 Dec 2023 23:59:59", "1 Jan 2024 00:00:00", "1 Jan 2024 00:00:01"],
        ["20240405100059", "20240405100100", "20240405100101"],
        ["23:59:59", "00:00:00", "00:00:01"],
        ["12:59:59", "1:00:00", "1:00:01"],
        ["59:59.5", "00:00.5", "00:01.5"],
        ["45387,5", "45387,5000115741", "45387,5000231481"],
        ["0,5", "0,5000115741", "0,5000231481"],
    ] {
        assert_eq!(steps(&timed(times), ""), TWO_SECONDS, "{times:?}");
        assert_eq!(warnings(&timed(times), ""), "", "{times:?}");
    }
    let days = timed(["01/02/2024 10:00", "02/02/2024 10:00", "03/02/2024 10:00"]);
    assert_refused(open(&days, ""), &["line 3", "dates=day-first"]);
    assert_eq!(steps(&days, "dates=day-first")[0].0, 86_400.0);
    assert_eq!(steps(&days, "dates=month-first")[0].0, 31.0 * 86_400.0);
    let short = timed(["10:00", "10:01", "10:02"]);
    assert_refused(open(&short, ""), &["time-unit=min"]);
    assert_eq!(steps(&short, "time-unit=s"), TWO_SECONDS);
    // Seconds since a machine started may be as large as a spreadsheet's days.
    assert_eq!(steps(&timed(["45387,5", "45387,51", "45387,52"]), "")[0].0, 0.01);
}

#[test]
fn a_small_quirk_costs_only_its_row() {
    for (content, warning) in [
        ("t,mbps\n0,1\n0.5,NaN\n1,2\n2,4\n", "without a rate"),
        ("t,mbps\n0,1\n1,2\n,0\n2,4\n", "without a time"),
        ("t,mbps\n0,1\n1,2\n0.5,9\n1,9\n2,4\n", "steps back by 0.5 s on line 4"),
        ("t,mbps\n2,4\n1,2\n0,1\n", "newest row comes first"),
        ("t,mbps\n0,1\n1,2\n2,4\nExported at the office\n", "line 5"),
        ("t,mbps\n0,1\n1,2\n2,4\nYhteensä,7\n", "line 5"),
        (
            "Tue Mar 5 10:00:00 UTC 2024 1\nTue Mar 5 10:00:01 UTC 2024 2\nTue Mar 5 10:00:02 UTC 2024 4\n",
            "",
        ),
        ("t,mbps\n0,1\n1,2\n2,4\n\nTotal,7\nAverage,2.3\n", ""),
        ("t,mbps,note\n0,1,\"left\n1,5,depot\"\n1,2,\n2,4,5\" mast\n", ""),
        ("t,mbps,note\n0,1,start\n1,2,\n2,4,\n", ""),
        ("t,\"rate\n(Mbit/s)\"\n0,1\n1,2\n2,4\n", ""),
        ("Date,Time,mbps\n9.1.2024,23:59:59,1\n10.1.2024,0:00:00,2\n10.1.2024,0:00:01,4\n", ""),
        ("time mbps\n2024-01-09 10:00:00 1\n2024-01-09 10:00:01 2\n2024-01-09 10:00:02 4\n", ""),
    ] {
        assert_eq!(steps(content, ""), TWO_SECONDS, "{content}");
        let told = warnings(content, "");
        assert!(
            told.contains(warning) && told.is_empty() == warning.is_empty(),
            "{content}: {told}"
        );
    }
    assert_refused(open("t,mbps,note\n0,1,\"a\nb\"\n1,x,\n", ""), &["line 4"]);
    let padded = "1,NaN,3,NaN\n";
    assert_eq!(steps(padded, "format=matrix,step=1s,rate-unit=Mbit"), [(1.0, 1.0), (2.0, 3.0)]);
    assert_refused(open("t,mbps\n0,1\nTotal,2\n1,3\n", ""), &["line 3"]);
}

#[test]
fn no_error_advises_sorting_what_sorting_would_corrupt() {
    for (content, words) in [
        ("t,mbps\n0,1\n60,1\n5,1\n6,1\n61,1\n62,1\n", ["line 4", "split the file", "a table"]),
        ("12\n16\n14\n", ["line 3", "step=10ms", "Mahimahi trace"]),
    ] {
        assert!(!open(content, "").unwrap_err().to_string().contains("sort"));
        assert_refused(open(content, ""), &words);
    }
    assert_refused(open("<!DOCTYPE html>\n<p>404</p>\n", ""), &["web page"]);
}

#[test]
fn an_implausible_reading_names_the_option_that_settles_it() {
    let row =
        |row: u32| format!("{},{}\n", f64::from(row / 4 * 2) + f64::from(row % 4) * 1e-4, row % 4);
    let bunched = format!("t,mbps\n{}", (0..12).map(row).collect::<String>());
    for (content, advice, option) in [
        (&bunched[..], "step=0.5s", "step=0.5s"),
        ("time_us,mbps\n0,1\n1,2\n2,4\n", "lasts only 2µs", "time-unit=s"),
        ("t,mbps\n100058,1\n100059,2\n100100,3\n100101,3\n", "hhmmss", "step=1s"),
        ("5\n8\n20\n", "step=1s,rate-unit=Mbit", "step=1s,rate-unit=Mbit"),
        ("10\n20\n30\n", "format=mahimahi", "format=mahimahi"),
    ] {
        assert!(warnings(content, "").contains(advice), "{content}");
        assert_eq!(warnings(content, option), "");
    }
    for constant in ["1\n", "12\n", "1\n1\n", "1\n2\n3\n", "3\n5\n"] {
        assert_eq!(warnings(constant, ""), "", "{constant}");
    }
}

#[test]
fn one_table_serves_both_directions() {
    for content in [
        "t,ul_mbps,dl_mbps\n0,0,0\n1,2,9\n",
        "t,Download,Upload\n0,0,0\n1,9,2\n",
        "t,throughput_kbps,UplinkKbps\n0,0,0\n1,9000,2000\n",
        "t,direction,mbps\n0,down,0\n0,up,0\n1,down,9\n1,up,2\n",
    ] {
        let mbps = |way, options| {
            open_as(Purpose::Rate(way), content, options).unwrap().trace.capacity.mean().mbps()
        };
        assert_eq!([mbps(Down, ""), mbps(Up, "")], [9.0, 2.0], "{content}");
        assert_eq!(mbps(Down, "direction=up"), 2.0, "{content}");
        assert_eq!(steps(content, ""), [(1.0, 9.0)]);
    }
    let only = open_as(Purpose::Rate(Up), "t,dl_mbps\n0,0\n1,9\n", "").unwrap();
    assert_eq!(steps_of(&only.trace), [(1.0, 9.0)]);
}

#[test]
fn tables_of_delay_or_loss_are_no_rates() {
    for (content, options) in [
        ("time,rtt_ms\n0,1\n1,30\n2,50\n", ""),
        ("time,operator,Ping\n0,a,1\n1,a,30\n2,a,50\n", ""),
        ("time,owd (s)\n0,1\n1,0.015\n2,0.025\n", ""),
        ("time,ul_owd_ms,dl_owd_ms\n0,1,1\n1,2,15\n2,2,25\n", ""),
        ("time,latency_ms,jitter_ms\n0,1,1\n1,30,2\n2,50,2\n", ""),
        ("rtt_ms\n30\n50\n", "step=1s"),
    ] {
        assert_eq!(rtts(content, options), [(1.0, 30.0), (1.0, 50.0)], "{content}");
        assert!(open(content, options).unwrap_err().lacks_rates(), "{content}");
    }
    let loss = "time,loss (%)\n0,0\n1,0\n2,5\n";
    assert_eq!(losses(loss, ""), [(1.0, 0.0), (1.0, 0.05)]);
    assert_eq!(losses(&loss.replace('5', "0"), ""), [(2.0, 0.0)]);
    assert_refused(open(loss, ""), &["no rate", "trace:FILE"]);
    assert_refused(open_as(Purpose::Delay(Down), loss, ""), &["records no delay"]);
    assert_refused(open_as(Purpose::Delay(Down), "0 5\n1 6\n", ""), &["rtt=COLUMN"]);
}

#[test]
fn a_bare_column_of_delays_is_one_way() {
    assert_eq!(rtts("12\n16\n9\n", "step=10ms"), [(0.01, 24.0), (0.01, 32.0), (0.01, 18.0)]);
    assert_eq!(rtts("12\n16\n", "step=10ms,rtt=1,rtt-unit=ms,offset=10ms"), [(0.01, 16.0)]);
    assert_refused(open_as(Purpose::Delay(Down), "12\n16\n", ""), &["step=10ms"]);
}

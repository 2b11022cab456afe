//! The published traces open with no option, and with the means that are documented for them.

use std::path::PathBuf;

use super::*;

fn data() -> PathBuf {
    let root = std::env::var("LAB_DATA").expect("set LAB_DATA to the folder of real data");
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(root)
}

#[test]
#[ignore = "needs the real traces in LAB_DATA"]
fn every_set_has_its_documented_mean() {
    for (folder, format, count, mbps) in [
        ("norway/train", "two-column", 127, 1.31),
        ("norway/test", "two-column", 142, 1.28),
        ("fcc/train", "two-column", 59, 1.29),
        ("fcc/test", "two-column", 88, 1.41),
        ("oboe", "two-column", 428, 2.68),
        ("puffer/train", "two-column", 150, 1.94),
        ("puffer/test", "two-column", 60, 1.81),
        ("zwei-hd/train", "two-column", 300, 3.02),
        ("zwei-hd/test", "two-column", 200, 3.06),
        ("lumos5g/train", "two-column", 85, 475.0),
        ("lumos5g/test", "two-column", 36, 478.0),
        ("ghent-4g/train", "ghent", 28, 30.4),
        ("ghent-4g/test", "ghent", 12, 33.9),
        // Weighted by time. The plain means of the rows are 29.2 and 26.5.
        ("irish-5g/train", "irish-csv", 11, 30.8),
        ("irish-5g/test", "irish-csv", 5, 27.9),
        ("irish-4g", "json-arrays", 135, 11.6),
        ("luu-lte/train", "matrix", 800, 4.29),
        ("luu-lte/test", "matrix", 200, 4.00),
        ("luu-fcc/train", "matrix", 800, 3.64),
        ("luu-fcc/test", "matrix", 200, 3.65),
        ("sabre-fcc-hd/train", "sabre", 70, 16.7),
        ("sabre-fcc-hd/test", "sabre", 30, 17.5),
    ] {
        let all = traces::open_all(folder, &data().join("traces")).unwrap();
        assert_eq!(all.len(), count, "{folder}");
        assert!(all.iter().all(|(_, opened)| opened.format == format), "{folder}");
        let mean = all.iter().map(|(_, opened)| opened.trace.capacity.mean().mbps()).sum::<f64>()
            / count as f64;
        assert!((mean / mbps - 1.0).abs() < 0.004, "{folder}: {mean}");
    }
}

#[test]
#[ignore = "needs the real traces in LAB_DATA"]
fn every_sample_is_recognised() {
    for (folder, format) in [
        ("formats/two-column", "two-column"),
        ("formats/oboe-original", "oboe"),
        ("formats/hsdpa-raw", "hsdpa"),
        ("formats/ghent-raw", "ghent"),
        ("formats/irish-4g-csv", "irish-csv"),
        ("formats/irish-5g-csv", "irish-csv"),
        ("formats/mahimahi", "mahimahi"),
        ("formats/sabre-json", "sabre"),
        ("formats/opennetlab-json", "opennetlab"),
        ("formats/dashif-profiles", "dash-if"),
        ("traces/mahimahi", "mahimahi"),
        ("traces/opennetlab", "opennetlab"),
    ] {
        for (source, opened) in traces::open_all(folder, &data()).unwrap() {
            assert_eq!(opened.format, format, "{source}");
        }
    }
}

#[test]
#[ignore = "needs the real traces in LAB_DATA"]
fn one_recording_in_two_formats_has_one_mean() {
    let mean = |source| traces::open(source, &data()).unwrap().trace.capacity.mean().bps();
    for (one, other) in [
        (
            "formats/hsdpa-raw/report.2010-09-28_1407CEST.log",
            "formats/sabre-json/report.2010-09-28_1407CEST.json",
        ),
        ("formats/ghent-raw/report_bus_0001.log", "formats/sabre-json/report_bus_0001.json"),
        ("formats/oboe-original/trace_1.txt", "traces/oboe/test/trace_1.txt:scale=1.024"),
    ] {
        assert!((mean(one) / mean(other) - 1.0).abs() < 0.001, "{one}");
    }
}

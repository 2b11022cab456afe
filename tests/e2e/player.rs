//! The player's options in scenarios: their keys, rows, series and real packets.

use serde_json::{Value, json};

use crate::bounds::measure;
use crate::support::{Scratch, number};

fn scenario(down: &str, keys: &str) -> String {
    format!("[link]\ndown = \"{down}\"\ndelay = \"10ms\"\n[flow.movie]\nkind = \"video\"\n{keys}\n")
}

fn column(scratch: &Scratch, row: &Value, name: &str) -> Vec<f64> {
    let text = scratch.read(row["series"].as_str().unwrap());
    let mut lines = text.lines().map(|line| line.split(',').collect::<Vec<_>>());
    let index = lines.next().unwrap().iter().position(|it| *it == name).unwrap();
    lines.map(|line| line[index].parse().unwrap()).collect()
}

#[test]
fn the_options_fields_come_with_their_keys_and_turning_them_off_changes_nothing() {
    let (scratch, text) = (Scratch::new(), scenario("builtin:3g", "abr = \"mpc\""));
    let plain = &scratch.run(&text, &["--engine", "sim"])[0];
    assert!(plain.get("abandoned").is_none() && plain.get("latency_s").is_none(), "{plain}");
    let options = ["--engine", "sim", "--set", "matrix.flow.movie.abandon=[false, true]"];
    let [off, on] = &scratch.run(&text, &options)[..] else { panic!("two rows") };
    for field in ["qoe", "stall_s", "bytes", "wasted_bytes"] {
        assert_eq!(off[field], plain[field]);
    }
    assert_eq!((&off["abandoned"], &off["replaced"]), (&json!(0), &json!(0)));
    assert!(number(on, "abandoned") > 0.0, "{on}");
    for field in ["abandoned", "wasted_bytes"] {
        assert_eq!(column(&scratch, on, field).iter().sum::<f64>(), number(on, field));
    }
}

#[test]
fn a_warm_up_keeps_the_waste_and_the_stall_of_an_early_end() {
    let keys = "abr = \"fixed\"\nleave_after = \"100s\"";
    for engine in ["fluid", "sim", "virtual"] {
        let run = |down| {
            let text = format!("warmup = \"5s\"\n{}", scenario(down, keys));
            Scratch::new().run(&text, &["--engine", engine]).remove(0)
        };
        // A minute of buffer at 300 kbit/s.
        assert!((2e6..2.6e6).contains(&number(&run("2Mbit"), "wasted_bytes")), "{engine}");
        assert!(
            (35.0..55.0).contains(&number(&run("2Mbit for 10s, 0Mbit"), "stall_s")),
            "{engine}"
        );
    }
}

#[test]
fn a_manifests_audio_is_played_or_warned_of() {
    let scratch = Scratch::new();
    let set = |kind, bandwidth| {
        format!(
            r#"<AdaptationSet contentType="{kind}"><Representation id="{kind}" bandwidth="{bandwidth}">
            <SegmentTemplate media="{kind}$Number$" duration="2"/></Representation></AdaptationSet>"#
        )
    };
    let sets = set("video", 400_000) + &set("audio", 64_000);
    scratch.write(
        "a.mpd",
        format!(r#"<MPD mediaPresentationDuration="PT6S"><Period>{sets}</Period></MPD>"#),
    );
    let playlist = |kind| {
        let segments: String =
            (1..=3).map(|number| format!("#EXTINF:2,\n{kind}{number}\n")).collect();
        format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{segments}#EXT-X-ENDLIST\n")
    };
    for (kind, bytes) in [("video", 100_000), ("audio", 15_000)] {
        scratch.write(&format!("{kind}.m3u8"), playlist(kind));
        for number in 1..=3 {
            scratch.write(&format!("{kind}{number}"), vec![0; bytes + number]);
        }
    }
    scratch.write(
        "a.m3u8",
        "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"a\",URI=\"audio.m3u8\"\n\
         #EXT-X-STREAM-INF:BANDWIDTH=464000,AUDIO=\"a\"\nvideo.m3u8\n",
    );
    let run = |manifest: &str, key: &str| {
        let text = scenario("5Mbit", &format!("video = \"{manifest}\"\n{key}"));
        scratch.run(&text, &["--engine", "virtual"]).remove(0)
    };
    for manifest in ["a.mpd", "a.m3u8"] {
        assert!(run(manifest, "")["warnings"].to_string().contains("its audio is not played"));
        for (key, bytes) in
            [("audio = false", 0), ("audio = true", 45_006), ("audio = \"96kbit\"", 72_000)]
        {
            let row = run(manifest, key);
            assert_eq!(
                (&row["audio_bytes"], &row["bytes"]),
                (&json!(bytes), &json!(300_006 + bytes))
            );
            assert!(row.get("warnings").is_none(), "{row}");
        }
    }
    std::fs::remove_file(scratch.path("audio2")).unwrap();
    let row = run("a.mpd", "audio = true");
    assert!(row["warnings"].to_string().contains("filler of 64"), "{row}");
}

#[test]
fn mistakes_in_the_options_are_shown_at_their_line() {
    let scratch = Scratch::new();
    for (keys, words) in [
        ("audio = \"loud\"", "128kbit"),
        ("seek = \"20s\"", "20s to 90s"),
        ("seek = \"20s to 1h\"", "outside the video"),
        ("seek = [\"20s to 90s\", \"30s to 40s\"]", "never gets to 30s"),
        ("seek = \"20s to 90s\"\nlive = true", "no seeks"),
        ("startup_buffer = \"2min\"", "max_buffer"),
        ("part = \"100ms\"", "needs low_latency"),
        ("part = \"5s\"\nlow_latency = true", "a part must last"),
        ("catch_up = 1\nlow_latency = true", "from 0 to 0.9"),
        ("qoe = \"twitch\"", "for a live video"),
        ("abr = \"pensieve\"\nstart_level = \"agent\"", "give start_level a number"),
    ] {
        scratch.write("s.toml", scenario("5Mbit", keys));
        scratch.lab(&["run", "s.toml", "--engine", "sim"]).refused(&["s.toml:6", words]);
    }
}

#[test]
fn p1203_refuses_the_sessions_that_it_would_get_wrong() {
    let export = |keys| {
        let scratch = Scratch::new();
        let rows = scratch.run(&scenario("builtin:3g", keys), &["--engine", "sim"]);
        scratch.lab(&["video", "p1203", rows[0]["series"].as_str().unwrap()])
    };
    let report: Value =
        serde_json::from_str(&export("audio = true\nabandon = true").success().stdout).unwrap();
    assert_eq!(report["I13"]["segments"][47]["duration"], 4.0);
    for keys in ["seek = \"9s to 90s\"", "replace = true", "audio = true\nleave_after = \"60s\""] {
        export(keys).refused(&["cannot be exported"]);
    }
}

#[test]
fn the_twitch_challenge_runs_near_its_target_latency() {
    let rows = Scratch::new().lab(&["run", "twitch", "--engine", "sim", "--json"]).rows();
    assert_eq!(rows.len(), 15);
    for row in &rows {
        assert!((0.95..2.5).contains(&number(row, "latency_s")), "{row}");
        let parts = ["qoe", "qoe_stall", "qoe_switch", "qoe_live"].map(|it| number(row, it));
        assert!((parts.iter().sum::<f64>() - number(row, "qoe_quality")).abs() < 1e-6);
        assert!(parts[2] > -1e-6, "{row}");
    }
}

#[test]
fn real_packets_carry_audio_abandonment_and_live_parts() {
    let on_demand = "video = \"builtin:hd:chunk=1s\"\nladder_kbps = [200, 8000]\nchunks = 4\n\
                     abr = \"fixed\"\naudio = true\nabandon = true";
    let live = "video = \"builtin:hd:chunk=500ms\"\nladder_kbps = [300, 1000, 4000]\nchunks = 8\n\
                abr = \"rate\"\nstart_level = 0\nlow_latency = true\ntarget_latency = \"1s\"\naudio = \"32kbit\"";
    let options = ["--engine", "kernel", "--set", "matrix.flow.movie.transport=[tcp, quic]"];
    measure(|bounds| {
        for row in Scratch::new().run(&scenario("2Mbit", on_demand), &options) {
            bounds.field(&row, "abandoned", 1.0..1.5).field(&row, "audio_bytes", 64e3..64.1e3);
            bounds.field(&row, "wasted_bytes", 40e3..300e3).field(
                &row,
                "bitrate_kbps",
                200.0..201.0,
            );
        }
        for row in Scratch::new().run(&scenario("2Mbit", live), &options) {
            // Timed with its gaps, a chunk would never show more than its own rate.
            bounds.field(&row, "bitrate_kbps", 890.0..1001.0).field(&row, "latency_s", 0.95..1.4);
        }
    });
}

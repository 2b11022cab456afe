//! L4S, ready links and the rarer impairments, in scenarios.

use crate::bounds::measure;
use crate::support::{Scratch, number};

const PRAGUE: &str = r#"
duration = "5s"
warmup = "2s"
link = { down = "10Mbit", delay = "10ms", queue = "dualpi2", mtu = 1300 }
flow.download = { kind = "bulk", transport = "quic", cca = "prague" }
"#;

#[test]
fn prague_is_marked_in_the_l4s_queue_on_real_packets() {
    measure(|bounds| {
        let row = Scratch::new().run(PRAGUE, &["--engine=kernel", "--reruns=0"]).remove(0);
        bounds
            .field(&row, "goodput_kbps", 8000.0..9600.0)
            .field(&row, "link_l4s_queue_p99_ms", 0.5..5.0)
            .field(&row, "link_marks", 10.0..1500.0)
            .field(&row, "link_drops", 0.0..1.0);
    });
}

#[test]
fn what_cannot_work_is_refused_with_its_cure() {
    let scratch = Scratch::new();
    scratch.write("l4s.toml", PRAGUE);
    for (setting, words) in [
        ("flow.download.transport=tcp", ["l4s.toml:5", "transport = \"quic\""]),
        ("link.mtu=1000", ["1228 bytes", "raise the MTU"]),
        ("flow.download.loss=lots", ["loss model", "gilbert-elliott"]),
    ] {
        scratch.lab(&["run", "l4s.toml", "--engine=virtual", "--set", setting]).refused(&words);
    }
}

#[test]
fn a_flows_loss_spares_the_others_and_udp_fits_the_mtu() {
    let scenario = r#"
        engine = "virtual"
        duration = "10s"
        link = { delay = "5ms", mtu = 1000 }
        flow.lossy = { kind = "udp", rate = "4Mbit", down_loss = "10%" }
        flow.upward = { kind = "udp", rate = "4Mbit", direction = "up", down_loss = "10%" }
        flow.clean = { kind = "udp", rate = "4Mbit" }
    "#;
    let rows = Scratch::new().run(scenario, &[]);
    let [lossy, upward, clean] = [0, 1, 2].map(|flow| number(&rows[flow], "loss"));
    assert!((0.085..0.115).contains(&lossy) && upward == 0.0 && clean == 0.0, "{rows:?}");
    assert!((4990.0..5010.0).contains(&number(&rows[2], "link_packets")), "{}", rows[2]);
}

#[test]
fn the_chunk_models_play_ready_links_and_warn_of_what_they_leave_out() {
    let scenario = r#"
        link = { corrupt = "1%", reorder = "1%", mtu = 1280 }
        flow.movie = { kind = "video", abr = "bba", chunks = 3, loss = "1%" }
        matrix = { "link.preset" = ["wifi"], engine = ["sim", "fluid"] }
    "#;
    for row in Scratch::new().run(scenario, &[]) {
        for left_out in ["slots", "corrupted", "reordering", "MTU", "loss of one flow"] {
            assert!(row["warnings"].to_string().contains(left_out), "{row}");
        }
    }
}

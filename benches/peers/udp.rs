//! Plain UDP, sent by iperf3 one datagram a system call into a socket of the default size.

use serde_json::Value;

use crate::Result;
use crate::emulators::{Bench, Emulator};
use crate::measurements::{Figures, link};

const MOST_LOSS: f64 = 0.001;
/// The search runs from a thousand to a million datagrams a second, and ends within 6 %.
const PACKET_RATES: (f64, f64) = (1e3, 1e6);
const HALVINGS: usize = 7;

/// The highest rate that arrives with under 0.1 % lost.
pub fn top(bench: &Bench, emulator: Emulator) -> Result<Figures> {
    let search = |size: u32| {
        let ((mut low, mut high), mut best) = (PACKET_RATES, 0.0f64);
        for _ in 0..HALVINGS {
            let rate = (low * high).sqrt();
            // One hiccup of the machine would send the search into the wrong half for good.
            let mut tries = (0..2).map(|_| arrives_whole(bench, emulator, size, rate));
            match tries.find_map(Result::transpose).transpose()? {
                Some(received) => (low, best) = (rate, best.max(received)),
                None => high = rate,
            }
        }
        Ok((format!("Top UDP rate, {size} bytes, Mbit/s"), best / 1e6))
    };
    [1200, 200].into_iter().map(search).collect()
}

/// The received bits a second, if next to nothing was lost.
fn arrives_whole(bench: &Bench, emulator: Emulator, size: u32, rate: f64) -> Result<Option<f64>> {
    let bits = (rate * f64::from(8 * size)).round();
    let options = format!("--udp --length {size} --bitrate {bits} --time 1");
    let report = bench.iperf3(emulator, link(24_000.0, 1, Some(4000)), &options)?;
    let received = |field: &str| report["end"]["sum_received"][field].as_f64();
    let is_whole = received("lost_percent").is_some_and(|percent| percent < 100.0 * MOST_LOSS);
    Ok(received("bits_per_second").filter(|_| is_whole))
}

/// More datagrams than the machine can carry, on a link that would take them all.
pub fn overload(bench: &Bench, emulator: Emulator) -> Result<Figures> {
    let options = "--udp --length 200 --bitrate 0 --parallel 8 --time 4";
    bench.iperf3(emulator, link(24_000.0, 1, None), options)?;
    let stats = bench.last_stats(emulator)?;
    let lateness = stats["lateness_ms"]["max"].as_f64().ok_or("there is no lateness")?;
    let drops = stats["unordered_drops"].as_object().ok_or("there are no drops")?;
    Ok(vec![
        ("Overload: greatest lateness, ms".into(), lateness),
        ("  drops outside the link".into(), drops.values().filter_map(Value::as_f64).sum()),
    ])
}

//! The protocol on virtual time, with closures for agents.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use super::Channel;
use crate::Agents;
use crate::run::{CellError, CellOptions, FlowResult, run_cell};
use crate::scenario::{Engine, Scenario, Source};

const VIDEO: &str = "link.down = '2Mbit'\n[flow.it]\nkind = 'video'\nabr = 'mine'\nchunks = 4\n";
const CALL: &str = "link = { down = '10Mbit', delay = '50ms' }
    [flow.it]\nkind = 'rtc'\ncontroller = 'mine'\nduration = '3s'\n";

struct Scripted {
    answer: Arc<dyn Fn(&Value) -> Value + Send + Sync>,
    requests: Arc<Mutex<Vec<Value>>>,
}

impl Channel for Scripted {
    fn ask(&mut self, request: &Value) -> Result<Value, CellError> {
        self.requests.lock().unwrap().push(request.clone());
        Ok((self.answer)(request))
    }
}

/// The flow's result, and the requests that it made.
fn play(
    scenario: &str,
    answer: impl Fn(&Value) -> Value + Send + Sync + 'static,
) -> Result<(FlowResult, Vec<Value>), CellError> {
    let (answer, requests) = (Arc::new(answer), Arc::<Mutex<Vec<_>>>::default());
    let seen = requests.clone();
    let agents = Agents::default().with_channel("mine", move |_| {
        Ok(Box::new(Scripted { answer: answer.clone(), requests: seen.clone() }))
    });
    let cell = Scenario::load(Source::from_text("test", scenario), &[], None)?.cell(0)?;
    let engine = if scenario.contains("'rtc'") { Engine::Virtual } else { Engine::Sim };
    let mut result = run_cell(&cell, &CellOptions::new(engine, &agents), &())?;
    Ok((result.flows.remove(0), requests.lock().unwrap().clone()))
}

fn column(csv: &[u8], name: &str) -> Vec<String> {
    let mut reader = csv::Reader::from_reader(csv);
    let place = reader.headers().unwrap().iter().position(|it| it == name).expect(name);
    reader.records().map(|row| row.unwrap()[place].to_owned()).collect()
}

fn listed<'a>(requests: &'a [Value], list: &'a str) -> impl Iterator<Item = &'a Value> {
    requests.iter().filter_map(move |request| request[list].as_array()).flatten()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn a_videos_extra_fields_stand_beside_their_chunk() {
    let (flow, _) = play(VIDEO, |request| match request["chunk"].as_u64() {
        Some(1) => json!({"level": 0, "buffer_s": -1, "why": "=low, \"very\"\nlow"}),
        Some(2) => json!({"level": 1.0}),
        _ => json!({"level": 2, "net": {"scores": [1, 2], "sure": true}, "why": null}),
    })
    .unwrap();
    let series = flow.series();
    assert_eq!(column(&series, "level"), ["1", "0", "1", "2"]);
    assert_eq!(column(&series, "agent_buffer_s"), ["", "-1", "", ""]);
    assert_eq!(column(&series, "why"), ["", "'=low, \"very\"\nlow", "", ""]);
    assert_eq!(column(&series, "net.scores"), ["", "", "", "[1,2]"]);
    assert_eq!(column(&series, "net.sure")[3], "true");
    assert_eq!(flow.columns.every_answer(), None);
}

#[test]
fn a_calls_series_has_each_seconds_last_extra_field_and_none_is_lost() {
    let answer = |request: &Value| json!({"target_kbps": 500, "asked": request["time_s"]});
    let (flow, requests) = play(&CALL.replace("3s", "2950ms"), answer).unwrap();
    assert_eq!(column(&flow.series(), "asked"), ["0.9", "1.9", "2.9"]);
    assert_eq!(column(&flow.columns.every_answer().unwrap(), "asked").len(), requests.len());
    assert!(requests.iter().all(|request| request.get("sent").is_none()));
}

#[test]
fn a_bad_answer_names_its_field() {
    let many: serde_json::Map<_, _> = (0..1001).map(|it| (it.to_string(), json!(0))).collect();
    for (scenario, answer, complaint) in [
        (VIDEO, json!(2), "an object like {\"level\": 0}"),
        (VIDEO, json!({"levle": 2}), "no level, but only levle"),
        (VIDEO, json!({"level": null}), "null or NaN"),
        (VIDEO, json!({"level": 1.5}), "level 1.5; it must be a whole number"),
        (VIDEO, json!({"level": 1, "max_buffer_s": 0}), "max_buffer_s 0; it must be above 0"),
        (VIDEO, json!({"level": 1, "wants": ["re-use"]}), "did you mean \"reuse\""),
        (VIDEO, json!({"level": 1, "many": many}), "over 1000 different"),
        (CALL, json!({"target_kbps": "fast"}), "target_kbps \"fast\""),
        (CALL, json!({"target_kbps": 1, "window_bytes": -1}), "window_bytes -1"),
        (CALL, json!({"target_kbps": 1, "interval_ms": 0}), "from 1 to 60000"),
        (CALL, json!({"target_kbps": 1, "probes": [{"rate": 1}]}), "a list like"),
        (CALL, json!({"target_kbps": 1, "probes": [{"kbps": 0}]}), "a probe at 0"),
    ] {
        let error = play(scenario, move |_| answer.clone()).unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
}

#[test]
fn huge_numbers_are_kept_within_the_calls_limits() {
    let answer = json!({
        "target_kbps": 1e308, "pacing_kbps": 1e308, "window_bytes": 1e308,
        "probes": [{"kbps": 1e308, "bytes": 1e308}],
    });
    let (_, requests) = play(&CALL.replace("3s", "300ms"), move |_| answer.clone()).unwrap();
    assert_eq!(requests[1]["target_kbps"], requests[1]["max_kbps"]);
}

#[test]
fn the_pacing_rate_spaces_packets() {
    for kbps in [1200.0, 6000.0] {
        let answer = json!({"target_kbps": 1000, "pacing_kbps": kbps, "wants": ["sent"]});
        let (_, requests) = play(CALL, move |_| answer.clone()).unwrap();
        let sent: Vec<_> = listed(&requests, "sent").collect();
        let rate = |pair: &[&Value]| {
            number(&pair[0]["bytes"]) * 8e-3
                / (number(&pair[1]["sent_s"]) - number(&pair[0]["sent_s"]))
        };
        let fastest = sent.windows(2).map(rate).fold(0.0, f64::max);
        assert!((fastest / kbps - 1.0).abs() < 0.01, "{fastest}");
    }
}

#[test]
fn the_window_bounds_what_is_in_flight() {
    let (_, requests) = play(CALL, |_| json!({"target_kbps": 2000, "window_bytes": 6000})).unwrap();
    let most = requests.iter().map(|it| number(&it["in_flight_bytes"])).fold(0.0, f64::max);
    assert!((6000.0..7300.0).contains(&most), "{most}");
}

#[test]
fn a_probes_packets_come_back_with_its_id_at_its_rate() {
    let (_, requests) = play(CALL, |request| {
        let probe = json!([{"id": 7, "kbps": 4000, "packets": 20}]);
        json!({"target_kbps": 300, "probes": (request["time_s"] == 1.0).then_some(probe)})
    })
    .unwrap();
    let probe: Vec<_> = listed(&requests, "packets").filter(|it| it["probe"] == 7).collect();
    assert_eq!(probe.len(), 20);
    let bytes: f64 = probe[..19].iter().map(|it| number(&it["bytes"])).sum();
    let kbps = bytes * 8e-3 / (number(&probe[19]["sent_s"]) - number(&probe[0]["sent_s"]));
    assert!((3900.0..4100.0).contains(&kbps), "{kbps}");
}

#[test]
fn a_controller_chooses_when_it_is_asked() {
    let intervals = |answer: Value| {
        let (_, requests) = play(&CALL.replace("50ms", "53ms"), move |_| answer.clone()).unwrap();
        let intervals = requests[1..].iter().map(|it| number(&it["interval_ms"]));
        (intervals.fold(0.0, f64::max), requests)
    };
    assert_eq!(intervals(json!({"target_kbps": 800})).0, 100.0);
    assert_eq!(intervals(json!({"target_kbps": 800, "interval_ms": 250})).0, 250.0);

    let (longest, requests) = intervals(json!({"target_kbps": 800, "wants": ["feedback"]}));
    assert_eq!(longest, 25.0);
    // Feedback is heard of as it comes, which is off the timer's beat.
    let first_news = requests.iter().find(|it| it["packets"] != json!([])).unwrap();
    assert!(number(&first_news["interval_ms"]) < 25.0, "{first_news}");
}

#[test]
fn only_an_agent_that_wants_progress_hears_of_it_and_may_abandon() {
    let (_, requests) = play(VIDEO, |_| json!({"level": 5})).unwrap();
    assert!(requests.iter().all(|request| request["kind"] == "video"));

    let (flow, requests) = play(VIDEO, |request| match request["download"]["level"].as_u64() {
        None => json!({"level": 5, "wants": ["progress"], "progress_ms": 400}),
        Some(5) if number(&request["download"]["elapsed_s"]) > 1.0 => {
            json!({"abandon": 0, "why": "slow"})
        }
        Some(_) => json!({"why": null}),
    })
    .unwrap();
    let download = &requests[2]["download"];
    assert_eq!((&requests[2]["kind"], &download["elapsed_s"]), (&json!("progress"), &json!(0.8)));
    assert!((1500.0..2000.0).contains(&number(&download["throughput_kbps"])), "{download}");
    assert_eq!(column(&flow.series(), "level"), ["1", "0", "0", "0"]);
    assert_eq!(column(&flow.series(), "abandoned"), ["0", "1", "1", "1"]);
    let reasons = column(&flow.columns.every_answer().unwrap(), "why");
    assert_eq!(reasons.iter().filter(|why| *why == "slow").count(), 3);
}

#[test]
fn an_agent_may_choose_the_first_chunk_and_replace_a_buffered_one() {
    let (flow, requests) = play(&format!("{VIDEO}start_level = 'agent'"), |request| {
        match request["buffered"][1] == json!({"chunk": 2, "level": 0}) {
            true => json!({"level": 2, "replace": 2, "why": "better"}),
            false => json!({"level": 0}),
        }
    })
    .unwrap();
    assert_eq!((&requests[0]["chunk"], &requests[0]["history"]), (&json!(0), &json!([])));
    assert_eq!(column(&flow.series(), "level"), ["0", "0", "2", "0"]);
    assert_eq!(column(&flow.series(), "why"), ["", "", "better", ""]);
}

#[test]
fn a_chunk_that_is_fetched_again_after_a_seek_has_each_answer_in_its_own_row() {
    let scenario = format!("{VIDEO}max_buffer = '4s'\nseek = '9s to 4s'");
    let (flow, _) = play(&scenario, |it| json!({"level": 0, "asked": it["time_s"]})).unwrap();
    let [chunks, asked, starts] =
        ["chunk", "asked", "start_s"].map(|it| column(&flow.series(), it));
    assert_eq!(chunks.iter().filter(|chunk| *chunk == "1").count(), 2);
    for (asked, start) in asked.iter().zip(starts).skip(1) {
        assert!((asked.parse::<f64>().unwrap() - start.parse::<f64>().unwrap()).abs() < 1e-3);
    }
}

#[test]
fn a_live_agent_sees_its_latency_and_speed() {
    let (_, requests) = play(VIDEO, |_| json!({"level": 0})).unwrap();
    assert!(requests[0]["live"].is_null() && requests[0]["audio_buffer_s"].is_null());
    let scenario = format!("{VIDEO}low_latency = true\ntarget_latency = '2s'");
    let (_, requests) = play(&scenario, |_| json!({"level": 0})).unwrap();
    let live = &requests[2]["live"];
    assert_eq!(live["target_latency_s"], 2.0);
    assert!((1.0..4.0).contains(&number(&live["latency_s"])), "{live}");
    assert!((0.5..=1.5).contains(&number(&live["speed"])), "{live}");
}

#[test]
fn a_controller_sees_ecn_marks() {
    let scenario = CALL.replace("'10Mbit'", "'1Mbit', queue = 'dualpi2'") + "ecn = true";
    let (_, requests) =
        play(&scenario, |_| json!({"target_kbps": 1200, "scalable": true})).unwrap();
    assert!(requests.iter().any(|request| number(&request["ecn_marked"]) > 0.5));
    assert!(listed(&requests, "packets").any(|packet| packet["marked"] == true));
}

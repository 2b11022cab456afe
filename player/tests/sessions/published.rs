//! The models and agents against published logs and recorded TCP downloads.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use player::abr::{Agent, AgentError, Context, Decision, Download, Observation, Registry};
use player::chunk_sim::{ChunkSession, Model};
use player::playback::{ChunkRecord, Playback, PlaybackSettings};
use player::qoe::Qoe;
use player::transport::Cca;
use traces::{Bitrate, DataSize, Seed, Time};

use crate::{assert_near, link, percentiles, play, replay_errors, tcp};

const LADDER_KBPS: [f64; 6] = [300.0, 750.0, 1200.0, 1850.0, 2850.0, 4300.0];

fn data(relative: &str) -> PathBuf {
    let root = std::env::var("LAB_DATA").expect("set LAB_DATA to the folder of real data");
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(root).join(relative)
}

fn envivio() -> Playback {
    let ladder = LADDER_KBPS.map(Bitrate::from_kbps);
    let video = player::video::open("envivio/size", &data("videos"), Some(&ladder)).unwrap();
    let settings = PlaybackSettings { chunks: Some(48), ..Default::default() };
    Playback::new(video, Qoe::LINEAR, settings).unwrap()
}

/// Each test trace's name, and `fluid` on it.
fn norway() -> Vec<(String, Model)> {
    let files = data("traces/norway/test").read_dir().unwrap().map(Result::unwrap);
    let model = |path: PathBuf| Model::fluid(&link(path.to_str().unwrap(), &[])).unwrap();
    let traces: Vec<_> =
        files.map(|file| (file.file_name().into_string().unwrap(), model(file.path()))).collect();
    assert_eq!(traces.len(), 142);
    traces
}

/// Rows of clock, bitrate, buffer, stall, size, download time and, last, reward.
fn log(algorithm: &str, trace: &str) -> Vec<Vec<f64>> {
    let path = data(&format!("reference/norway/{algorithm}/log_sim_{algorithm}_{trace}"));
    let row = |line: &str| line.split_whitespace().map(|cell| cell.parse().unwrap()).collect();
    std::fs::read_to_string(path).unwrap().lines().take(48).map(row).collect()
}

#[test]
#[ignore = "needs LAB_DATA"]
fn fluid_reproduces_the_published_logs() {
    let playback = envivio();
    for (trace, model) in norway() {
        for algorithm in ["bb", "bola", "mpc", "rb", "rl"] {
            let mut session = ChunkSession::new(playback.clone(), model.clone());
            for row in log(algorithm, &trace) {
                let level = LADDER_KBPS.iter().position(|kbps| *kbps == row[1]).unwrap();
                let record = session.step(Decision::level(level)).unwrap();
                assert_near(record.buffer.as_secs_f64(), row[2], 1e-6);
                assert_near(record.stall.as_secs_f64(), row[3], 1e-6);
                assert_eq!(record.size.bytes() as f64, row[4]);
                assert_near(record.download.as_secs_f64(), row[5] / 1e3, 1e-6);
                assert_near(record.reward, row[row.len() - 1], 1e-5);
            }
            assert!(session.is_over());
        }
    }
}

#[test]
#[ignore = "needs LAB_DATA"]
fn the_agents_reach_the_published_scores() {
    let (playback, traces) = (envivio(), norway());
    let score = |agent| {
        traces.iter().map(|(_, model)| play(agent, &playback, model).1.qoe.unwrap()).sum::<f64>()
            / 142.0
    };
    assert_near(score("bba"), 0.6392, 0.0001);
    for (agent, least) in [
        ("rate", 0.7103),
        ("bola", 0.8177),
        ("hyb", 0.85),
        ("robust-mpc:reserve=0s", 0.885),
        ("robust-mpc", 0.9245),
        ("optimal:width=64", 1.08),
    ] {
        assert!(score(agent) >= least, "{agent} scores {}", score(agent));
    }
}

/// Shows an agent the downloads of earlier sessions too.
struct Unforgetting {
    agent: Box<dyn Agent>,
    earlier: Vec<Download>,
}

impl Agent for Unforgetting {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        let history = [&self.earlier, observation.history].concat();
        let mut observation = *observation;
        observation.history = &history;
        self.agent.decide(&observation)
    }
}

/// The published run kept its history from one trace to the next, and took a kbit as 1024 bits.
#[test]
#[ignore = "needs LAB_DATA"]
fn rate_gives_the_published_score_when_it_has_the_published_flaws() {
    let (playback, mut traces) = (envivio(), norway());
    traces.sort_by_cached_key(|(trace, _)| log("rb", trace)[0][0] as u64);
    let agent = Registry::default().build("rate:safety=1.024", &Context::new(&playback)).unwrap();
    let (mut agent, mut total) = (Unforgetting { agent, earlier: Vec::new() }, 0.0);
    for (_, model) in traces {
        let (mut session, mut records) = (ChunkSession::new(playback.clone(), model), Vec::new());
        while !session.is_over() {
            records.extend(session.step(session.playback().decide(&mut agent).unwrap()));
        }
        agent.earlier = session.playback().observation().history.to_vec();
        total += session.playback().summary(&records).qoe.unwrap();
    }
    assert_near(total / 142.0, 0.7103, 0.005);
}

/// Mahimahi adds milliseconds of its own to each round trip, which `sim` does not model.
#[test]
#[ignore = "needs LAB_DATA"]
fn sim_is_nearer_than_fluid_to_linux_tcp_under_mahimahi() {
    let text = std::fs::read_to_string(data("reference/tcp-downloads/chunks.csv")).unwrap();
    let rows: Vec<Vec<_>> = text.lines().skip(1).map(|line| line.split(',').collect()).collect();
    let mut errors: BTreeMap<_, [Vec<f64>; 2]> = BTreeMap::new();
    for session in rows.chunk_by(|a, b| a[..2] == b[..2]) {
        let (trace, cca) = (session[0][0], session[0][1]);
        let (set, suffix) =
            if trace.starts_with("norway") { ("norway", "") } else { ("ghent-4g", ".log") };
        let path = link(data(&format!("traces/{set}/test/{trace}{suffix}")).to_str().unwrap(), &[]);
        let records: Vec<_> = session.iter().map(|row| recorded(row)).collect();
        let models = [Model::sim(&path, &tcp(Cca::named(cca)), Seed(1)), Model::fluid(&path)];
        for (errors, model) in errors.entry((set, cca)).or_default().iter_mut().zip(models) {
            errors.extend(replay_errors(model.unwrap(), &records));
        }
    }
    assert_eq!(errors.len(), 6);
    for (case, errors) in errors {
        let [(sim, _), (fluid, _)] = errors.map(percentiles);
        println!(
            "{case:?}: median error {:.1} % for sim, {:.1} % for fluid",
            sim * 1e2,
            fluid * 1e2
        );
        assert!(sim < fluid && sim < 0.15, "{case:?}");
    }
}

fn recorded(row: &[&str]) -> ChunkRecord {
    let number = |column: usize| row[column].parse::<f64>().unwrap();
    ChunkRecord {
        start: Time::from_secs_f64(number(3)),
        size: DataSize::from_bytes(number(5) as u64),
        download: Duration::from_secs_f64(number(6)),
        ..ChunkRecord::default()
    }
}

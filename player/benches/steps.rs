//! Chunk steps per second of each model on one core, and the time each agent takes to decide.

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use emulator::link::PathConfig;
use player::abr::{CLASSIC, Context, Decision, Registry};
use player::chunk_sim::{ChunkSession, Model, Network};
use player::playback::{Playback, PlaybackSettings};
use player::qoe::Qoe;
use player::video::{self, Video};
use traces::{Bitrate, Seed};
use transport::{Cca, TransportSettings};

/// A built-in trace, the delay each way, and a video that suits it.
const WORLDS: [(&str, &str, &str); 3] =
    [("3g", "40ms", "hd"), ("4g", "40ms", "hd"), ("5g", "20ms", "4k")];
const SESSIONS: u64 = 16;

fn main() {
    println!("million steps a second, replaying the choices of bba");
    println!("{:8}{:>10}{:>10}{:>10}{:>10}", "", "fluid", "sim reno", "sim cubic", "sim bbr");
    for (trace, delay, video) in WORLDS {
        let path = link(trace, delay);
        let playback =
            playback(video::open(&format!("builtin:{video}"), Path::new(""), None).unwrap());
        let sim =
            |cca| Model::sim(&path, &TransportSettings { cca, ..Default::default() }, Seed(1));
        print!("{trace:8}");
        for model in [Model::fluid(&path)].into_iter().chain(Cca::PORTABLE.map(sim)) {
            print!("{:10.2}", steps_per_second(&playback, &model.unwrap()) / 1e6);
        }
        println!();
    }

    println!("\nmicroseconds a chunk on fluid\n{:12}{:>10}{:>10}", "", "6 levels", "20 levels");
    let model = Model::fluid(&link("3g", "40ms")).unwrap();
    for kind in CLASSIC {
        print!("{:12}", kind.name);
        for levels in [6, 20] {
            let rate = |level| {
                Bitrate::from_kbps(200.0 * 30_f64.powf(f64::from(level) / f64::from(levels)))
            };
            let ladder: Vec<_> = (0..levels).map(rate).collect();
            let playback =
                playback(video::synthetic(&ladder, Duration::from_secs(4), 48, Seed(1)).unwrap());
            let pace = per_second(|index| choices(kind.name, &playback, &nth(&model, index)).len());
            print!("{:10.1}", 1e6 / pace);
        }
        println!();
    }
}

fn link(trace: &str, delay: &str) -> PathConfig {
    let mut path =
        PathConfig::from_settings(&[("delay", delay), ("queue", "droptail:packets=100")]).unwrap();
    let opened = traces::open(&format!("builtin:{trace}"), Path::new("")).unwrap();
    path.down.capacity = Some(opened.trace.capacity);
    path
}

fn playback(video: Video) -> Playback {
    Playback::new(video, Qoe::LINEAR, PlaybackSettings::default()).unwrap()
}

/// The model from the `index`th of several places in its trace.
fn nth(model: &Model, index: u64) -> Model {
    model.starting_at(Duration::from_secs(index * 67))
}

fn choices(agent: &str, playback: &Playback, model: &Model) -> Vec<usize> {
    let mut context = Context::new(playback);
    context.network = Some(model);
    let mut agent = Registry::default().build(agent, &context).unwrap();
    let (records, _) =
        ChunkSession::new(playback.clone(), model.clone()).play(&mut *agent).unwrap();
    records.iter().map(|record| record.level).collect()
}

fn steps_per_second(playback: &Playback, model: &Model) -> f64 {
    let plans: Vec<_> =
        (0..SESSIONS).map(|index| choices("bba", playback, &nth(model, index))).collect();
    per_second(|index| {
        let mut session = ChunkSession::new(playback.clone(), nth(model, index));
        let plan = plans[index as usize].iter();
        plan.filter_map(|level| black_box(session.step(Decision::level(*level)))).count()
    })
}

/// `play` runs one of the sessions and returns its number of chunks. The result is the median
/// batch's, which other work on the machine disturbs least.
fn per_second(mut play: impl FnMut(u64) -> usize) -> f64 {
    let (began, mut paces) = (Instant::now(), Vec::new());
    while began.elapsed() < Duration::from_millis(250) {
        let start = Instant::now();
        let chunks: usize = (0..SESSIONS).map(&mut play).sum();
        paces.push(chunks as f64 / start.elapsed().as_secs_f64());
    }
    paces.sort_by(f64::total_cmp);
    paces[paces.len() / 2]
}

use std::time::Duration;

use base::{DataSize, Seed};
use player::playback::ChunkRecord;
use player::qoe::Qoe;

use super::examples::Examples;
use super::inputs::{INPUTS, InputMask, PAST, Statistic};
use super::recorded::TrainingDays;
use super::*;
use crate::nn::{Params, assert_gradients};
use crate::testing::{assert_knows_both_links, session, two_link_trainer};
use crate::training::{Options, Setup, train_for};

const FULL: InputMask = InputMask { history: PAST, sender: true, without: None };

/// Twelve chunks of a megabyte that each take `seconds`.
fn steady(seconds: f64) -> Vec<ChunkRecord> {
    let (size, download) = (DataSize::from_bytes(1_000_000), Duration::from_secs_f64(seconds));
    (0..12).map(|chunk| ChunkRecord { chunk, size, download, ..Default::default() }).collect()
}

fn write_day(folder: &Path, session: &[ChunkRecord]) -> PathBuf {
    std::fs::create_dir_all(folder.join("series")).unwrap();
    std::fs::write(folder.join("results.csv"), "flow,download_s\nmovie,1\n").unwrap();
    let mut table = csv::Writer::from_path(folder.join("series/movie.csv")).unwrap();
    session.iter().for_each(|record| table.serialize(record).unwrap());
    folder.to_owned()
}

/// A chunk that takes one of some bins, each with its chance.
fn forecast(bins: &[(usize, f32)]) -> Forecast {
    let mut chances = [0.0; BINS];
    bins.iter().for_each(|(bin, chance)| chances[*bin] += chance);
    Forecast { chances, tail_s: 15.0 }
}

/// The best expected QoE from `step` on, by trying every level and outcome.
fn exhaustive(
    seen: &Observation,
    plans: &[Vec<Forecast>],
    step: usize,
    buffer: f64,
    last: usize,
) -> Vec<f64> {
    let worth = |(level, forecast): (usize, &Forecast)| {
        let outcomes = forecast.chances.iter().enumerate().filter(|(_, chance)| **chance > 0.0);
        let outcome = |(bin, chance): (usize, &f32)| {
            let took = if bin + 1 == BINS { 15.0 } else { bin as f64 / 2.0 };
            let reward = seen.qoe.reward(
                seen.utility(0, level),
                seen.utility(0, last),
                (took - buffer).max(0.0),
            );
            let later = (step + 1 < plans.len())
                .then(|| exhaustive(seen, plans, step + 1, (buffer - took).max(0.0) + 4.0, level));
            f64::from(*chance)
                * (reward + later.into_iter().flatten().reduce(f64::max).unwrap_or(0.0))
        };
        outcomes.map(outcome).sum()
    };
    plans[step].iter().enumerate().map(worth).collect()
}

#[test]
fn the_bins_are_the_papers() {
    let times = [0.0, 0.24, 0.26, 0.74, 0.76, 9.74, 9.76, 1e9];
    assert_eq!(times.map(bin_of), [0, 0, 1, 1, 2, 19, 20, 20]);
}

#[test]
fn value_iteration_agrees_with_trying_everything() {
    use rand::RngExt;
    let mut session = session("builtin:hd", 2.0);
    session.step(Decision::level(1));
    let (mut rng, mut chosen) = (Seed(1).rng(), std::collections::HashSet::new());
    for _ in 0..40 {
        let qoe = Qoe { stall: rng.random_range(0.5..6.0), ..Qoe::LINEAR };
        let mut seen = session.playback().observation();
        seen.buffer = Duration::from_millis(500 * rng.random_range(0..30));
        (seen.last_level, seen.qoe) = (rng.random_range(0..6), &qoe);
        let mut draw = |level: usize| {
            forecast(&[
                (3 * level + rng.random_range(0..3), 0.75),
                (rng.random_range(3 * level..BINS), 0.25),
            ])
        };
        let plans: Vec<Vec<_>> = (0..3).map(|_| (0..6).map(&mut draw).collect()).collect();
        let worths = exhaustive(&seen, &plans, 0, seen.buffer.as_secs_f64(), seen.last_level);
        let level = best_level(&seen, &plans);
        assert!(worths.iter().all(|worth| *worth <= worths[level] + 1e-4), "{level}: {worths:?}");
        chosen.insert(level);
    }
    assert!(chosen.len() >= 4);
}

#[test]
fn gradients_are_right() {
    let (params, predictor) =
        Params::fresh(Seed(1), |builder| Predictor::new(builder, FULL)).unwrap();
    let mut examples = Examples::default();
    examples.add_recorded(&steady(1.3));
    assert_eq!(examples.0.each_ref().map(Vec::len), [11, 10, 9, 8, 7]);
    assert_gradients(&params, || {
        Ok((predictor.loss(0, &examples.0[0])? + predictor.loss(4, &examples.0[4])?)?)
    });
}

#[test]
fn an_ablated_predictor_is_blind_to_what_it_lacks() {
    let inputs = |mask, change: fn(&mut [ChunkRecord])| {
        let mut session = steady(1.0);
        session[10].transport = Some(Default::default());
        change(&mut session);
        let (mut examples, mut inputs) = (Examples::default(), Vec::new());
        examples.add_recorded(&session);
        examples.0[0][10].past.describe(8e6, mask, &mut inputs);
        assert_eq!(inputs.len(), INPUTS);
        inputs
    };
    let without = |statistic| InputMask { without: Some(statistic), ..FULL };
    type Change = fn(&mut [ChunkRecord]);
    let cases: [(InputMask, Change); 4] = [
        (InputMask { history: 1, ..FULL }, |s| s[9].download *= 2),
        (without(Statistic::Window), |s| s[10].transport.as_mut().unwrap().cwnd = s[0].size),
        (without(Statistic::Rtt), |s| s[10].transport.as_mut().unwrap().min_rtt = s[0].download),
        (without(Statistic::Rate), |s| {
            s[10].transport.as_mut().unwrap().delivery_rate = s[0].throughput()
        }),
    ];
    for (mask, change) in cases {
        assert_eq!(inputs(mask, change), inputs(mask, |_| ()), "{mask:?}");
        assert_ne!(inputs(FULL, change), inputs(FULL, |_| ()), "{mask:?}");
    }
}

#[test]
fn a_week_is_sampled_with_older_days_counting_for_less() {
    let root = tempfile::tempdir().unwrap();
    let day = |age: usize| write_day(&root.path().join(age.to_string()), &steady(age as f64 + 1.0));
    let runs: Vec<_> = (0..9).rev().map(day).collect();
    let setup = Setup::new(&Options { agent: NAME.into(), ..Default::default() }).unwrap();
    let sample =
        TrainingDays::read(&runs, &setup).unwrap().train.sample(0, 50_000, &mut Seed(1).rng());
    let share = |age: f32| sample.iter().filter(|e| e.seconds == age + 1.0).count() as f64 / 5e4;
    // The paper gives these shares for the newest day and the oldest.
    assert!((share(0.0) - 0.253).abs() < 0.01 && (share(6.0) - 0.066).abs() < 0.005);
    assert_eq!((share(7.0), share(8.0)), (0.0, 0.0));
}

#[test]
fn recorded_runs_teach_what_the_harmonic_mean_cannot_know() {
    let root = tempfile::tempdir().unwrap();
    let mut alternating = steady(1.0);
    alternating.iter_mut().step_by(2).for_each(|record| record.download *= 4);
    let from = vec![write_day(root.path(), &alternating)];
    let options = Options { agent: "fugu:lr=0.003".into(), from, ..Default::default() };
    let (method, mut spec) = options.method().unwrap();
    let mut trainer = (method.build)(&mut spec, &Setup::new(&options).unwrap()).unwrap();
    let shipped = prediction_errors(None, root.path()).unwrap();
    assert!(shipped.predictor > 0.4 && shipped.harmonic_mean == 1.0, "{shipped:?}");

    train_for(&mut *trainer, 12_000);
    let mut examples = Examples::default();
    examples.add_recorded(&alternating);
    let learnt = errors(&Predictor::load(&trainer.model().unwrap()).unwrap(), &examples.0[0]);
    assert_eq!(learnt.unwrap().predictor, 0.0);
}

#[test]
fn learns_the_best_level_of_a_slow_link_and_of_a_fast_one() {
    let mut trainer = two_link_trainer("fugu:invented=0,fluid=1");
    train_for(&mut *trainer, 15_000);
    let predictor = Arc::new(Predictor::load(&trainer.model().unwrap()).unwrap());
    assert_knows_both_links(|_| Fugu(Arc::clone(&predictor)));
}

use base::Bitrate;

use super::*;
use crate::nn::{assert_gradients, random_tensor, values};
use crate::testing::{assert_knows_both_links, levels_of, session, two_link_trainer};
use crate::training::train_for;

const LAYOUT: Layout = Layout { context: 4, levels: 6 };

fn transformer() -> (Params, Transformer) {
    Params::fresh(Seed(1), |builder| Transformer::new(builder, LAYOUT)).unwrap()
}

/// K random steps, each with a valid action and timestep.
fn sequence(seed: u64) -> Vec<f32> {
    let length = LAYOUT.step_length();
    let mut rows = values(&random_tensor(&[LAYOUT.context, length], Seed(seed))).unwrap();
    for (step, row) in rows.chunks_mut(length).enumerate() {
        row[length - 2..].copy_from_slice(&[step as f32, 20.0 - step as f32]);
    }
    rows
}

#[test]
fn no_token_sees_the_future() {
    let (_, transformer) = transformer();
    let logits = |rows: &[f32]| values(&transformer.forward(&[rows], None).unwrap()).unwrap();
    let (rows, length) = (sequence(2), LAYOUT.step_length());
    let before = logits(&rows);
    // A step's row holds the action taken just before it, so this also changes each action, which
    // must not reach its own prediction.
    for changed in 0..rows.len() {
        let (mut other, step) = (rows.clone(), changed / length);
        other[changed] += 1.0;
        let (after, past) = (logits(&other), step * LAYOUT.levels);
        assert_eq!(after[..past], before[..past], "value {changed} reached an earlier step");
        if changed != length - 2 {
            assert_ne!(after[past..][..LAYOUT.levels], before[past..][..LAYOUT.levels]);
        }
    }
}

#[test]
fn sequences_of_a_batch_do_not_see_each_other() {
    let (_, transformer) = transformer();
    let second = |first: &[f32]| {
        let logits = values(&transformer.forward(&[first, &sequence(2)], None).unwrap()).unwrap();
        logits[logits.len() / 2..].to_vec()
    };
    assert_eq!(second(&sequence(3)), second(&sequence(4)));
}

#[test]
fn gradients_are_right() {
    let (params, transformer) = transformer();
    let (rows, weights) = (sequence(2), random_tensor(&[LAYOUT.context, LAYOUT.levels], Seed(3)));
    assert_gradients(&params, || {
        let dropout = Dropout { share: 0.1, rng: Seed(4).rng() };
        Ok((transformer.forward(&[&rows], Some(dropout))? * &weights)?.sum_all()?)
    });
    let (params, estimator) = Params::fresh(Seed(1), Estimator::new).unwrap();
    assert_gradients(&params, || estimator.loss(&[([0.3, -1.0, 0.5, 1.2], 0.7)]));
}

#[test]
fn the_shipped_estimator_expects_what_a_steady_link_can_carry() {
    let karma = WEIGHTS.open(None).unwrap();
    for mbps in [1.0, 2.0, 3.0] {
        let mut session = session("builtin:hd", mbps);
        (0..4).for_each(|_| _ = session.step(Decision::level(1)));
        let seen = session.playback().observation();
        let per_chunk =
            100.0 * karma.estimator.estimate(&seen, 4).unwrap() / seen.remaining() as f32;
        assert!((0.75..1.2).contains(&(per_chunk / mbps as f32)), "{per_chunk} at {mbps} Mbit/s");
    }
}

#[test]
fn actions_are_mapped_down_to_another_ladder() {
    let trained = [300.0, 750.0, 1200.0, 1850.0, 2850.0, 4300.0];
    let ladder_map = |kbps: &[f64]| {
        LadderMap::new(&trained, &kbps.iter().copied().map(Bitrate::from_kbps).collect::<Vec<_>>())
    };
    assert_eq!(ladder_map(&[500.0, 1000.0, 2000.0, 4300.0]).levels(), [0, 0, 1, 1, 2, 3]);
    assert_eq!(ladder_map(&[5e3, 1e4, 2e4, 4.3e4]), ladder_map(&[500.0, 1000.0, 2000.0, 4300.0]));
    assert_eq!(ladder_map(&[1.0, 2.0, 3.0, 4.0, 5.0, 99.0]).levels(), [0, 1, 2, 3, 4, 5]);
    assert_eq!(ladder_map(&[700.0]).levels(), [0; 6]);
    assert!(levels_of(NAME, session("builtin:live", 1000.0))[5..].iter().all(|level| *level == 9));
}

#[test]
fn learns_the_best_level_of_a_slow_link_and_of_a_fast_one() {
    let mut trainer = two_link_trainer("karma:k=2,l=2,horizon=4,fast=0,spread=1,replays=2");
    train_for(&mut *trainer, 1700);
    let karma = Arc::new(decode(&trainer.model().unwrap()).unwrap());
    assert_knows_both_links(|playback| KarmaAgent::new(Arc::clone(&karma), playback));
}

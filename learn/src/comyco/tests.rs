use super::*;
use crate::nn::{assert_gradients, random_tensor, values};
use crate::testing::{assert_knows_both_links, session, two_link_trainer};
use crate::training::train_for;

#[test]
fn gradients_are_right() {
    let build = |builder: &mut Builder| Comyco::new(builder, Design { levels: 6 });
    let (params, comyco) = Params::fresh(Seed(1), build).unwrap();
    let rows = values(&random_tensor(&[3, comyco.inputs], Seed(2))).unwrap();
    assert_gradients(&params, || Ok(comyco.forward(&[&rows], None)?.sqr()?.sum_all()?));
}

#[test]
fn learns_the_best_level_of_a_slow_link_and_of_a_fast_one() {
    let mut trainer = two_link_trainer("comyco:horizon=4,fast=0,spread=1");
    train_for(&mut *trainer, 3000);
    let comyco = Arc::new(decode(&trainer.model().unwrap()).unwrap());
    assert_knows_both_links(|_| ComycoAgent(Arc::clone(&comyco)));
}

#[test]
fn another_number_of_levels_is_refused() {
    let live = session("builtin:live", 3.0);
    let refusal = build(&mut NAME.parse().unwrap(), &Context::new(live.playback())).err().unwrap();
    assert!(refusal.to_string().contains("this video has 10"), "{refusal}");
}

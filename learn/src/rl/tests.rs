//! Every trainer on a small task whose best policy is known, and every loss against its slope.

use base::Seed;
use rand::RngExt;

use super::advantage::samples;
use super::phasic::anchor;
use super::rollout::{Play, Trajectory};
use super::*;
use crate::nn::{Activation, Input, Params, assert_gradients, random_tensor};
use crate::training::{Round, Trainer, train_for};

const STEPS: usize = 4;
/// The best policy's score: it saves for the signalled option three times and then cashes in.
const BEST: f64 = 6.0;

/// Each step signals option 1 or 2, which saves two points for the end. Option 0 pays one point at
/// once, and option 3 is never allowed. A second head, if there is one, must repeat the signal.
struct Saving {
    heads: usize,
}

struct Account {
    signals: [usize; STEPS],
    heads: usize,
    step: usize,
    saved: f32,
    earned: f32,
}

impl Task for Saving {
    type Episode = Account;

    fn shape(&self) -> Shape {
        let inputs = vec![Input::series(3, 2), Input::SCALAR, Input::SCALAR];
        Shape { inputs, hints: 1, heads: vec![4; self.heads] }
    }

    fn start(&self, start: Start) -> Account {
        let mut rng = crate::video::SessionSampler::rng(start);
        let signals = std::array::from_fn(|_| rng.random_range(1..=2));
        Account { signals, heads: self.heads, step: 0, saved: 0.0, earned: 0.0 }
    }

    fn validation_episodes(&self) -> usize {
        16
    }
}

impl Episode for Account {
    fn observe(&self, inputs: &mut [f32]) {
        inputs[self.signals[self.step]] = 1.0;
        inputs[3..].copy_from_slice(&[self.step as f32 - 1.5, self.saved / 4.0]);
    }

    fn hint(&self, hints: &mut [f32]) {
        hints[0] = self.step as f32;
    }

    fn allowed(&self, _head: usize) -> usize {
        3
    }

    fn step(&mut self, action: Choices) -> f32 {
        assert!(action.iter().all(|choice| *choice < 3), "a masked option was taken");
        let saves = action[..self.heads].iter().all(|choice| *choice == self.signals[self.step]);
        self.step += 1;
        let reward = if self.is_over() { self.saved } else { f32::from(action[0] == 0) };
        self.saved += 2.0 * f32::from(saves);
        self.earned += reward;
        reward / 4.0
    }

    fn is_over(&self) -> bool {
        self.step == STEPS
    }

    fn outcome(&self) -> Outcome {
        let metrics = vec![self.earned.into(), (self.earned - self.saved).into()];
        Outcome { score: self.earned.into(), metrics }
    }
}

const METRICS: [Metric; 2] = [
    Metric { name: "earned", better: Better::Higher, tolerance: 0.0 },
    Metric { name: "unsaved", better: Better::Higher, tolerance: 0.0 },
];

const QUICK: Settings = Settings { starts: 32, batch: 64, lr: 1e-2, ..Settings::PPO };

const DQN: DqnSettings = DqnSettings {
    starts: 8,
    replay: 2000,
    learning_starts: 100,
    batch: 64,
    train_every: 16,
    gradient_steps: 2,
    target_every: 100,
    polyak: 0.99,
    exploration: 0.5,
    final_epsilon: 0.3,
    dueling: false,
    gamma: 0.99,
    lr: 5e-3,
    anneal: true,
    max_norm: 10.0,
};

fn small(critic: Critic) -> Architecture {
    Architecture { filters: 4, value: vec![8], critic, ..Architecture::dense(&[24]) }
}

fn learner(heads: usize, critic: Critic, settings: Settings) -> PolicyGradient<Saving> {
    PolicyGradient::new(Saving { heads }, small(critic), settings, Seed(1)).unwrap()
}

fn phasic(target_entropy: f32) -> Phasic<Saving> {
    let own = PhasicSettings { aux_epochs: 2, aux_every: 1, target_entropy, entropy_rate: 1e-3 };
    let learner = learner(2, Critic::Twin, Settings { dual_clip: 3.0, entropy: 0.3, ..QUICK });
    Phasic::new(learner, own, Seed(1)).unwrap()
}

fn self_play(rule: &str) -> SelfPlay<Saving> {
    let settings = Settings { lr: 1e-2, starts: 4, group: 8, entropy: 0.1, ..Settings::ZWEI };
    let rule = Rule::parse(rule, &METRICS).unwrap();
    SelfPlay::new(Saving { heads: 1 }, rule, small(Critic::Twin), settings, Seed(1)).unwrap()
}

fn dqn(dueling: bool) -> Dqn<Saving> {
    Dqn::new(Saving { heads: 1 }, small(Critic::Shared), DqnSettings { dueling, ..DQN }, Seed(1))
        .unwrap()
}

#[test]
fn ppo_learns_to_save_with_every_critic() {
    for critic in [Critic::Shared, Critic::Twin, Critic::Foresight] {
        let settings = Settings { group: 2, ..QUICK };
        assert_eq!(train_for(&mut learner(1, critic, settings), 8000), BEST, "{critic:?}");
    }
}

#[test]
fn a2c_learns_to_save_from_whole_and_from_cut_episodes() {
    for (horizon, rms_prop) in [(usize::MAX, false), (2, true)] {
        // Scaled advantages would settle on the quick point before the critic knows better.
        let settings = Settings {
            horizon,
            rms_prop,
            entropy: 1.0,
            lr: 1e-2,
            normalise: false,
            ..Settings::A2C
        };
        assert_eq!(train_for(&mut learner(1, Critic::Twin, settings), 12_000), BEST);
    }
}

#[test]
fn a_short_sighted_learner_takes_the_point_at_once() {
    let settings = Settings { gamma: 0.0, ..QUICK };
    assert_eq!(train_for(&mut learner(1, Critic::Twin, settings), 4000), 3.0);
}

#[test]
fn dqn_learns_to_save() {
    for dueling in [false, true] {
        assert_eq!(train_for(&mut dqn(dueling), 8000), BEST);
    }
}

#[test]
fn dcppg_learns_two_heads_and_steers_its_entropy_weight() {
    let (mut sharp, mut blurred) = (phasic(0.1), phasic(5.0));
    assert_eq!(train_for(&mut sharp, 16_000), BEST);
    train_for(&mut blurred, 500);
    assert!(sharp.entropy_weight < 0.3 && blurred.entropy_weight > 0.3);
}

#[test]
fn self_play_follows_the_order_of_its_rule() {
    assert_eq!(train_for(&mut self_play("earned/unsaved"), 10_000), BEST);
    assert_eq!(train_for(&mut self_play("unsaved/earned"), 10_000), 3.0);
}

#[test]
fn a_restored_trainer_carries_on_exactly() {
    let makers: [fn() -> Box<dyn Trainer>; 4] = [
        || Box::new(learner(1, Critic::Shared, QUICK)),
        || Box::new(phasic(0.1)),
        || Box::new(self_play("earned")),
        || Box::new(dqn(true)),
    ];
    for make in makers {
        let (mut first, mut second) = (make(), make());
        train_for(&mut *first, 400);
        second.restore(&first.save().unwrap()).unwrap();
        let [first, second] = [first, second].map(|mut trainer| {
            trainer.advance(Round { index: 9, steps: 490, progress: 0.5, seed: Seed(9) }).unwrap();
            let state = trainer.save().unwrap();
            state.iter().map(|(name, _)| state.values(name).unwrap()).collect::<Vec<_>>()
        });
        assert_eq!(first, second);
    }
}

/// Moves every parameter, so that heads are not flat and ratios are not one.
fn shake(params: &Params) {
    for (name, var) in params.iter() {
        let noise = (random_tensor(var.dims(), Seed(3).derive(name)) * 0.15).unwrap();
        var.set(&(var.as_tensor() + noise).unwrap()).unwrap();
    }
}

fn play(learner: &PolicyGradient<Saving>) -> Vec<Trajectory> {
    let mut games = learner.games(Round { index: 0, steps: 0, progress: 0.0, seed: Seed(2) });
    games.play(&learner.network.policy, Play::Sample, usize::MAX).unwrap()
}

#[test]
fn actor_critic_gradients_are_right_for_every_network() {
    let luu = Architecture {
        trunk_activation: Activation::Tanh,
        policy: vec![6, 6],
        ..small(Critic::Shared)
    };
    let zwei = Architecture { bounded: true, ..Architecture::dense(&[8, 6, 6]) };
    let deepbuffer = Architecture { trunk: vec![], policy: vec![6], ..small(Critic::Twin) };
    for architecture in [small(Critic::Twin), small(Critic::Foresight), luu, zwei, deepbuffer] {
        let settings = Settings { starts: 8, dual_clip: 1.5, ..QUICK };
        let learner = PolicyGradient::new(Saving { heads: 2 }, architecture, settings, Seed(1));
        let learner = learner.unwrap();
        let played = play(&learner);
        let samples = samples(&played, &learner.network, &learner.settings).unwrap();
        shake(&learner.params);
        assert_gradients(&learner.params, || learner.loss(&samples, 0.3));
    }
}

#[test]
fn auxiliary_gradients_are_right() {
    let phasic = phasic(0.1);
    let (learner, played) = (&phasic.learner, play(&phasic.learner));
    let samples = samples(&played[..8], &learner.network, &learner.settings).unwrap();
    let anchored = anchor(&samples, &learner.network.policy).unwrap();
    shake(&phasic.params);
    assert_gradients(&phasic.params, || phasic.joint_loss(&anchored));
}

#[test]
fn q_network_gradients_are_right() {
    for mut dqn in [dqn(false), dqn(true)] {
        train_for(&mut dqn, 30);
        let target = dqn.target().unwrap();
        let replay = dqn.save().unwrap().values("replay").unwrap();
        let transitions: Vec<_> = replay.chunks_exact(14).collect();
        shake(&dqn.params);
        assert_gradients(&dqn.params, || dqn.loss(&transitions, &target));
    }
}

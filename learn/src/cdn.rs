//! The learned CDN schedulers: LTS, from a linear reward, and Zwei, from a rule. A market's
//! providers are the user's own, so each is trained on the spot and no weights are shipped.

use base::{Seed, Spec};
use cdn::{Market, Period, Scheduler, Split, StepStats, Totals};
use rand::RngExt;

use crate::nn::Input;
use crate::rl::{
    Architecture, Better, Choices, Episode, MAX_HEADS, Metric, Outcome, Policy, PolicyGradient,
    Rule, SelfPlay, Settings, Shape, Start, Task,
};
use crate::training::{Round, Trainer};
use crate::{Error, Result};

/// What a provider's share may be raised by in a step, before the shares are scaled back to one.
const RAISES: [f64; 3] = [0.01, 0.05, 0.1];
const PAST: usize = 4;
/// Short episodes make it easier to tell which choices won a battle.
const EPISODE_STEPS: usize = 18;
const STEPS: u64 = 400_000;
const VALIDATIONS: u64 = 20;
/// Each is relative to an even split, so a tolerance is a share of that split's figure.
const METRICS: [Metric; 2] = [
    Metric { name: "stall", better: Better::Lower, tolerance: 0.005 },
    Metric { name: "cost", better: Better::Lower, tolerance: 0.0 },
];

/// A scheduler that is ready to be trained.
pub struct Learner {
    trainer: Box<dyn Trainer>,
    market: Market,
    steps: u64,
    seed: Seed,
}

pub struct Learned {
    policy: Policy,
    dispatcher: Dispatcher,
}

impl Learner {
    /// Policy gradient on the market's linear penalty.
    pub fn lts(spec: &mut Spec, market: &Market, seed: Seed) -> Result<Learner> {
        let settings = Settings {
            starts: 32,
            group: 4,
            gamma: 0.9,
            entropy: 0.03,
            final_entropy: 0.003,
            ..Settings::COMPACT_PPO
        };
        let task = SchedulingTask { market: market.clone(), rule: None };
        let trainer = PolicyGradient::new(task, architecture(spec)?, settings.with(spec)?, seed)?;
        Learner::of(Box::new(trainer), spec, market, seed)
    }

    /// Self-play under `rule`, by default `stall/cost`.
    pub fn zwei(spec: &mut Spec, market: &Market, seed: Seed) -> Result<Learner> {
        let rule = match spec.take_with("rule", |text| Rule::parse(text, &METRICS))? {
            Some(rule) => rule,
            None => Rule::parse("stall/cost", &METRICS).map_err(Error::input)?,
        };
        let settings = Settings {
            group: 10,
            epochs: 2,
            lr: 2e-3,
            anneal: true,
            entropy: 0.01,
            final_entropy: 0.001,
            ..Settings::ZWEI
        };
        let task = SchedulingTask { market: market.clone(), rule: Some(rule.clone()) };
        let trainer = SelfPlay::new(task, rule, architecture(spec)?, settings.with(spec)?, seed)?;
        Learner::of(Box::new(trainer), spec, market, seed)
    }

    /// Trains on the training days, and keeps the model that does best on the validation days.
    pub fn train(mut self) -> Result<Learned> {
        let (mut steps, mut index) = (0, 0);
        let mut best = (self.trainer.validate()?, self.trainer.model()?);
        for validation in 1..=VALIDATIONS {
            while steps < self.steps * validation / VALIDATIONS {
                let progress = steps as f32 / self.steps as f32;
                steps += self
                    .trainer
                    .advance(Round { index, steps, progress, seed: self.seed.nth(index) })?
                    .steps;
                index += 1;
            }
            let score = self.trainer.validate()?;
            if score >= best.0 {
                best = (score, self.trainer.model()?);
            }
        }
        Ok(Learned { policy: Policy::load(&best.1)?, dispatcher: Dispatcher::new(&self.market) })
    }

    fn of(
        trainer: Box<dyn Trainer>,
        spec: &mut Spec,
        market: &Market,
        seed: Seed,
    ) -> Result<Learner> {
        let steps = spec.take_in("steps", 1..=1_000_000_000)?.unwrap_or(STEPS);
        Ok(Learner { trainer, market: market.clone(), steps, seed })
    }
}

impl Scheduler for Learned {
    fn shares(&mut self, last: &[StepStats]) -> Vec<f64> {
        self.dispatcher.note(last);
        let action = self.policy.act(self.dispatcher.inputs().collect(), [usize::MAX; MAX_HEADS]);
        self.dispatcher.raise(action.expect("the policy was trained on these inputs"));
        self.dispatcher.shares.clone()
    }
}

fn architecture(spec: &mut Spec) -> Result<Architecture> {
    Ok(Architecture { value: vec![], ..Architecture::dense(&[64, 32]) }.with(spec)?)
}

/// What a head may choose: nothing, or to raise one of the providers that are dealt to it.
fn options(head: usize, providers: usize) -> impl Iterator<Item = Option<(usize, f64)>> {
    let own = (head..providers).step_by(MAX_HEADS);
    [None].into_iter().chain(own.flat_map(|provider| RAISES.map(|raise| Some((provider, raise)))))
}

/// The shares in force and the recent past, as training and use both keep them.
#[derive(Clone)]
struct Dispatcher {
    market: Market,
    peak_bps: f64,
    shares: Vec<f64>,
    /// Each provider's load and stall ratio for each past step, the oldest first.
    past: Vec<f32>,
}

impl Dispatcher {
    fn new(market: &Market) -> Dispatcher {
        let providers = market.providers().len();
        Dispatcher {
            market: market.clone(),
            peak_bps: market.peak(Split::Training).bps(),
            shares: vec![1.0 / providers as f64; providers],
            past: vec![0.0; 2 * providers * PAST],
        }
    }

    fn note(&mut self, last: &[StepStats]) {
        self.past.drain(..2 * last.len());
        for served in last {
            let [stall, _] = self.market.relative(&served.totals());
            let load = served.load.bps() / self.peak_bps * last.len() as f64;
            self.past.extend([2.0 * load - 1.0, (stall + 0.1).ln()].map(|input| input as f32));
        }
    }

    fn inputs(&self) -> impl Iterator<Item = f32> {
        let shares =
            self.shares.iter().map(|share| (share * self.shares.len() as f64 - 1.0) as f32);
        self.past.iter().copied().chain(shares)
    }

    fn raise(&mut self, action: Choices) {
        for (head, choice) in action.into_iter().enumerate() {
            if let Some((provider, raise)) = options(head, self.shares.len()).nth(choice).flatten()
            {
                self.shares[provider] += raise;
            }
        }
        self.rescale();
    }

    fn rescale(&mut self) {
        let total: f64 = self.shares.iter().sum();
        self.shares.iter_mut().for_each(|share| *share /= total);
    }
}

struct SchedulingTask {
    market: Market,
    /// Zwei's; without one, models are picked by their penalty.
    rule: Option<Rule>,
}

struct SchedulingEpisode {
    period: Period,
    dispatcher: Dispatcher,
    totals: Totals,
}

impl Task for SchedulingTask {
    type Episode = SchedulingEpisode;

    fn shape(&self) -> Shape {
        let providers = self.market.providers().len();
        Shape {
            inputs: vec![Input::vector((2 * PAST + 1) * providers)],
            hints: 0,
            heads: (0..providers.min(MAX_HEADS))
                .map(|head| options(head, providers).count())
                .collect(),
        }
    }

    fn start(&self, start: Start) -> SchedulingEpisode {
        let mut dispatcher = Dispatcher::new(&self.market);
        let Start::Training(seed) = start else {
            return SchedulingEpisode {
                period: self.market.period(Split::Validation),
                dispatcher,
                totals: Totals::default(),
            };
        };
        let (mut rng, length) = (seed.rng(), PAST + EPISODE_STEPS);
        let first = rng.random_range(0..=self.market.steps(Split::Training).end - length);
        let mut period = Period::new(&self.market, first..first + length, seed.derive("providers"));
        dispatcher.shares.iter_mut().for_each(|share| *share = rng.random_range(0.1..1.0));
        dispatcher.rescale();
        for _ in 0..PAST {
            period.serve(&dispatcher.shares);
            dispatcher.note(period.last());
        }
        SchedulingEpisode { period, dispatcher, totals: Totals::default() }
    }

    fn validation_episodes(&self) -> usize {
        1
    }

    /// A rule ranks but gives no score, so Zwei is scored by its wins over a grid of outcomes.
    fn validation_score(&self, outcomes: &[Outcome]) -> f64 {
        let Some(rule) = &self.rule else {
            return Outcome::mean_score(outcomes);
        };
        let marks = || (0..200).map(|mark| f64::from(mark) / 100.0);
        let grid: Vec<[f64; 2]> =
            marks().flat_map(|stall| marks().map(move |cost| [stall, cost])).collect();
        rule.win_rate(&outcomes[0].metrics, grid.iter().map(|rival| &rival[..]))
    }
}

impl Episode for SchedulingEpisode {
    fn observe(&self, inputs: &mut [f32]) {
        inputs.iter_mut().zip(self.dispatcher.inputs()).for_each(|(slot, input)| *slot = input);
    }

    fn step(&mut self, action: Choices) -> f32 {
        self.dispatcher.raise(action);
        let step = self.period.serve(&self.dispatcher.shares);
        self.dispatcher.note(self.period.last());
        self.totals = self.totals + step;
        let busyness = self.period.last().iter().map(|served| served.load.bps()).sum::<f64>()
            / self.dispatcher.peak_bps;
        (-busyness * self.dispatcher.market.penalty(&step)) as f32
    }

    fn is_over(&self) -> bool {
        self.period.is_over()
    }

    fn outcome(&self) -> Outcome {
        let market = &self.dispatcher.market;
        Outcome {
            score: -market.penalty(&self.totals),
            metrics: market.relative(&self.totals).to_vec(),
        }
    }
}

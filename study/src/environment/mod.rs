//! A scenario as an environment to learn in: the caller is the agent of one flow.
//!
//! An episode is a cell of the scenario, begun at an offset into its traces and with a seed of its
//! own. All three are ordinary settings, so `lab run` can play any episode again.
//!
//! - `episodes` reads the scenario and draws from it.
//! - `video` steps the chunk session that a run plays, and `advice` asks agents about it.
//! - `lockstep` runs a whole cell on `virtual`, on a thread that waits for each action. `video` and
//!   `call` are its two agents.
//! - `vector` steps many environments at once, and `replay` repeats recorded actions in a run.
//!
//! ```
//! use study::environment::{Choice, Environment, Options, Task};
//!
//! let mut environment = Environment::new(Options::new(Task::Video(Default::default())))?;
//! environment.reset(Some(1), &Choice::default())?;
//! let mut total = 0.0;
//! while environment.outcome().is_none() {
//!     let level = environment.ask("bba")?;
//!     total += environment.step(level as f64)?.reward;
//! }
//! assert_eq!(environment.outcome().unwrap().row().number("qoe"), Some(total / 47.0));
//! # Ok::<_, study::Failure>(())
//! ```

mod advice;
mod call;
mod episodes;
mod lockstep;
pub(crate) mod replay;
mod vector;
mod video;

use std::sync::Arc;

use base::Seed;
use player::layout::Layout;
use player::playback::Summary;

pub(crate) use call::CallReward;
pub use episodes::{Choice, Draw, Episodes, Options};
pub use vector::{Autoreset, Batch, Vector};

use crate::Failure;
use crate::results::Row;
use crate::scenario::Engine;
use lockstep::Lockstep;
use video::ChunkVideo;

/// How many figures each [`Step`] has.
pub const FIGURES: usize = 5;

/// What the caller decides.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Task {
    /// Each chunk's level.
    Video(Layout),
    /// A call's rate, on the scale of [`rtc::layout::rate_of`].
    Call,
}

pub struct Environment {
    episodes: Arc<Episodes>,
    /// What episodes are drawn from, and how many have been.
    seed: (Seed, u64),
    observation: Vec<f32>,
    episode: Option<Episode>,
    outcome: Option<Outcome>,
}

/// What came of an action.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
#[non_exhaustive]
pub struct Step {
    pub reward: f64,
    /// The video has ended.
    pub terminated: bool,
    /// The flow was stopped.
    pub truncated: bool,
    /// Named by [`Task::figures`].
    pub figures: [f64; FIGURES],
}

/// An episode that has ended.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Outcome {
    pub draw: Draw,
    pub actions: Vec<f64>,
    results: Results,
}

/// All that another environment of the same options needs to go on as this one would.
#[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Position {
    seed: (u64, u64),
    episode: Option<(Draw, Vec<f64>)>,
}

struct Episode {
    draw: Draw,
    actions: Vec<f64>,
    /// The rewards so far.
    paid: f64,
    session: Session,
}

#[expect(clippy::large_enum_variant, reason = "the large one is the fast one")]
enum Session {
    Chunks(ChunkVideo),
    Packets(Lockstep),
    /// It ended before its first decision, which the first step reports.
    Ended(Turn),
}

/// A session stands at its next decision, or at its end.
#[derive(Clone, Default)]
struct Turn {
    reward: f64,
    figures: [f64; FIGURES],
    end: Option<Box<End>>,
}

#[derive(Clone)]
struct End {
    is_whole: bool,
    /// What the rewards must add up to.
    total: f64,
    results: Results,
}

#[derive(Debug, Clone)]
enum Results {
    Video(Summary),
    Call(Row),
}

impl Task {
    /// The names of a step's figures, which are those of the flow's series or of its feedback.
    pub fn figures(self) -> [&'static str; FIGURES] {
        match self {
            Task::Video(_) => video::FIGURE_NAMES,
            Task::Call => call::FIGURE_NAMES,
        }
    }

    /// The least and the greatest number of an observation.
    pub fn bounds(self) -> [f32; 2] {
        match self {
            Task::Video(layout) => layout.bounds(),
            Task::Call => [-rtc::layout::BOUND, rtc::layout::BOUND],
        }
    }
}

impl Environment {
    pub fn new(options: Options) -> Result<Environment, Failure> {
        Ok(Environment::of(Arc::new(Episodes::new(options)?)))
    }

    fn of(episodes: Arc<Episodes>) -> Environment {
        let observation = vec![0.0; episodes.shape().iter().product()];
        Environment { episodes, seed: (Seed(0), 0), observation, episode: None, outcome: None }
    }

    pub fn episodes(&self) -> &Episodes {
        &self.episodes
    }

    /// As of the latest reset or step, in the shape of [`Episodes::shape`].
    pub fn observation(&self) -> &[f32] {
        &self.observation
    }

    /// The latest episode to have ended.
    pub fn outcome(&self) -> Option<&Outcome> {
        self.outcome.as_ref()
    }

    /// Begins an episode and plays it up to its first decision. Whatever `choice` leaves open is
    /// drawn, from `seed` or else from the last one given.
    pub fn reset(&mut self, seed: Option<u64>, choice: &Choice) -> Result<Draw, Failure> {
        let draw = self.draw(seed, choice)?;
        self.launch(draw)?;
        self.await_opening().map(|()| draw)
    }

    /// `action` is a level, or for a call a number from -1 to 1.
    pub fn step(&mut self, action: f64) -> Result<Step, Failure> {
        self.check(action)?;
        self.act(action);
        self.await_step()
    }

    /// The level that the built-in `agent` would pick now, had it seen the whole episode.
    pub fn ask(&mut self, agent: &str) -> Result<usize, Failure> {
        match self.episode.as_mut().ok_or_else(no_episode)? {
            Episode { session: Session::Chunks(video), draw, actions, .. } => {
                video.ask(agent, actions, &self.episodes, *draw)
            }
            Episode { session: Session::Ended(_), .. } => Ok(0),
            Episode { session: Session::Packets(_), .. } => Err(Failure::bad_input(
                "agents can be asked only about a video on the engines sim and fluid",
            )),
        }
    }

    /// A copy that goes on by itself. On `virtual` it plays the episode so far again.
    pub fn try_clone(&self) -> Result<Environment, Failure> {
        let mut copy = Environment::of(self.episodes.clone());
        match &self.episode {
            Some(Episode { session: Session::Chunks(video), draw, actions, paid }) => {
                let (session, actions) = (Session::Chunks(video.clone()), actions.clone());
                copy.episode = Some(Episode { session, draw: *draw, actions, paid: *paid });
            }
            _ => copy.go_to(&self.position())?,
        }
        let (observation, outcome) = (self.observation.clone(), self.outcome.clone());
        Ok(Environment { seed: self.seed, observation, outcome, ..copy })
    }

    pub fn position(&self) -> Position {
        let episode = self.episode.as_ref().map(|it| (it.draw, it.actions.clone()));
        Position { seed: (self.seed.0.0, self.seed.1), episode }
    }

    pub fn go_to(&mut self, position: &Position) -> Result<(), Failure> {
        (self.seed, self.episode) = ((Seed(position.seed.0), position.seed.1), None);
        let Some((draw, actions)) = &position.episode else { return Ok(()) };
        self.launch(*draw)?;
        self.await_opening()?;
        actions.iter().try_for_each(|action| self.step(*action).map(drop))
    }

    /// Gives up the episode, and with it any thread.
    pub fn close(&mut self) {
        self.episode = None;
    }

    fn draw(&mut self, seed: Option<u64>, choice: &Choice) -> Result<Draw, Failure> {
        let (seed, drawn) = seed.map_or(self.seed, |seed| (Seed(seed), 0));
        let draw = self.episodes.draw(seed.nth(drawn), choice)?;
        self.seed = (seed, drawn + 1);
        Ok(draw)
    }

    // Each move has a half that does not wait, so that the threads of a vector work at once.

    fn launch(&mut self, draw: Draw) -> Result<(), Failure> {
        self.episode = None;
        let episodes = &*self.episodes;
        let session = match (episodes.task(), episodes.engine()) {
            (Task::Call, _) => Session::Packets(call::launch(episodes, draw)?),
            (Task::Video(layout), Engine::Virtual) => {
                Session::Packets(video::launch(episodes, draw, layout)?)
            }
            (Task::Video(layout), _) => Session::Chunks(ChunkVideo::new(episodes, draw, layout)?),
        };
        self.episode = Some(Episode { draw, actions: Vec::with_capacity(64), paid: 0.0, session });
        Ok(())
    }

    fn await_opening(&mut self) -> Result<(), Failure> {
        let turn = self.await_turn()?;
        if let Some(episode) = self.episode.as_mut().filter(|_| turn.end.is_some()) {
            episode.session = Session::Ended(Turn { reward: 0.0, ..turn });
        }
        Ok(())
    }

    fn check(&self, action: f64) -> Result<(), Failure> {
        self.episode.as_ref().ok_or_else(no_episode)?;
        let advice = match self.episodes.levels() {
            Some(levels) if action as usize as f64 == action && action < levels as f64 => {
                return Ok(());
            }
            None if (-1.0..=1.0).contains(&action) => return Ok(()),
            Some(levels) => format!("a level, a whole number from 0 to {}", levels - 1),
            None => "from -1, for min_rate, to 1, for max_rate; to clip it, wrap the environment \
                     in ClipAction"
                .to_owned(),
        };
        Err(Failure::bad_input(format!("the action is {action}, and must be {advice}")))
    }

    fn act(&mut self, action: f64) {
        let Some(episode) = &mut self.episode else { return };
        episode.actions.push(action);
        match &mut episode.session {
            Session::Chunks(video) => video.act(action as usize),
            Session::Packets(cell) => cell.act(action),
            Session::Ended(_) => {}
        }
    }

    fn await_step(&mut self) -> Result<Step, Failure> {
        let Turn { reward, figures, end } = self.await_turn()?;
        let mut step = Step { reward, figures, ..Step::default() };
        let Some(end) = end else {
            self.episode.iter_mut().for_each(|episode| episode.paid += reward);
            return Ok(step);
        };
        let Episode { draw, actions, paid, .. } = self.episode.take().ok_or_else(no_episode)?;
        // What belongs to no chunk, such as a stall that the end cut short, falls on the last step.
        if (paid + reward - end.total).abs() > 1e-12 * (1.0 + end.total.abs()) {
            step.reward = end.total - paid;
        }
        (step.terminated, step.truncated) = (end.is_whole, !end.is_whole);
        self.outcome = Some(Outcome { draw, actions, results: end.results });
        Ok(step)
    }

    fn await_turn(&mut self) -> Result<Turn, Failure> {
        let turn = match &mut self.episode.as_mut().ok_or_else(no_episode)?.session {
            Session::Chunks(video) => video.turn(&mut self.observation),
            Session::Packets(cell) => cell.await_turn(&mut self.observation),
            Session::Ended(turn) => Ok(turn.clone()),
        };
        turn.inspect_err(|_| self.episode = None)
    }
}

impl Outcome {
    /// The flow's own figures, as its row in a run has them.
    pub fn row(&self) -> Row {
        match &self.results {
            Results::Video(summary) => {
                let mut row = Row::default();
                row.extend(summary);
                row
            }
            Results::Call(row) => row.clone(),
        }
    }

    /// The overrides with which a run of the scenario is this episode, actions included.
    pub fn overrides(&self, episodes: &Episodes) -> Result<Vec<String>, Failure> {
        let agent = match episodes.task() {
            Task::Video(_) => replay::levels(self.actions.iter().map(|level| *level as usize)),
            Task::Call => replay::rates(call::rates(episodes, self.draw, &self.actions)?),
        };
        episodes.overrides(self.draw, &agent)
    }
}

fn no_episode() -> Failure {
    Failure::failed("no episode is under way; call reset first")
}

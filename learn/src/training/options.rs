//! What the user asked for, and the same as a trainer is handed it.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use base::spec::{UnknownName, choose};
use base::{Bitrate, Seed, Spec};
use player::qoe::Qoe;
use player::video::Video;
use sha2::{Digest, Sha256};

use super::{Method, NamedTrace, Split, data};
use crate::weights::{DataSource, Model, Provenance, SeenTraces, Weights, hex};
use crate::{Error, Result};

/// The synthetic traces that video agents learn from when none are named.
const DEFAULT_TRACES: &[&str] = &["builtin:3g", "builtin:3g:mean=3Mbit", "builtin:4g:mean=5Mbit"];
/// How many traces are drawn from each synthetic model.
const DRAWS: usize = 30;

/// The arguments of `lab train`. What is empty or absent takes the method's default.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Options {
    /// `name:key=value,key=value`.
    pub agent: String,
    pub traces: Vec<String>,
    pub videos: Vec<String>,
    /// For the videos that are not built in.
    pub ladder_kbps: Vec<f64>,
    pub chunks: Option<usize>,
    pub engine: Option<Engine>,
    pub qoe: Option<String>,
    pub seed: u64,
    pub steps: Option<u64>,
    /// The share of the traces that is kept back, up to a half.
    pub validation: Option<f64>,
    /// How often in the run the model is validated and saved.
    pub checkpoints: Option<u64>,
    pub from: Vec<PathBuf>,
    pub init: Option<PathBuf>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Fluid,
    Sim,
}

/// Hands a trainer its inputs, and notes them for the weights file. An option that the user gave
/// and the trainer never asks for is an error.
pub struct Setup {
    pub seed: Seed,
    pub steps: u64,
    method: Method,
    options: Options,
    init: Option<Weights>,
    asked: RefCell<Vec<&'static str>>,
    data: RefCell<Vec<DataSource>>,
    pub(super) seen: RefCell<SeenTraces>,
}

impl Options {
    pub fn method(&self) -> Result<(Method, Spec)> {
        let spec: Spec = self.agent.parse()?;
        let methods: Vec<_> = crate::methods().into_iter().map(|one| (one.name, one)).collect();
        Ok((*choose("trainable agent", spec.name(), &methods)?, spec))
    }

    /// The `index`th trial of a search: a seed and settings of its own. The user's settings stay.
    pub fn trial(&self, index: u64) -> Result<Options> {
        let (method, _) = self.method()?;
        let Some(draw) = method.search else {
            let searchable = crate::methods().into_iter().filter(|it| it.search.is_some());
            let names = searchable.map(|it| it.name).collect::<Vec<_>>().join(", ");
            return Err(Error::input(format!("--search has ranges only for {names}")));
        };
        let key = |setting: &str| setting.split('=').next().map(|key| key.trim().replace('-', "_"));
        let given = self.agent.split_once(':').map_or("", |(_, settings)| settings);
        let mut settings = draw(&mut Seed(self.seed).derive("search").nth(index).rng());
        settings.retain(|drawn| given.split(',').all(|given| key(given) != key(drawn)));
        settings.extend((!given.is_empty()).then(|| given.to_owned()));
        let agent = format!("{}:{}", method.name, settings.join(","));
        Ok(Options { agent, seed: self.seed.wrapping_add(index), ..self.clone() })
    }

    /// Every option that was given, by its flag.
    fn flags(&self) -> Vec<(&'static str, String)> {
        fn each<T: ToString>(values: impl IntoIterator<Item = T>) -> Vec<String> {
            values.into_iter().map(|value| value.to_string()).collect()
        }
        let ladder = Some(each(&self.ladder_kbps).join(",")).filter(|text| !text.is_empty());
        let flags = [
            ("traces", each(&self.traces)),
            ("video", each(&self.videos)),
            ("ladder-kbps", each(ladder)),
            ("chunks", each(self.chunks)),
            ("engine", each(self.engine.map(Engine::name))),
            ("qoe", each(&self.qoe)),
            ("validation", each(self.validation)),
            ("from", each(self.from.iter().map(|path| path.display()))),
            ("init", each(self.init.iter().map(|path| path.display()))),
        ];
        flags.into_iter().flat_map(|(flag, all)| all.into_iter().map(move |v| (flag, v))).collect()
    }
}

impl Engine {
    fn name(self) -> &'static str {
        if self == Engine::Fluid { "fluid" } else { "sim" }
    }
}

impl FromStr for Engine {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Engine, UnknownName> {
        let engines = [Engine::Fluid, Engine::Sim].map(|engine| (engine.name(), engine));
        choose("training engine", name, &engines).copied()
    }
}

impl Setup {
    pub fn new(options: &Options) -> Result<Setup> {
        let (method, _) = options.method()?;
        if options.steps == Some(0) || options.checkpoints == Some(0) {
            return Err(Error::input("--steps and --checkpoints must be 1 or more"));
        }
        if options.validation.is_some_and(|share| !(0.0..=0.5).contains(&share)) {
            return Err(Error::input("--validation must be a share of at most 0.5"));
        }
        let init = options.init.as_ref().map(|file| Weights::read(file, method.name));
        Ok(Setup {
            seed: Seed(options.seed),
            steps: options.steps.unwrap_or(method.steps),
            method,
            options: options.clone(),
            init: init.transpose()?,
            asked: RefCell::default(),
            data: RefCell::default(),
            seen: RefCell::new(options.init.as_deref().map(SeenTraces::of).unwrap_or_default()),
        })
    }

    /// The user's traces, or synthetic ones that suit an HD video.
    pub fn traces(&self) -> Result<Split<NamedTrace>> {
        self.traces_or(DEFAULT_TRACES)
    }

    /// The user's traces, or draws from the synthetic `models`.
    pub fn traces_or(&self, models: &[&str]) -> Result<Split<NamedTrace>> {
        let options = self.ask(&["traces", "validation"]);
        let draws = models.iter().flat_map(|model| {
            let separator = if model.contains('=') { ',' } else { ':' };
            (1..=DRAWS).map(move |seed| format!("{model}{separator}seed={seed}"))
        });
        let given = &options.traces;
        let sources = if given.is_empty() { draws.collect() } else { given.clone() };
        let (split, data) = data::load(&sources, options.validation.unwrap_or(0.1))?;
        data.into_iter().for_each(|source| self.note(source));
        for named in split.train.iter().chain(&split.validation) {
            self.seen.borrow_mut().add(&named.trace.capacity);
        }
        Ok(split)
    }

    /// The user's videos, or the built-in HD one.
    pub fn videos(&self) -> Result<Vec<Video>> {
        let options = self.ask(&["video", "ladder-kbps"]);
        let ladder: Vec<_> = options.ladder_kbps.iter().copied().map(Bitrate::from_kbps).collect();
        let is_built_in = |source: &String| source.starts_with("builtin:");
        let all_built_in = options.videos.iter().all(is_built_in);
        let open = |source: &String| {
            let applies = !ladder.is_empty() && (all_built_in || !is_built_in(source));
            let video = player::video::open(source, Path::new(""), applies.then_some(&ladder));
            let video = video.map_err(Error::input)?;
            let sizes = (0..video.chunks()).flat_map(|chunk| video.sizes(chunk));
            let sum = sizes.fold(Sha256::new(), |sum, s| sum.chain_update(s.bytes().to_le_bytes()));
            self.note(DataSource { source: source.clone(), count: 1, sha256: hex(sum) });
            Ok(video)
        };
        match options.videos.as_slice() {
            [] => Ok(vec![open(&"builtin:hd".to_owned())?]),
            sources => sources.iter().map(open).collect(),
        }
    }

    /// The length of a session, if the user set it.
    pub fn chunks(&self) -> Option<usize> {
        self.ask(&["chunks"]).chunks
    }

    pub fn engine_or(&self, default: Engine) -> Engine {
        self.ask(&["engine"]).engine.unwrap_or(default)
    }

    pub fn qoe(&self) -> Result<Qoe> {
        Ok(self.ask(&["qoe"]).qoe.as_deref().unwrap_or(self.method.qoe).parse()?)
    }

    /// The recorded runs to learn from.
    pub fn runs(&self) -> &[PathBuf] {
        &self.ask(&["from"]).from
    }

    /// The model to start from.
    pub fn init(&self) -> Option<&Model> {
        self.ask(&["init"]);
        self.init.as_ref().map(|weights| &weights.model)
    }

    /// Notes data that the trainer read itself.
    pub fn note(&self, source: DataSource) {
        self.data.borrow_mut().push(DataSource { source: portable(&source.source), ..source });
    }

    pub(super) fn check_all_asked(&self) -> Result<()> {
        let asked = self.asked.borrow();
        match self.options.flags().iter().find(|(flag, _)| !asked.contains(flag)) {
            None => Ok(()),
            Some((flag, _)) => Err(Error::input(format!(
                "{} has no use for --{flag}; remove it",
                self.method.name
            ))),
        }
    }

    pub(super) fn provenance(&self) -> Provenance {
        let mut flags = self.options.flags();
        flags.extend([("seed", self.options.seed.to_string()), ("steps", self.steps.to_string())]);
        flags.extend(self.options.checkpoints.map(|count| ("checkpoints", count.to_string())));
        let flags = flags.iter().map(|(flag, value)| format!(" --{flag} {}", shell_word(value)));
        let command = format!("lab train {}", shell_word(&self.options.agent));
        let earlier = self.init.as_ref().map(|weights| weights.provenance.clone());
        let Provenance { mut recipe, mut data, .. } = earlier.unwrap_or_default();
        recipe.push(command + &flags.collect::<String>());
        for source in self.data.borrow().iter() {
            if !data.contains(source) {
                data.push(source.clone());
            }
        }
        Provenance { recipe, data, steps: 0, validation: None }
    }

    fn ask(&self, flags: &[&'static str]) -> &Options {
        self.asked.borrow_mut().extend(flags);
        &self.options
    }
}

/// Writes a path under `$LAB_DATA` as such, so that a recipe holds on another machine.
fn portable(text: &str) -> String {
    let root = std::env::var("LAB_DATA").ok().filter(|root| !root.is_empty());
    match root.as_ref().and_then(|root| Path::new(text).strip_prefix(root).ok()) {
        Some(rest) => format!("$LAB_DATA/{}", rest.display()),
        None => text.to_owned(),
    }
}

fn shell_word(text: &str) -> String {
    let quoted = |text: &str| {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_+=:,./@".contains(c);
        match text.chars().all(is_plain) {
            true => text.to_owned(),
            false => format!("'{}'", text.replace('\'', r"'\''")),
        }
    };
    match portable(text).strip_prefix("$LAB_DATA/") {
        Some(rest) => format!("$LAB_DATA/{}", quoted(rest)),
        None => quoted(text),
    }
}

//! `player = "dash.js"`, `"hls.js"` or `"shaka"`: a real player in a headless browser plays the flow.

mod choice;
mod witness;

use std::time::Duration;

use base::{Bitrate, Time};
use emulator::kernel::Namespaces;
use futures_util::future::LocalBoxFuture;
use player::abr::{Agent, AgentError};
use player::playback::Playback;
use player::session::Viewing;
use serde_json::{Value, json};

use self::choice::RealPlayer;
pub(super) use self::choice::hand_over;
use self::witness::{Question, Report, Situation, Witness};
use super::{TimedAgent, VideoFigures, show};
use crate::browser::BrowserError;
use crate::browser::media::{Medium, Sample};
use crate::browser::origin::Origin;
use crate::browser::page::{self, Home, Page};
use crate::browser::site::{Broadcast, Site, Track};
use crate::kinds::{
    AgentChoice, Carriage, Context, Decisions, Figures, InBrowser, Ready, Traffic, Wire,
};
use crate::run::CellError;
use crate::scenario::{FileRole, NamedFiles, ScenarioError};

struct Viewer<'a> {
    player: &'a RealPlayer,
    context: Context<'a>,
    playback: Playback,
    site: Site,
    /// `None` if the player adapts by itself, and while the agent thinks.
    agent: Option<TimedAgent>,
    page: Option<Page>,
}

impl RealPlayer {
    fn site(&self) -> Result<Site, BrowserError> {
        let (video, settings) = (self.video.playback.video(), self.video.playback.settings());
        let video =
            Track::new(Medium::Video, Sample::of(Medium::Video)?, video, settings.chunks_of(video));
        let audio = self.video.options.audio.as_ref().map(|audio| {
            let needed = audio.chunk_at(video.length() - Duration::from_nanos(1)) + 1;
            let chunks = if audio.is_endless() { needed } else { needed.min(audio.chunks()) };
            Ok(Track::new(Medium::Audio, Sample::of(Medium::Audio)?, audio, chunks))
        });
        Ok(Site { audio: audio.transpose()?, video, live: None })
    }

    fn script(&self) -> Result<String, BrowserError> {
        self.package.source(self.script.as_deref())
    }
}

impl Traffic for RealPlayer {
    fn prepare<'a>(&'a self, context: Context<'a>) -> Result<Box<dyn Ready + 'a>, CellError> {
        let video = &self.video;
        let (playback, agent) = if self.has_agent {
            let (playback, agent) =
                video.start(context, video.future(context).and_then(Result::ok).as_ref())?;
            (playback, Some(TimedAgent(agent, Decisions::default())))
        } else {
            (video.playback.clone().starting_at(context.flow.start), None)
        };
        Ok(Box::new(Viewer {
            player: self,
            context,
            playback,
            site: self.site()?,
            agent,
            page: None,
        }))
    }

    fn demand(&self) -> Bitrate {
        self.video.demand()
    }

    fn length(&self, rate: Bitrate) -> Option<Duration> {
        self.video.length(rate)
    }

    fn least_length(&self, rate: Bitrate) -> Duration {
        self.video.least_length(rate)
    }

    fn gives_up(&self) -> bool {
        self.video.gives_up()
    }

    fn carriage(&self) -> Option<&Carriage> {
        self.video.carriage()
    }

    fn agent(&self) -> Option<&AgentChoice> {
        self.video.agent()
    }

    fn files(&self) -> Vec<NamedFiles> {
        let own = self.files.iter().map(|(name, path)| NamedFiles {
            name: name.clone(),
            paths: vec![path.clone()],
            role: FileRole::Shared,
        });
        self.video.files().into_iter().chain(own).collect()
    }

    fn warnings(&self) -> &[String] {
        self.video.warnings()
    }

    /// Also fills the cache, so that no cell waits for npm or ffmpeg.
    fn check(&self, context: Context<'_>) -> Result<(), ScenarioError> {
        if self.has_agent {
            self.video.check(context)?;
        } else if let Some(own) = &self.video.own_qoe {
            own.check(context, &self.video.playback)?;
        }
        // Another engine is refused for a better reason.
        if context.cell.check_engine(context.options.engine).is_err() {
            return Ok(());
        }
        let present = page::find_chromium().and_then(|_| self.site()).and_then(|_| self.script());
        present.map(drop).map_err(|error| self.origin.error(error))
    }

    fn has_processes(&self) -> bool {
        true
    }

    fn in_browser(&self) -> Option<InBrowser> {
        Some(InBrowser { name: self.package.name, browsers: 1, adapts_alone: !self.has_agent })
    }
}

impl Ready for Viewer<'_> {
    fn set_up(&mut self, namespaces: &Namespaces) -> Result<(), CellError> {
        let (Context { cell, flow, options, .. }, player) = (self.context, self.player);
        let server = cell.topology.interfaces(flow.ends).next().expect("ends have a route").ipv4();
        let flags = [format!("--explicitly-allowed-ports={}", flow.id.port())];
        let mut page = Page::open(
            namespaces.client(flow.ends),
            server.into(),
            Home::new()?,
            &flags,
            &options.stop,
        )?;
        page.load(include_str!("real_player/watch.js"))?;
        let has_player = format!("(() => typeof {} !== 'undefined')", player.package.global);
        let loaded =
            page.load(&player.script()?).and_then(|()| page.call(&has_player, &Value::Null));
        if let (Some(path), Ok(Value::Bool(false)) | Err(BrowserError::Page(_))) =
            (&player.script, &loaded)
        {
            let (path, name) = (path.display(), player.package.name);
            return Err(format!("{path} is no script of {name}; name its bundle for a <script> tag, or its npm package's folder").into());
        }
        loaded?;
        page.load(include_str!("real_player/players.js"))?;
        page.call(
            "prepare",
            &player.session(&format!("http://{server}:{}", flow.id.port()), &self.site),
        )?;
        self.page = Some(page);
        Ok(())
    }

    fn run(&mut self, wire: Wire) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>> {
        Box::pin(async move {
            let Viewer { player, context, playback, site, agent, page } = self;
            let (context, video, clock) = (*context, &player.video, &*wire.ends.client);
            site.live = playback.settings().live_delay.map(|delay| Broadcast {
                viewer_joins: context.flow.start,
                wall_clock: page::wall_clock_of(context.flow.start, clock),
                delay,
                part: video.options.part,
            });
            let origin = Origin::open(&context.on(&wire), site.clone())?;
            let mut witness = Witness::new(playback, &video.options, site);
            let page = page.as_mut().expect("kernel sets it up");
            let mut channel = page.start(clock, &Value::Null).await?;
            let leaves_at = playback.leaves_at().unwrap_or(Time::MAX);
            let end = loop {
                let report: Report = tokio::select! {
                    biased;
                    () = wire.stop.wait() => break clock.now(),
                    () = clock.sleep_until(leaves_at), if leaves_at < Time::MAX => break leaves_at,
                    report = channel.next() => report?,
                };
                let is_tick = report.is_tick();
                if let Some(question) = witness.hear(report, origin.sender()) {
                    let answer = consult(agent, playback, witness.situation(), question).await?;
                    let seconds = |span: Option<Duration>| span.map(|it| it.as_secs_f64());
                    let (cap, interval) =
                        (seconds(answer.max_buffer), seconds(answer.progress_interval));
                    channel.answer(&json!({"level": answer.level, "maxBuffer": cap, "progressInterval": interval})).await?;
                }
                if is_tick {
                    let (live, status) = witness.status(origin.sender());
                    show(context, &live, Some(&status));
                }
                if let Some(end) = witness.end() {
                    break end;
                }
            };
            let (shortfall, gave_up) = (witness.shortfall(), witness.gave_up());
            let about = |reason| {
                format!("{} gave up at {:.1} s ({reason})", player.package.name, end.as_secs_f64())
            };
            let warning = match gave_up {
                Some(reason) if !witness.has_chunks() => return Err(about(reason).into()),
                other => other
                    .map(|reason| format!("{}, so the flow's figures end there", about(reason))),
            };
            let viewing = Viewing::new(playback, &video.options, witness.into_log(end));
            let mut figures = VideoFigures::of(viewing, video, context)?;
            figures.decisions = agent.as_ref().map(|it| it.1.clone());
            (figures.shortfall, figures.warning) = (shortfall, warning);
            Ok(Box::new(figures) as _)
        })
    }

    fn conclude(
        &mut self,
        figures: Box<dyn Figures>,
    ) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>> {
        Box::pin(async {
            page::close(self.page.take()).await;
            Ok(figures)
        })
    }
}

/// What the page is told. Without a level, it goes on as it is.
#[derive(Default)]
struct Answer {
    level: Option<usize>,
    max_buffer: Option<Duration>,
    progress_interval: Option<Duration>,
}

/// The agent thinks on another thread, since this one serves the origin and the cell's other flows.
async fn consult(
    place: &mut Option<TimedAgent>,
    playback: &Playback,
    situation: Situation,
    question: Question,
) -> Result<Answer, CellError> {
    let (mut agent, playback) =
        (place.take().ok_or("the page asked for an agent that it has not")?, playback.clone());
    let think = move || {
        let answer = ask(&mut agent, &playback, &situation, question);
        (agent, answer)
    };
    let (agent, answer) = tokio::task::spawn_blocking(think).await?;
    *place = Some(agent);
    Ok(answer?)
}

fn ask(
    agent: &mut TimedAgent,
    playback: &Playback,
    situation: &Situation,
    question: Question,
) -> Result<Answer, AgentError> {
    let observation = situation.observation(playback);
    match question {
        // It is only replacing what it has.
        Question::Level { .. } if observation.remaining() == 0 => Ok(Answer::default()),
        Question::Level { agent_starts } => {
            let decision = observation.ask(agent, agent_starts)?;
            let max_buffer = decision.max_buffer.map(|it| it.min(playback.settings().max_buffer));
            Ok(Answer {
                level: Some(decision.level),
                max_buffer,
                progress_interval: agent.progress_interval(),
            })
        }
        Question::Abandon(None) => Ok(Answer::default()),
        Question::Abandon(Some(progress)) => {
            let level = agent.progress(&observation, &progress)?;
            level.map_or(Ok(()), |level| player::session::check_abandonment(&progress, level))?;
            Ok(Answer { level, ..Answer::default() })
        }
    }
}

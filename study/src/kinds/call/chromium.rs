//! `stack = "chromium"`: the call is WebRTC between two headless browsers, one at each end.

mod camera;
mod meter;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use base::spec::choose;
use base::{Bitrate, Time};
use emulator::kernel::Namespaces;
use emulator::link::Direction;
use futures_util::future::{LocalBoxFuture, try_join};
use serde_json::{Value, json};

use self::camera::Camera;
use self::meter::{Meter, Sample};
use super::{Call, CallFigures, FRAME_DELAY_MS, LOSS_PERCENT, RECEIVED_MBPS, RTT_MS, TARGET_MBPS};
use crate::browser::page::{self, Home, Page};
use crate::kinds::{AgentChoice, Context, Figures, InBrowser, Ready, Traffic, Wire};
use crate::run::CellError;
use crate::scenario::{Keys, Origin, ScenarioError};

/// The call's keys that a browser can be told. It decides the rest for itself.
const HONOURED: [&str; 6] = ["max_rate", "min_rate", "start_rate", "direction", "fps", "audio"];
const MOST_FPS: f64 = 60.0;
const LINK_READINGS: Duration = Duration::from_millis(50);
/// The live view is this far behind, since the browsers' samples are.
const VIEW_LAG: Duration = Duration::from_millis(250);
const VIEW_WINDOW: Duration = Duration::from_millis(500);

#[derive(Debug)]
struct ChromiumCall {
    call: Call,
    origin: Origin,
}

struct Browsers<'a> {
    call: &'a Call,
    context: Context<'a>,
    /// The sender's page and the receiver's, each with the other's candidate.
    ends: Option<[(Page, Value); 2]>,
}

/// The call as the stack that `keys` name makes it.
pub(super) fn hand_over(keys: &Keys, call: Call) -> Result<Arc<dyn Traffic>, ScenarioError> {
    let stacks = [("builtin", false), ("chromium", true)];
    if keys.read("stack", |text| choose("stack", text, &stacks).copied())? != Some(true) {
        return Ok(Arc::new(call));
    }
    if call.controller.text.trim() != "gcc" {
        return Err(keys.at("controller").error(
            "Chromium has only its own gcc, as it is; remove this, or use stack = \"builtin\"",
        ));
    }
    let usual = rtc::CallSettings::default();
    for setting in keys.all().filter(|it| !HONOURED.contains(&it.key.leaf())) {
        let mut changed = usual.clone();
        if changed.set(setting.key.leaf(), &setting.text()).is_ok() && changed != usual {
            return Err(setting.error(format_args!(
                "Chromium decides this for itself, and takes only {}; remove it, or use stack = \"builtin\"",
                HONOURED.join(", ")
            )));
        }
    }
    if call.settings.fps() > MOST_FPS {
        return Err(keys.at("fps").error(format_args!("Chromium sends at most {MOST_FPS}")));
    }
    Ok(Arc::new(ChromiumCall { call, origin: keys.at("stack").origin.clone() }))
}

impl Traffic for ChromiumCall {
    fn prepare<'a>(&'a self, context: Context<'a>) -> Result<Box<dyn Ready + 'a>, CellError> {
        Ok(Box::new(Browsers { call: &self.call, context, ends: None }))
    }

    fn demand(&self) -> Bitrate {
        self.call.demand()
    }

    fn direction(&self) -> Direction {
        self.call.direction()
    }

    fn agent(&self) -> Option<&AgentChoice> {
        self.call.agent()
    }

    fn check(&self, _: Context<'_>) -> Result<(), ScenarioError> {
        page::find_chromium().map(drop).map_err(|error| self.origin.error(error))
    }

    fn has_processes(&self) -> bool {
        true
    }

    fn in_browser(&self) -> Option<InBrowser> {
        Some(InBrowser { name: "chromium", browsers: 2, adapts_alone: false })
    }
}

impl Ready for Browsers<'_> {
    fn set_up(&mut self, namespaces: &Namespaces) -> Result<(), CellError> {
        let (Context { cell, flow, options, .. }, settings) = (self.context, &self.call.settings);
        let server = cell.topology.interfaces(flow.ends).next().expect("ends have a route");
        let mut ends = [
            (namespaces.server(flow.ends), IpAddr::from(server.ipv4())),
            (namespaces.client(flow.ends), IpAddr::from(server.peer().ipv4())),
        ];
        if self.call.direction() == Direction::Up {
            ends.reverse();
        }
        let [(sending, from), (receiving, to)] = ends;
        let limits = settings.limits();
        let (camera, home) = (Camera::for_call(limits.max, settings.fps()), Home::new()?);
        let clip = home.write("camera.y4m", &camera.clip(flow.seed(cell)))?;
        let flags = [
            "--use-fake-ui-for-media-stream".to_owned(),
            "--use-fake-device-for-media-stream".to_owned(),
            format!("--use-file-for-fake-video-capture={}", clip.display()),
        ];
        let mut sender = Page::open(sending, to, home, &flags, &options.stop)?;
        let mut receiver = Page::open(receiving, from, Home::new()?, &[], &options.stop)?;
        for page in [&mut sender, &mut receiver] {
            page.load(include_str!("chromium/call.js"))?;
        }

        let media = json!({
            "address": from,
            "width": camera.width,
            "height": camera.height,
            "maxBps": limits.max.bps().round(),
            "audioBps": settings.audio().map(|it| it.bps().round()),
        });
        let mut offer = sender.call("offer", &media)?;
        let mut answer = receiver.call("answer", &json!({"address": to, "sdp": offer["sdp"]}))?;
        let [min, start, max] = [limits.min, limits.start, limits.max].map(|it| it.kbps() as u64);
        let kbps = json!({"min": min, "start": start, "max": max});
        sender.call("accept", &json!({"sdp": answer["sdp"], "kbps": kbps}))?;
        self.ends =
            Some([(sender, answer["candidate"].take()), (receiver, offer["candidate"].take())]);
        Ok(())
    }

    fn run(&mut self, wire: Wire) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>> {
        Box::pin(async move {
            let (context, clock) = (self.context, &*wire.ends.client);
            let Context { cell, flow, .. } = context;
            let [(sender, to), (receiver, from)] = self.ends.as_mut().expect("kernel sets it up");
            let (mut sender, mut receiver) =
                try_join(sender.start(clock, to), receiver.start(clock, from)).await?;
            let mut meter = Meter::new(&self.call.settings, cell.narrowest(flow), clock.now());
            let direction = self.call.direction();
            let read_link = |meter: &mut Meter| {
                let ways = [direction, direction.opposite()];
                meter.read_link(clock.now(), ways.map(|it| wire.network.flow(flow.id, it)));
            };
            let mut due = clock.now();
            loop {
                tokio::select! {
                    biased;
                    () = wire.stop.wait() => break,
                    () = clock.sleep_until(due) => {
                        read_link(&mut meter);
                        show(context, &meter, clock.now());
                        due = (due + LINK_READINGS).max(clock.now());
                    }
                    sample = sender.next::<Sample>() => meter.add_senders(sample?),
                    sample = receiver.next::<Sample>() => meter.add_receivers(sample?),
                }
            }
            let end = clock.now();
            read_link(&mut meter);
            // Their counts up to the end are in their next samples.
            while !meter.has_senders_until(end) {
                meter.add_senders(sender.next().await?);
            }
            while !meter.has_receivers_until(end) {
                meter.add_receivers(receiver.next().await?);
            }
            let (log, warmup) = (meter.log(end, cell.sampling), cell.sampling.warmup);
            Ok(Box::new(CallFigures {
                log,
                decisions: None,
                reward: None,
                warmup,
                shortfall: meter.shortfall(),
            }) as _)
        })
    }

    fn conclude(
        &mut self,
        figures: Box<dyn Figures>,
    ) -> LocalBoxFuture<'_, Result<Box<dyn Figures>, CellError>> {
        Box::pin(async {
            page::close(self.ends.take()).await;
            Ok(figures)
        })
    }
}

fn show(context: Context, meter: &Meter, now: Time) {
    if !context.sink.wants_samples() || now - context.flow.start < VIEW_LAG + VIEW_WINDOW {
        return;
    }
    let figures = meter.figures(now - VIEW_LAG - VIEW_WINDOW..now - VIEW_LAG, &[]);
    let values = [
        (TARGET_MBPS, Some(figures.target_kbps / 1e3)),
        (RECEIVED_MBPS, Some(figures.goodput_kbps / 1e3)),
        (RTT_MS, figures.rtt_p50_ms),
        (FRAME_DELAY_MS, figures.frame_delay_p50_ms),
        (LOSS_PERCENT, Some(figures.loss * 100.0)),
    ];
    context.sampler().send(now, values);
}

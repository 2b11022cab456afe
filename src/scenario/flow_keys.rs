//! A flow's keys, read into the settings of its kind.

use std::time::Duration;

use emulator::host::FlowId;
use player::net::BulkSettings;
use player::playback::{Playback, PlaybackSettings, SettingsError};
use player::qoe::Qoe;
use player::transport::{Cca, TransportSettings};
use rtc::CallSettings;
use traces::spec::{UnknownName, choose};
use traces::units::parse_duration;
use traces::{Bitrate, DataSize, Time};

use super::inputs::Inputs;
use super::{AgentChoice, Flow, FlowKind, ScenarioError, Setting};
use crate::exec::CommandLine;

const COMMON_KEYS: &[&str] = &["kind", "start", "duration", "delay"];
const TRANSPORT_KEYS: &[&str] = &["transport", "cca", "slow_start_after_idle"];
const VIDEO_KEYS: &[&str] = &[
    "abr",
    "video",
    "ladder_kbps",
    "chunks",
    "start_level",
    "max_buffer",
    "qoe",
    "leave_after",
    "live",
    "live_delay",
    "connection_per_chunk",
    "agent_timeout",
];
const BULK_KEYS: &[&str] = &["direction", "size", "idle"];
const CALL_KEYS: &[&str] = &["controller", "agent_timeout"];
const KINDS: [(&str, (Reader, KeyLists)); 3] = [
    ("video", (read_video, [VIDEO_KEYS, TRANSPORT_KEYS])),
    ("rtc", (read_call, [CALL_KEYS, CallSettings::KEYS])),
    ("bulk", (read_bulk, [BULK_KEYS, TRANSPORT_KEYS])),
];
const AGENT_TIMEOUT: Duration = Duration::from_secs(10);

/// One flow's settings.
struct Table<'a> {
    settings: &'a [&'a Setting],
    kind: &'a Setting,
}

type KeyLists = [&'static [&'static str]; 2];
type Reader = fn(&Table, &Inputs) -> Result<FlowKind, ScenarioError>;

impl Flow {
    /// `settings` are those of this flow, and there is at least one. Of those `shared` by every
    /// flow, the ones that its kind has take precedence.
    pub(super) fn read(
        name: &str,
        id: FlowId,
        settings: &[&Setting],
        shared: &[&Setting],
        inputs: &Inputs,
    ) -> Result<Flow, ScenarioError> {
        let Some(kind) = settings.iter().find(|setting| setting.key.leaf() == "kind") else {
            return Err(settings[0].origin.error(format_args!(
                "the flow {name:?} has no kind; add kind = \"video\", \"rtc\" or \"bulk\""
            )));
        };
        let (reader, lists) = kind.read(|text| choose("kind", text, &KINDS).copied())?;
        let known = || lists.into_iter().flatten().chain(COMMON_KEYS);
        let is_known = |setting: &&Setting| known().any(|key| *key == setting.key.leaf());
        if let Some(stray) = settings.iter().find(|setting| !is_known(setting)) {
            let what = format!("{} flow key", kind.text().to_lowercase());
            return Err(stray.origin.error(UnknownName::new(&what, stray.key.leaf(), known())));
        }
        if let Some(stray) =
            shared.iter().find(|it| keys_of_any_kind().all(|key| *key != it.key.leaf()))
        {
            let keys: std::collections::BTreeSet<_> = keys_of_any_kind().collect();
            return Err(stray.origin.error(UnknownName::new("flow key", stray.key.leaf(), keys)));
        }
        let overridden = |own: &&Setting| shared.iter().any(|it| it.key.leaf() == own.key.leaf());
        let own = settings.iter().copied().filter(|own| !overridden(own));
        let settings: Vec<_> = own.chain(shared.iter().copied().filter(is_known)).collect();
        let table = Table { settings: &settings, kind };
        Ok(Flow {
            name: name.to_owned(),
            id,
            start: Time::ZERO + table.read("start", parse_duration)?.unwrap_or_default(),
            duration: table.read("duration", positive_duration)?,
            delay: table.read("delay", parse_duration)?.unwrap_or_default(),
            kind: reader(&table, inputs)?,
            video_source: table.get("video").map(Setting::text).unwrap_or_default(),
            kind_origin: kind.origin.clone(),
            transport_origin: table.at("transport").origin.clone(),
            cca_origin: table.at("cca").origin.clone(),
        })
    }
}

/// Every key of every kind of flow, but for `kind` itself.
pub(super) fn keys_of_any_kind() -> impl Iterator<Item = &'static &'static str> {
    KINDS.into_iter().flat_map(|(_, (_, lists))| lists).flatten().chain(&COMMON_KEYS[1..])
}

pub(super) fn positive_duration(text: &str) -> Result<Duration, String> {
    match parse_duration(text) {
        Ok(Duration::ZERO) => Err("it must be longer than zero, as in \"60s\"".to_owned()),
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

impl Table<'_> {
    fn get(&self, key: &str) -> Option<&Setting> {
        self.settings.iter().find(|setting| setting.key.leaf() == key).copied()
    }

    /// The setting to blame for `key`: itself, or the flow's kind if the default is at fault.
    fn at(&self, key: &str) -> &Setting {
        self.get(key).unwrap_or(self.kind)
    }

    fn read<T, E: std::fmt::Display>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, ScenarioError> {
        self.get(key).map(|setting| setting.read(parse)).transpose()
    }

    fn count(&self, key: &str) -> Result<Option<usize>, ScenarioError> {
        Ok(self.get(key).map(Setting::count).transpose()?.map(|count| count as usize))
    }

    fn flag(&self, key: &str) -> Result<Option<bool>, ScenarioError> {
        self.get(key).map(Setting::flag).transpose()
    }

    fn transport(&self) -> Result<TransportSettings, ScenarioError> {
        let usual = TransportSettings::default();
        Ok(TransportSettings {
            protocol: self.read("transport", str::parse)?.unwrap_or(usual.protocol),
            cca: self.get("cca").map_or(usual.cca, |cca| Cca::named(&cca.text())),
            slow_start_after_idle: self
                .flag("slow_start_after_idle")?
                .unwrap_or(usual.slow_start_after_idle),
            connection_per_chunk: self
                .flag("connection_per_chunk")?
                .unwrap_or(usual.connection_per_chunk),
        })
    }

    fn agent(&self, key: &str, default: &str) -> Result<AgentChoice, ScenarioError> {
        Ok(AgentChoice {
            text: self.get(key).map_or(default.to_owned(), Setting::text),
            command: self.read(key, CommandLine::of)?.flatten(),
            timeout: self.read("agent_timeout", positive_duration)?.unwrap_or(AGENT_TIMEOUT),
            origin: self.at(key).origin.clone(),
        })
    }
}

fn read_video(table: &Table, inputs: &Inputs) -> Result<FlowKind, ScenarioError> {
    let live = table.flag("live")?.unwrap_or(false);
    let ladder = table.read("ladder_kbps", parse_ladder)?;
    let default = if live { "builtin:live" } else { "builtin:hd" };
    let source = table.get("video").map_or(default.to_owned(), Setting::text);
    let video = inputs.video(&source, table.at("video").origin.folder(), ladder.as_deref());
    let video = video.map_err(|error| table.at("video").origin.error(error))?;

    let usual = if live { PlaybackSettings::live() } else { PlaybackSettings::default() };
    let settings = PlaybackSettings {
        chunks: table.count("chunks")?,
        start_level: table.count("start_level")?,
        max_buffer: table.read("max_buffer", parse_duration)?.unwrap_or(usual.max_buffer),
        leave_after: table.read("leave_after", positive_duration)?,
        live_delay: table.read("live_delay", parse_duration)?.or(usual.live_delay),
    };
    let qoe = table.read("qoe", str::parse)?.unwrap_or(Qoe::LINEAR);
    let playback = Playback::new(video, qoe, settings).map_err(|error| {
        let key = match error {
            SettingsError::Chunks { .. } => "chunks",
            SettingsError::StartLevel { .. } => "start_level",
            SettingsError::MaxBuffer => "max_buffer",
            _ => "qoe",
        };
        table.at(key).origin.error(error)
    })?;
    let (agent, transport) = (table.agent("abr", "robust-mpc")?, table.transport()?);
    Ok(FlowKind::Video { playback: Box::new(playback), agent, transport })
}

fn read_call(table: &Table, _: &Inputs) -> Result<FlowKind, ScenarioError> {
    let mut settings = CallSettings::default();
    for setting in table.settings.iter().filter(|it| CallSettings::KEYS.contains(&it.key.leaf())) {
        settings
            .set(setting.key.leaf(), &setting.text())
            .map_err(|error| setting.origin.error(error))?;
    }
    Ok(FlowKind::Call { settings, controller: table.agent("controller", "gcc")? })
}

fn read_bulk(table: &Table, _: &Inputs) -> Result<FlowKind, ScenarioError> {
    let directions = [("down", false), ("up", true)];
    let upload = table.read("direction", |text| choose("direction", text, &directions).copied())?;
    let settings = BulkSettings {
        upload: upload.unwrap_or(false),
        size: table.read("size", parse_sizes)?,
        idle: table.read("idle", positive_duration)?,
    };
    if settings.idle.is_some() && settings.size.is_none() {
        return Err(table.at("idle").error("an endless transfer is never idle; give it a size"));
    }
    Ok(FlowKind::Bulk { settings, transport: table.transport()? })
}

fn parse_ladder(text: &str) -> Result<Vec<Bitrate>, String> {
    let rate = |kbps: &str| kbps.trim().parse().ok().map(Bitrate::from_kbps);
    let rates = text
        .split(',')
        .map(|kbps| rate(kbps).filter(|it| *it > Bitrate::ZERO && *it <= Bitrate::MAX));
    let ladder: Option<Vec<_>> = rates.collect();
    ladder.ok_or_else(|| "write a list of rates in kbit/s, such as [300, 750, 1200]".to_owned())
}

/// One size, or a range such as `100kB..1MB`.
fn parse_sizes(text: &str) -> Result<std::ops::RangeInclusive<DataSize>, String> {
    let (least, most) = text.split_once("..").unwrap_or((text, text));
    let [least, most] =
        [least, most].map(|size| size.parse::<DataSize>().map_err(|error| error.to_string()));
    Some(least?..=most?)
        .filter(|sizes| !sizes.is_empty() && *sizes.start() > DataSize::ZERO)
        .ok_or_else(|| "write a size above zero, or a rising range such as 100kB..1MB".to_owned())
}

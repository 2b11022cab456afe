//! Reading the value of each setting.

use std::time::Duration;

use traces::spec::choose;
use traces::units::{parse_duration, parse_fraction};
use traces::{Bitrate, DataSize, RateTrace, Schedule, Seed, Spec, Trace};

use crate::link::effects::{PortLoss, Reorder};
use crate::link::jitter::{Distribution, JitterModel};
use crate::link::queue::FULL_PACKET;
use crate::link::slot::Slot;
use crate::link::{GilbertElliott, Loss, OnOff, Policer, USUAL_MTU};

pub type Reason = Box<dyn std::error::Error>;
type LossModel = fn(&mut Spec) -> Result<Loss, Reason>;

const LOSS_MODELS: &[(&str, LossModel)] =
    &[("gilbert-elliott", gilbert_elliott), ("onoff", on_off)];
const JITTER_SHAPES: &[(&str, Distribution)] = &[
    ("uniform", Distribution::Uniform),
    ("normal", Distribution::Normal),
    ("half-normal", Distribution::HalfNormal),
    ("pareto", Distribution::Pareto),
    ("paretonormal", Distribution::ParetoNormal),
];
/// What every IPv4 host must take.
const LEAST_MTU: u16 = 576;

/// A policer's bucket holds this much of its rate unless it is given a size.
const DEFAULT_BURST: Duration = Duration::from_millis(100);
/// On/off periods shorter than this would be random loss, at great cost.
const SHORTEST_PERIOD: Duration = Duration::from_micros(1);

pub fn trace(
    text: &str,
    open: &mut dyn FnMut(&str) -> Result<Trace, Reason>,
) -> Result<Option<Trace>, Reason> {
    if text.eq_ignore_ascii_case("unlimited") {
        return Ok(None);
    }
    Ok(Some(match text.parse() {
        Ok(rate) => RateTrace::constant(rate)?.into(),
        Err(_) => open(text)?,
    }))
}

pub fn delay(text: &str) -> Result<Schedule<Duration>, Reason> {
    Ok(Schedule::parse(text, parse_duration)?)
}

pub fn loss(text: &str) -> Result<Loss, Reason> {
    if is_none(text) {
        return Ok(Loss::None);
    }
    if !starts_with_name(text) {
        return Ok(random_loss(Schedule::parse(text, parse_fraction)?));
    }
    let mut spec: Spec = text.parse()?;
    choose("loss model", spec.name(), LOSS_MODELS)?(&mut spec)
}

pub fn random_loss(chance: Schedule<f64>) -> Loss {
    if chance.values().iter().all(|chance| *chance == 0.0) {
        Loss::None
    } else {
        Loss::Random(chance)
    }
}

pub fn jitter(text: &str) -> Result<Schedule<JitterModel>, Reason> {
    schedule(text, jitter_model)
}

fn jitter_model(text: &str) -> Result<JitterModel, Reason> {
    if is_none(text) {
        return Ok(JitterModel::default());
    }
    if !starts_with_name(text) && !text.contains('=') {
        return Ok(JitterModel { spread: parse_duration(text)?, ..JitterModel::default() });
    }
    let prefix = if starts_with_name(text) { "" } else { "uniform:spread=" };
    let mut spec: Spec = format!("{prefix}{text}").parse()?;
    let distribution = *choose("jitter", spec.name(), JITTER_SHAPES)?;
    let spread = spec.take_duration("spread")?;
    let correlation = spec.take_fraction("correlation")?.unwrap_or(0.0);
    spec.finish()?;
    if correlation >= 1.0 {
        return Err(spec
            .invalid("correlation", "at 100% the delay never changes; give less")
            .into());
    }
    let spread = spread.ok_or_else(|| spec.invalid("spread", "it is missing; add spread=5ms"))?;
    Ok(JitterModel { distribution, spread, correlation })
}

/// Whether jitter may reorder, and the share that is reordered apart from that.
pub fn reorder(text: &str) -> Result<(bool, Option<Reorder>), Reason> {
    if let Ok(by_jitter) = text.parse() {
        return Ok((by_jitter, None));
    }
    if is_none(text) {
        return Ok((false, None));
    }
    if !text.starts_with(|first: char| first.is_ascii_digit() || first == '.') {
        return Err(format!("{text:?} is neither true nor false, nor a share such as 5%").into());
    }
    let mut spec: Spec = format!("reorder:share={text}").parse()?;
    let (chance, late) = (spec.take_fraction("share")?.unwrap_or(0.0), spec.take_duration("late")?);
    spec.finish()?;
    if late == Some(Duration::ZERO) {
        return Err(spec.invalid("late", "it must be above zero, such as 10ms").into());
    }
    Ok((false, (chance > 0.0).then_some(Reorder { chance, late })))
}

pub fn share(text: &str) -> Result<f64, Reason> {
    Ok(if is_none(text) { 0.0 } else { parse_fraction(text)? })
}

pub fn slot(text: &str) -> Result<Option<Slot>, Reason> {
    if is_none(text) {
        return Ok(None);
    }
    let (gap, limits) = text.split_once(',').unwrap_or((text, ""));
    let (min, max) = gap.split_once("..").unwrap_or((gap, gap));
    let time = |text: &str| {
        parse_duration(text.trim()).map_err(|_| {
            format!("{gap:?} is not the time between slots; write 4ms, 1ms..8ms or 4ms,packets=32")
        })
    };
    let (min, max) = (time(min)?, time(max)?);
    let mut spec: Spec = format!("slot:{limits}").parse()?;
    let packets = spec.take_in("packets", 1..=u64::from(u32::MAX))?.unwrap_or(u64::MAX);
    let bytes = spec.take::<DataSize>("bytes")?.map_or(u64::MAX, DataSize::bytes);
    spec.finish()?;
    if min > max {
        return Err("the range falls; write the shorter time first, as in 1ms..8ms".into());
    }
    Ok((!max.is_zero()).then_some(Slot { min, max, packets, bytes }))
}

pub fn mtu(text: &str) -> Result<u16, String> {
    let bytes = text.parse::<DataSize>().ok().and_then(|size| u16::try_from(size.bytes()).ok());
    bytes.filter(|bytes| (LEAST_MTU..=USUAL_MTU).contains(bytes)).ok_or_else(|| {
        format!("{text:?} is not from {LEAST_MTU} to {USUAL_MTU} bytes; write one such as 1280")
    })
}

pub fn policer(text: &str) -> Result<Schedule<Option<Policer>>, Reason> {
    schedule(text, one_policer)
}

fn one_policer(text: &str) -> Result<Option<Policer>, Reason> {
    if is_none(text) {
        return Ok(None);
    }
    let key = if starts_with_name(text) { "" } else { "rate=" };
    let mut spec: Spec = format!("token-bucket:{key}{text}").parse()?;
    let (rate, burst) = (spec.take::<Bitrate>("rate")?, spec.take::<DataSize>("burst")?);
    spec.finish()?;
    let rate = rate
        .filter(|rate| *rate > Bitrate::ZERO)
        .ok_or_else(|| spec.invalid("rate", "give one above zero, such as rate=5Mbit"))?;
    let packet = DataSize::from_bytes(FULL_PACKET);
    if burst.is_some_and(|burst| burst < packet) {
        let reason = format!("a full-size packet could never pass; give at least {packet}");
        return Err(spec.invalid("burst", reason).into());
    }
    let burst = burst.unwrap_or(rate.over(DEFAULT_BURST).max(packet + packet));
    Ok(Some(Policer { rate, burst }))
}

pub fn port_delays(text: &str) -> Result<Vec<(u16, Duration)>, Reason> {
    let mut delays: Vec<(u16, Duration)> = Vec::new();
    for item in text.split(',').map(str::trim).filter(|item| !item.is_empty()) {
        let (port, delay) = item
            .split_once('=')
            .and_then(|(port, delay)| Some((port.trim().parse().ok()?, delay)))
            .ok_or_else(|| format!("{item:?} is not a port and a delay; write 5201=20ms"))?;
        if delays.iter().any(|(seen, _)| *seen == port) {
            return Err(format!("port {port} is given twice; keep one").into());
        }
        delays.push((port, parse_duration(delay)?));
    }
    Ok(delays)
}

pub fn port_losses(text: &str) -> Result<Vec<PortLoss>, Reason> {
    let mut items: Vec<(u16, String)> = Vec::new();
    for part in text.split(',').map(str::trim).filter(|part| !part.is_empty() && !is_none(text)) {
        let port = part.split_once('=').filter(|(port, _)| port.trim().parse::<f64>().is_ok());
        match (port.map(|(port, loss)| (port.trim().parse(), loss)), items.last_mut()) {
            (Some((Ok(port), loss)), _) => items.push((port, loss.trim().to_owned())),
            // A model or a schedule has commas of its own.
            (None, Some((_, loss))) => *loss = format!("{loss},{part}"),
            _ => return Err(format!("{part:?} is not a port and a loss; write 5201=1%").into()),
        }
    }
    let mut losses = Vec::new();
    for (index, (port, text)) in items.iter().enumerate() {
        if items[..index].iter().any(|(seen, _)| seen == port) {
            return Err(format!("port {port} is given twice; keep one").into());
        }
        losses.push(PortLoss { port: *port, loss: loss(text)?, stream: Seed((*port).into()) });
    }
    Ok(losses)
}

/// A schedule whose values may have commas of their own, each followed by `key=value`.
fn schedule<T: Copy>(
    text: &str,
    value: fn(&str) -> Result<T, Reason>,
) -> Result<Schedule<T>, Reason> {
    const OWN_COMMA: &str = "\u{1f}";
    let mut parts = text.split(',');
    let mut marked = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let is_setting = part.split_once('=').is_some_and(|(key, _)| !key.contains(':'));
        let has_ended =
            marked.rsplit(',').next().is_some_and(|step| step.to_lowercase().contains(" for "));
        marked += if is_setting && !has_ended { OWN_COMMA } else { "," };
        marked += part;
    }
    Ok(Schedule::parse(&marked, |step| value(&step.replace(OWN_COMMA, ",")))?)
}

fn gilbert_elliott(spec: &mut Spec) -> Result<Loss, Reason> {
    let (to_bad, to_good) = (spec.take_fraction("p")?, spec.take_fraction("r")?);
    let loss_when_good = spec.take_fraction("good")?.unwrap_or(0.0);
    let loss_when_bad = spec.take_fraction("bad")?.unwrap_or(1.0);
    spec.finish()?;
    let (to_bad, to_good) = to_bad.zip(to_good).ok_or(
        "gilbert-elliott needs the chances of entering and of leaving the bad state; \
         write gilbert-elliott:p=1%,r=25%",
    )?;
    Ok(Loss::GilbertElliott(GilbertElliott { to_bad, to_good, loss_when_good, loss_when_bad }))
}

fn on_off(spec: &mut Spec) -> Result<Loss, Reason> {
    let (on, off) = (spec.take_duration("on")?, spec.take_duration("off")?);
    let periodic = spec.take("periodic")?.unwrap_or(false);
    spec.finish()?;
    let (on, off) = on.zip(off).ok_or("onoff needs both times; write onoff:on=5s,off=200ms")?;
    if on + off < SHORTEST_PERIOD {
        return Err("onoff: the on and off times cannot both be zero; lengthen one".into());
    }
    Ok(Loss::OnOff(OnOff { on, off, periodic }))
}

pub fn is_none(text: &str) -> bool {
    text.eq_ignore_ascii_case("none")
}

fn starts_with_name(text: &str) -> bool {
    text.starts_with(char::is_alphabetic)
}

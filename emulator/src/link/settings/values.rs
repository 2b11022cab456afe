//! Reading the value of each setting.

use std::time::Duration;

use traces::spec::choose;
use traces::units::{parse_duration, parse_fraction};
use traces::{Bitrate, DataSize, RateTrace, Schedule, Spec, Trace};

use crate::link::queue::FULL_PACKET;
use crate::link::{GilbertElliott, Jitter, JitterShape, Loss, OnOff, Policer};

pub type Reason = Box<dyn std::error::Error>;
type LossModel = fn(&mut Spec) -> Result<Loss, Reason>;

const LOSS_MODELS: &[(&str, LossModel)] =
    &[("gilbert-elliott", gilbert_elliott), ("onoff", on_off)];
const JITTER_SHAPES: &[(&str, JitterShape)] =
    &[("uniform", JitterShape::Uniform), ("normal", JitterShape::Normal)];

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

pub fn jitter(text: &str, reorder: bool) -> Result<Option<Jitter>, Reason> {
    if is_none(text) {
        return Ok(None);
    }
    let (shape, spread) = if starts_with_name(text) {
        let mut spec: Spec = text.parse()?;
        let shape = *choose("jitter", spec.name(), JITTER_SHAPES)?;
        let spread = spec.take_duration("spread")?;
        spec.finish()?;
        (shape, spread.ok_or_else(|| spec.invalid("spread", "it is missing; add spread=5ms"))?)
    } else {
        (JitterShape::Uniform, parse_duration(text)?)
    };
    Ok((!spread.is_zero()).then_some(Jitter { shape, spread, reorder }))
}

pub fn policer(text: &str) -> Result<Option<Policer>, Reason> {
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

pub fn flag(text: &str) -> Result<bool, String> {
    text.parse().map_err(|_| format!("{text:?} is neither true nor false"))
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

fn is_none(text: &str) -> bool {
    text.eq_ignore_ascii_case("none")
}

fn starts_with_name(text: &str) -> bool {
    text.starts_with(char::is_alphabetic)
}

//! The network profiles of Twitch's low-latency challenge at MMSys 2020.

use std::iter::repeat_n;
use std::time::Duration;

use super::{Draw, Model};
use crate::spec::choose;
use crate::{Bitrate, Seed, Spec, SpecError};

/// Every step lasts a multiple of this.
const STEP_MS: u32 = 50;
/// The challenge lets a player settle on a link of at least this rate before a profile begins.
const LEAD_KBPS: u32 = 3000;

/// Each step's kbit/s and milliseconds.
#[rustfmt::skip]
const PROFILES: &[(&str, &[(u32, u32)])] = &[
    ("cascade", &[(1200, 30_000), (800, 30_000), (400, 30_000), (800, 30_000), (1200, 30_000)]),
    ("intra-cascade", &[
        (1000, 15_000), (800, 15_000), (600, 15_000), (400, 15_000), (200, 15_000),
        (400, 15_000), (600, 15_000), (800, 15_000), (1000, 15_000),
    ]),
    ("spike", &[(1200, 10_000), (300, 10_000), (800, 10_000)]),
    ("slow-jitters", &[(500, 5000), (1200, 5000), (500, 5000), (1200, 5000), (500, 5000), (1200, 5000)]),
    ("fast-jitters", &[(500, 250), (1200, 5000), (500, 100), (1200, 1000), (500, 250), (1200, 5000)]),
];

/// A `profile`, after 10 s to settle unless `settle` is false.
pub(super) fn profile(spec: &mut Spec, _: Seed) -> Result<Model, SpecError> {
    let named = spec.take_with("profile", |name| choose("profile", name, PROFILES).copied())?;
    let lead = spec.take("settle")?.unwrap_or(true).then_some((LEAD_KBPS, 10_000));
    let steps = lead.into_iter().chain(named.unwrap_or(PROFILES[0].1).iter().copied());
    let usual_length = Duration::from_millis(steps.clone().map(|(_, ms)| u64::from(ms)).sum());
    let rates = steps
        .flat_map(|(kbps, ms)| repeat_n(Bitrate::from_kbps(kbps.into()), (ms / STEP_MS) as usize));
    let step = Duration::from_millis(STEP_MS.into());
    Ok(Draw { step, usual_length, rates: Box::new(rates.cycle()) }.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_has_its_length_and_its_mean() {
        for (name, seconds, kbps) in [
            ("cascade", 150.0, 880.0),
            ("intra-cascade", 135.0, 644.4),
            ("spike", 30.0, 766.7),
            ("slow-jitters", 30.0, 850.0),
            ("fast-jitters", 11.6, 1163.8),
        ] {
            let open = |more| super::super::open(&format!("twitch:profile={name}{more}"), Seed(0));
            let (bare, whole) =
                (open(",settle=false").unwrap().capacity, open("").unwrap().capacity);
            assert_eq!(bare.period(), Duration::from_secs_f64(seconds));
            assert_eq!(whole.period() - bare.period(), Duration::from_secs(10));
            assert!((bare.mean().kbps() - kbps).abs() < 0.1, "{name}: {}", bare.mean());
        }
    }
}

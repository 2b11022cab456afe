//! Ready links: one name for a rate, a delay, a loss and a queue.

use traces::spec::choose;

use super::{LinkSettings, SettingError};

type Pairs = &'static [(&'static str, &'static str)];

/// What a preset has unless it says otherwise, so that a change to it leaves nothing of another.
const PLAIN: Pairs = &[("loss", "none"), ("queue", "infinite"), ("slot", "none")];

macro_rules! pantheon {
    ($name:literal, $path:literal, $rate:literal, $trace:expr, $delay:literal, $loss:literal, $packets:literal) => {
        (
            concat!("pantheon-", $name),
            (
                concat!($path, ", ", $rate, "; synthetic, calibrated to a real path by Pantheon"),
                &[
                    ("down", $trace),
                    ("up", $trace),
                    ("delay", $delay),
                    ("down_loss", $loss),
                    ("down_queue", concat!("droptail:packets=", $packets)),
                ],
            ),
        )
    };
    ($name:literal, $path:literal, poisson $rate:literal, $($rest:tt)*) => {
        pantheon!($name, $path, $rate, concat!("builtin:poisson:seed=scenario,mean=", $rate), $($rest)*)
    };
    ($name:literal, $path:literal, steady $rate:literal, $($rest:tt)*) => {
        pantheon!($name, $path, $rate, $rate, $($rest)*)
    };
}

/// Pantheon's figures are those of Yan et al., USENIX ATC 2018.
const PRESETS: &[(&str, (&str, Pairs))] = &[
    (
        "wifi",
        (
            "busy Wi-Fi that sends in bursts, 60Mbit; synthetic, not fitted to data",
            &[
                ("down", "builtin:wifi:seed=scenario"),
                ("up", "builtin:wifi:seed=scenario,mean=30Mbit"),
                ("delay", "2ms"),
                ("loss", "0.01%"),
                ("queue", "droptail:packets=256"),
                ("slot", "1ms..5ms"),
            ],
        ),
    ),
    (
        "starlink",
        (
            "Starlink with a handover every 15 s, 49Mbit; synthetic, fitted to a recording of LeoCC's",
            &[
                ("down", "builtin:starlink:seed=scenario"),
                ("up", "builtin:starlink:seed=scenario"),
                ("delay", "trace:builtin:starlink:seed=scenario"),
                ("down_loss", "0.2%"),
                ("queue", "droptail:packets=500"),
            ],
        ),
    ),
    pantheon!("nepal-india", "Nepal to India", poisson "0.57Mbit", "28ms", "4.77%", 14),
    pantheon!("mexico-california", "Mexico cellular to California", poisson "2.64Mbit", "88ms", "none", 130),
    pantheon!("brazil-colombia", "Brazil to Colombia cellular", poisson "3.04Mbit", "130ms", "none", 426),
    pantheon!("india-india", "India to India", steady "100.42Mbit", "27ms", "none", 173),
    pantheon!("korea-china", "Korea to China", steady "77.72Mbit", "51ms", "0.06%", 94),
    pantheon!("california-mexico", "California to Mexico", steady "114.68Mbit", "45ms", "none", 450),
];

impl LinkSettings {
    /// The name of each ready link, and what it is and where it is from.
    pub fn presets() -> impl Iterator<Item = (&'static str, &'static str)> {
        PRESETS.iter().map(|(name, (about, _))| (*name, *about))
    }

    /// These settings over those of their preset. A plain key also overrides its `down_` form there.
    pub(super) fn with_preset(&self) -> Result<LinkSettings, SettingError> {
        let mut all = self.clone();
        let Some(preset) = self.exactly("preset").filter(|it| !super::values::is_none(it.text))
        else {
            return Ok(all);
        };
        let (_, pairs) = preset.read(|name| choose("preset", name, PRESETS))?;
        for (key, value) in pairs.iter().chain(PLAIN) {
            if key.strip_prefix("down_").is_none_or(|plain| self.exactly(plain).is_none()) {
                all.given.entry(key).or_insert_with(|| (*value).to_owned());
            }
        }
        Ok(all)
    }
}

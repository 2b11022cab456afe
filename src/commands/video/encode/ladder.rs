//! The levels to encode, as the user writes them: `360p:750kbit` or `720p:crf23`.

use std::str::FromStr;

use traces::Bitrate;

/// Heights with kbit/s. The rates are Pensieve's.
const USUAL: [(u32, f64); 6] =
    [(240, 300.0), (360, 750.0), (480, 1200.0), (576, 1850.0), (720, 2850.0), (1080, 4300.0)];
/// Even a small input gets a ladder to choose from.
const FEWEST_LEVELS: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Rung {
    pub height: u32,
    target: Target,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Target {
    Rate(Bitrate),
    /// x264's constant rate factor: even quality, whatever it costs.
    Quality(u8),
}

#[derive(Debug, thiserror::Error)]
#[error(
    "write a level like 360p:750kbit or 720p:crf23, with an even height from 16 to 8640, and a \
     rate from 1kbit to 1Gbit or a CRF from 1 to 51"
)]
pub struct RungError;

/// The usual levels that are no taller than the input.
pub fn usual(input_height: u32) -> Vec<Rung> {
    let fitting = USUAL.iter().filter(|(height, _)| *height <= input_height).count();
    let rung = |(height, kbps): &(u32, f64)| Rung {
        height: (*height).min(input_height.next_multiple_of(2)),
        target: Target::Rate(Bitrate::from_kbps(*kbps)),
    };
    USUAL[..fitting.max(FEWEST_LEVELS)].iter().map(rung).collect()
}

impl Rung {
    /// ffmpeg's arguments for this level as the output's `stream`th.
    pub fn arguments(&self, stream: usize) -> Vec<String> {
        let settings = match self.target {
            Target::Quality(factor) => vec![("crf", f64::from(factor))],
            Target::Rate(rate) => {
                vec![
                    ("b", rate.bps()),
                    ("maxrate", rate.bps() * 1.5),
                    ("bufsize", rate.bps() * 2.0),
                ]
            }
        };
        let pair = |(name, value)| [format!("-{name}:v:{stream}"), format!("{value:.0}")];
        settings.into_iter().flat_map(pair).collect()
    }
}

impl FromStr for Rung {
    type Err = RungError;

    fn from_str(text: &str) -> Result<Rung, RungError> {
        let (height, target) = text.trim().split_once(':').ok_or(RungError)?;
        let height = height.trim_end_matches(['p', 'P']).parse().ok();
        let height =
            height.filter(|height: &u32| (16..=8640).contains(height) && height.is_multiple_of(2));
        let target = match target.to_lowercase().strip_prefix("crf") {
            Some(factor) => {
                factor.parse().ok().filter(|factor| (1..=51).contains(factor)).map(Target::Quality)
            }
            // ffmpeg's users write 750k.
            None => (target.parse().or_else(|_| format!("{target}bit").parse::<Bitrate>()).ok())
                .filter(|rate| (1.0..=1e6).contains(&rate.kbps()) && target.parse::<f64>().is_err())
                .map(Target::Rate),
        };
        Ok(Rung { height: height.ok_or(RungError)?, target: target.ok_or(RungError)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_level_has_a_rate_or_a_quality() {
        let arguments = |text: &str| text.parse::<Rung>().map(|rung| rung.arguments(2).join(" "));
        assert_eq!(arguments("720p:CRF23").unwrap(), "-crf:v:2 23");
        assert_eq!(arguments("360:2k").unwrap(), "-b:v:2 2000 -maxrate:v:2 3000 -bufsize:v:2 4000");
        for text in ["720p", "721p:1Mbit", "720p:1500", "720p:crf0", "0p:1Mbit"] {
            assert!(arguments(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_usual_ladder_never_enlarges_the_picture() {
        let heights = |input| usual(input).iter().map(|rung| rung.height).collect::<Vec<_>>();
        assert_eq!(heights(720), [240, 360, 480, 576, 720]);
        assert_eq!(heights(300), [240, 300, 300]);
    }
}

//! Linux BBR's guess that a policer is at work. A sharp fall in capacity sets it off too.

use super::flight::Round;

const LEAST_ROUNDS: u32 = 4;
const MOST_ROUNDS: u32 = 16;
const HEAVY_LOSS: f64 = 50.0 / 256.0;
const POLICED_ROUNDS: u32 = 48;

/// Two intervals in a row of heavy loss at about one rate pin the sender to that rate for a while.
#[derive(Debug, Clone, Copy, Default)]
pub enum Policing {
    #[default]
    Unsuspected,
    Sampling {
        since: f64,
        rounds: u32,
        delivered: f64,
        lost: f64,
        earlier_rate: f64,
    },
    Policed {
        rate: f64,
        rounds: u32,
    },
}

impl Policing {
    #[inline]
    pub fn rate(&self) -> Option<f64> {
        match self {
            Policing::Policed { rate, .. } => Some(*rate),
            _ => None,
        }
    }

    #[inline]
    pub fn update(&mut self, round: &Round, app_limited: bool) {
        let sampling = |earlier_rate| Policing::Sampling {
            since: round.last_ack,
            rounds: 0,
            delivered: 0.0,
            lost: 0.0,
            earlier_rate,
        };
        match self {
            Policing::Unsuspected if round.lost > 0.0 => *self = sampling(0.0),
            Policing::Unsuspected => {}
            Policing::Policed { rounds, .. } if *rounds < POLICED_ROUNDS => *rounds += 1,
            Policing::Sampling { since, rounds, delivered, lost, earlier_rate }
                if !app_limited && *rounds < MOST_ROUNDS =>
            {
                *rounds += 1;
                *delivered += round.delivered;
                *lost += round.lost;
                if *rounds >= LEAST_ROUNDS && round.lost > 0.0 && *lost >= HEAVY_LOSS * *delivered {
                    let rate = *delivered / (round.last_ack - *since);
                    *self = if (rate - *earlier_rate).abs() <= *earlier_rate / 8.0 {
                        Policing::Policed { rate: rate.midpoint(*earlier_rate), rounds: 0 }
                    } else {
                        sampling(rate)
                    };
                }
            }
            _ => *self = Policing::Unsuspected,
        }
    }
}

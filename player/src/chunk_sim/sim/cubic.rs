//! Cubic's growth (RFC 9438), as Linux and quinn each compute it.

use transport::Protocol;

pub const BETA: f64 = 0.7;
const C: f64 = 0.4;
/// The growth per round trip that matches Reno's average rate.
const RENO_GROWTH: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

#[derive(Debug, Clone, Copy, Default)]
pub struct Cubic {
    /// The window at the last loss; zero before there was one.
    peak: f64,
    epoch: Option<Epoch>,
}

#[derive(Debug, Clone, Copy)]
struct Epoch {
    /// When the curve is level, and at which window.
    level_at: f64,
    origin: f64,
    /// The window that Reno would have by now, and when that was.
    reno: f64,
    updated: f64,
}

impl Cubic {
    pub fn on_loss(&mut self, protocol: Protocol, now: f64, window: f64) {
        self.peak = if window < self.peak { window * (1.0 + BETA) / 2.0 } else { window };
        // quinn starts its curve at once, from a share of the peak; Linux waits for recovery to end.
        self.epoch = (protocol == Protocol::Quic).then(|| self.epoch_from(now, BETA * self.peak));
    }

    /// Linux stops the curve's clock while nothing is in flight.
    pub fn pause(&mut self, idle: f64) {
        if let Some(epoch) = &mut self.epoch {
            epoch.level_at += idle;
        }
    }

    /// How much `window` grows by `acked` acknowledgements, the last of them at `now`.
    #[inline]
    pub fn growth(
        &mut self,
        protocol: Protocol,
        now: f64,
        rtt: f64,
        window: f64,
        acked: f64,
    ) -> f64 {
        let mut epoch = self.epoch.unwrap_or_else(|| self.epoch_from(now - rtt, window));
        let share = acked / window;
        let rounds = if protocol == Protocol::Tcp { share } else { (now - epoch.updated) / rtt };
        (epoch.reno, epoch.updated) = (epoch.reno + RENO_GROWTH * rounds, now);
        self.epoch = Some(epoch);
        let target =
            (epoch.origin + C * (now + 0.5 * rtt - epoch.level_at).powi(3)).max(epoch.reno);
        let (least, most) = match protocol {
            Protocol::Tcp if self.peak == 0.0 => (0.05 * acked, 0.5 * acked),
            Protocol::Tcp => (0.0, 0.5 * acked),
            Protocol::Quic => (0.0, acked),
        };
        ((target - window) * share.min(1.0)).min(most).max(least)
    }

    fn epoch_from(&self, now: f64, window: f64) -> Epoch {
        let origin = self.peak.max(window);
        Epoch { level_at: now + ((origin - window) / C).cbrt(), origin, reno: window, updated: now }
    }
}

//! The rate and the loss among the packets reported lately.

use std::collections::VecDeque;
use std::time::Duration;

use traces::{Bitrate, DataSize, Time};

use crate::controller::PacketReport;

const RATE_WINDOW: Duration = Duration::from_millis(300);
/// Fewer packets than this say little about a rate.
const FEWEST_ARRIVALS: usize = 5;
/// The weight of each packet in the loss.
const LOSS_SMOOTHING: f64 = 0.02;

#[derive(Default)]
pub struct Delivery {
    /// By the receiver's clock, with the bytes that had come by then.
    arrivals: VecDeque<(Time, DataSize)>,
    loss: f64,
}

impl Delivery {
    pub fn record(&mut self, packet: &PacketReport) {
        self.loss += LOSS_SMOOTHING * (f64::from(packet.received.is_none()) - self.loss);
        let Some(received) = packet.received else { return };
        let (latest, total) = self.arrivals.back().copied().unwrap_or_default();
        self.arrivals.push_back((received.max(latest), total + packet.sent.size));
        while self.arrivals.len() > FEWEST_ARRIVALS && received - self.arrivals[1].0 >= RATE_WINDOW
        {
            self.arrivals.pop_front();
        }
    }

    /// `None` until enough has arrived.
    pub fn rate(&self) -> Option<Bitrate> {
        let (first, last) = (self.arrivals.front()?, self.arrivals.back()?);
        let span = last.0 - first.0;
        (span >= RATE_WINDOW).then(|| Bitrate::of(last.1 - first.1, span))
    }

    pub fn loss(&self) -> f64 {
        self.loss
    }
}

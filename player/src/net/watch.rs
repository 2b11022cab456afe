//! The waiting that all flows share.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use emulator::host::{Host, Stop, Timer};
use traces::Time;

use super::Flow;

const TICK: Duration = Duration::from_millis(100);

/// Waits for a flow's steps, until a stop or a deadline, and ticks meanwhile.
pub struct Watch<'a> {
    host: &'a Arc<dyn Host>,
    stop: &'a Stop,
    deadline: Time,
    timer: Box<dyn Timer>,
    next_tick: Time,
}

impl<'a> Watch<'a> {
    pub fn new(flow: &Flow<'a>, deadline: Option<Time>) -> Watch<'a> {
        let host = &flow.ends.client;
        let (deadline, next_tick) = (deadline.unwrap_or(Time::MAX), host.now() + TICK);
        Watch { host, stop: flow.stop, deadline, timer: host.timer(), next_tick }
    }

    /// The result of `work`, or `None` if the flow must end first.
    pub async fn during<T>(
        &mut self,
        work: impl Future<Output = T>,
        mut tick: impl FnMut(Time),
    ) -> Option<T> {
        let mut work = pin!(work);
        let stop = self.stop;
        let watched = poll_fn(|cx| {
            while self.timer.poll_until(cx, self.next_tick.min(self.deadline)).is_ready() {
                if self.deadline <= self.next_tick {
                    return Poll::Ready(None);
                }
                let now = self.host.now();
                tick(now);
                while self.next_tick <= now {
                    self.next_tick += TICK;
                }
            }
            work.as_mut().poll(cx).map(Some)
        });
        stop.unless_set(watched).await?
    }

    /// Waits until `time`. `None` if the flow must end first.
    pub async fn until(&mut self, time: Time, tick: impl FnMut(Time)) -> Option<()> {
        self.during(self.host.sleep_until(time), tick).await
    }
}

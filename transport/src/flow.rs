//! What all flows share: where they run, what they show of themselves, and how they wait.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use base::{DataSize, Seed, Time};
use emulator::host::{Ends, FlowId, Host, Sampling, Stop, Timer};

use crate::{TransportSettings, TransportStats};

const LONGEST_TICK: Duration = Duration::from_millis(100);

/// Where a flow runs and how it is carried.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Flow<'a> {
    pub ends: &'a Ends,
    pub id: FlowId,
    pub seed: Seed,
    /// Once this is set, the flow returns what it has.
    pub stop: &'a Stop,
    pub transport: &'a TransportSettings,
    pub multipath: bool,
    pub sampling: Sampling,
}

/// A flow's state, which its observer is given at least ten times a second and once at the end.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
#[non_exhaustive]
pub struct Progress {
    pub time: Time,
    /// What has arrived so far.
    pub received: DataSize,
    pub sender: Option<TransportStats>,
}

/// Which of a flow's ends sends the data, and which asks for it.
pub(crate) struct Route {
    pub origin: Arc<dyn Host>,
    pub client: Arc<dyn Host>,
    pub port: u16,
    /// The link knows a flow by the port at its server end, so a client there uses `port` too.
    pub client_port: u16,
}

/// Waits for a flow's steps, until a stop or a deadline, and ticks at least ten times a second meanwhile.
pub struct Ticker<'a> {
    host: &'a Arc<dyn Host>,
    stop: &'a Stop,
    deadline: Time,
    timer: Box<dyn Timer>,
    next_tick: Time,
    period: Duration,
}

impl<'a> Flow<'a> {
    /// With the default [`TransportSettings`], on one path.
    pub fn new(ends: &'a Ends, id: FlowId, seed: Seed, stop: &'a Stop) -> Flow<'a> {
        Flow {
            ends,
            id,
            seed,
            stop,
            transport: TransportSettings::DEFAULT,
            multipath: false,
            sampling: Sampling::EACH_SECOND,
        }
    }

    pub fn over(self, transport: &'a TransportSettings) -> Flow<'a> {
        Flow { transport, ..self }
    }

    pub fn sampled(self, sampling: Sampling) -> Flow<'a> {
        Flow { sampling, ..self }
    }

    /// Makes its TCP Multipath TCP, with a subflow on each path between the hosts.
    pub fn multipath(self, multipath: bool) -> Flow<'a> {
        Flow { multipath, ..self }
    }
}

impl Route {
    pub fn new(flow: &Flow, upload: bool) -> Route {
        let (Ends { server, client }, port) = (flow.ends.clone(), flow.id.port());
        if upload {
            Route { origin: client, client: server, port, client_port: port }
        } else {
            Route { origin: server, client, port, client_port: 0 }
        }
    }

    /// For a second download beside the first. Its origin listens below the flows' ports, and it is
    /// the client that has the flow's.
    pub fn second(flow: &Flow) -> Route {
        let first = Route::new(flow, false);
        Route { port: first.port - FlowId::LIMIT, client_port: first.port, ..first }
    }

    pub fn origin_address(&self) -> SocketAddr {
        SocketAddr::new(self.origin.address(), self.port)
    }
}

impl<'a> Ticker<'a> {
    pub fn new(flow: &Flow<'a>, deadline: Option<Time>) -> Ticker<'a> {
        let host = &flow.ends.client;
        // Every row of the flow's series ends on a tick.
        let row = flow.sampling.interval.as_nanos();
        let period =
            Duration::from_nanos(row.div_ceil(row.div_ceil(LONGEST_TICK.as_nanos())) as u64);
        let (deadline, next_tick) = (deadline.unwrap_or(Time::MAX), host.now() + period);
        Ticker { host, stop: flow.stop, deadline, timer: host.timer(), next_tick, period }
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
                    self.next_tick += self.period;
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

//! Runs a call between two hosts, real or virtual. This is the only code here that does I/O.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use base::Seed;
use emulator::host::{DatagramSocket, Ends, FlowId, Host, Stop};
use traces::Capacity;

use crate::endpoints::{End, Endpoints};
use crate::{CallLog, CallSettings, Controller, ControllerError, Direction, Live};

const LIVE_INTERVAL: Duration = Duration::from_millis(100);
/// After this many datagrams other work gets a turn, so that a flood cannot hold up the stop.
const BATCH: usize = 256;

pub const LARGEST_DATAGRAM: usize = 2048;

/// A call to make.
pub struct Call<'a> {
    pub flow: FlowId,
    pub settings: &'a CallSettings,
    pub controller: Box<dyn Controller>,
    pub seed: Seed,
    /// That of the side of the link that carries the media, for the figures. `None` if unlimited.
    pub capacity: Option<&'a Capacity>,
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("the call could not {action}: {cause}")]
    Socket { action: &'static str, cause: io::Error },
    #[error("the call's controller failed: {0}")]
    Controller(ControllerError),
}

/// Makes a call from now until `stop` is set. `observer` hears of it every 100 ms.
///
/// The packets after the last arrival count as lost once the oldest of them is a second old, and
/// twice as old as any that arrived. [`call_with_drops`] need not guess.
pub async fn call(
    ends: &Ends,
    call: Call<'_>,
    stop: &Stop,
    observer: impl FnMut(&Live),
) -> Result<CallLog, CallError> {
    drive(ends, call, || None, stop, observer).await
}

/// As [`call`], where `drops` reads how many of the sender's packets the network has dropped so
/// far. That tells lost packets from those still on their way when the call ends.
pub async fn call_with_drops(
    ends: &Ends,
    call: Call<'_>,
    drops: impl Fn() -> u64,
    stop: &Stop,
    observer: impl FnMut(&Live),
) -> Result<CallLog, CallError> {
    drive(ends, call, || Some(drops()), stop, observer).await
}

async fn drive(
    ends: &Ends,
    call: Call<'_>,
    drops: impl Fn() -> Option<u64>,
    stop: &Stop,
    mut observer: impl FnMut(&Live),
) -> Result<CallLog, CallError> {
    let Call { flow, settings, mut controller, seed, capacity } = call;
    let ports = Ports::open(ends, flow.port(), settings.direction())?;
    let host = &ends.server;
    let mut endpoints = Endpoints::new(settings, seed, capacity, host.now());
    let mut next_live = host.now() + LIVE_INTERVAL;
    let mut timer = host.timer();
    let mut buffer = [0; LARGEST_DATAGRAM];
    let count_drops = |endpoints: &mut Endpoints| {
        if let Some(total) = drops() {
            endpoints.link_dropped(total);
        }
    };
    let mut turn = |cx: &mut Context<'_>| {
        if host.now() >= next_live {
            count_drops(&mut endpoints);
        }
        if !ports.receive(cx, &mut buffer, |end, bytes, ecn| {
            endpoints.deliver(host.now(), end, bytes, ecn)
        })? {
            cx.waker().wake_by_ref();
        }
        let now = host.now();
        let mut sent = Ok(());
        let wakeup = endpoints.advance(now, &mut *controller, |end, bytes, ecn| {
            if sent.is_ok() {
                sent = ports.send(end, bytes, ecn);
            }
        });
        sent?;
        if now >= next_live {
            next_live = (next_live + LIVE_INTERVAL).max(now + LIVE_INTERVAL / 2);
            observer(&endpoints.live(now));
        }
        if timer.poll_until(cx, wakeup.map_err(CallError::Controller)?.min(next_live)).is_ready() {
            cx.waker().wake_by_ref();
        }
        Ok(())
    };
    let failure = poll_fn(|cx| turn(cx).err().map_or(Poll::Pending, Poll::Ready));
    if let Some(error) = stop.unless_set(failure).await {
        return Err(error);
    }
    count_drops(&mut endpoints);
    Ok(endpoints.finish(host.now()))
}

/// A UDP socket for each end of a call.
pub struct Ports {
    sender: Port,
    receiver: Port,
}

struct Port {
    socket: Box<dyn DatagramSocket>,
    address: SocketAddr,
}

impl Ports {
    pub fn open(ends: &Ends, server_port: u16, media: Direction) -> Result<Ports, CallError> {
        let open = |host: &dyn Host, port| {
            let socket = host.udp(port).map_err(failed("open a UDP socket"))?;
            let address = SocketAddr::new(host.address(), socket.local_address().port());
            Ok(Port { socket, address })
        };
        let (server, client) = (open(&*ends.server, server_port)?, open(&*ends.client, 0)?);
        Ok(match media {
            Direction::Down => Ports { sender: server, receiver: client },
            Direction::Up => Ports { sender: client, receiver: server },
        })
    }

    pub fn send(&self, from: End, datagram: &[u8], ecn: u8) -> Result<(), CallError> {
        let (socket, peer) = self.route(from);
        match socket.send(datagram, peer, ecn) {
            Err(error) if !is_passing(&error) => Err(failed("send")(error)),
            _ => Ok(()),
        }
    }

    /// Hands over a batch of what each end has had from the other. Returns whether that was all.
    pub fn receive(
        &self,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
        mut deliver: impl FnMut(End, &[u8], u8),
    ) -> Result<bool, CallError> {
        let mut drain = |end| {
            let (socket, peer) = self.route(end);
            for _ in 0..BATCH {
                match socket.poll_receive(cx, buffer) {
                    Poll::Pending => return Ok(true),
                    Poll::Ready(Ok(it)) if it.from == peer => {
                        deliver(end, &buffer[..it.length], it.ecn)
                    }
                    Poll::Ready(Err(error)) if !is_passing(&error) => {
                        return Err(failed("receive")(error));
                    }
                    Poll::Ready(_) => {}
                }
            }
            Ok(false)
        };
        Ok(drain(End::Receiver)? & drain(End::Sender)?)
    }

    /// An end's socket, and the other end's address.
    fn route(&self, end: End) -> (&dyn DatagramSocket, SocketAddr) {
        match end {
            End::Sender => (&*self.sender.socket, self.receiver.address),
            End::Receiver => (&*self.receiver.socket, self.sender.address),
        }
    }
}

/// An error that costs one datagram, like any other loss.
fn is_passing(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::WouldBlock | ErrorKind::Interrupted | ErrorKind::ConnectionRefused
    )
}

fn failed(action: &'static str) -> impl Fn(io::Error) -> CallError {
    move |cause| CallError::Socket { action, cause }
}

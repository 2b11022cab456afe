//! The executor, clock and sockets of the virtual network.

use std::future::{pending, poll_fn};
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::task::Poll;

use base::{Seed, Time};
use emulator::host::{DatagramSocket, Ends, FlowId, Received, Stop};
use emulator::link::{Direction, Monitor};
use emulator::virtual_net::{self, Error, Options, Report};
use futures_util::future::join;

use crate::support::{ms, path};

/// Starts a server that returns every datagram.
pub fn echo(ends: &Ends) -> SocketAddr {
    let socket = ends.server.udp(7).unwrap();
    let address = socket.local_address();
    ends.server.spawn(Box::pin(async move {
        loop {
            let (payload, received) = receive(&*socket).await;
            socket.send(&payload, received.from, 0).unwrap();
        }
    }));
    address
}

pub async fn ping(socket: &dyn DatagramSocket, server: SocketAddr, payload: &[u8]) {
    socket.send(payload, server, 0).unwrap();
    assert_eq!(receive(socket).await.0, payload);
}

async fn receive(socket: &dyn DatagramSocket) -> (Vec<u8>, Received) {
    let mut buffer = [0; 1500];
    let received = poll_fn(|cx| socket.poll_receive(cx, &mut buffer)).await.unwrap();
    (buffer[..received.length].to_vec(), received)
}

fn run<T>(
    link: &[(&str, &str)],
    work: impl AsyncFnOnce(Ends, Monitor) -> T,
) -> Result<(T, Report), Error> {
    virtual_net::run(&path(link), Seed(1), Options::default(), |ends, monitor| work(ends, monitor))
}

async fn tick_for_ever(ends: &Ends) {
    loop {
        ends.client.sleep_until(ends.client.now() + ms(1000)).await;
    }
}

const EMSGSIZE: i32 = 90;

#[test]
fn a_round_trip_takes_both_directions_rates_and_delays() {
    let link = [("down", "12Mbit"), ("up", "1.2Mbit"), ("delay", "20ms")];
    let ((), report) = run(&link, async |ends, _| {
        ping(&*ends.client.udp(0).unwrap(), echo(&ends), &[1; 1472]).await;
    })
    .unwrap();
    assert_eq!(report.ended, Time::from_millis(10 + 20 + 1 + 20));
    assert_eq!(report.stats.up.delivered.size.bytes(), 1500);
}

#[test]
fn a_task_reads_its_flows_counters_and_sees_ecn_marks() {
    let link = [("down", "12Mbit"), ("queue", "codel:ecn=true")];
    run(&link, async |ends, monitor| {
        let (server, client) =
            (ends.server.udp(FlowId(2).port()).unwrap(), ends.client.udp(0).unwrap());
        (0..300).for_each(|_| server.send(&[0; 1472], client.local_address(), 0b10).unwrap());
        ends.client.sleep_until(Time::from_millis(100)).await;
        assert_eq!(monitor.read(Direction::Down, |down| down.queued.packets), 199);
        assert_eq!(monitor.stats().down.flow(FlowId(2)).delivered.packets, 100);
        let mut marks = 0;
        for _ in 0..300 {
            marks += u64::from(receive(&*client).await.1.ecn == 0b11);
        }
        assert_eq!((marks, monitor.stats().down.flow(FlowId(2)).marked), (3, 3));
    })
    .unwrap();
}

#[test]
fn the_same_seed_gives_the_same_run() {
    let link = path(&[("delay", "9ms"), ("jitter", "8ms"), ("reorder", "true"), ("loss", "5%")]);
    let arrivals = |seed| {
        let work = async |ends: Ends, _| {
            let (server, socket) = (echo(&ends), ends.client.udp(0).unwrap());
            (0..=255).for_each(|id| socket.send(&[id], server, 0).unwrap());
            let mut arrivals = Vec::new();
            while arrivals.len() < 150 {
                arrivals.push((receive(&*socket).await.0, ends.client.now()));
            }
            arrivals
        };
        virtual_net::run(&link, Seed(seed), Options::default(), work).unwrap().0
    };
    assert_eq!(arrivals(1), arrivals(1));
    assert_ne!(arrivals(1), arrivals(2));
}

#[test]
fn a_timer_rings_once_at_its_last_deadline() {
    for deadlines in [[5, 90, 30], [90, 5, 30], [30, 0, 30]] {
        let (polls, report) = run(&[], async |ends, _| {
            let (mut timer, mut polls) = (ends.client.timer(), Vec::new());
            poll_fn(|cx| {
                polls.push(ends.client.now().as_nanos());
                let set = deadlines.map(|nanos| timer.poll_until(cx, Time::from_nanos(nanos)));
                set[2]
            })
            .await;
            polls
        })
        .unwrap();
        assert_eq!((polls, report.ended.as_nanos()), (vec![0, 30], 30));
    }
}

#[test]
fn sockets_refuse_what_real_ones_do() {
    run(&[], async |ends, _| {
        let socket = ends.client.udp(53).unwrap();
        let server = ends.server.udp(53).unwrap().local_address();
        assert_eq!(ends.client.udp(53).err().unwrap().kind(), ErrorKind::AddrInUse);
        assert_eq!(
            socket.send(&[0; 1473], server, 0).unwrap_err().raw_os_error(),
            cfg!(target_os = "linux").then_some(EMSGSIZE)
        );
        let elsewhere = "192.0.2.1:53".parse().unwrap();
        assert_eq!(
            socket.send(&[], elsewhere, 0).unwrap_err().kind(),
            ErrorKind::NetworkUnreachable
        );
        assert_eq!(ends.client.tcp().unwrap_err().kind(), ErrorKind::Unsupported);
        drop(socket);
        ends.client.udp(53).unwrap();
        let any_port = || ends.client.udp(0).unwrap().local_address();
        assert_ne!(any_port(), any_port());
    })
    .unwrap();
}

#[test]
fn a_socket_that_is_never_read_drops_and_the_report_says_so() {
    let ((), report) = run(&[("delay", "1ms")], async |ends, _| {
        let (server, client) = (ends.server.udp(0).unwrap(), ends.client.udp(0).unwrap());
        (0..100_003).for_each(|_| client.send(&[], server.local_address(), 0).unwrap());
        ends.client.sleep_until(Time::from_secs(1)).await;
    })
    .unwrap();
    assert_eq!(report.socket_drops, 3);
}

#[test]
fn a_stuck_cell_is_an_error() {
    let lost_ping = async |ends: &Ends| ping(&*ends.client.udp(0).unwrap(), echo(ends), b"?").await;
    let waiting =
        run(&[("delay", "5ms"), ("down_loss", "1")], async |ends, _| lost_ping(&ends).await);
    assert_eq!(waiting.unwrap_err(), Error::Deadlock(Time::from_millis(5)));
    let ticking =
        run(&[("loss", "1")], async |ends, _| join(lost_ping(&ends), tick_for_ever(&ends)).await);
    assert_eq!(ticking.unwrap_err(), Error::Silent(Time::ZERO));
    let yielding = poll_fn(|cx| {
        cx.waker().wake_by_ref();
        Poll::<()>::Pending
    });
    assert_eq!(run(&[], async |_, _| yielding.await).unwrap_err(), Error::Spinning(Time::ZERO));
}

#[test]
fn another_thread_can_stop_an_endless_cell() {
    let (stop, (started, has_started)) = (Stop::default(), mpsc::channel());
    std::thread::scope(|scope| {
        let stopper = stop.clone();
        scope.spawn(move || has_started.recv().map(|()| stopper.set()));
        let (ended, _) = run(&[("delay", "1ms")], async |ends, _| {
            let (server, socket) = (echo(&ends), ends.client.udp(0).unwrap());
            let endless = async {
                started.send(()).unwrap();
                loop {
                    ping(&*socket, server, b"again").await;
                }
            };
            stop.unless_set::<()>(endless).await
        })
        .unwrap();
        assert_eq!(ended, None);
    });
}

#[test]
fn tasks_end_with_the_cell_whether_or_not_they_have_run() {
    let witness = Arc::new(());
    run(&[], async |ends, _| {
        let spawn = || {
            let held = (ends.clone(), witness.clone());
            ends.server.spawn(Box::pin(async move {
                let _held = held;
                pending().await
            }));
        };
        spawn();
        ends.server.sleep_until(Time::from_secs(1)).await;
        spawn();
    })
    .unwrap();
    assert_eq!(Arc::strong_count(&witness), 1);
}

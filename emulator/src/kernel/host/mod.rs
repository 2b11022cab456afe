//! A cell's namespaces as the [`Host`]s that flows are written against.

mod alarms;
mod udp;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use base::Time;
use socket2::{Domain, Socket, Type};
use tokio::runtime::Handle;

use super::cell::Cell;
use super::namespace::Namespace;
use super::timing::Clock;
use super::wiring::End;
use crate::host::{DatagramSocket, Ends, Host, Task, Timer};
use alarms::Alarms;

/// The hosts of `cell`, whose tasks and timers run on `runtime`.
pub(super) fn ends(cell: &Cell, runtime: &Handle) -> io::Result<Arc<[Ends]>> {
    let alarms = Alarms::start(cell.clock, runtime)?;
    let host = |end: &End| {
        Arc::new(KernelHost {
            namespace: end.namespace.clone(),
            address: end.attachments[0].ipv4.into(),
            interfaces: end.attachments.iter().map(|attachment| attachment.ipv4.into()).collect(),
            mtu: end.attachments[0].mtu,
            clock: cell.clock,
            alarms: Arc::clone(&alarms),
            runtime: runtime.clone(),
        })
    };
    let ends = |[server, client]: &[End; 2]| Ends { server: host(server), client: host(client) };
    Ok(cell.namespaces().0.iter().map(ends).collect())
}

struct KernelHost {
    namespace: Namespace,
    address: IpAddr,
    interfaces: Vec<IpAddr>,
    mtu: u16,
    clock: Clock,
    alarms: Arc<Alarms>,
    runtime: Handle,
}

impl KernelHost {
    fn socket(&self, kind: Type) -> io::Result<Socket> {
        self.namespace.enter(|| Socket::new(Domain::IPV4, kind.nonblocking(), None))
    }
}

impl Host for KernelHost {
    fn address(&self) -> IpAddr {
        self.address
    }

    fn interfaces(&self) -> Vec<IpAddr> {
        self.interfaces.clone()
    }

    fn now(&self) -> Time {
        self.clock.now()
    }

    fn mtu(&self) -> u16 {
        self.mtu
    }

    fn epoch(&self) -> Instant {
        self.clock.epoch
    }

    fn timer(&self) -> Box<dyn Timer> {
        Box::new(self.alarms.timer())
    }

    fn spawn(&self, task: Task) {
        self.runtime.spawn(task);
    }

    fn udp(&self, port: u16) -> io::Result<Box<dyn DatagramSocket>> {
        self.udp_at(SocketAddr::new(self.address, port))
    }

    fn udp_at(&self, address: SocketAddr) -> io::Result<Box<dyn DatagramSocket>> {
        let socket = self.socket(Type::DGRAM)?;
        let _runtime = self.runtime.enter();
        Ok(Box::new(udp::Udp::bind(socket, address)?))
    }

    fn tcp(&self) -> io::Result<Socket> {
        self.socket(Type::STREAM)
    }

    fn mptcp(&self) -> io::Result<Socket> {
        let protocol = Some(socket2::Protocol::MPTCP);
        self.namespace.enter(|| Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), protocol))
    }
}

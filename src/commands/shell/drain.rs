//! Letting what a command has sent arrive before its link goes.

use std::io;
use std::time::Duration;

use emulator::kernel::Cell;
use emulator::link::Direction;

use super::signals::Signals;
use crate::terminal;

/// How long the uplink may deliver nothing, beyond a round trip, before it is given up.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
const NOTICE_AFTER: Duration = Duration::from_secs(2);
/// How long the downlink, which nobody hears any more, is kept beyond two round trips.
const LINGER: Duration = Duration::from_millis(100);
const POLL: Duration = Duration::from_millis(2);
const SLOWEST_POLL: Duration = Duration::from_millis(20);

/// Waits until the link is empty, or only a server that never stops keeps it from being so.
pub fn drain(cell: &Cell, rtt: Duration, signals: &mut Signals) -> io::Result<()> {
    let (monitor, began) = (cell.monitor(), cell.now());
    let uplink = || monitor.read(Direction::Up, |up| (up.offered, up.held.packets));
    let mut empty = cell.is_empty();
    // Later packets are only the kernel's: data of closed sockets, or answers to the server.
    let mut owed = uplink().0.packets;
    let (mut progress, mut progress_at, mut owing_at, mut noticed) = (0, began, began, false);
    loop {
        let flushing = cell.client().is_flushing()?;
        let ((offered, held), now) = (uplink(), cell.now());
        if flushing {
            owed = offered.packets;
        }
        let gone = offered.packets.saturating_sub(held);
        if flushing || gone < owed {
            owing_at = now;
        } else if empty || now - owing_at > 2 * rtt + LINGER {
            return Ok(());
        }
        if gone != progress {
            (progress, progress_at) = (gone, now);
        } else if owing_at == now && now - progress_at > STALL_TIMEOUT + rtt {
            terminal::warn("the link has stalled; some of what the command sent never arrived");
            return Ok(());
        }
        if !noticed && now - began > NOTICE_AFTER {
            terminal::notify("lab: waiting for packets in flight; Ctrl-C drops them");
            noticed = true;
        }
        if signals.interrupt(((now - began) / 10).clamp(POLL, SLOWEST_POLL))? {
            return Ok(());
        }
        empty = cell.is_empty();
    }
}

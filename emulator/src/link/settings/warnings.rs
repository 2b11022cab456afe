//! Settings that are valid but probably not what was meant.

use std::time::Duration;

use traces::{Capacity, DataSize};

use super::LinkSettings;
use crate::link::queue::FULL_PACKET;
use crate::link::{Direction, HELD_BYTES_CAP, LinkConfig, PathConfig};

pub fn about(settings: &LinkSettings, path: &PathConfig) -> Vec<String> {
    let links = [(Direction::Down, &path.down), (Direction::Up, &path.up)];
    let mut warnings = Vec::new();
    let mut warn = |warning: Option<String>| warnings.extend(warning);
    for (direction, link) in links {
        warn(crawling(direction, link));
        // A key for both directions is of use if either direction uses it.
        let unused = |name, is_used: fn(&LinkConfig) -> bool| {
            let key = settings.find(direction, name)?.key;
            let is_shared = key == name && links.iter().any(|(_, link)| is_used(link));
            (!is_used(link) && !is_shared).then_some(key)
        };
        let idle_queue = unused("queue", |link| link.capacity.is_some());
        warn(idle_queue.map(|key| {
            format!("{key} has no effect, since nothing queues without a rate; set down or up")
        }));
        let wants_reordering =
            settings.find(direction, "reorder").is_some_and(|s| s.text == "true");
        let idle_reorder = unused("reorder", |link| link.jitter.is_some());
        warn(
            idle_reorder
                .filter(|_| wants_reordering)
                .map(|key| format!("{key} has no effect without jitter; set jitter, such as 5ms")),
        );
        let skips_delay = link.effects().reorder.is_some_and(|reorder| reorder.late.is_none());
        let idle_reorder = unused("reorder", |link| !link.mean_delay().is_zero());
        warn(idle_reorder.filter(|_| skips_delay).map(|key| {
            format!(
                "{key} lets packets skip the delay, but there is none; set delay, or add late=10ms"
            )
        }));
        warn(settings.find(direction, "queue").and_then(|queue| odd_limit(queue.key, link)));
    }
    warnings
}

fn crawling(direction: Direction, link: &LinkConfig) -> Option<String> {
    let capacity = link.capacity.as_ref()?;
    let gap = capacity.mean().time_for(DataSize::from_bytes(FULL_PACKET));
    let hint = match capacity {
        Capacity::Rates(_) => "check the unit of its rate",
        Capacity::Opportunities(_) => {
            "each line of a Mahimahi trace is the millisecond at which one packet may cross, not \
             a rate (the single line 1 is 12 Mbit/s)"
        }
    };
    let seconds = (gap.as_secs_f64() * 10.0).round() / 10.0;
    (gap >= Duration::from_millis(999)).then(|| {
        format!("the {}link carries one packet every {seconds} s; {hint}", direction.name())
    })
}

fn odd_limit(key: &str, link: &LinkConfig) -> Option<String> {
    let size = link.capacity.as_ref().and(link.queue.limit().full_size())?;
    if size.bytes() < link.mtu().into() {
        Some(format!("{key} holds {size}, so every full-size packet will be dropped"))
    } else if size > HELD_BYTES_CAP {
        Some(format!("{key} asks for {size}, but a link holds at most {HELD_BYTES_CAP} each way"))
    } else {
        None
    }
}

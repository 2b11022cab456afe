//! The names of a link's settings.

/// A setting, with what a command's help says of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Key {
    /// As a scenario spells it: `down_queue`.
    pub name: &'static str,
    /// What stands for its value in a usage line: `QUEUE`.
    pub value: &'static str,
    pub help: &'static str,
    /// Whether it is the `down_` or `up_` form of another key.
    pub is_override: bool,
}

macro_rules! keys {
    ($($only:literal $only_value:literal $only_help:literal,)* ; $($name:literal $value:literal $help:literal,)*) => {
        &[
            $(Key { name: $only, value: $only_value, help: $only_help, is_override: false },)*
            $(Key { name: $name, value: $value, help: $help, is_override: false },)*
            $(keys!("down" $name $value), keys!("up" $name $value),)*
        ]
    };
    ($direction:literal $name:literal $value:literal) => {
        Key {
            name: concat!($direction, "_", $name),
            value: $value,
            help: concat!("As ", $name, ", for the ", $direction, "link only"),
            is_override: true,
        }
    };
}

pub const ALL: &[Key] = keys! {
    "preset" "NAME" "A ready link such as wifi or starlink, which the other keys override; see lab list presets",
    "down" "TRACE" "Capacity towards the client: a rate such as 50Mbit, a trace file or a built-in trace",
    "up" "TRACE" "Capacity towards the server; unlimited when absent",
    "mtu" "BYTES" "The largest IP packet, from 576 to 1500",
    ;
    "delay" "TIME" "Delay each way: 20ms, a schedule such as '20ms for 5s, 80ms', or trace:FILE",
    "loss" "LOSS" "Loss each way: 1%, a schedule, gilbert-elliott:p=1%,r=25%, onoff:on=5s,off=200ms or trace:FILE",
    "queue" "QUEUE" "Queue each way: infinite, droptail:packets=100, drophead:bdp=2, codel, pie, fq-codel, red or dualpi2",
    "jitter" "JITTER" "Random change of each packet's delay: 5ms (uniform, either way), normal:spread=5ms, pareto:spread=5ms,correlation=50% or a schedule",
    "reorder" "SHARE" "Share of packets that skip the delay, 5%, or come late, 5%,late=10ms; true lets jitter reorder",
    "duplicate" "SHARE" "Share of packets that are sent twice: 1%",
    "corrupt" "SHARE" "Share of packets that get a flipped bit, for which the receiver discards them: 0.1%",
    "slot" "TIME" "Packets leave in bursts this far apart, as on Wi-Fi: 4ms, 1ms..8ms or 4ms,packets=32",
    "policer" "RATE" "Token bucket that drops the excess: 5Mbit, rate=5Mbit,burst=100kB or a schedule",
    "port_delay" "PORT=TIME" "More delay each way for the flows of some ports: 5201=20ms,5202=80ms",
    "port_loss" "PORT=LOSS" "More loss each way for the flows of some ports: 5201=1%,5202=5%",
};

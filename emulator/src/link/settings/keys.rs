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
    "down" "TRACE" "Capacity towards the client: a rate such as 50Mbit, a trace file or a built-in trace",
    "up" "TRACE" "Capacity towards the server; unlimited when absent",
    ;
    "delay" "TIME" "Delay each way: 20ms, a schedule such as '20ms for 5s, 80ms', or trace:FILE",
    "loss" "LOSS" "Loss each way: 1%, a schedule, gilbert-elliott:p=1%,r=25%, onoff:on=5s,off=200ms or trace:FILE",
    "queue" "QUEUE" "Queue each way: infinite, droptail:packets=100, drophead:bdp=2, codel, pie or fq-codel",
    "jitter" "JITTER" "Random change of each packet's delay: 5ms (uniform, either way) or normal:spread=5ms",
    "reorder" "BOOL" "Whether jitter lets packets overtake: true or false",
    "duplicate" "SHARE" "Share of packets that are sent twice: 1%",
    "policer" "RATE" "Token bucket that drops the excess: 5Mbit or rate=5Mbit,burst=100kB",
    "port_delay" "PORT=TIME" "More delay each way for the flows of some ports: 5201=20ms,5202=80ms",
};

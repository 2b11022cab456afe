//! Damaged scenarios give their cells or an error, within caps on time and memory. `FUZZ_ROUNDS`
//! runs it for longer. It is a program of its own because it counts allocations.

use study::scenario::{Scenario, ScenarioError, Source};

#[path = "../traces/tests/traces/mutate.rs"]
mod mutate;

const SCENARIOS: [&str; 3] = [
    r#"seed = 1
[link]
down = "builtin:3g:duration=20s,mean=2Mbit"
up = "1Mbit for 4s, 3Mbit for 2s"
delay = "40ms"
queue = "droptail:bdp=2"
[flow.movie]
kind = "video"
video = "builtin:hd:chunk=2s"
ladder_kbps = [300, 750]
chunks = 48
[matrix]
"flow.movie.abr" = ["bba", "fixed:level=1"]
"link.loss" = ["0%", "1%"]
"#,
    r#"duration = "30s"
engine = "virtual"
[link]
down = "10Mbit"
delay = "20ms"
jitter = "2ms"
down_loss = "onoff:on=5s,off=1s"
queue = "fq-codel:flows=64,target=5ms"
[flow.talk]
kind = "rtc"
controller = "gcc"
start = "2s"
[flow.copy]
kind = "bulk"
transport = "quic"
delay = "15ms"
[matrix]
seed = [1, 2, 3]
"#,
    r#"duration = "10s"
repeats = 2
[links.core]
between = ["origin", "tower"]
down = "100Mbit"
delay = "10ms"
[links.radio]
between = ["tower", "phone"]
down = "4Mbit"
queue = "pie:packets=20"
[flow.stream]
kind = "udp"
between = ["origin", "phone"]
via = ["radio"]
rate = "5Mbit"
"#,
];

const WORDS: &[&str] = &[
    "[matrix]\n",
    "[flow.other]\n",
    "[link]\n",
    "kind = \"video\"\n",
    "live = true\n",
    "repeats = 4294967295\n",
    "stop = \"1s\"\n",
    "duration = \"0s\"\n",
    "down = \"0Mbit\"\n",
    "between = [\"a\", \"a\"]\n",
    "seed = []\n",
    "a = { b = [[1], {}] }\n",
    "=",
];

/// Reads the first and the last cell.
fn read(text: &str) -> Result<(), ScenarioError> {
    let scenario = Scenario::load(Source::from_text("damaged", text), &[], None)?;
    scenario.cell(0)?;
    scenario.cell(scenario.cells() - 1).map(drop)
}

#[test]
fn a_damaged_scenario_is_read_or_refused() {
    for (seed, original) in (0..).zip(SCENARIOS) {
        read(original).unwrap();
        let (mut opened, mut refused) = (0, 0);
        mutate::for_each_mutant(original.as_bytes(), WORDS, seed, |mutant| {
            match read(&String::from_utf8_lossy(mutant)) {
                Ok(()) => opened += 1,
                Err(error) => refused += usize::from(!error.to_string().is_empty()),
            }
        });
        assert!(opened > 10 && refused > 10, "{opened} opened, {refused} refused");
    }
}

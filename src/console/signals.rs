//! Ending a run in good order when it is signalled.

use std::io;
use std::sync::Mutex;

use emulator::host::Stop;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// The process's one signal to stop. The first Ctrl-C sets it, and a second ends the process.
/// This starts a thread.
pub fn stop_on_signals() -> io::Result<Stop> {
    static STOP: Mutex<Option<Stop>> = Mutex::new(None);
    let mut shared = STOP.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
    if let Some(stop) = &*shared {
        return Ok(stop.clone());
    }
    // Under nohup a hang-up is ignored, and must stay so.
    let hang_up = (!is_ignored(SIGHUP)).then_some(SIGHUP);
    let mut signals = Signals::new([SIGINT, SIGTERM].into_iter().chain(hang_up))?;
    let stop = Stop::default();
    *shared = Some(stop.clone());
    let signalled = stop.clone();
    std::thread::Builder::new().name("signals".to_owned()).spawn(move || {
        for signal in &mut signals {
            if signalled.is_set() && signal == SIGINT {
                crate::tui::restore_terminal();
                let _ = signal_hook::low_level::emulate_default_handler(signal);
            }
            signalled.set();
        }
    })?;
    Ok(stop)
}

fn is_ignored(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}

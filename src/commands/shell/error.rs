//! How a shell's own failures are told.

use std::io;

use emulator::kernel;

use crate::failure::Failure;

pub fn failed(action: &'static str) -> impl Fn(io::Error) -> Failure {
    move |cause| Failure::failed(format!("cannot {action}: {cause}"))
}

pub fn refuse(error: kernel::Error) -> Failure {
    match error {
        kernel::Error::UnknownCca { .. } | kernel::Error::Sysctl { .. } => {
            Failure::bad_input(error)
        }
        _ => Failure::failed(error),
    }
}

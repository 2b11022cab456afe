//! The exceptions, which carry the command line's messages.

use std::fmt::Display;

use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::{PyErr, pyfunction};
use study::Failure;

/// What the caller can fix by changing an argument or a file.
pub fn bad_input(cause: impl Display) -> PyErr {
    PyValueError::new_err(printable(&cause.to_string()))
}

/// The input was fine, but the work could not be done.
pub fn failed(cause: impl Display) -> PyErr {
    PyRuntimeError::new_err(printable(&cause.to_string()))
}

pub fn raise(failure: impl Into<Failure>) -> PyErr {
    match failure.into() {
        Failure::BadInput(cause) => bad_input(cause),
        Failure::Failed(cause) => failed(cause),
    }
}

/// `text` without what would act on a terminal.
#[pyfunction]
pub fn printable(text: &str) -> String {
    base::text::printable(text)
}

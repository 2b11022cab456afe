//! `linklab._native`, the compiled part of the Python package.
//!
//! - [`command`] is `lab`.
//! - [`environment`] is behind the Gymnasium environments.
//! - [`runner`] is the child process in which `linklab.run` plays a study, and [`caller`] its line
//!   to the process that holds the agents.
//! - [`folder`] and [`inputs`] open run folders, traces and videos.

#![cfg(feature = "extension")]

mod caller;
mod command;
mod environment;
pub mod errors;
mod folder;
mod inputs;
mod runner;
pub mod scenario;

use pyo3::prelude::*;

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(command::main, module)?)?;
    module.add_function(wrap_pyfunction!(errors::printable, module)?)?;
    module.add_function(wrap_pyfunction!(runner::serve, module)?)?;
    module.add_function(wrap_pyfunction!(scenario::takes_a_list, module)?)?;
    module.add_function(wrap_pyfunction!(scenario::built_in_agents, module)?)?;
    module.add_function(wrap_pyfunction!(folder::path_of, module)?)?;
    module.add_class::<environment::Environment>()?;
    module.add_class::<environment::Vector>()?;
    module.add_class::<folder::Folder>()?;
    module.add_function(wrap_pyfunction!(inputs::open_trace, module)?)?;
    module.add_function(wrap_pyfunction!(inputs::expand_traces, module)?)?;
    module.add_function(wrap_pyfunction!(inputs::open_video, module)?)?;
    Ok(())
}

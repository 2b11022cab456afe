//! The small vocabulary that every other crate is written in.
//!
//! - [`Time`], [`Bitrate`] and [`DataSize`] are the typed quantities; [`units`] parses them.
//! - [`Seed`] hands out all randomness, by name.
//! - [`Spec`] reads settings of the form `name:key=value`, and a [`Registry`] finds what they name.
//! - [`text`] reads users' files, [`folder`] lists them and [`file`](mod@file) writes them.
//!
//! ```
//! use std::sync::Arc;
//!
//! use base::{Bitrate, Registry, Spec, SpecError};
//!
//! type Build = dyn Fn(&mut Spec) -> Result<Bitrate, SpecError>;
//! let usual = Bitrate::from_mbps(1.0);
//! let mut sources = Registry::<Build>::new("source");
//! sources.add("steady", "one rate", Arc::new(move |spec| Ok(spec.take("rate")?.unwrap_or(usual))));
//!
//! let rate = sources.build("steady:rate=8Mbit", |build, spec| build(spec))?;
//! assert_eq!(rate, Bitrate::from_mbps(8.0));
//! # Ok::<_, SpecError>(())
//! ```

pub mod file;
pub mod folder;
pub mod registry;
mod seed;
pub mod spec;
pub mod text;
pub mod units;

pub use registry::Registry;
pub use seed::{Seed, SeededRng};
pub use spec::{Spec, SpecError};
pub use units::{Bitrate, DataSize, Time, UnitError};

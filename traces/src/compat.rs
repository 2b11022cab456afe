//! Released paths of what lives in `base`.

pub use base::{Bitrate, DataSize, Seed, SeededRng, Spec, SpecError, Time, UnitError};
pub use base::{file, folder, spec, text, units};

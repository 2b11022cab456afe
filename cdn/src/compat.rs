//! Earlier names.

pub use crate::market::Split as Part;
pub use crate::period::StepStats as Served;

//! Splitting a streaming service's traffic among CDN providers, as in Zwei's section 4.2.
//!
//! A [`Market`] is some [`Provider`]s and a [`Workload`]. A [`Period`] plays a stretch of it step by
//! step, with the shares that a [`Scheduler`] picks. The learned schedulers are in the `learn` crate.

mod e2;
mod market;
mod period;
mod provider;
mod round_robin;
mod workload;

pub use e2::E2;
pub use market::{Market, MarketError, Part};
pub use period::{Period, Scheduler, Served, Totals};
pub use provider::{Curve, CurveError, Provider};
pub use round_robin::RoundRobin;
pub use workload::Workload;

#[cfg(test)]
mod tests;

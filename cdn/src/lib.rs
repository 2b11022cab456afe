//! Splitting a streaming service's traffic among CDN providers, as in Zwei's section 4.2.
//!
//! 1. A [`Provider`] has a price and a stall ratio at each load, and a [`Workload`] is the traffic.
//! 2. A [`Market`] joins them, and divides the days into a [`Split`] each for training, validation
//!    and test.
//! 3. A [`Period`] plays some days step by step, with the shares that a [`Scheduler`] picks.
//! 4. [`RoundRobin`] and [`E2`] are the plain schedulers. The learned ones are in the `learn` crate.
//!
//! ```
//! use base::{Bitrate, Seed};
//! use cdn::{Curve, E2, Market, Provider, RoundRobin, Split, Workload};
//!
//! let flat = |value| Curve::new(vec![(Bitrate::ZERO, value)]).unwrap();
//! let provider = |name: &str, stall| Provider {
//!     name: name.into(),
//!     stall: flat(stall),
//!     price: flat(0.02),
//!     variation: 0.0,
//! };
//! let providers = vec![provider("good", 0.01), provider("poor", 0.05)];
//! let workload = Workload::daily_cycle(Bitrate::from_mbps(1000.0), 4, Seed(1));
//! let market = Market::new(providers, workload, 1, 1.0, Seed(1))?;
//!
//! let even = market.period(Split::Test).play(&mut RoundRobin::even(2));
//! let bandit = market.period(Split::Test).play(&mut E2::best(&market));
//! assert!(bandit.stall_ratio() < even.stall_ratio() / 2.0);
//! # Ok::<_, cdn::MarketError>(())
//! ```

mod compat;
mod e2;
mod market;
mod period;
mod provider;
mod round_robin;
mod workload;

pub use compat::{Part, Served};
pub use e2::E2;
pub use market::{Market, MarketError, Split};
pub use period::{Period, Scheduler, StepStats, Totals};
pub use provider::{Curve, CurveError, Provider};
pub use round_robin::RoundRobin;
pub use workload::Workload;

#[cfg(test)]
mod tests;

//! The networks that are built in. All but Wi-Fi are what `fit.rs` finds in a training set.

use super::network::{Memory, Network};

/// The 68 HSDPA logs of Riiser et al. in Pensieve's training set.
pub(super) const HSDPA: Network = Network {
    mean_mbps: 1.33,
    quantiles: [0.07, 0.13, 0.18, 0.36, 0.65, 0.98, 1.27, 1.55, 1.88, 2.28, 3.32],
    memory: Memory { slow_share: 0.8, slow: 0.985, fast: 0.6 },
    outages_per_hour: 0.0,
    outage_seconds: 0.0,
};

/// 28 of the Ghent logs of van der Hooft et al.
pub(super) const LTE: Network = Network {
    mean_mbps: 30.37,
    quantiles: [0.02, 0.15, 0.3, 0.51, 0.74, 0.96, 1.22, 1.48, 1.81, 2.23, 2.99],
    memory: Memory { slow_share: 0.8, slow: 0.985, fast: 0.4 },
    outages_per_hour: 14.65,
    outage_seconds: 2.5,
};

/// 85 of the Lumos5G traces of Narayanan et al.
pub(super) const MMWAVE: Network = Network {
    mean_mbps: 475.43,
    quantiles: [0.01, 0.03, 0.11, 0.19, 0.28, 0.92, 1.47, 1.95, 2.47, 3.0, 4.02],
    memory: Memory { slow_share: 0.9, slow: 0.96, fast: 0.9 },
    outages_per_hour: 64.29,
    outage_seconds: 2.22,
};

/// The 800 FCC traces in the training set of Luu et al.
pub(super) const BROADBAND: Network = Network {
    mean_mbps: 3.64,
    quantiles: [0.22, 0.54, 0.77, 0.95, 1.0, 1.01, 1.03, 1.07, 1.14, 1.28, 2.13],
    memory: Memory { slow_share: 0.35, slow: 0.96, fast: 0.93 },
    outages_per_hour: 0.0,
    outage_seconds: 0.0,
};

/// Chosen, not fitted: a shared access point with quick swings and rare short outages.
pub(super) const WIFI: Network = Network {
    mean_mbps: 60.0,
    quantiles: [0.1, 0.22, 0.42, 0.64, 0.85, 1.03, 1.19, 1.33, 1.45, 1.54, 1.6],
    memory: Memory { slow_share: 0.4, slow: 0.97, fast: 0.4 },
    outages_per_hour: 6.0,
    outage_seconds: 1.5,
};

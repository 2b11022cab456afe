//! CDN scheduling.

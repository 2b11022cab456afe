//! Real-time calls.

//! Learned rate control for calls.

use rtc::controller::Entry;

use crate::training::Method;

pub const CONTROLLERS: &[Entry] = &[];
pub const METHODS: &[Method] = &[];

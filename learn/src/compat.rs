//! Earlier names and forms.

use rtc::controller::Entry;

use crate::call;
pub use crate::video::{
    Augmentation as Variety, SessionSampler as Sessions, VideoEpisode as Viewing,
};

/// The learned controllers for calls.
pub fn controllers() -> Vec<Entry> {
    vec![Entry { name: call::NAME, about: call::ABOUT, build: call::controller }]
}

impl Viewing {
    /// The same as [`Self::baseline`].
    pub fn par(&self) -> f32 {
        self.baseline()
    }
}

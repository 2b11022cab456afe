//! Trainers take millions of steps, so none may allocate.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hint::black_box;

use player::abr::Decision;
use player::chunk_sim::{ChunkSession, Model};
use player::transport::Cca;
use traces::Seed;

use crate::{hd_playback, link, tcp};

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every request goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller keeps the contract of `alloc`.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the contract of `dealloc`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn neither_a_step_nor_a_clone_allocates() {
    let path = link("builtin:4g", &[("loss", "0.5%")]);
    let sims = Cca::PORTABLE.map(|cca| Model::sim(&path, &tcp(cca), Seed(1)).unwrap());
    for model in sims.into_iter().chain([Model::fluid(&path).unwrap()]) {
        let mut session = ChunkSession::new(hd_playback(), model);
        let before = ALLOCATIONS.get();
        assert!(before > 0, "the counter works");
        for chunk in 0..48 {
            assert!(black_box(session.step(Decision::level(chunk % 6))).is_some());
            black_box((session.playback().observation(), session.clone()));
        }
        assert_eq!(ALLOCATIONS.get(), before);
    }
}

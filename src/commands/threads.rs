//! The threads that training runs on.

use std::num::NonZeroUsize;

use crate::failure::Failure;

/// A pool of `jobs` threads, or of one a core. Call it before starting any other thread.
pub fn training_pool(jobs: Option<usize>) -> Result<rayon::ThreadPool, Failure> {
    // candle reads these on each operation; its own threads only slow small networks down.
    // SAFETY: no other thread has been started yet, so none can be reading the environment.
    unsafe {
        std::env::set_var("RAYON_NUM_THREADS", "1");
        std::env::set_var("CANDLE_NUM_THREADS", "1");
    }
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    rayon::ThreadPoolBuilder::new()
        .num_threads(jobs.unwrap_or(cores))
        .build()
        .map_err(Failure::failed)
}

//! Every lock and atomic of the core, in one place so that a model checker can swap in its own.
//!
//! Lock order: the policy, then one shard, then the journal. Every other lock is a leaf.
//! Under a lock the only user code that runs is `Hash`, `Eq`, `Clone` and the clock.

mod biased;
mod seats;

pub(crate) use biased::BiasedLock;
pub(crate) use parking_lot::{Mutex, MutexGuard};
pub(crate) use seats::thread_index;
pub(crate) use std::sync::atomic;
pub(crate) use std::thread_local;

use crossbeam_utils::CachePadded;
use std::sync::LazyLock;

/// Copies of a value on separate cache lines, about one for each thread that can run at once.
pub(crate) struct Striped<T>(Box<[CachePadded<T>]>);

impl<T: Default> Striped<T> {
    pub(crate) fn new() -> Self {
        static STRIPES: LazyLock<usize> = LazyLock::new(|| {
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            (2 * cores).next_power_of_two()
        });
        Self((0..*STRIPES).map(|_| CachePadded::default()).collect())
    }
}

impl<T> Striped<T> {
    #[inline]
    pub(crate) fn get(&self, index: usize) -> &T {
        &self.0[index & (self.0.len() - 1)]
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|stripe| &**stripe)
    }
}

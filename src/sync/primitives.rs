//! The locks, atomics and statics of an ordinary build. The models have their own.

use crossbeam_utils::Backoff;
pub(crate) use foldhash::fast::RandomState as HashSeed;
pub(crate) use parking_lot::{Mutex, MutexGuard};
pub(super) use parking_lot::{RwLockReadGuard, RwLockWriteGuard};
pub(crate) use std::sync::atomic;
pub(crate) use std::thread_local;
use std::time::Duration;

/// Declares statics that hold these primitives, and that a model must make anew for each run.
macro_rules! statics {
    ($($declaration:item)*) => { $($declaration)* };
}
pub(super) use statics;

/// A shard's lock. It is held for a few cache misses, which is longer than parking_lot spins
/// before it turns to the kernel.
pub(super) struct RwLock<T>(parking_lot::RwLock<T>);

impl<T> RwLock<T> {
    pub(super) fn new(value: T) -> Self {
        Self(parking_lot::RwLock::new(value))
    }

    #[inline]
    pub(super) fn read(&self) -> RwLockReadGuard<'_, T> {
        let attempt = || self.0.try_read();
        attempt().unwrap_or_else(|| spin(attempt, || self.0.read()))
    }

    #[inline]
    pub(super) fn write(&self) -> RwLockWriteGuard<'_, T> {
        let attempt = || self.0.try_write();
        attempt().unwrap_or_else(|| spin(attempt, || self.0.write()))
    }
}

#[cold]
fn spin<G>(attempt: impl Fn() -> Option<G>, wait: impl FnOnce() -> G) -> G {
    let backoff = Backoff::new();
    let after_a_pause = |_| {
        backoff.spin();
        attempt()
    };
    (0..7).find_map(after_a_pause).unwrap_or_else(wait)
}

/// Waits for a thread that will wake nobody. It mostly needs a moment, but may be off its core.
pub(super) fn wait_while(is_busy: impl Fn() -> bool) {
    const LONGEST_NAP: Duration = Duration::from_millis(1);
    let (backoff, mut nap) = (Backoff::new(), LONGEST_NAP / 32);
    while is_busy() {
        if backoff.is_completed() {
            std::thread::sleep(nap);
            nap = LONGEST_NAP.min(2 * nap);
        } else {
            backoff.snooze();
        }
    }
}

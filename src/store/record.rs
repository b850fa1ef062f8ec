//! One entry as it lies in a shard.

use super::ids::Version;
use crate::clock::Nanos;
use crate::policy::MAX_HITS;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// Never evicted for size.
pub(super) const PINNED: u8 = 1;
/// Refreshed ahead whether or not it is read.
pub(super) const KEEP_FRESH: u8 = 1 << 1;
/// Read since its last write or failed refresh.
pub(super) const USED: u8 = 1 << 2;
/// Its expiry is its own, not the cache's.
pub(super) const OWN_EXPIRY: u8 = 1 << 3;

/// The high bits of the flags count the refreshes that have failed in a row.
const FAILURES_SHIFT: u8 = 4;
const MAX_FAILURES: u8 = u8::MAX >> FAILURES_SHIFT;

/// The atomics are what a reader may change. They are hints, and need no ordering.
pub(super) struct Record<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    /// Until when a hit need only return the value; never too late. It repeats what the shard's
    /// deadlines say, since looking there would cost a hit one more cache miss.
    pub(super) quiet_until: Nanos,
    pub(super) hash: u32,
    pub(super) version: Version,
    hits: AtomicU8,
    flags: AtomicU8,
}

impl<K, V> Record<K, V> {
    #[inline]
    pub(super) fn new(key: K, value: V, hash: u32, version: Version) -> Self {
        Self {
            key,
            value,
            quiet_until: 0,
            hash,
            version,
            hits: AtomicU8::new(0),
            flags: AtomicU8::new(0),
        }
    }

    /// Writes nothing once the counter is full, so a hot entry's cache line stays shared.
    #[inline]
    pub(super) fn hit(&self) {
        let hits = self.hits.load(Relaxed);
        if hits < MAX_HITS {
            self.hits.store(hits + 1, Relaxed);
        }
    }

    pub(super) fn hits(&self) -> u8 {
        self.hits.load(Relaxed)
    }

    #[inline]
    pub(super) fn take_hits(&self) -> u8 {
        let hits = self.hits.load(Relaxed);
        if hits > 0 {
            self.hits.store(0, Relaxed);
        }
        hits
    }

    #[inline]
    pub(super) fn has(&self, flag: u8) -> bool {
        self.flags.load(Relaxed) & flag != 0
    }

    #[inline]
    pub(super) fn mark_used(&self) {
        if !self.has(USED) {
            self.flags.fetch_or(USED, Relaxed);
        }
    }

    #[inline]
    pub(super) fn set(&mut self, flag: u8, on: bool) {
        let flags = self.flags.get_mut();
        *flags = if on { *flags | flag } else { *flags & !flag };
    }

    /// Clears the failures, and every flag but those in `flags`.
    pub(super) fn keep_only(&mut self, flags: u8) {
        *self.flags.get_mut() &= flags;
    }

    pub(super) fn failures(&self) -> u8 {
        self.flags.load(Relaxed) >> FAILURES_SHIFT
    }

    pub(super) fn add_failure(&mut self) {
        if self.failures() < MAX_FAILURES {
            *self.flags.get_mut() += 1 << FAILURES_SHIFT;
        }
    }
}

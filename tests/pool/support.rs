//! What the tests of pools share.

use futures_util::FutureExt;
use samovar::{AsyncCache, CacheBuilder, Pool, RemovalCause};
use std::ops::Range;
use std::sync::{Arc, Mutex};

/// A cache in which each value is its own weight.
pub(crate) type Cache = AsyncCache<u64, u64>;

pub(crate) fn member(pool: &Pool) -> CacheBuilder<u64, u64> {
    CacheBuilder::new().pool(pool).weigher(|_, weight| *weight)
}

pub(crate) fn strict(limit: u64) -> Pool {
    Pool::builder(limit).strict().build()
}

pub(crate) fn loose_and_strict(limit: u64) -> [Pool; 2] {
    [Pool::new(limit), strict(limit)]
}

pub(crate) fn fill(cache: &Cache, keys: Range<u64>, weight: u64) {
    keys.for_each(|key| cache.insert(key, weight));
}

/// For tests in which no other thread is reporting removals.
pub(crate) fn settle(cache: &Cache) {
    while cache.run_pending_tasks().now_or_never().is_none() {}
}

/// The keys and causes that a listener has heard.
#[derive(Clone, Default)]
pub(crate) struct Removals(Arc<Mutex<Vec<(u64, RemovalCause)>>>);

impl Removals {
    pub(crate) fn listener<V>(&self) -> impl Fn(u64, V, RemovalCause) + Send + Sync + use<V> {
        let removals = self.clone();
        move |key, _, cause| removals.0.lock().unwrap().push((key, cause))
    }

    pub(crate) fn take(&self) -> Vec<(u64, RemovalCause)> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

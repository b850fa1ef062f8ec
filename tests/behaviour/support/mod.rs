//! What the tests share: executors, a backend that they control, and ways to watch a cache.

pub(crate) mod allocations;
mod backend;
mod executors;
#[cfg(feature = "tracing")]
pub(crate) mod warnings;

pub(crate) use backend::{Backend, Cache, Down, Rig, Way};
pub(crate) use executors::{Executor, block_on, eventually, finishes, pass, settle, start};

use samovar::{CacheBuilder, Clock, Eviction, RemovalCause};
use std::hash::Hasher;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub(crate) const NANO: Duration = Duration::from_nanos(1);
pub(crate) const MILLI: Duration = Duration::from_millis(1);
pub(crate) const SECOND: Duration = Duration::from_secs(1);
pub(crate) const MINUTE: Duration = Duration::from_secs(60);
pub(crate) const HOUR: Duration = Duration::from_secs(3600);

pub(crate) type Builder = CacheBuilder<u64, u64>;

/// Every policy. Each is printed as it is reached, so that a failure says which it was.
pub(crate) fn policies() -> impl Iterator<Item = Eviction> {
    use Eviction::{Clock, Fifo, Lfu, Lru, WTinyLfu};
    [WTinyLfu, Lru, Fifo, Lfu, Clock]
        .into_iter()
        .inspect(|eviction| println!("with {eviction}"))
}

/// A builder for each of the [`policies`].
pub(crate) fn builders<K, V>() -> impl Iterator<Item = CacheBuilder<K, V>> {
    policies().map(|eviction| CacheBuilder::new().eviction(eviction))
}

/// `full` for the default policy, and a twentieth of it for the others, to keep the suite quick.
pub(crate) fn scaled(eviction: Eviction, full: u64) -> u64 {
    if eviction == Eviction::default() {
        full
    } else {
        full / 20
    }
}

pub(crate) fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<_> = items.into_iter().collect();
    items.sort();
    items
}

type Removal = (u64, u64, RemovalCause);

/// What a listener has heard.
#[derive(Clone, Default)]
pub(crate) struct Removals(Arc<Mutex<Vec<Removal>>>);

impl Removals {
    pub(crate) fn listener(&self) -> impl Fn(u64, u64, RemovalCause) + use<> {
        let heard = Arc::clone(&self.0);
        move |key, value, cause| heard.lock().unwrap().push((key, value, cause))
    }

    /// The events since the last call, in order.
    pub(crate) fn take(&self) -> Vec<Removal> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    pub(crate) fn count(&self) -> usize {
        self.0.lock().unwrap().len()
    }
}

/// A clock that moves only when told to, on any executor.
#[derive(Clone)]
pub(crate) struct ManualClock(Arc<Mutex<Instant>>);

impl ManualClock {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    pub(crate) fn advance(&self, by: Duration) {
        *self.0.lock().unwrap() += by;
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Instant {
        *self.0.lock().unwrap()
    }
}

/// Gives every key the same hash.
#[derive(Default)]
pub(crate) struct Colliding;

impl Hasher for Colliding {
    fn write(&mut self, _bytes: &[u8]) {}

    fn finish(&self) -> u64 {
        7
    }
}

//! The order of the computes of one key.
//!
//! The key's claim alone would keep them apart, but it wakes all its waiters at once.

use crate::bounds::Key;
use crate::runtime::unconstrained;
use dashmap::DashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, OwnedMutexGuard};

/// For each key that has computes: their queue, which holds how long the last one took, and how
/// many they are.
pub(super) type Turns<K> = DashMap<Arc<K>, (Arc<Mutex<Duration>>, usize)>;

/// A place in a key's queue. The key is shared so that it is never dropped under the map's lock.
pub(in crate::load) struct Turn<K: Key> {
    turns: Arc<Turns<K>>,
    key: Arc<K>,
    guard: Option<OwnedMutexGuard<Duration>>,
}

impl<K: Key> Turn<K> {
    pub(super) async fn take(turns: Arc<Turns<K>>, key: Arc<K>) -> Self {
        let queue = {
            let mut queue = turns.entry(Arc::clone(&key)).or_default();
            queue.1 += 1;
            Arc::clone(&queue.0)
        };
        let guard = None;
        let mut turn = Self { turns, key, guard };
        turn.guard = Some(unconstrained(queue.lock_owned()).await);
        turn
    }

    /// How long the last compute that this one queued behind took, or zero.
    pub(super) fn expected(&self) -> Duration {
        self.guard.as_deref().copied().unwrap_or_default()
    }

    pub(in crate::load) fn record(&mut self, took: Duration) {
        if let Some(last) = self.guard.as_deref_mut() {
            *last = took;
        }
    }
}

impl<K: Key> Drop for Turn<K> {
    fn drop(&mut self) {
        self.turns.remove_if_mut(&self.key, |_, (_, computes)| {
            *computes -= 1;
            *computes == 0
        });
    }
}

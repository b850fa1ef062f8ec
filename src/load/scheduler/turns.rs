//! The order of the computes of one key.
//!
//! The key's claim alone would keep them apart, but it wakes all its waiters at once.

use crate::bounds::Key;
use crate::runtime::unconstrained;
use dashmap::DashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{Mutex, OwnedMutexGuard};

/// For each key that has computes: their queue, which holds when the last one began and ended, and
/// how many they are.
pub(super) type Turns<K> = DashMap<Arc<K>, (Arc<Mutex<LastRun>>, usize)>;

type LastRun = Option<(Instant, Instant)>;

/// A place in a key's queue. The key is shared so that it is never dropped under the map's lock.
pub(in crate::load) struct Turn<K: Key> {
    turns: Arc<Turns<K>>,
    key: Arc<K>,
    guard: Option<OwnedMutexGuard<LastRun>>,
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

    /// How long the last compute took, if this one, `requested` then, had to wait for it. One that
    /// came later gets its try, so that one slow compute cannot have all others refused for ever.
    pub(super) fn expected(&self, requested: Instant) -> Duration {
        match self.guard.as_deref() {
            Some(&Some((began, ended))) if requested < ended => ended.duration_since(began),
            _ => Duration::ZERO,
        }
    }

    pub(in crate::load) fn record(&mut self, began: Instant, ended: Instant) {
        if let Some(last) = self.guard.as_deref_mut() {
            *last = Some((began, ended));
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

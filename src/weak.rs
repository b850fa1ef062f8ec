//! Weak values: an entry lives only while something outside the caches holds its value.
//!
//! The entry keeps a real `Arc`, so that the listener can be given the value. It counts as dead
//! once every strong reference belongs to such an entry, in this cache or another.

use crate::builder::CacheBuilder;
use crate::table::shard::WeakHold;
use dashmap::DashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst, fence};
use std::sync::{Arc, LazyLock, Weak};

/// For the address of each weakly held value, the entries that hold it. An address is here
/// exactly while it has a [`Hold`], whose `Weak` keeps it from being reused.
static HOLDERS: LazyLock<DashMap<usize, Arc<Holders>, foldhash::fast::RandomState>> =
    LazyLock::new(DashMap::default);

/// The number of entries in the low half, and of changes to that number in the high half.
type Holders = AtomicU64;
const CHANGE: u64 = 1 << u32::BITS;

/// Made after its entry has the `Arc` and dropped before the entry lets go of it, so the entries
/// never seem to hold more than they do.
struct Hold<T: ?Sized> {
    value: Weak<T>,
    holders: Arc<Holders>,
}

fn address<T: ?Sized>(value: &Weak<T>) -> usize {
    value.as_ptr().addr()
}

impl<T: ?Sized> Hold<T> {
    fn new(value: &Arc<T>) -> Self {
        let value = Arc::downgrade(value);
        let holders = HOLDERS.entry(address(&value)).or_default();
        holders.fetch_add(CHANGE + 1, SeqCst);
        Self {
            holders: Arc::clone(&holders),
            value,
        }
    }
}

impl<T: ?Sized> Drop for Hold<T> {
    fn drop(&mut self) {
        HOLDERS.remove_if(&address(&self.value), |_, holders| {
            holders.fetch_add(CHANGE - 1, SeqCst) % CHANGE == 1
        });
    }
}

impl<T: ?Sized + Send + Sync> WeakHold for Hold<T> {
    fn is_abandoned(&self) -> bool {
        let holders = self.holders.load(SeqCst);
        if self.value.strong_count() as u64 > holders % CHANGE {
            return false;
        }
        // The two counts are of one moment only if no entry has come or gone in between.
        fence(SeqCst);
        self.holders.load(SeqCst) == holders
    }
}

impl<K, T: ?Sized + Send + Sync + 'static, S> CacheBuilder<K, Arc<T>, S> {
    /// Keeps an entry only while something outside the cache holds its `Arc`.
    ///
    /// Once the last such `Arc` is dropped, lookups miss. A sweep then removes the entry with
    /// [`RemovalCause::Collected`](crate::RemovalCause::Collected), and only that drops the value:
    /// within about a second, or sixteen in a very large cache, or in
    /// [`run_pending_tasks`](crate::AsyncCache::run_pending_tasks). Entries under other keys, or
    /// in other caches with weak values, do not keep a value alive. Nobody holds the value
    /// that a refresh brings, so the two do not go well together.
    ///
    /// ```
    /// use std::sync::Arc;
    ///
    /// let sessions = samovar::CacheBuilder::new().weak_values().build()?;
    /// let session = Arc::new("tea for two");
    /// sessions.insert(7, Arc::clone(&session));
    /// assert!(sessions.contains_key(&7));
    /// drop(session);
    /// assert_eq!(sessions.get_if_present(&7), None);
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn weak_values(mut self) -> Self {
        self.callbacks.weak_hold = Some(Box::new(|_, value| Box::new(Hold::new(value))));
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_forgotten_with_its_last_hold() {
        let value = Arc::new(7);
        let (first, second) = (Hold::new(&value), Hold::new(&value));
        let address = address(&first.value);
        drop(first);
        assert!(HOLDERS.contains_key(&address));
        drop(second);
        assert!(!HOLDERS.contains_key(&address));
    }
}

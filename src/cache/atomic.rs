//! Changes that depend on what a key holds, without `await`.

use super::AsyncCache;
use crate::change::Change;
use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

/// # Atomic changes
///
/// Each is one step that never waits. To a load or a [`compute`](Self::compute) in flight, a change
/// that one of them makes is an [`insert`](Self::insert) or an invalidation, and wins.
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Stores `value` unless `key` has one, and returns the value that was there.
    ///
    /// ```
    /// let owners = samovar::CacheBuilder::new().build()?;
    /// assert_eq!(owners.insert_if_absent("job", "Anna"), None);
    /// assert_eq!(owners.insert_if_absent("job", "Boris"), Some("Anna"));
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn insert_if_absent(&self, key: K, value: V) -> Option<V> {
        (self.loads()).write(key, |store, key| store.insert_if_absent(key, value))
    }

    /// As [`invalidate`](Self::invalidate), and returns the value that was there. Of several
    /// callers, only one gets it.
    ///
    /// ```
    /// let codes = samovar::CacheBuilder::new().build()?;
    /// codes.insert("olga", 4711);
    /// assert_eq!(codes.remove("olga"), Some(4711));
    /// assert_eq!(codes.remove("olga"), None);
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let value = self.store().take(self.store().hash(key), key);
        self.loads().forget_failure(key);
        value
    }

    /// Applies the [`Change`] that `change` makes of the value of `key`, and returns the resulting
    /// value. It treats the entry's times as [`compute`](Self::compute) does.
    ///
    /// `change` runs under no lock, and is called again if the key has changed meanwhile. So it
    /// should have no other effect, and must not write to this key itself.
    ///
    /// ```
    /// use samovar::{CacheBuilder, Change};
    ///
    /// let visits = CacheBuilder::new().build()?;
    /// let add_one = |count: Option<&u64>| Change::Put(count.unwrap_or(&0) + 1);
    /// visits.update("/", add_one);
    /// assert_eq!(visits.update("/", add_one), Some(2));
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn update(&self, key: K, change: impl FnMut(Option<&V>) -> Change<V>) -> Option<V> {
        let (value, has_written) = self.store().update(&key, change);
        if has_written {
            self.loads().forget_failure(&key);
        }
        value
    }
}

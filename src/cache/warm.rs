//! Saving the entries, and starting with them.

use super::AsyncCache;
use crate::snapshot::Snapshot;
use std::hash::{BuildHasher, Hash};

/// # A warm start
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Copies the entries, with their ages and how much each was used. Like [`iter`](Self::iter) it
    /// is no read, and other calls go on meanwhile. It takes time in proportion to the cache.
    ///
    /// ```
    /// let before = samovar::CacheBuilder::new().max_entries(100).build()?;
    /// before.insert("tea", 1);
    /// let snapshot = before.snapshot();
    ///
    /// let after = samovar::CacheBuilder::new().max_entries(100).build()?;
    /// after.restore(snapshot);
    /// assert_eq!(after.get_if_present("tea"), Some(1));
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn snapshot(&self) -> Snapshot<K, V> {
        let clock = self.store().clock();
        let now = clock.instant();
        Snapshot::new(self.store().save(clock.moment(now)), now)
    }

    /// Fills the cache's free room from `snapshot`, with the entries that were used most.
    ///
    /// - It evicts nothing, and leaves alone each key that has a value or is being loaded.
    /// - The time since the snapshot counts. An entry expires when it would have, or sooner if this
    ///   cache's settings say so, and comes due for refresh by its age.
    /// - Pins and [`keep_fresh`](crate::AsyncLoadingCache::keep_fresh) marks are not restored.
    /// - It cannot know what has been invalidated since the snapshot, so call it before serving.
    pub fn restore(&self, snapshot: Snapshot<K, V>) {
        let (entries, elapsed) = snapshot.open(self.store().clock().instant());
        self.store().restore(entries, elapsed);
    }
}

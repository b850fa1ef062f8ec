//! The settings of a cache that joins a pool.

use super::CacheBuilder;
use crate::pool::Pool;

/// # Sharing a budget
impl<K, V, S> CacheBuilder<K, V, S> {
    /// Counts the cache's weight against `pool`, which has an example.
    ///
    /// Give every member a [`weigher`](Self::weigher) in the pool's unit; without one, an entry
    /// weighs one. [`max_weight`](Self::max_weight), or [`max_entries`](Self::max_entries) where
    /// there is no weigher, is then the cache's own ceiling.
    ///
    /// A value that cannot fit beside the pinned entries and the other members' floors evicts
    /// nothing and is reported as [`RemovalCause::Size`](crate::RemovalCause::Size). A caller that
    /// loaded it still gets it.
    pub fn pool(mut self, pool: &Pool) -> Self {
        self.settings.pool = Some(pool.clone());
        self
    }

    /// Sets a floor: the cache gives no room to others in its [`pool`](Self::pool) while it holds
    /// no more than this. They may use what it does not.
    ///
    /// Entries go whole, so the last one can take the cache below its floor. Building fails if the
    /// members' floors together would exceed the pool's limit.
    ///
    /// ```
    /// let pool = samovar::Pool::builder(100).strict().build();
    /// let sessions = samovar::CacheBuilder::new().pool(&pool).min_weight(80).build()?;
    /// let pages = samovar::CacheBuilder::new().pool(&pool).build()?;
    /// (0..80).for_each(|n| sessions.insert(n, ()));
    /// (0..1_000).for_each(|n| pages.insert(n, ()));
    /// assert_eq!((sessions.entry_count(), pages.entry_count()), (80, 20));
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn min_weight(mut self, weight: u64) -> Self {
        self.settings.min_weight = Some(weight);
        self
    }
}

//! Looking into a running cache, and changing it.

use super::AsyncCache;
use crate::clock::nanos;
use crate::hot_keys::HotKey;
use crate::size_curve::estimate::SizeEstimate;
use crate::stats::Stats;
use crate::table::record::Flag;
use crate::upkeep::End;
use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

/// # Operating
impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// How many entries the cache holds, including expired ones that have yet to be removed.
    pub fn entry_count(&self) -> u64 {
        self.store().totals().count
    }

    /// The total weight of those entries. Without a weigher, each weighs one.
    pub fn weighted_size(&self) -> u64 {
        u64::try_from(self.store().totals().weight).unwrap_or(u64::MAX)
    }

    /// The statistics so far. [`Stats`] has an example.
    pub fn stats(&self) -> Stats {
        self.store().stats()
    }

    /// Does all pending maintenance now. On return the cache is within its limit, expired entries
    /// are gone, and the listener has heard of those removals. It does not wait for loads.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), samovar::BuildError> {
    /// let cache = samovar::CacheBuilder::new().max_entries(1_000).build()?;
    /// (0..5_000).for_each(|n| cache.insert(n, n));
    /// cache.run_pending_tasks().await;
    /// assert_eq!(cache.entry_count(), 1_000);
    /// # Ok(()) }
    /// ```
    pub async fn run_pending_tasks(&self) {
        self.loads().run_pending().await;
    }

    /// Changes the limit: of weight if the cache has a weigher, and of entries if not. After a
    /// large cut, the background task evicts the excess a little at a time.
    ///
    /// ```
    /// let cache = samovar::CacheBuilder::new().max_entries(100).build()?;
    /// (0..100).for_each(|n| cache.insert(n, n));
    /// cache.set_limit(10);
    /// assert_eq!(cache.entry_count(), 10);
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn set_limit(&self, limit: u64) {
        self.store().set_limit(limit);
    }

    /// Changes [`expire_after_write`](crate::CacheBuilder::expire_after_write), also for the values
    /// held, which it visits one by one. Those with a lifetime of their own keep it, and none that
    /// has expired comes back. In a cache that kept no times, values count as written now.
    pub fn set_expire_after_write(&self, lifetime: Duration) {
        self.store()
            .change_rules(|rules| rules.after_write = nanos(lifetime));
    }

    /// Changes [`expire_after_access`](crate::CacheBuilder::expire_after_access), in the manner of
    /// [`set_expire_after_write`](Self::set_expire_after_write).
    pub fn set_expire_after_access(&self, idle_time: Duration) {
        self.store()
            .change_rules(|rules| rules.after_access = nanos(idle_time));
    }

    /// Exempts the entry of `key` from eviction, and returns whether there is one.
    ///
    /// It still counts towards the limit, can expire or be invalidated, and stays pinned when its
    /// value is replaced. A new value for which the pinned entries leave no room is not kept.
    ///
    /// ```
    /// let cache = samovar::CacheBuilder::new().max_entries(10).build()?;
    /// cache.insert(0, "settings");
    /// assert!(cache.pin(&0));
    /// (1..1_000).for_each(|n| cache.insert(n, "other"));
    /// assert_eq!(cache.get_if_present(&0), Some("settings"));
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn pin<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.store()
            .mark(self.store().hash(key), key, Flag::Pinned, true)
    }

    /// Undoes [`pin`](Self::pin), and returns whether `key` has an entry.
    pub fn unpin<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.store()
            .mark(self.store().hash(key), key, Flag::Pinned, false)
    }

    /// Up to `limit` entries that the cache is most likely to keep: pinned ones, then in the
    /// policy's order. Entries of weight zero have no place in that order and are left out.
    /// It takes time in proportion to the size of the cache.
    ///
    /// W-TinyLFU counts only three hits of an entry between evictions, so this tells entries in use
    /// from idle ones, and not busy ones from each other. For that, see [`hot_keys`](Self::hot_keys).
    pub fn hottest(&self, limit: usize) -> Vec<(K, V)> {
        self.store().ranked(End::Hottest, limit)
    }

    /// Up to `limit` entries that are nearest to eviction, the nearest first.
    ///
    /// ```
    /// use samovar::{CacheBuilder, Eviction};
    ///
    /// let cache = CacheBuilder::new().max_entries(10).eviction(Eviction::Lru).build()?;
    /// cache.insert("tea", 1);
    /// cache.insert("jam", 2);
    /// cache.get_if_present("tea");
    /// assert_eq!(cache.coldest(1), [("jam", 2)]);
    /// assert_eq!(cache.hottest(1), [("tea", 1)]);
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn coldest(&self, limit: usize) -> Vec<(K, V)> {
        self.store().ranked(End::Coldest, limit)
    }

    /// The keys with the most hits and loads of late, the busiest first. Empty without
    /// [`track_hot_keys`](crate::CacheBuilder::track_hot_keys). [`HotKey`] has an example.
    pub fn hot_keys(&self) -> Vec<HotKey<K>> {
        self.store().hot_keys()
    }

    /// The hit ratio that the cache would have had with a quarter, a half, once, twice and four times
    /// its limit, or its share of a pool. Like [`stats`](Self::stats), it covers the time since the
    /// cache was built, unless the limit has since changed by more than a factor of two at once.
    ///
    /// Empty without [`estimate_sizes`](crate::CacheBuilder::estimate_sizes), or without a limit.
    ///
    /// ```
    /// let cache = samovar::CacheBuilder::new().max_entries(100).estimate_sizes().build()?;
    /// for key in (0..150).cycle().take(15_000) {
    ///     if cache.get_if_present(&key).is_none() {
    ///         cache.insert(key, ());
    ///     }
    /// }
    /// let doubled = cache.size_curve()[3];
    /// assert_eq!(doubled.limit(), 200);
    /// assert!(doubled.hit_ratio() > 0.98);
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn size_curve(&self) -> Vec<SizeEstimate> {
        self.store().size_curve()
    }
}

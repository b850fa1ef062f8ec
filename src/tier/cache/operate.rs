//! Looking into a tiered cache's memory, and changing its limits.

use std::{
    borrow::Borrow,
    hash::{BuildHasher, Hash},
    time::Duration,
};

use super::TieredCache;
use crate::{
    entry::Entry,
    hot_keys::HotKey,
    size_curve::estimate::SizeEstimate,
    stats::Stats,
    tier::{format::value::Storable, stack::lifetime::Stamped, stats::TierStats},
};

impl<K, V, S> TieredCache<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    /// As [`get_if_present`](Self::get_if_present), with the time since the value was first written,
    /// on any instance.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().max_entries(100).build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// prices.insert("tea".to_owned(), 3).await?;
    /// let entry = prices.entry_if_present("tea").unwrap();
    /// assert_eq!((*entry.value(), entry.is_stale()), (3, false));
    /// # Ok(()) }
    /// ```
    pub fn entry_if_present<Q>(&self, key: &Q) -> Option<Entry<V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let entry = self.memory.entry_if_present(key)?;
        Some(self.coordinator.stack.lifetimes.entry(entry))
    }

    /// The entries in memory, as [`AsyncCache::iter`](crate::AsyncCache::iter) gives them. Those
    /// that only a tier has are left out.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().max_entries(100).build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// prices.insert("tea".to_owned(), 3).await?;
    /// assert_eq!(prices.iter().collect::<Vec<_>>(), [("tea".to_owned(), 3)]);
    /// # Ok(()) }
    /// ```
    pub fn iter(&self) -> impl Iterator<Item = (K, V)> + Send {
        self.memory.iter().map(unstamp)
    }

    /// Up to `limit` of the entries that memory would evict last, hottest first.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().max_entries(100).build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// prices.insert("tea".to_owned(), 3).await?;
    /// assert_eq!(prices.hottest(10), [("tea".to_owned(), 3)]);
    /// # Ok(()) }
    /// ```
    pub fn hottest(&self, limit: usize) -> Vec<(K, V)> {
        let entries = self.memory.hottest(limit);
        entries.into_iter().map(unstamp).collect()
    }

    /// Up to `limit` of the entries that memory would evict first, coldest first.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().max_entries(100).build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// prices.insert("tea".to_owned(), 3).await?;
    /// assert_eq!(prices.coldest(10), [("tea".to_owned(), 3)]);
    /// # Ok(()) }
    /// ```
    pub fn coldest(&self, limit: usize) -> Vec<(K, V)> {
        let entries = self.memory.coldest(limit);
        entries.into_iter().map(unstamp).collect()
    }

    /// Keeps an entry in memory whatever the size limit, as
    /// [`AsyncCache::pin`](crate::AsyncCache::pin) does. Returns false if memory does not have it.
    ///
    /// The pin goes with the entry: when it expires, when another instance changes the key, and when
    /// the shared tier is lost.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().max_entries(100).build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// prices.insert("tea".to_owned(), 3).await?;
    /// assert!(prices.pin("tea"));
    /// prices.set_limit(0);
    /// prices.run_pending_tasks().await;
    /// assert_eq!(prices.get_if_present("tea"), Some(3));
    /// # Ok(()) }
    /// ```
    pub fn pin<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.memory.pin(key)
    }

    /// Undoes [`pin`](Self::pin). Returns false if memory does not have the entry.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().max_entries(100).build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// prices.insert("tea".to_owned(), 3).await?;
    /// assert!(prices.pin("tea") && prices.unpin("tea"));
    /// # Ok(()) }
    /// ```
    pub fn unpin<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.memory.unpin(key)
    }

    /// Changes memory's size limit, as [`AsyncCache::set_limit`](crate::AsyncCache::set_limit) does.
    /// What memory evicts stays in the tiers.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().max_entries(100).build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// prices.insert("tea".to_owned(), 3).await?;
    /// prices.set_limit(0);
    /// prices.run_pending_tasks().await;
    /// assert_eq!(prices.entry_count(), 0);
    /// # Ok(()) }
    /// ```
    pub fn set_limit(&self, limit: u64) {
        self.memory.set_limit(limit);
    }

    /// Changes how long memory keeps an entry that is not used, as
    /// [`AsyncCache::set_expire_after_access`](crate::AsyncCache::set_expire_after_access) does.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().max_entries(100).build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// prices.set_expire_after_access(std::time::Duration::from_secs(60));
    /// # Ok(()) }
    /// ```
    pub fn set_expire_after_access(&self, idle_time: Duration) {
        self.memory.set_expire_after_access(idle_time);
    }

    /// The number of entries in memory.
    pub fn entry_count(&self) -> u64 {
        self.memory.entry_count()
    }

    /// The weight of the entries in memory.
    pub fn weighted_size(&self) -> u64 {
        self.memory.weighted_size()
    }

    /// Memory's statistics, to which a read of the tiers is a load.
    pub fn stats(&self) -> Stats {
        self.memory.stats()
    }

    /// Memory's hit ratio under other limits, as [`AsyncCache::size_curve`](crate::AsyncCache::size_curve).
    pub fn size_curve(&self) -> Vec<SizeEstimate> {
        self.memory.size_curve()
    }

    #[cfg(feature = "http")]
    pub(crate) fn report_lookup(&self, key: &K, found: bool) {
        self.memory.store().report_lookup(key, found);
    }

    /// As [`AsyncCache::hot_keys`](crate::AsyncCache::hot_keys).
    pub fn hot_keys(&self) -> Vec<HotKey<K>> {
        self.memory.hot_keys()
    }

    /// The tiers' statistics. [`TierStats`] has an example.
    pub fn tier_stats(&self) -> TierStats {
        self.coordinator.stack.stats()
    }

    /// Does memory's pending maintenance, and waits for the writes on their way to the tiers.
    pub async fn run_pending_tasks(&self) {
        drop(self.coordinator.stack.locks.every_permit().await);
        self.memory.run_pending_tasks().await;
    }
}

fn unstamp<K, V>((key, stamped): (K, Stamped<V>)) -> (K, V) {
    (key, stamped.value)
}

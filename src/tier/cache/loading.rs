//! The tiered cache that has its own loader.

use std::{
    borrow::Borrow,
    collections::HashMap,
    fmt,
    hash::{BuildHasher, Hash},
    ops::Deref,
};

use futures_util::future::try_join_all;

use super::{TieredCache, plain_hit};
use crate::{
    cache::AsyncLoadingCache,
    entry::Entry,
    error::LoadError,
    hasher::DefaultHashBuilder,
    tier::{format::value::Storable, stack::lifetime::Stamped, task::run_to_end},
};

/// A [`TieredCache`] with a loader behind its last tier. It derefs to that type for writes,
/// invalidations and statistics.
///
/// ```
/// use std::time::Duration;
/// use samovar::{CacheBuilder, tier::Tiers};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let tiers = Tiers::new("name-v1"); // .local(disk).shared(redis)
/// let names = CacheBuilder::new()
///     .max_entries(1000)
///     .refresh_after_write(Duration::from_secs(60))
///     .build_tiered_loading(tiers, |id: u64| async move { anyhow::Ok(format!("user {id}")) })?;
///
/// assert_eq!(names.get(&7).await?, "user 7");
/// assert_eq!(names.get_all([7, 8]).await?.len(), 2);
/// names.invalidate(&7).await?;
/// # Ok(()) }
/// ```
pub struct TieredLoadingCache<K, V, E, S = DefaultHashBuilder> {
    pub(super) memory: AsyncLoadingCache<K, Stamped<V>, E, S>,
    pub(super) cache: TieredCache<K, V, S>,
    /// Without a `load_all`, keys are loaded side by side.
    pub(super) loads_in_bulk: bool,
}

impl<K, V, E, S> TieredLoadingCache<K, V, E, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// The value from memory or a tier, or else from the loader. Callers share one load, and with a
    /// shared tier so do all instances.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # use samovar::tier::Tiers;
    /// let squares = samovar::CacheBuilder::new()
    ///     .build_tiered_loading(Tiers::new("v1"), |n: u64| async move { anyhow::Ok(n * n) })?;
    /// assert_eq!(squares.get(&3).await?, 9);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`AsyncLoadingCache::get`]. A tier that fails is passed over.
    #[inline]
    pub async fn get<Q>(&self, key: &Q) -> Result<V, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        match plain_hit(&self.memory, key) {
            Some(value) => Ok(value),
            None => self.memory.get(key).await.map(|stamped| stamped.value),
        }
    }

    /// As [`get`](Self::get), with the time since the value was first written, on any instance.
    ///
    /// # Errors
    ///
    /// As for [`get`](Self::get).
    pub async fn get_entry<Q>(&self, key: &Q) -> Result<Entry<V>, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let entry = self.memory.get_entry(key).await?;
        Ok(self.cache.coordinator.stack.lifetimes.entry(entry))
    }

    /// The values of many keys. Those that neither memory nor a tier has, and that no other
    /// instance is loading, go to [`load_all`](crate::CacheLoader::load_all) together.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # use samovar::tier::Tiers;
    /// let squares = samovar::CacheBuilder::new()
    ///     .build_tiered_loading(Tiers::new("v1"), |n: u64| async move { anyhow::Ok(n * n) })?;
    /// let values = squares.get_all([2, 3]).await?;
    /// assert_eq!((values[&2], values[&3]), (4, 9));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`AsyncLoadingCache::get_all`].
    pub fn get_all<I: IntoIterator<Item = K>>(
        &self,
        keys: I,
    ) -> impl Future<Output = Result<HashMap<K, V>, LoadError<E>>> + Send {
        self.get_many(keys.into_iter().collect())
    }

    async fn get_many(&self, keys: Vec<K>) -> Result<HashMap<K, V>, LoadError<E>> {
        if self.loads_in_bulk {
            let found = self.memory.get_all(keys).await?;
            return Ok(found
                .into_iter()
                .map(|(key, stamped)| (key, stamped.value))
                .collect());
        }
        let gets = keys
            .into_iter()
            .map(|key| async move { self.get(&key).await.map(|value| (key, value)) });
        Ok(try_join_all(gets).await?.into_iter().collect())
    }

    /// Replaces the value in memory, in the tiers and on the other instances with a new one from
    /// the loader, while the old one is still served. Like a refresh that is due, it settles for
    /// one that another instance has made or is making. It starts when it is first polled.
    ///
    /// If the shared tier cannot take the new value, it is still returned. The old one is then
    /// removed as after a failed [`insert`](TieredCache::insert), and the failure is counted.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # use samovar::tier::Tiers;
    /// let squares = samovar::CacheBuilder::new()
    ///     .build_tiered_loading(Tiers::new("v1"), |n: u64| async move { anyhow::Ok(n * n) })?;
    /// squares.insert(3, 0).await?;
    /// assert_eq!(squares.refresh(&3).await?, 9);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`AsyncLoadingCache::refresh`].
    pub async fn refresh<Q>(&self, key: &Q) -> Result<V, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        // So that readers have the old value meanwhile.
        if !self.memory.contains_key(key) {
            self.lookup(key).await;
        }
        let (lock, _) = self.cache.coordinator.stack.key(&key.to_owned());
        let request = lock.request_refresh();
        // Lets a lookup finish that is copying the old value into memory: that would discard the reload.
        drop(lock.lock().await);
        // The reload goes on if this future is dropped, and must still count as asked for.
        let refresh = self.memory.refresh(key);
        let refreshed = run_to_end(async move {
            let _request = request;
            Ok(refresh.await)
        });
        let refreshed = refreshed.await.unwrap_or(Err(LoadError::Cancelled));
        refreshed.map(|stamped| stamped.value)
    }

    /// As [`AsyncLoadingCache::keep_fresh`].
    pub fn keep_fresh<Q>(&self, key: &Q, keep: bool) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.memory.keep_fresh(key, keep)
    }
}

impl<K, V, E, S> Deref for TieredLoadingCache<K, V, E, S> {
    type Target = TieredCache<K, V, S>;

    fn deref(&self) -> &Self::Target {
        &self.cache
    }
}

impl<K, V, E, S> Clone for TieredLoadingCache<K, V, E, S> {
    fn clone(&self) -> Self {
        Self {
            memory: self.memory.clone(),
            cache: self.cache.clone(),
            loads_in_bulk: self.loads_in_bulk,
        }
    }
}

impl<K, V, E, S> fmt::Debug for TieredLoadingCache<K, V, E, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TieredLoadingCache")
            .field(&self.cache)
            .finish()
    }
}

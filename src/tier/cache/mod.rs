//! The handles that users hold: the tiered cache, with a loader or without.

mod build;
mod by;
pub(crate) mod compute;
pub(crate) mod lease;
pub(crate) mod loading;
mod operate;

use std::{
    borrow::Borrow,
    fmt,
    hash::{BuildHasher, Hash},
    sync::Arc,
    time::Duration,
};

use equivalent::Equivalent;

use super::{
    error::TierError,
    format::value::Storable,
    read::{
        loader,
        read_through::{Purpose, ReadThrough},
    },
    stack::lifetime::Stamped,
    write::Coordinator,
};
use crate::{cache::AsyncCache, error::LoadError, hasher::DefaultHashBuilder};

/// A memory cache with [`Tiers`](super::Tiers) behind it. Clones share everything.
///
/// A hit in memory touches no tier. Writes and invalidations go through every tier before they
/// return. Once begun they run to their end, in the order they began, even if their future is
/// dropped; one begins on its first poll, unless it has to wait for
/// [`invalidate_all`](Self::invalidate_all) or for one of 4,096 others.
///
/// ```
/// use samovar::{CacheBuilder, tier::{TieredCache, Tiers}};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let tiers = Tiers::new("price-v1"); // .local(disk).shared(redis)
/// let prices: TieredCache<String, u32> = CacheBuilder::new().max_entries(1000).build_tiered(tiers)?;
///
/// assert_eq!(prices.get_or_load("tea", || async { anyhow::Ok(3) }).await?, 3);
/// prices.insert("tea".to_owned(), 4).await?;
/// assert_eq!(prices.lookup("tea").await, Some(4));
/// prices.invalidate("tea").await?;
/// assert_eq!(prices.lookup("tea").await, None);
/// prices.close().await?;
/// # Ok(()) }
/// ```
pub struct TieredCache<K, V, S = DefaultHashBuilder> {
    /// The coordinator's memory again, one pointer nearer.
    memory: AsyncCache<K, Stamped<V>, S>,
    coordinator: Arc<Coordinator<K, V, S>>,
}

impl<K, V, S> TieredCache<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    /// The value, if memory has it.
    #[inline]
    pub fn get_if_present<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.get_if_present_by(key)
    }

    /// Whether memory has a value. Like [`AsyncCache::contains_key`], this is not a read.
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.memory.contains_key(key)
    }

    /// The value, if memory or any tier has it. It does not wait for a load, here or elsewhere.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// prices.insert("tea".to_owned(), 3).await?;
    /// assert_eq!(prices.lookup("tea").await, Some(3));
    /// assert_eq!(prices.lookup("jam").await, None);
    /// # Ok(()) }
    /// ```
    pub async fn lookup<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        match self.get_if_present(key) {
            None => Box::pin(self.read_tiers(key.to_owned())).await,
            hit => hit,
        }
    }

    async fn read_tiers(&self, key: K) -> Option<V> {
        let mut read = ReadThrough::begin(&self.coordinator.stack, &key, Purpose::Load).await;
        let found = read.read(&|_| true).await?;
        let value = found.value.clone();
        read.promote(|generation| {
            self.coordinator
                .remember(generation, false, &key, Some(found))
        });
        Some(value)
    }

    /// The value from memory or a tier, or else from `load`, whose value is then stored in all.
    ///
    /// Callers in this process share one load, as with [`AsyncCache::get_or_load`]. With a shared
    /// tier so do all instances: one takes the lease, and the others wait for its value. An error,
    /// or dropping the future, gives the lease up.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// assert_eq!(prices.get_or_load("tea", || async { anyhow::Ok(3) }).await?, 3);
    /// assert_eq!(prices.get_or_load("tea", || async { anyhow::Ok(4) }).await?, 3);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of `load` and of the cache's limits on loads. A tier that fails is passed over.
    pub async fn get_or_load<Q, F, Fut, E>(&self, key: &Q, load: F) -> Result<V, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<V, E>>,
        E: Send + Sync + 'static,
    {
        if let Some(value) = plain_hit(&self.memory, key) {
            return Ok(value);
        }
        let through_tiers =
            || Box::pin(loader::load(&self.coordinator.stack, key.to_owned(), load));
        self.memory
            .get_or_load(key, through_tiers)
            .await
            .map(|stamped| stamped.value)
    }

    /// Stores a value in memory and every tier, and drops the other instances' copies.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// prices.insert("tea".to_owned(), 3).await?;
    /// assert_eq!(prices.get_if_present("tea"), Some(3));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// A tier failed, or the key or value cannot be encoded, or the value is over the size limit.
    /// Memory has the new value all the same, unless the cache is closed, and this instance no
    /// longer serves the old one. After a failure of the shared tier, other instances may.
    pub async fn insert(&self, key: K, value: V) -> Result<(), TierError> {
        self.coordinator.write(key, Some((value, None))).await
    }

    /// As [`insert`](Self::insert), with a lifetime that overrides the builder's.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    pub async fn insert_with_ttl(&self, key: K, value: V, ttl: Duration) -> Result<(), TierError> {
        self.coordinator.write(key, Some((value, Some(ttl)))).await
    }

    /// Removes a key from memory, from every tier and from the other instances. No load that is
    /// under way, here or elsewhere, will store its value.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// prices.insert("tea".to_owned(), 3).await?;
    /// prices.invalidate("tea").await?;
    /// assert_eq!(prices.lookup("tea").await, None);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// A tier failed. This instance no longer serves the value, but other instances, or this one
    /// after a restart, may. A `RedisTier` sends the invalidation again when Redis is back.
    pub async fn invalidate<Q>(&self, key: &Q) -> Result<(), TierError>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized,
    {
        self.coordinator.write(key.to_owned(), None).await
    }

    /// Invalidates every entry that has this [tag](crate::CacheBuilder::tags): in memory, in the tiers
    /// and on the other instances. No load under way, here or elsewhere, will store a value that has it.
    /// It costs what one [`invalidate`](Self::invalidate) does, however many entries the tiers hold.
    ///
    /// ```
    /// use samovar::{CacheBuilder, tier::{TieredCache, Tiers}};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let plans: TieredCache<(u32, u32), String> = CacheBuilder::new()
    ///     .tags(|(tenant, _user): &(u32, u32), _: &String| vec![format!("tenant-{tenant}")])
    ///     .build_tiered(Tiers::new("v1"))?; // .local(disk).shared(redis)
    /// plans.insert((7, 1), "gold".to_owned()).await?;
    /// plans.invalidate_tag("tenant-7").await?;
    /// assert_eq!(plans.lookup(&(7, 1)).await, None);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`invalidate`](Self::invalidate). Also if the tag is too long for any entry to have.
    pub async fn invalidate_tag(&self, tag: &str) -> Result<(), TierError> {
        self.coordinator.invalidate_tag(tag).await
    }

    /// Invalidates every key. Other writes on this instance wait meanwhile.
    ///
    /// # Errors
    ///
    /// As for [`invalidate`](Self::invalidate).
    pub async fn invalidate_all(&self) -> Result<(), TierError> {
        self.coordinator.clear().await
    }

    /// Finishes the writes under way, saves the hottest entries to the local tier, and closes the
    /// tiers. Afterwards lookups go from memory straight to the loader, and writes fail.
    ///
    /// A cache that is dropped or killed without this is just as safe to open again.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// prices.close().await?;
    /// let error = prices.insert("tea".to_owned(), 3).await.unwrap_err();
    /// assert_eq!(error.kind(), samovar::tier::TierErrorKind::Closed);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// A tier failed. It is closed nonetheless.
    pub async fn close(&self) -> Result<(), TierError> {
        self.coordinator.close().await
    }
}

/// The commonest kind of hit, which clones the value and not its stamp. `None` counts as nothing.
#[inline]
fn plain_hit<K, V, S, Q>(memory: &AsyncCache<K, Stamped<V>, S>, key: &Q) -> Option<V>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
    Q: Hash + Equivalent<K> + ?Sized,
{
    let store = memory.store();
    store.get_quickly(store.hash(key), key, |stamped| stamped.value.clone())
}

impl<K, V, S> Clone for TieredCache<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            memory: self.memory.clone(),
            coordinator: Arc::clone(&self.coordinator),
        }
    }
}

impl<K, V, S> fmt::Debug for TieredCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stack = &self.coordinator.stack;
        f.debug_struct("TieredCache")
            .field("local", &stack.local.is_some())
            .field("shared", &stack.shared.is_some())
            .finish_non_exhaustive()
    }
}

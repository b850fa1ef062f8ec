//! Loading by hand, for a caller whose load does not fit in one future.

use std::{
    borrow::Borrow,
    fmt,
    hash::{BuildHasher, Hash},
    sync::Arc,
    time::Duration,
};

use super::TieredCache;
use crate::{
    hasher::DefaultHashBuilder,
    tier::{
        error::TierError,
        format::value::Storable,
        read::read_through::{Purpose, ReadThrough, Step},
        stack::lifetime::Stamped,
        task::run_to_end,
        write::Coordinator,
    },
};

/// The answer to [`TieredCache::lease`].
///
/// ```
/// use std::time::Duration;
/// use samovar::tier::Leased;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let prices: samovar::tier::TieredCache<String, u32> =
/// #     samovar::CacheBuilder::new().build_tiered(samovar::tier::Tiers::new("v1"))?;
/// let price = match prices.lease("tea", |_| true, Duration::from_secs(1)).await {
///     Leased::Found(price) => Some(price),
///     Leased::Granted(lease) => lease.fill(3).await?.then_some(3),
///     _ => None,
/// };
/// assert_eq!(price, Some(3));
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum Leased<K: Storable, V: Storable, S = DefaultHashBuilder> {
    /// Memory or a tier has a usable value.
    Found(V),
    /// None has, and the caller is to load one.
    Granted(Lease<K, V, S>),
    /// Someone else held the lease for all of the wait. Here is the unusable value, if there is one.
    Busy(Option<V>),
}

/// The right to store a value for a key, unless the key changes first. Dropping it gives it up.
///
/// See [`TieredCache::lease`].
///
/// ```
/// use std::time::Duration;
/// use samovar::tier::Leased;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let prices: samovar::tier::TieredCache<String, u32> =
/// #     samovar::CacheBuilder::new().build_tiered(samovar::tier::Tiers::new("v1"))?;
/// prices.insert("tea".to_owned(), 3).await?;
/// if let Leased::Granted(lease) = prices.lease("tea", |_| false, Duration::ZERO).await {
///     let raised = lease.current().map_or(1, |price| price + 1);
///     assert!(lease.fill(raised).await?);
/// }
/// assert_eq!(prices.lookup("tea").await, Some(4));
/// # Ok(()) }
/// ```
#[must_use]
pub struct Lease<K: Storable, V: Storable, S = DefaultHashBuilder> {
    coordinator: Arc<Coordinator<K, V, S>>,
    key: K,
    read: Box<ReadThrough<K, V>>,
}

impl<K, V, S> TieredCache<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Looks through memory and the tiers for a value that is `usable`, and failing that takes the
    /// lease on the key, waiting up to `wait` while someone else has it. An unusable value stays
    /// readable meanwhile. Take the lease first and read the source afterwards.
    ///
    /// Only a shared tier makes callers wait for each other. Without one, each is granted a lease
    /// and the first to fill it wins. So is a caller that cannot reach the shared tier, or that has
    /// waited out two holders; its value then stays on this instance.
    ///
    /// ```
    /// use std::time::Duration;
    /// use samovar::{CacheBuilder, tier::{Leased, TieredCache, Tiers}};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let revisions: TieredCache<u8, u32> = CacheBuilder::new().build_tiered(Tiers::new("v1"))?;
    /// revisions.insert(1, 41).await?;
    ///
    /// let Leased::Granted(lease) = revisions.lease(&1, |&n| n >= 42, Duration::from_secs(1)).await else {
    ///     unreachable!("41 is too old, and nobody else is loading");
    /// };
    /// assert_eq!(lease.current(), Some(&41));
    /// revisions.invalidate(&1).await?;
    /// assert!(!lease.fill(42).await?, "the invalidation came later, so it wins");
    /// # Ok(()) }
    /// ```
    pub async fn lease<Q>(
        &self,
        key: &Q,
        usable: impl Fn(&V) -> bool + Send + Sync,
        wait: Duration,
    ) -> Leased<K, V, S>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized,
    {
        let key = key.to_owned();
        let mut read =
            Box::new(ReadThrough::begin(&self.coordinator.stack, &key, Purpose::Lease).await);
        match self.memory.get_if_present::<K>(&key) {
            Some(stamped) if usable(&stamped.value) => return Leased::Found(stamped.value),
            Some(stamped) => read.reject(stamped),
            None => {}
        }
        match read
            .settle(&|stamped: &Stamped<V>| usable(&stamped.value), wait)
            .await
        {
            Step::Found(stamped) => {
                let value = stamped.value.clone();
                read.promote(|generation| {
                    self.coordinator
                        .remember(generation, false, &key, Some(stamped))
                });
                Leased::Found(value)
            }
            Step::Load => Leased::Granted(Lease {
                coordinator: Arc::clone(&self.coordinator),
                key,
                read,
            }),
            Step::Wait => Leased::Busy(read.take_current().map(|stamped| stamped.value)),
        }
    }
}

impl<K, V, S> Lease<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    /// The unusable value that the lease was taken over. It is safe to build the new value on:
    /// one that had been replaced or invalidated by then, on any instance, is never given here.
    pub fn current(&self) -> Option<&V> {
        self.read.current().map(|stamped| &stamped.value)
    }

    /// Stores a value in memory and the tiers, and drops the other instances' copies.
    ///
    /// Returns false, and stores nothing, if the key has been written, filled or invalidated, on
    /// any instance, since the lease was taken. So too for a tag of this value or of the current one.
    ///
    /// # Errors
    ///
    /// As for [`TieredCache::insert`].
    pub async fn fill(self, value: V) -> Result<bool, TierError> {
        self.store(value, None).await
    }

    /// As [`fill`](Self::fill), with a lifetime that overrides the builder's.
    ///
    /// # Errors
    ///
    /// As for [`TieredCache::insert`].
    pub async fn fill_with_ttl(self, value: V, ttl: Duration) -> Result<bool, TierError> {
        self.store(value, Some(ttl)).await
    }

    async fn store(self, value: V, ttl: Option<Duration>) -> Result<bool, TierError> {
        let Self {
            coordinator,
            key,
            mut read,
        } = self;
        let stamped = coordinator.stack.lifetimes.stamp(&key, value, ttl);
        let sealed = read.seal(&key, &stamped);
        let permit = coordinator.stack.locks.permit().await?;
        run_to_end(async move {
            let record = sealed.clone().unwrap_or(None);
            let remember = |generation: &_, shared_failed| {
                coordinator.remember(generation, shared_failed, &key, Some(stamped));
            };
            let filled = read.store(permit, record, remember).await;
            if filled.accepted {
                filled.outcome.and(sealed).map(|_| true)
            } else {
                Ok(false)
            }
        })
        .await
    }
}

impl<K: Storable, V: Storable, S> fmt::Debug for Lease<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lease").finish_non_exhaustive()
    }
}

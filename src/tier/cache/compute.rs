//! Read-modify-write on one key, across all instances.

use std::{
    hash::{BuildHasher, Hash},
    sync::Arc,
    time::Duration,
};

use tokio::sync::oneshot;

use super::TieredCache;
use crate::{
    change::Change,
    error::LoadError,
    tier::{
        error::TierError,
        format::value::Storable,
        read::read_through::{Purpose, ReadThrough},
        task::{OnDrop, detach, run_to_end},
        write::Coordinator,
    },
};

/// Why a [`TieredCache::compute`] failed.
///
/// ```
/// use samovar::{Change, LoadError, tier::ComputeError};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let prices: samovar::tier::TieredCache<String, u32> =
/// #     samovar::CacheBuilder::new().max_entries(100).build_tiered(samovar::tier::Tiers::new("v1"))?;
/// let failed = prices.compute("tea".to_owned(), |_| async { Err::<Change<u32>, _>("sold out") });
/// assert!(matches!(failed.await, Err(ComputeError::Load(LoadError::Failed(_)))));
/// # Ok(()) }
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ComputeError<E> {
    /// The closure failed, panicked or timed out, or the cache's limits refused it.
    #[error(transparent)]
    Load(LoadError<E>),
    /// The closure ran, and its change failed as an [`insert`](TieredCache::insert) can. Or the cache
    /// is closed, and it did not run.
    #[error(transparent)]
    Tier(TierError),
}

impl<K, V, S> TieredCache<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Calls `compute` with the key's value from memory or a tier, applies the [`Change`] it returns
    /// to memory, the tiers and the other instances, and returns the resulting value.
    ///
    /// The rules are those of [`AsyncCache::compute`](crate::AsyncCache::compute). With a shared tier
    /// it also holds the key's lease, so computes on all instances run one at a time, as long as each
    /// ends within the lease. One that takes longer may be overtaken, as by an insert.
    ///
    /// ```
    /// use samovar::Change;
    /// use std::convert::Infallible;
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices: samovar::tier::TieredCache<String, u32> =
    /// #     samovar::CacheBuilder::new().max_entries(100).build_tiered(samovar::tier::Tiers::new("v1"))?;
    /// prices.insert("tea".to_owned(), 3).await?;
    /// let raise = |old: Option<u32>| async move { Ok::<_, Infallible>(Change::Put(old.unwrap_or(0) + 1)) };
    /// assert_eq!(prices.compute("tea".to_owned(), raise).await?, Some(4));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// See [`ComputeError`].
    pub async fn compute<F, Fut, E>(&self, key: K, compute: F) -> Result<Option<V>, ComputeError<E>>
    where
        F: FnOnce(Option<V>) -> Fut + Send + 'static,
        Fut: Future<Output = Result<Change<V>, E>> + Send + 'static,
        E: Send + Sync + 'static,
    {
        // Memory queues the key's computes and loads, and applies its limits. The change itself is
        // made under the key's lock, like any other, so to memory's compute it is `Keep`.
        let (coordinator, own_key) = (Arc::clone(&self.coordinator), key.clone());
        let (report, outcome) = oneshot::channel();
        let in_turn = move |_| async move {
            let outcome = compute_in_tiers(coordinator, own_key, compute).await?;
            let _ = report.send(outcome);
            Ok(Change::Keep)
        };
        let ran = self.memory.compute(key, in_turn).await;
        ran.map_err(ComputeError::Load)?;
        match outcome.await {
            Ok(outcome) => outcome.map_err(ComputeError::Tier),
            Err(_) => Err(ComputeError::Load(LoadError::Cancelled)),
        }
    }
}

async fn compute_in_tiers<K, V, S, E, Fut>(
    coordinator: Arc<Coordinator<K, V, S>>,
    key: K,
    compute: impl FnOnce(Option<V>) -> Fut,
) -> Result<Result<Option<V>, TierError>, E>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
    Fut: Future<Output = Result<Change<V>, E>>,
{
    let stack = Arc::clone(&coordinator.stack);
    if stack.locks.is_closed() {
        return Ok(Err(TierError::closed()));
    }
    let mut read = ReadThrough::begin(&stack, &key, Purpose::Compute).await;
    if let Some(in_memory) = coordinator.peek(&key) {
        read.reject(in_memory);
    }
    read.settle(&|_| false, Duration::MAX).await;
    let (old, old_stamp) = read
        .take_current()
        .map(|old| (old.value, *old.stamp))
        .unzip();

    // A compute that panics or is dropped may have changed the source.
    let (writer, own_key) = (Arc::clone(&coordinator), key.clone());
    let cut_short = OnDrop::new(move || {
        detach(async move { drop(writer.write(own_key, None).await) });
    });
    let change = compute(old.clone()).await;
    let new = match change {
        Ok(Change::Put(value)) => Some(stack.lifetimes.restamp(&key, value, old_stamp)),
        Ok(Change::Remove) => None,
        unchanged => {
            cut_short.disarm();
            return unchanged.map(|_| Ok(old));
        }
    };
    let result = new.as_ref().map(|new| new.value.clone());
    let sealed = new.as_ref().map_or(Ok(None), |new| read.seal(&key, new));
    let stored = run_to_end(async move {
        let permit = stack.locks.permit().await?;
        let record = sealed.clone().unwrap_or(None);
        let remember = |generation: &_, failed| coordinator.remember(generation, failed, &key, new);
        let filled = read.store(permit, record, remember).await;
        cut_short.disarm();
        filled.outcome.and(sealed.map(drop))
    });
    Ok(stored.await.map(|()| result))
}

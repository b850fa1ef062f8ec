//! The trait for loaders that do more than a closure can.

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use std::cell::Cell;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

/// Fetches values for an [`AsyncLoadingCache`](crate::AsyncLoadingCache).
///
/// Only [`load`](Self::load) is required. An `Arc` of a loader is a loader, including
/// `Arc<dyn CacheLoader<K, V, Error = E>>`.
///
/// ```
/// use samovar::{CacheBuilder, CacheLoader, async_trait};
///
/// struct Squares;
///
/// #[async_trait]
/// impl CacheLoader<u32, u64> for Squares {
///     type Error = std::convert::Infallible;
///
///     async fn load(&self, key: u32) -> Result<u64, Self::Error> {
///         Ok(u64::from(key).pow(2))
///     }
/// }
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let squares = CacheBuilder::new().max_entries(100).build_with_loader(Squares)?;
/// assert_eq!(squares.get(&12).await?, 144);
/// # Ok(()) }
/// ```
#[diagnostic::on_unimplemented(
    note = "implement it under `#[samovar::async_trait]`, or give a closure to `build_loading`"
)]
#[async_trait]
pub trait CacheLoader<K: Send + 'static, V: Send + 'static>: Send + Sync + 'static {
    /// What a load can fail with. It need not be `Clone`.
    type Error: Send + Sync + 'static;

    /// Fetches the value of a key that the cache does not have.
    async fn load(&self, key: K) -> Result<V, Self::Error>;

    /// Fetches a new value for a refresh. By default, calls [`load`](Self::load).
    async fn reload(&self, key: K, old: V) -> Result<V, Self::Error> {
        drop(old);
        self.load(key).await
    }

    /// Fetches several distinct keys, for [`get_all`](crate::AsyncLoadingCache::get_all) and
    /// [`batch_loads`](crate::CacheBuilder::batch_loads).
    ///
    /// A key left out is not found. A key that was not asked for is ignored, since the cache
    /// cannot tell whether it was invalidated meanwhile. An error fails every key, even one that
    /// [`is_not_found`](Self::is_not_found), unless there was only one key.
    ///
    /// Override it as `async fn load_all(&self, keys: Vec<K>) -> Result<HashMap<K, V>, Self::Error>`.
    /// Otherwise the cache gives each key a [`load`](Self::load) of its own, side by side.
    fn load_all<'life0, 'async_trait>(
        &'life0 self,
        keys: Vec<K>,
    ) -> BoxFuture<'async_trait, Result<HashMap<K, V>, Self::Error>>
    where
        K: Hash + Eq + Clone,
        'life0: 'async_trait,
        Self: 'async_trait,
    {
        // Written out, so that this line runs in the call and not in the future.
        DEFAULT_LOAD_ALL_CALLED.set(true);
        Box::pin(async move {
            let mut values = HashMap::with_capacity(keys.len());
            for key in keys {
                match self.load(key.clone()).await {
                    Ok(value) => drop(values.insert(key, value)),
                    Err(error) if self.is_not_found(&error) => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(values)
        })
    }

    /// Whether `error` means that the key does not exist. By default, none does.
    ///
    /// Such an error becomes [`LoadError::NotFound`](crate::LoadError::NotFound). It is remembered
    /// for [`cache_not_found`](crate::CacheBuilder::cache_not_found), is never answered with a
    /// stale value, and removes the entry if it comes from a reload.
    fn is_not_found(&self, error: &Self::Error) -> bool {
        let _ = error;
        false
    }
}

#[async_trait]
impl<K: Send + 'static, V: Send + 'static, L: CacheLoader<K, V> + ?Sized> CacheLoader<K, V>
    for Arc<L>
{
    type Error = L::Error;

    async fn load(&self, key: K) -> Result<V, L::Error> {
        L::load(self, key).await
    }

    async fn reload(&self, key: K, old: V) -> Result<V, L::Error> {
        L::reload(self, key, old).await
    }

    fn load_all<'life0, 'async_trait>(
        &'life0 self,
        keys: Vec<K>,
    ) -> BoxFuture<'async_trait, Result<HashMap<K, V>, L::Error>>
    where
        K: Hash + Eq + Clone,
        'life0: 'async_trait,
        Self: 'async_trait,
    {
        L::load_all(self, keys)
    }

    fn is_not_found(&self, error: &L::Error) -> bool {
        L::is_not_found(self, error)
    }
}

thread_local! {
    static DEFAULT_LOAD_ALL_CALLED: Cell<bool> = const { Cell::new(false) };
}

/// Whether `loader` overrides `load_all`. The future is never polled, so no override runs.
pub(crate) fn has_own_load_all<K, V>(loader: &impl CacheLoader<K, V>) -> bool
where
    K: Hash + Eq + Clone + Send + 'static,
    V: Send + 'static,
{
    DEFAULT_LOAD_ALL_CALLED.set(false);
    drop(loader.load_all(Vec::new()));
    !DEFAULT_LOAD_ALL_CALLED.get()
}

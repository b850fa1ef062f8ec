//! The layer for any service.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use tower_layer::Layer;

use super::service::{CacheService, Unkept};
use crate::{AsyncCache, AsyncLoadingCache, BuildError, CacheBuilder, DefaultHashBuilder};

type KeyOf<R, K> = Arc<dyn Fn(&R) -> Option<K> + Send + Sync>;
pub(super) type Keep<V> = Arc<dyn Fn(&V) -> bool + Send + Sync>;

/// Caches the responses `V` of a service by a key `K` derived from each request `R`.
///
/// Requests with the same key share one call. A request that finds its entry due for refresh gets
/// the old response, and is itself sent on in the background. Clones share one cache.
///
/// ```
/// use samovar::{CacheBuilder, middleware::CacheLayer};
/// use tower::{ServiceBuilder, ServiceExt};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let settings = CacheBuilder::new().max_entries(10_000).record_stats();
/// let layer = CacheLayer::new(settings, |word: &String| Some(word.to_lowercase()))?;
/// let lengths = ServiceBuilder::new()
///     .layer(layer.clone())
///     .service_fn(async |word: String| Ok::<_, std::io::Error>(word.len()));
///
/// assert_eq!(lengths.clone().oneshot("Tea".into()).await?, 3);
/// assert_eq!(lengths.clone().oneshot("TEA".into()).await?, 3);
/// assert_eq!(layer.cache().stats().hits(), 1);
/// layer.cache().invalidate("tea");
/// # Ok(())
/// # }
/// ```
pub struct CacheLayer<R, K, V, H = DefaultHashBuilder> {
    pub(super) cache: AsyncLoadingCache<K, V, Unkept, H>,
    pub(super) key_of: KeyOf<R, K>,
    pub(super) keep: Keep<V>,
}

impl<R, K, V, H> CacheLayer<R, K, V, H>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    H: BuildHasher + Send + Sync + 'static,
{
    /// Builds a cache from `settings`. A request for which `key_of` gives `None` passes through.
    ///
    /// The key must hold all that the response depends on, including who is asking. Every
    /// service that this layer wraps shares the one cache. [`CacheLayer`] has an example.
    ///
    /// # Errors
    ///
    /// If the settings contradict each other, or have one that cannot work here: `refresh_ahead`
    /// has no request to send, and `max_concurrent_loads` is the job of tower's own limits.
    pub fn new(
        settings: CacheBuilder<K, V, H>,
        key_of: impl Fn(&R) -> Option<K> + Send + Sync + 'static,
    ) -> Result<Self, BuildError> {
        if settings.settings.refresh_ahead {
            return Err(BuildError::Invalid {
                setting: "refresh_ahead",
                expected: "left off in a `CacheLayer`, where a refresh needs a request",
            });
        }
        if settings.settings.max_loads.is_some() {
            return Err(BuildError::Invalid {
                setting: "max_concurrent_loads",
                expected: "left off in a `CacheLayer`; put tower's `ConcurrencyLimit` inside the layer",
            });
        }
        // Each request brings its own load, and without one there is nothing to keep.
        let cache = settings.build_loading(|_| async { Err(Unkept::Refused) })?;
        Ok(Self {
            cache,
            key_of: Arc::new(key_of),
            keep: Arc::new(|_| true),
        })
    }

    /// Keeps only the responses that `rule` accepts. The default is to keep all.
    ///
    /// Any other response goes to its own caller alone, and those who waited for it make their own calls.
    ///
    /// ```
    /// # use samovar::{CacheBuilder, middleware::CacheLayer};
    /// let layer = CacheLayer::new(CacheBuilder::new().max_entries(100), |id: &u64| Some(*id))?
    ///     .keep_if(|name: &Option<String>| name.is_some());
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    #[must_use]
    pub fn keep_if(mut self, rule: impl Fn(&V) -> bool + Send + Sync + 'static) -> Self {
        self.keep = Arc::new(rule);
        self
    }

    /// The cache, for invalidation and statistics. Clone it to keep a handle.
    ///
    /// ```
    /// # use samovar::{CacheBuilder, middleware::CacheLayer};
    /// let layer = CacheLayer::new(CacheBuilder::new().max_entries(100), |id: &u64| Some(*id))?;
    /// let cache = layer.cache().clone();
    /// cache.insert(7, "tea");
    /// cache.invalidate(&7);
    /// assert!(!layer.cache().contains_key(&7));
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn cache(&self) -> &AsyncCache<K, V, H> {
        &self.cache
    }
}

impl<S, R, K, V, H> Layer<S> for CacheLayer<R, K, V, H> {
    type Service = CacheService<S, R, K, V, H>;

    fn layer(&self, inner: S) -> Self::Service {
        CacheService::new(self.clone(), inner)
    }
}

impl<R, K, V, H> Clone for CacheLayer<R, K, V, H> {
    fn clone(&self) -> Self {
        Self {
            cache: self.cache.clone(),
            key_of: self.key_of.clone(),
            keep: self.keep.clone(),
        }
    }
}

impl<R, K, V, H> fmt::Debug for CacheLayer<R, K, V, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheLayer").finish_non_exhaustive()
    }
}

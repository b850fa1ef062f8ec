//! The layer for any service.

use std::fmt;
use std::future::ready;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use tower_layer::Layer;

use super::keyed::{Keyed, Unkept};
use super::service::CacheService;
use super::transparent::{Conversion, TransparentLayer};
use crate::builder::CacheBuilder;
use crate::cache::AsyncCache;
use crate::error::BuildError;
use crate::hasher::DefaultHashBuilder;

/// Caches the responses `V` of a service by a key `K` derived from each request `R`.
///
/// Requests with the same key share one call. A request that finds its entry due for refresh gets
/// the old response, and is itself sent on in the background. Clones share one cache.
///
/// If the response is not `Clone`, or the error must keep its type, go on with
/// [`for_rpc`](Self::for_rpc) or, for axum, `for_routes`.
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
    keyed: Keyed<R, K, V, H>,
    has_timeout: bool,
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
        let has_timeout = settings.settings.load_timeout.is_some();
        // Each request brings its own load, and without one there is nothing to keep.
        let cache = settings.build_loading(|_| async { Err(Unkept::Refused) })?;
        let keyed = Keyed {
            cache,
            key_of: Arc::new(key_of),
            keep: Arc::new(|_| true),
        };
        Ok(Self { keyed, has_timeout })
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
        self.keyed.keep = Arc::new(rule);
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
        &self.keyed.cache
    }

    /// Fits the layer to a service whose response `M` is an envelope around a message `V`, as in
    /// tonic: `layer.for_rpc(Response::into_inner, Response::new)`.
    ///
    /// The message is stored, and every caller gets it in a new envelope. The service keeps its
    /// own error type, of which all who shared a call get a clone.
    ///
    /// ```
    /// # use samovar::{CacheBuilder, middleware::CacheLayer};
    /// # use tower::{Layer, ServiceExt, service_fn};
    /// struct Response<T>(T);
    /// #[derive(Clone, Debug, PartialEq)]
    /// enum Status { NotFound }
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), samovar::BuildError> {
    /// let layer = CacheLayer::new(CacheBuilder::new().max_entries(100), |id: &u64| Some(*id))?
    ///     .for_rpc(|Response(name)| name, Response)?;
    /// let users = layer.layer(service_fn(async |id: u64| match id {
    ///     7 => Ok(Response("Ann")),
    ///     _ => Err(Status::NotFound),
    /// }));
    /// assert_eq!(users.clone().oneshot(7).await.unwrap().0, "Ann");
    /// assert_eq!(users.oneshot(8).await.err(), Some(Status::NotFound));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If `load_timeout` is set, since only the service can make an error of its own type.
    pub fn for_rpc<M: Send + 'static>(
        self,
        into_message: impl Fn(M) -> V + Send + Sync + 'static,
        from_message: impl Fn(V) -> M + Send + Sync + 'static,
    ) -> Result<TransparentLayer<R, K, V, M, H>, BuildError> {
        if self.has_timeout {
            return Err(BuildError::Invalid {
                setting: "load_timeout",
                expected: "left off with `for_rpc`, which cannot make the service's error; put a timeout inside the layer",
            });
        }
        let conversion = Conversion {
            to_value: Box::new(move |response| Box::pin(ready(Ok(into_message(response))))),
            to_response: Box::new(from_message),
            timed_out: None,
        };
        Ok(TransparentLayer::new(self.keyed, conversion))
    }
}

#[cfg(feature = "http")]
impl<In: 'static, K: 'static, H> CacheLayer<http::Request<In>, K, http::Response<bytes::Bytes>, H> {
    /// Fits the layer to axum routes, or to any HTTP service whose body can be made from bytes.
    /// Use it when you choose the key and the lifetime, and [`HttpCache`](super::http::HttpCache)
    /// when the responses' fields do.
    ///
    /// Only GET requests use the cache. A response is kept if its status is cacheable by default
    /// (200, 404 and a few more), its body has a known size of at most `max_body_size`, and it has
    /// no `Set-Cookie`, `Trailer`, `private` or `no-store`. A `load_timeout` ends in a 504.
    ///
    /// ```
    /// use axum::{Router, extract::Request, routing::get};
    /// use samovar::{CacheBuilder, middleware::CacheLayer};
    ///
    /// let settings = CacheBuilder::new().max_entries(1_000);
    /// let layer = CacheLayer::new(settings, |request: &Request| Some(request.uri().clone()))?;
    /// let app: Router = Router::new().route("/menu", get(async || "tea").layer(layer.for_routes(1 << 20)));
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn for_routes<B>(
        mut self,
        max_body_size: u64,
    ) -> TransparentLayer<http::Request<In>, K, http::Response<bytes::Bytes>, http::Response<B>, H>
    where
        B: http_body::Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>>
            + From<bytes::Bytes>
            + Send
            + 'static,
    {
        let key_of = self.keyed.key_of;
        self.keyed.key_of = Arc::new(move |request| match *request.method() {
            http::Method::GET => key_of(request),
            _ => None,
        });
        TransparentLayer::new(
            self.keyed,
            super::http::buffering::conversion(max_body_size),
        )
    }
}

impl<S, R, K, V, H> Layer<S> for CacheLayer<R, K, V, H> {
    type Service = CacheService<S, R, K, V, H>;

    fn layer(&self, inner: S) -> Self::Service {
        CacheService::new(self.keyed.clone(), inner)
    }
}

impl<R, K, V, H> Clone for CacheLayer<R, K, V, H> {
    fn clone(&self) -> Self {
        Self {
            keyed: self.keyed.clone(),
            has_timeout: self.has_timeout,
        }
    }
}

impl<R, K, V, H> fmt::Debug for CacheLayer<R, K, V, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheLayer").finish_non_exhaustive()
    }
}

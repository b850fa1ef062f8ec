//! The handle of an HTTP cache, which is also its layer.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::header::AGE;
use http::{HeaderMap, Method, Response, Uri};
use tower_layer::Layer;

use super::flights::Flights;
use super::resource::{Bounds, Variant};
use super::rules::Timestamp;
use super::rules::cache_status::CacheStatus;
use super::rules::head::Settings;
use super::rules::target::Target;
use super::stats::{Counters, Event};
use super::store::Store;
use super::uncacheable::Uncacheable;
use super::{CacheBody, HttpCacheBuilder, HttpCacheService, HttpStats};

/// A shared HTTP cache: a tower [`Layer`], and the handle that purges it. Clones share one cache.
///
/// It needs a tokio runtime with timers. Two things about where it goes:
///
/// - **Authentication goes outside it.** A hit calls nothing inside the layer.
/// - In axum, add it to the outermost router. A nested router sees paths without their prefix.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::get};
/// use samovar::middleware::http::HttpCache;
/// use tower::ServiceExt;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let cache = HttpCache::builder().max_bytes(64 << 20).build()?;
/// let app = Router::new()
///     .route("/menu", get(async || ([("cache-control", "max-age=60")], "tea")))
///     .layer(cache.clone());
///
/// for _ in 0..3 {
///     let request = Request::get("http://shop.example/menu").body(Body::empty())?;
///     app.clone().oneshot(request).await?;
/// }
/// assert_eq!(cache.stats().misses(), 1);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct HttpCache(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub(super) options: Options,
    pub(super) store: Store,
    pub(super) flights: Arc<Flights>,
    pub(super) uncacheable: Uncacheable,
    pub(super) counters: Counters,
}

#[derive(Debug)]
pub(super) struct Options {
    pub(super) name: String,
    pub(super) settings: Settings,
    pub(super) allow_cookie: bool,
    pub(super) ignore_request_directives: bool,
    pub(super) max_body_size: u64,
    pub(super) max_wait: Duration,
    pub(super) bounds: Bounds,
}

/// A purge did not happen, or did not reach every tier.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PurgeError {
    /// The URL is not absolute, or has a user name.
    #[error("cannot purge {0:?}: give a scheme, host and path, as in http://example.com/page")]
    Url(String),
    /// Memory was purged, but a tier may still hold the response.
    #[cfg(any(feature = "disk", feature = "redis"))]
    #[error("the purge did not reach every tier")]
    Tier(#[from] crate::tier::TierError),
}

impl HttpCache {
    /// Starts from the default settings.
    pub fn builder() -> HttpCacheBuilder {
        HttpCacheBuilder::new()
    }

    /// Removes every variant of an absolute URL. A response that is in flight will not be stored.
    ///
    /// It covers both `http` and `https`, since a server seldom knows which its clients used.
    ///
    /// ```
    /// # use samovar::middleware::http::HttpCache;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = HttpCache::builder().build()?;
    /// cache.purge("https://shop.example/menu?page=2").await?;
    /// assert!(cache.purge("/menu").await.is_err());
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// If the URL is not absolute, or a tier fails.
    pub async fn purge(&self, url: &str) -> Result<(), PurgeError> {
        let invalid = || PurgeError::Url(url.to_owned());
        let uri: Uri = url.parse().map_err(|_| invalid())?;
        let target = Target::absolute(&uri).ok_or_else(invalid)?;
        let twin = target.with_other_scheme();
        self.0
            .invalidate(twin.into_iter().chain([target]).collect())
            .await
    }

    /// Removes every response. Those in flight will not be stored.
    ///
    /// # Errors
    ///
    /// If a tier fails.
    pub async fn purge_all(&self) -> Result<(), PurgeError> {
        self.0.remove(None).await
    }

    /// What the cache has done with requests so far.
    pub fn stats(&self) -> HttpStats {
        self.0.counters.snapshot()
    }

    /// The memory that counts towards [`max_bytes`](HttpCacheBuilder::max_bytes).
    pub fn stored_bytes(&self) -> u64 {
        self.0.store.weighted_size()
    }

    /// Evicts now. On return, the byte limit holds.
    pub async fn run_pending_tasks(&self) {
        self.0.store.run_pending_tasks().await;
    }

    /// Finishes pending writes to the tiers and frees the disk folder. Without tiers it does nothing.
    ///
    /// # Errors
    ///
    /// If a tier fails.
    #[cfg(any(feature = "disk", feature = "redis"))]
    pub async fn close(&self) -> Result<(), crate::tier::TierError> {
        match &self.0.store {
            Store::Memory(_) => Ok(()),
            Store::Tiered(tiered) => tiered.cache.close().await,
        }
    }
}

impl Shared {
    /// Starts every removal in its first poll, and reports the first failure.
    pub(super) async fn invalidate(&self, targets: Vec<Target>) -> Result<(), PurgeError> {
        let removals = targets
            .iter()
            .map(|target| self.remove(Some(target.as_str())));
        join_all(removals).await.into_iter().collect()
    }

    async fn remove(&self, url: Option<&str>) -> Result<(), PurgeError> {
        self.flights.revoke(url);
        let removed = self.store.remove(url).await;
        // A leader that began in between may have read the old response, and would share it.
        self.flights.revoke(url);
        removed
    }

    /// Answers from a stored response that the origin has not just validated.
    pub(super) fn serve<B>(
        &self,
        variant: &Variant,
        (method, request): (&Method, &HeaderMap),
        mut status: CacheStatus,
        now: Timestamp,
    ) -> Response<CacheBody<B>> {
        let freshness = &variant.head.freshness;
        if freshness.staleness(now).is_some() {
            self.counters.count(Event::Stale);
        }
        let mut headers = variant.head.headers.clone();
        headers.insert(AGE, freshness.age(now).as_secs().into());
        status.ttl = Some(freshness.ttl(now));
        self.label(variant.answer(method, request, headers), status)
    }

    pub(super) fn label<B>(&self, mut response: Response<B>, status: CacheStatus) -> Response<B> {
        status.append_to(response.headers_mut(), &self.options.name);
        response
    }
}

impl<S> Layer<S> for HttpCache {
    type Service = HttpCacheService<S>;

    fn layer(&self, inner: S) -> HttpCacheService<S> {
        HttpCacheService::new(self.clone(), inner)
    }
}

impl fmt::Debug for HttpCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpCache")
            .field("name", &self.0.options.name)
            .field("stored_bytes", &self.stored_bytes())
            .finish_non_exhaustive()
    }
}

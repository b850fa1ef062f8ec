//! The handle of an HTTP cache, which is also its layer.

use std::fmt;
use std::sync::Arc;

use tower_layer::Layer;

use super::error::PurgeError;
use super::rules::tags;
use super::rules::target::Target;
use super::service::HttpCacheService;
use super::shared::Shared;
use super::stats::HttpStats;
use crate::size_curve::estimate::SizeEstimate;

/// A shared HTTP cache: a tower [`Layer`], and the handle that purges it. Clones share one cache.
///
/// It needs a tokio runtime with timers. Where it goes matters:
///
/// - **Authentication goes outside it.** A hit calls nothing inside the layer.
/// - A `POST`, `PUT` or `DELETE` invalidates its URL only if it passes through the layer.
/// - The key is the URL, so services that answer one URL differently each need their own cache.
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

impl HttpCache {
    /// Removes every variant of an absolute URL. A response that is in flight will not be stored.
    ///
    /// It covers both `http` and `https`, since a server seldom knows which its clients used,
    /// and every way to escape the path and query.
    ///
    /// ```
    /// # use samovar::middleware::http::HttpCache;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = HttpCache::builder().build()?;
    /// cache.purge("https://shop.example/menu?page=2").await?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// If the URL is not absolute, or a tier fails.
    #[doc(alias = "invalidate")]
    pub async fn purge(&self, url: &str) -> Result<(), PurgeError> {
        let invalid = || PurgeError::InvalidUrl {
            url: url.to_owned(),
        };
        let ignored = &self.0.options.ignored.parameters;
        let target = Target::absolute(url, ignored).ok_or_else(invalid)?;
        self.0.invalidate(target.with_twins()).await
    }

    /// Removes every URL that has a response with `tag` in one of the
    /// [`tag_fields`](super::HttpCacheBuilder::tag_fields). A response in flight will not be stored
    /// if it has the tag. The call visits no other URL.
    ///
    /// ```
    /// # use samovar::middleware::http::HttpCache;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let cache = HttpCache::builder().tag_fields(["Surrogate-Key", "Cache-Tag"]).build()?;
    /// cache.purge_tag("product-7").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the cache has no `tag_fields`, no response could have this tag, or a tier fails.
    #[doc(alias = "invalidate_tag")]
    pub async fn purge_tag(&self, tag: &str) -> Result<(), PurgeError> {
        if self.0.options.settings.tag_fields.names().is_empty() {
            return Err(PurgeError::NoTagFields);
        } else if !tags::is_tag(tag) {
            return Err(PurgeError::InvalidTag { tag: tag.into() });
        }
        self.0.remove_tagged(tag).await
    }

    /// Removes every response. Those in flight will not be stored.
    ///
    /// ```
    /// # use samovar::middleware::http::HttpCache;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = HttpCache::builder().build()?;
    /// cache.purge_all().await?;
    /// cache.run_pending_tasks().await;
    /// assert_eq!(cache.weighted_size(), 0);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If a tier fails.
    #[doc(alias = "invalidate_all")]
    pub async fn purge_all(&self) -> Result<(), PurgeError> {
        self.0.remove(None).await
    }

    /// What the cache has done with requests so far.
    pub fn stats(&self) -> HttpStats {
        self.0.counters.snapshot()
    }

    /// The bytes of memory that count towards [`max_bytes`](super::HttpCacheBuilder::max_bytes).
    pub fn weighted_size(&self) -> u64 {
        self.0.store.weighted_size()
    }

    /// The share of requests that would have found their URL in memory, fresh or not, under other
    /// values of `max_bytes`. Requests that bypass the cache are left out. Empty without
    /// [`estimate_sizes`](super::HttpCacheBuilder::estimate_sizes), which has an example.
    pub fn size_curve(&self) -> Vec<SizeEstimate> {
        self.0.store.size_curve()
    }

    /// Evicts now. On return, the byte limit holds.
    pub async fn run_pending_tasks(&self) {
        self.0.store.run_pending_tasks().await;
    }

    /// Finishes pending writes to the tiers and frees the disk folder. Without tiers it does nothing.
    /// [`tiers`](super::HttpCacheBuilder::tiers) has an example.
    ///
    /// # Errors
    ///
    /// If a tier fails.
    #[cfg(any(feature = "disk", feature = "redis"))]
    pub async fn close(&self) -> Result<(), crate::tier::TierError> {
        self.0.store.close().await
    }
}

impl<S> Layer<S> for HttpCache {
    type Service = HttpCacheService<S>;

    fn layer(&self, inner: S) -> HttpCacheService<S> {
        HttpCacheService::new(self.0.clone(), inner)
    }
}

impl fmt::Debug for HttpCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpCache")
            .field("name", &self.0.options.name)
            .field("weighted_size", &self.weighted_size())
            .finish_non_exhaustive()
    }
}

//! The settings of an HTTP cache.

use std::sync::Arc;
use std::time::Duration;

use super::HttpCache;
use super::flights::Flights;
use super::resource::Bounds;
use super::rules::cache_status;
use super::rules::head::Settings;
use super::shared::{Options, Shared};
use super::stats::Counters;
use super::store::Store;
use super::uncacheable::Uncacheable;
use crate::BuildError;

const MIB: u64 = 1 << 20;

/// As good as for ever, and safe to add to an `Instant`.
const LONGEST: Duration = Duration::from_hours(24 * 365 * 30);

/// Builds an [`HttpCache`].
///
/// ```
/// use std::time::Duration;
/// use samovar::middleware::http::HttpCache;
///
/// let cache = HttpCache::builder()
///     .max_bytes(256 << 20)
///     .default_ttl(Duration::from_secs(10))
///     .build()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct HttpCacheBuilder {
    options: Options,
    max_bytes: u64,
    max_body_size: Option<u64>,
    #[cfg(any(feature = "disk", feature = "redis"))]
    tiers: Option<crate::tier::Tiers>,
}

impl HttpCacheBuilder {
    pub(super) fn new() -> Self {
        Self {
            options: Options {
                name: "samovar".into(),
                settings: Settings::default(),
                allow_cookie: false,
                ignore_request_directives: false,
                max_body_size: 2 * MIB,
                max_wait: Duration::from_secs(10),
                bounds: Bounds {
                    variants: 16,
                    weight: 8 * MIB,
                    keep_stale: Duration::from_hours(1),
                },
            },
            max_bytes: 64 * MIB,
            max_body_size: None,
            #[cfg(any(feature = "disk", feature = "redis"))]
            tiers: None,
        }
    }

    /// Names this cache in `Cache-Status`. The default is `samovar`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.options.name = name.into();
        self
    }

    /// Limits the memory that stored responses take, with their fields and URLs. The default is 64 MiB.
    pub fn max_bytes(mut self, bytes: u64) -> Self {
        self.max_bytes = bytes;
        self
    }

    /// Lets larger bodies stream through unstored. The default is 2 MiB, or `max_bytes` if that is less.
    pub fn max_body_size(mut self, bytes: u64) -> Self {
        self.max_body_size = Some(bytes);
        self
    }

    /// Limits the responses kept for one URL under `Vary`. The oldest goes first. The default is 16.
    pub fn max_variants(mut self, variants: usize) -> Self {
        self.options.bounds.variants = variants;
        self
    }

    /// Gives a lifetime to responses that state none, if their status is cacheable by default
    /// (200, 404 and a few more). `no-store`, `private` and the rules on credentials still hold.
    ///
    /// Every route inside the layer then counts as public unless it says otherwise.
    pub fn default_ttl(mut self, ttl: Duration) -> Self {
        self.options.settings.default_ttl = Some(ttl.min(LONGEST));
        self
    }

    /// Keeps a response this long past its lifetime, so that a 304 can renew it. The default is an
    /// hour. A longer `stale-while-revalidate` or `stale-if-error` keeps it longer.
    pub fn keep_stale(mut self, duration: Duration) -> Self {
        self.options.bounds.keep_stale = duration.min(LONGEST);
        self
    }

    /// Limits how long a request waits for another's response before it goes to the origin itself.
    /// The default is 10 seconds. Zero turns collapsing off.
    pub fn max_wait(mut self, duration: Duration) -> Self {
        self.options.max_wait = duration.min(LONGEST);
        self
    }

    /// Lets requests with `Cookie` use and fill the cache.
    ///
    /// Every response that depends on a cookie must then say `private` or `Vary: Cookie`.
    pub fn allow_cookie(mut self) -> Self {
        self.options.allow_cookie = true;
        self
    }

    /// Stores responses with `Set-Cookie`. Only the client that the origin answered gets that field.
    pub fn allow_set_cookie(mut self) -> Self {
        self.options.settings.allow_set_cookie = true;
        self
    }

    /// Ignores `Cache-Control` and `Pragma` in requests, so that a client cannot force a trip to the origin.
    pub fn ignore_request_directives(mut self) -> Self {
        self.options.ignore_request_directives = true;
        self
    }

    /// Keeps responses on disk or in Redis as well as in memory.
    ///
    /// The tiers get no credentials: URLs are hashed, and a response that was selected by the value
    /// of `Authorization` or `Cookie` is not stored.
    ///
    /// ```
    /// # #[cfg(feature = "disk")]
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use samovar::middleware::http::HttpCache;
    /// use samovar::tier::{DiskTier, Tiers};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// let disk = DiskTier::builder(folder.path(), 1 << 30).open().await?;
    /// let cache = HttpCache::builder().tiers(Tiers::new("v1").local(disk)).build()?;
    /// // Serve, and then:
    /// cache.close().await?;
    /// # Ok(()) }
    /// # #[cfg(not(feature = "disk"))]
    /// # fn main() {}
    /// ```
    #[cfg(any(feature = "disk", feature = "redis"))]
    pub fn tiers(mut self, tiers: crate::tier::Tiers) -> Self {
        self.options.settings.persistent = true;
        self.tiers = Some(tiers);
        self
    }

    /// Builds the cache.
    ///
    /// ```
    /// # use samovar::middleware::http::HttpCache;
    /// let error = HttpCache::builder().max_variants(0).build().unwrap_err();
    /// assert_eq!(error.to_string(), "`max_variants` must be at least 1");
    /// ```
    ///
    /// # Errors
    ///
    /// If a setting cannot be used, or two contradict each other.
    pub fn build(self) -> Result<HttpCache, BuildError> {
        let (mut options, max_bytes) = (self.options, self.max_bytes);
        let max_body_size = self
            .max_body_size
            .unwrap_or(options.max_body_size.min(max_bytes));
        let invalid = |setting, expected| Err(BuildError::Invalid { setting, expected });
        if !cache_status::is_token(&options.name) {
            return invalid("name", "a letter followed by letters, digits and `-_.:/`");
        } else if options.bounds.variants == 0 {
            return invalid("max_variants", "at least 1");
        } else if max_body_size > max_bytes {
            return invalid("max_body_size", "no more than `max_bytes`");
        }
        options.max_body_size = max_body_size;
        // A URL's variants are one entry, which must not outgrow the cache and take them all with it.
        options.bounds.weight = options
            .bounds
            .weight
            .max(max_body_size.saturating_mul(4))
            .min(max_bytes / 2);

        #[cfg(any(feature = "disk", feature = "redis"))]
        let store = match self.tiers {
            Some(tiers) => Store::Tiered(super::tiered::Tiered::new(
                tiers,
                max_bytes,
                options.bounds,
            )?),
            None => Store::in_memory(max_bytes, options.bounds)?,
        };
        #[cfg(not(any(feature = "disk", feature = "redis")))]
        let store = Store::in_memory(max_bytes, options.bounds)?;

        Ok(HttpCache(Arc::new(Shared {
            store,
            flights: Flights::new(options.max_wait),
            uncacheable: Uncacheable::new()?,
            counters: Counters::default(),
            options,
        })))
    }
}

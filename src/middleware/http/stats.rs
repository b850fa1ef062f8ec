//! Counts of what the HTTP cache did with requests.

use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Clone, Copy)]
pub(super) enum Event {
    Hit,
    Collapsed,
    Miss,
    Bypass,
    Revalidated,
    Stale,
}

const EVENTS: usize = Event::Stale as usize + 1;

#[derive(Default)]
pub(super) struct Counters([AtomicU64; EVENTS]);

impl Counters {
    pub(super) fn count(&self, event: Event) {
        self.0[event as usize].fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn snapshot(&self) -> HttpStats {
        let read = |event: Event| self.0[event as usize].load(Ordering::Relaxed);
        HttpStats {
            hits: read(Event::Hit),
            collapsed: read(Event::Collapsed),
            misses: read(Event::Miss),
            bypassed: read(Event::Bypass),
            revalidated: read(Event::Revalidated),
            stale_served: read(Event::Stale),
        }
    }
}

/// Totals since the cache was built. A request is one of hit, collapsed, miss or bypassed.
///
/// ```
/// use http::{Request, Response};
/// use samovar::middleware::http::HttpCache;
/// use tower::{Layer, ServiceExt, service_fn};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let cache = HttpCache::builder().build()?;
/// let service = cache.layer(service_fn(async |_| {
///     Response::builder().header("cache-control", "max-age=60").body("tea".to_owned())
/// }));
/// for _ in 0..4 {
///     service.clone().oneshot(Request::new(String::new())).await?;
/// }
/// let stats = cache.stats();
/// assert_eq!((stats.hits(), stats.misses(), stats.hit_ratio()), (3, 1, 0.75));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HttpStats {
    hits: u64,
    collapsed: u64,
    misses: u64,
    bypassed: u64,
    revalidated: u64,
    stale_served: u64,
}

impl HttpStats {
    /// Requests answered from a stored response, in memory or in a tier.
    pub fn hits(&self) -> u64 {
        self.hits
    }

    /// Requests answered after waiting for another request to the origin.
    pub fn collapsed(&self) -> u64 {
        self.collapsed
    }

    /// Requests that no stored response could answer without the origin.
    pub fn misses(&self) -> u64 {
        self.misses
    }

    /// Hits as a share of the requests that were not bypassed, from 0 to 1. Zero before the first.
    pub fn hit_ratio(&self) -> f64 {
        let hits = self.hits as f64;
        hits / (hits + self.collapsed as f64 + self.misses as f64).max(1.0)
    }

    /// Requests that the cache does not handle, for their method or their fields.
    pub fn bypassed(&self) -> u64 {
        self.bypassed
    }

    /// Times the origin confirmed a stored response with a 304.
    pub fn revalidated(&self) -> u64 {
        self.revalidated
    }

    /// Times a stale response was served.
    pub fn stale_served(&self) -> u64 {
        self.stale_served
    }
}

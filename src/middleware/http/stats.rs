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
/// # use samovar::middleware::http::HttpCache;
/// let stats = HttpCache::builder().build()?.stats();
/// let saved = stats.hits() + stats.collapsed();
/// # assert_eq!(saved, 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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

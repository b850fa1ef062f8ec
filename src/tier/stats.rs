//! What each tier has done.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A snapshot of the tiers' counters, which are always kept.
///
/// To the memory cache's own [`Stats`](crate::Stats), anything that comes from a tier is a miss
/// followed by a load. These say where it came from.
///
/// ```
/// use samovar::{CacheBuilder, tier::Tiers};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let squares = CacheBuilder::new()
///     .build_tiered_loading(Tiers::new("v1"), |n: u64| async move { anyhow::Ok(n * n) })?;
/// squares.get(&3).await?;
/// let stats = squares.tier_stats();
/// assert_eq!((stats.local().hits(), stats.shared().hits(), stats.loads()), (0, 0, 1));
/// # Ok(()) }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TierStats {
    pub(crate) local: TierCounts,
    pub(crate) shared: TierCounts,
    pub(crate) loads: u64,
    pub(crate) connected: bool,
}

impl TierStats {
    /// The local tier's counts.
    pub fn local(&self) -> TierCounts {
        self.local
    }

    /// The shared tier's counts.
    pub fn shared(&self) -> TierCounts {
        self.shared
    }

    /// Keys that no tier had a usable value for, and that were left to this process to load.
    pub fn loads(&self) -> u64 {
        self.loads
    }

    /// False while there is a shared tier whose changes may not be reaching this cache.
    pub fn is_connected(&self) -> bool {
        self.connected
    }
}

/// One tier's part of [`TierStats`].
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let prices: samovar::tier::TieredCache<String, u32> =
/// #     samovar::CacheBuilder::new().build_tiered(samovar::tier::Tiers::new("v1"))?;
/// let disk = prices.tier_stats().local();
/// println!("{} hits, {} misses, {} failures", disk.hits(), disk.misses(), disk.failures());
/// # Ok(()) }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TierCounts {
    hits: u64,
    misses: u64,
    failures: u64,
    damaged: u64,
    skipped_writes: u64,
}

impl TierCounts {
    /// Lookups that it answered, at once or after a wait for another instance's load.
    pub fn hits(&self) -> u64 {
        self.hits
    }

    /// Lookups that it did not answer, for whatever reason.
    pub fn misses(&self) -> u64 {
        self.misses
    }

    /// Reads and writes that failed.
    pub fn failures(&self) -> u64 {
        self.failures
    }

    /// Records that failed their checksum, did not decode or were over the size limit.
    pub fn damaged(&self) -> u64 {
        self.damaged
    }

    /// Values not written to it because too many writes were waiting, because they could not be
    /// encoded within the size limit, or because the tier had evicted their lease.
    pub fn skipped_writes(&self) -> u64 {
        self.skipped_writes
    }
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    /// Returns the new count.
    pub(crate) fn add(&self) -> u64 {
        self.0.fetch_add(1, Relaxed) + 1
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) hits: Counter,
    pub(crate) misses: Counter,
    pub(crate) failures: Counter,
    pub(crate) damaged: Counter,
    pub(crate) skipped_writes: Counter,
}

impl Counters {
    pub(crate) fn snapshot(&self) -> TierCounts {
        TierCounts {
            hits: self.hits.get(),
            misses: self.misses.get(),
            failures: self.failures.get(),
            damaged: self.damaged.get(),
            skipped_writes: self.skipped_writes.get(),
        }
    }
}

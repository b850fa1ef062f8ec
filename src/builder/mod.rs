//! The builder: size, callbacks and the like here, times and loading in files of their own.

mod build;
mod loading;
mod pool;
mod settings;
mod times;

pub(crate) use settings::Settings;

use crate::callbacks::Callbacks;
use crate::clock::Clock;
use crate::hasher::DefaultHashBuilder;
use crate::policy::{Eviction, MissCost};
use crate::removal::RemovalCause;
use crate::size_curve::Lookups;
use std::fmt;
use std::sync::Arc;

/// Collects the settings of a cache. Every one is optional; with none, the cache is unbounded and
/// its entries never expire. A setting given twice keeps the later value.
///
/// Any `Duration` is allowed, and `Duration::MAX` means never. A cache can be built outside a
/// runtime, as in a `static`.
///
/// ```
/// use samovar::{AsyncLoadingCache, CacheBuilder};
/// use std::time::Duration;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let names: AsyncLoadingCache<u64, String, std::io::Error> = CacheBuilder::new()
///     .max_entries(10_000)
///     .expire_after_write(Duration::from_secs(600))
///     .refresh_after_write(Duration::from_secs(60))
///     .build_loading(|id| async move { Ok(format!("user {id}")) })?;
/// assert_eq!(names.get(&7).await?, "user 7");
/// # Ok(()) }
/// ```
#[must_use = "a builder does nothing until it is built"]
pub struct CacheBuilder<K, V, S = DefaultHashBuilder> {
    pub(crate) settings: Settings,
    pub(crate) callbacks: Callbacks<K, V>,
    pub(crate) hasher: S,
}

impl<K, V> CacheBuilder<K, V> {
    /// A builder with no settings.
    pub fn new() -> Self {
        Self {
            settings: Settings::default(),
            callbacks: Callbacks::default(),
            hasher: DefaultHashBuilder::default(),
        }
    }
}

impl<K, V> Default for CacheBuilder<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V, S> CacheBuilder<K, V, S> {
    /// Names the cache in logs and spans. With the `metrics` feature and
    /// [`record_stats`](Self::record_stats), a named cache also publishes its statistics.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = Some(name.into().into());
        self
    }

    /// Keeps at most this many entries.
    ///
    /// Eviction follows writes in batches, so the cache can be over its limit for a moment: by at
    /// most 8% of it, plus one entry for each thread that is writing.
    pub fn max_entries(mut self, entries: u64) -> Self {
        self.settings.drop_limit_of_file();
        self.settings.max_entries = Some(entries);
        self
    }

    /// Keeps entries of at most this total weight, as the [`weigher`](Self::weigher) measures it.
    ///
    /// A value heavier than the limit is not stored, evicts nothing, and is reported as
    /// [`RemovalCause::Size`]. The overshoot is as for [`max_entries`](Self::max_entries).
    ///
    /// ```
    /// let cache = samovar::CacheBuilder::new()
    ///     .max_weight(1 << 20)
    ///     .weigher(|_key: &u64, text: &String| text.len() as u64)
    ///     .build()?;
    /// cache.insert(1, "samovar".to_owned());
    /// assert_eq!(cache.weighted_size(), 7);
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn max_weight(mut self, weight: u64) -> Self {
        self.settings.drop_limit_of_file();
        self.settings.max_weight = Some(weight);
        self
    }

    /// Weighs each value once, as it is written. An entry of weight zero is never evicted for size.
    /// If the weigher panics, the value is treated as too heavy.
    pub fn weigher(mut self, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.callbacks.weigher = Some(Box::new(weigher));
        self.settings.weighs_bytes = false;
        self
    }

    /// Gives each value tags as it is written, for
    /// [`invalidate_tag`](crate::AsyncCache::invalidate_tag).
    ///
    /// A value may have 128 tags of 1,024 bytes each. One that has more, or for which `tags` panics,
    /// is not stored: a warning says why, and it is reported as [`RemovalCause::Size`].
    ///
    /// ```
    /// let pages = samovar::CacheBuilder::new()
    ///     .tags(|(tenant, _path): &(&str, &str), _page| vec![tenant.to_string()])
    ///     .build()?;
    /// pages.insert(("acme", "/"), "Welcome");
    /// pages.insert(("zenith", "/"), "Hello");
    /// pages.invalidate_tag("acme");
    /// assert_eq!(pages.entry_count(), 1);
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn tags(mut self, tags: impl Fn(&K, &V) -> Vec<String> + Send + Sync + 'static) -> Self {
        self.callbacks.tags = Some(Arc::new(tags));
        self
    }

    /// Chooses who is evicted. The default, W-TinyLFU, suits nearly every workload.
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.settings.eviction = eviction;
        self
    }

    /// Says what a miss costs you, and so which entries a full cache keeps. The default,
    /// [`MissCost::Equal`], keeps the most requests hitting.
    ///
    /// With [`MissCost::LoadTime`], each load is timed from the call of the loader to its result,
    /// so time in a queue does not count. A key of a batch costs the whole call. An insert or a
    /// refresh leaves an entry's cost as it is, and a new entry that was not loaded counts as a
    /// typical load. It needs the default [`eviction`](Self::eviction), or building fails.
    ///
    /// ```
    /// use samovar::{CacheBuilder, MissCost};
    ///
    /// let reports = CacheBuilder::new()
    ///     .max_entries(10_000)
    ///     .miss_cost(MissCost::LoadTime)
    ///     .build_loading(|id: u64| async move { Ok::<_, std::io::Error>(format!("report {id}")) })?;
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn miss_cost(mut self, miss_cost: MissCost) -> Self {
        self.settings.miss_cost = miss_cost;
        self
    }

    /// Calls `listener` once for each value that leaves the cache, but not when the cache is dropped.
    ///
    /// It runs under no lock, on whichever thread made the removal, so it may use the cache and
    /// should be quick. A panic in it is logged and goes no further. For async work, see
    /// [`removal_channel`](crate::removal_channel).
    ///
    /// ```
    /// use samovar::{CacheBuilder, RemovalCause};
    ///
    /// let (sender, removals) = std::sync::mpsc::channel();
    /// let cache = CacheBuilder::new()
    ///     .on_removal(move |key, value, cause| _ = sender.send((key, value, cause)))
    ///     .build()?;
    /// cache.insert("tea", 1);
    /// cache.insert("tea", 2);
    /// assert_eq!(removals.try_recv(), Ok(("tea", 1, RemovalCause::Replaced)));
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn on_removal(
        mut self,
        listener: impl Fn(K, V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.callbacks.listener = Some(Box::new(listener));
        self
    }

    /// Keeps the counters that [`stats`](crate::AsyncCache::stats) reports.
    pub fn record_stats(mut self) -> Self {
        self.settings.record_stats = true;
        self
    }

    /// Simulates other limits on a sample of the keys, for [`size_curve`](crate::AsyncCache::size_curve),
    /// which has an example. That takes 3 MB at most, whatever the limit.
    pub fn estimate_sizes(mut self) -> Self {
        self.settings.size_curve = Some(Lookups::All);
        self
    }

    /// Samples requests, so that [`hot_keys`](crate::AsyncCache::hot_keys) can report this many
    /// of the most requested keys. One request in sixteen then takes a lock that all threads share.
    pub fn track_hot_keys(mut self, count: usize) -> Self {
        self.settings.hot_keys = Some(count);
        self
    }

    /// Hashes keys with `hasher` in place of [`DefaultHashBuilder`].
    pub fn hasher<H>(self, hasher: H) -> CacheBuilder<K, V, H> {
        CacheBuilder {
            settings: self.settings,
            callbacks: self.callbacks,
            hasher,
        }
    }

    /// Takes the time from `clock`.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.settings.clock = Some(Arc::new(clock));
        self
    }

    /// Starts no maintenance task. Writers still keep the cache near its limit, and no expired
    /// value is served, but an idle cache holds its expired values until
    /// [`run_pending_tasks`](crate::AsyncCache::run_pending_tasks). Loads still run on tasks.
    pub fn without_background_task(mut self) -> Self {
        self.settings.without_background_task = true;
        self
    }

    /// The same settings, for a cache that keeps each value inside a `W`.
    #[cfg(any(feature = "disk", feature = "redis"))]
    pub(crate) fn wrap_values<W: 'static>(
        self,
        peek: fn(&W) -> &V,
        unwrap: fn(W) -> V,
    ) -> CacheBuilder<K, W, S>
    where
        K: 'static,
        V: 'static,
    {
        CacheBuilder {
            settings: self.settings,
            callbacks: self.callbacks.wrap(peek, unwrap),
            hasher: self.hasher,
        }
    }
}

impl<K, V, S> fmt::Debug for CacheBuilder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder")
            .field("name", &self.settings.name)
            .field("max_entries", &self.settings.max_entries)
            .field("max_weight", &self.settings.max_weight)
            .finish_non_exhaustive()
    }
}

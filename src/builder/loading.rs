//! The settings that protect a backend from the cache, and callers from the backend.

use super::CacheBuilder;
use std::time::Duration;

/// # Loading
impl<K, V, S> CacheBuilder<K, V, S> {
    /// Ends each request this long after it was made, with
    /// [`LoadError::TimedOut`](crate::LoadError::TimedOut), and drops the load that it began. Every
    /// wait counts: for a batch, for another caller, or under
    /// [`max_concurrent_loads`](Self::max_concurrent_loads). A background reload has it from its start.
    ///
    /// Without it, a load that never ends keeps its task and its callers for as long as the cache lives.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let cache = samovar::CacheBuilder::new()
    ///     .load_timeout(Duration::from_secs(5))
    ///     .build_loading(|_id: u64| std::future::pending::<std::io::Result<String>>())?;
    /// assert!(matches!(cache.get(&7).await, Err(samovar::LoadError::TimedOut(_))));
    /// # Ok(()) }
    /// ```
    pub fn load_timeout(mut self, timeout: Duration) -> Self {
        self.settings.load_timeout = Some(timeout);
        self
    }

    /// Runs at most this many reloads at once; the default is 64. Further entries that come due
    /// wait their turn, and are served as they are meanwhile. Reloads also keep to half of
    /// [`max_concurrent_loads`](Self::max_concurrent_loads), rounded up, to leave room for misses.
    pub fn max_concurrent_refreshes(mut self, reloads: usize) -> Self {
        self.settings.max_refreshes = Some(reloads);
        self
    }

    /// Has at most `running` loader calls in flight, and at most `queued` more waiting in order.
    /// Past that, a load fails with [`LoadError::Overloaded`](crate::LoadError::Overloaded). So does
    /// one that could not end within [`load_timeout`](Self::load_timeout), going by recent calls.
    ///
    /// A reload counts as a call, and so does a whole `load_all`. Callers that share a load count
    /// once. A loader's own requests to this cache are exempt, or they could wait for themselves.
    pub fn max_concurrent_loads(mut self, running: usize, queued: usize) -> Self {
        self.settings.max_loads = Some((running, queued));
        self
    }

    /// Gathers misses and refreshes into calls of [`load_all`](crate::CacheLoader::load_all), in
    /// place of `load` and `reload`. A batch goes when it has `max_keys` keys, or `max_delay` after
    /// its first, but within a quarter of [`load_timeout`](Self::load_timeout).
    /// [`get_all`](crate::AsyncLoadingCache::get_all) makes calls of its own, of the same size.
    pub fn batch_loads(mut self, max_keys: usize, max_delay: Duration) -> Self {
        self.settings.batch = Some((max_keys, max_delay));
        self
    }

    /// Answers for this long with the error, panic or timeout that a key's load ended in, without
    /// loading again. A write or an invalidation of the key clears it. A timeout counts only if the
    /// loader had most of its time, and a failed `load_all` only if it fails again.
    ///
    /// Failures are kept apart from values and never evict them. The cache remembers up to 10,000,
    /// or up to its [`max_entries`](Self::max_entries) if that is more.
    pub fn cache_errors(mut self, lifetime: Duration) -> Self {
        self.settings.cache_errors = Some(lifetime);
        self
    }

    /// As [`cache_errors`](Self::cache_errors), for [`LoadError::NotFound`](crate::LoadError::NotFound),
    /// which only a [`CacheLoader`](crate::CacheLoader) can report. With a closure, cache an
    /// `Option` and use [`expire_on_create`](Self::expire_on_create).
    pub fn cache_not_found(mut self, lifetime: Duration) -> Self {
        self.settings.cache_not_found = Some(lifetime);
        self
    }

    /// Keeps each value for this `grace` after it expires, to answer a load of its key that fails.
    /// Nothing else sees it, though it counts towards the limit, and an invalidation removes it.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let rates = samovar::CacheBuilder::new()
    ///     .expire_after_write(Duration::from_secs(60))
    ///     .stale_if_error(Duration::from_secs(3600))
    ///     .build_loading(|_currency: String| async { Err::<f64, _>("the bank is down") })?;
    /// rates.insert("EUR".to_owned(), 1.08);
    /// tokio::time::advance(Duration::from_secs(90)).await;
    /// let rate = rates.get_entry("EUR").await?;
    /// assert!(rate.is_stale());
    /// assert_eq!(rate.into_value(), 1.08);
    /// # Ok(()) }
    /// ```
    pub fn stale_if_error(mut self, grace: Duration) -> Self {
        self.settings.stale_if_error = Some(grace);
        self
    }

    /// Within the grace of [`stale_if_error`](Self::stale_if_error), also answers with the old
    /// value once a caller has waited this long. The load goes on. The caller whose closure runs in
    /// [`get_or_load`](crate::AsyncCache::get_or_load) has to stay for it.
    pub fn stale_if_slow(mut self, patience: Duration) -> Self {
        self.settings.stale_if_slow = Some(patience);
        self
    }
}

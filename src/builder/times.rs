//! The settings for expiry and refresh.

use super::CacheBuilder;
use std::time::Duration;

/// # Expiry and refresh
impl<K, V, S> CacheBuilder<K, V, S> {
    /// Expires each value this long after it was inserted, loaded or refreshed.
    pub fn expire_after_write(mut self, lifetime: Duration) -> Self {
        self.settings.expire_after_write = Some(lifetime);
        self
    }

    /// Expires each entry this long after it was last read or written. A refresh is neither.
    /// Each hit then reads the exact clock.
    pub fn expire_after_access(mut self, idle_time: Duration) -> Self {
        self.settings.expire_after_access = Some(idle_time);
        self
    }

    /// Gives each value a lifetime of its own, no longer than
    /// [`expire_after_write`](Self::expire_after_write). It also applies to a value that replaces
    /// another, unless [`expire_on_update`](Self::expire_on_update) is set.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), samovar::BuildError> {
    /// let cache = samovar::CacheBuilder::new()
    ///     .expire_on_create(|_id: &u64, name: &Option<String>| {
    ///         Duration::from_secs(if name.is_some() { 600 } else { 5 })
    ///     })
    ///     .build()?;
    /// cache.insert(7, None);
    /// tokio::time::advance(Duration::from_secs(5)).await;
    /// assert!(!cache.contains_key(&7));
    /// # Ok(()) }
    /// ```
    pub fn expire_on_create(
        mut self,
        lifetime: impl Fn(&K, &V) -> Duration + Send + Sync + 'static,
    ) -> Self {
        self.callbacks.expire_on_create = Some(Box::new(lifetime));
        self
    }

    /// Gives its lifetime to a value that replaces a live one. The third argument is the time
    /// that the old value had left; return it to keep the deadline.
    pub fn expire_on_update(
        mut self,
        lifetime: impl Fn(&K, &V, Duration) -> Duration + Send + Sync + 'static,
    ) -> Self {
        self.callbacks.expire_on_update = Some(Box::new(lifetime));
        self
    }

    /// Sets the time that a value has left at each hit, within
    /// [`expire_after_write`](Self::expire_after_write). The third argument is the time that it
    /// had left; return it to keep the deadline. Each hit then clones the key.
    pub fn expire_on_read(
        mut self,
        lifetime: impl Fn(&K, &V, Duration) -> Duration + Send + Sync + 'static,
    ) -> Self {
        self.callbacks.expire_on_read = Some(Box::new(lifetime));
        self
    }

    /// Makes a value due for refresh this long after it was written. The first read after that
    /// returns it at once and starts one [`reload`](crate::CacheLoader::reload) in the background.
    ///
    /// If the reload fails, the value stays until it expires. The next try comes with a read after
    /// a second (or this interval, if shorter), and the wait doubles up to 64 times that.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let flags = samovar::CacheBuilder::new()
    ///     .refresh_after_write(Duration::from_secs(60))
    ///     .build_loading(|_name: String| async { Ok::<_, std::io::Error>("new") })?;
    /// flags.insert("theme".to_owned(), "old");
    /// tokio::time::sleep(Duration::from_secs(61)).await;
    /// assert_eq!(flags.get("theme").await?, "old");
    /// tokio::time::sleep(Duration::from_millis(1)).await;
    /// assert_eq!(flags.get("theme").await?, "new");
    /// # Ok(()) }
    /// ```
    pub fn refresh_after_write(mut self, interval: Duration) -> Self {
        self.settings.refresh_after_write = Some(interval);
        self
    }

    /// Gives each value a refresh interval of its own, no longer than
    /// [`refresh_after_write`](Self::refresh_after_write).
    pub fn refresh_on_write(
        mut self,
        interval: impl Fn(&K, &V) -> Duration + Send + Sync + 'static,
    ) -> Self {
        self.callbacks.refresh_on_write = Some(Box::new(interval));
        self
    }

    /// Reloads an entry at four fifths of its refresh interval, without waiting for a read, if it
    /// has been hit since it was last written. So entries in use are never stale, and unused ones
    /// stop refreshing. See also [`keep_fresh`](crate::AsyncLoadingCache::keep_fresh).
    pub fn refresh_ahead(mut self) -> Self {
        self.settings.refresh_ahead = true;
        self
    }

    /// Shortens each value's lifetime and refresh interval by one random share of up to `share`,
    /// from 0 to 1, so that entries loaded together do not come due together. It does not apply to
    /// [`expire_after_access`](Self::expire_after_access) or to a lifetime given with an insert.
    pub fn jitter(mut self, share: f64) -> Self {
        self.settings.jitter = share;
        self
    }
}

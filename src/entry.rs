//! A value together with what is known of its freshness.

use std::time::Duration;

/// A cached value with its age, from [`entry_if_present`](crate::AsyncCache::entry_if_present)
/// or [`get_entry`](crate::AsyncLoadingCache::get_entry).
///
/// ```
/// use std::time::Duration;
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), samovar::BuildError> {
/// let cache = samovar::CacheBuilder::new().expire_after_write(Duration::from_secs(60)).build()?;
/// cache.insert("tea", 1);
/// tokio::time::advance(Duration::from_secs(5)).await;
/// let entry = cache.entry_if_present("tea").unwrap();
/// assert_eq!(entry.age(), Some(Duration::from_secs(5)));
/// assert!(!entry.is_stale());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Entry<V> {
    pub(crate) value: V,
    pub(crate) age: Option<Duration>,
    pub(crate) stale: bool,
}

impl<V> Entry<V> {
    #[inline]
    pub(crate) fn just_loaded(value: V) -> Self {
        Self {
            value,
            age: Some(Duration::ZERO),
            stale: false,
        }
    }

    /// The value.
    pub fn value(&self) -> &V {
        &self.value
    }

    /// The value, without the rest.
    pub fn into_value(self) -> V {
        self.value
    }

    /// The time since the value was written or loaded. `None` for a cached value to which no
    /// expiry or refresh setting applies, since the cache then does not read the clock.
    pub fn age(&self) -> Option<Duration> {
        self.age
    }

    /// Whether the value is overdue for a refresh, or has expired and is served under
    /// [`stale_if_error`](crate::CacheBuilder::stale_if_error).
    pub fn is_stale(&self) -> bool {
        self.stale
    }
}

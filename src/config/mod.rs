//! The builder's plain-data settings, read through serde.

mod table;
mod value;

use crate::{CacheBuilder, Eviction};
use serde::{Deserialize, Deserializer};
use std::time::Duration;
use table::{Place, Table, table};

/// Settings from a configuration file, for [`CacheBuilder::config`].
///
/// Each field is optional, and has the name of its method on [`CacheBuilder`]. An unknown field is
/// an error, and every error names its field. The format must describe itself, as TOML and JSON do.
///
/// | Fields | Value |
/// | --- | --- |
/// | `name` | text |
/// | `max_entries`, `max_concurrent_refreshes`, `track_hot_keys` | a whole number |
/// | `max_weight` | a whole number, or a size such as `"64 MiB"` |
/// | `eviction` | the name of an [`Eviction`] |
/// | `expire_after_write`, `expire_after_access`, `refresh_after_write`, `load_timeout`, `stale_if_slow` | a duration such as `"10m"` or `"1h 30m"`, or `"never"` |
/// | `cache_errors`, `cache_not_found`, `stale_if_error` | a duration; `"0s"` is off |
/// | `jitter` | a number from 0 to 1 |
/// | `record_stats`, `refresh_ahead`, `without_background_task` | `true` or `false` |
/// | `max_concurrent_loads` | `{ running = 16, queued = 1000 }` |
/// | `batch_loads` | `{ max_keys = 64, max_delay = "2ms" }` |
///
/// Numbers and flags may be strings, as they are in environment variables. A null counts as absent.
///
/// ```
/// use samovar::{CacheBuilder, CacheConfig};
///
/// let config: CacheConfig = toml::from_str(
///     r#"
///     max_weight = "64 MiB"
///     expire_after_write = "10m"
///     "#,
/// )?;
/// let pages = CacheBuilder::new()
///     .weigher(|_id: &u64, page: &String| page.len() as u64)
///     .config(&config)
///     .build()?;
/// pages.insert(1, "tea".to_owned());
///
/// let error = toml::from_str::<CacheConfig>("load_timeout = 5").unwrap_err();
/// assert!(error.message().starts_with("`load_timeout` must be a duration with a unit"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CacheConfig(Fields);

table! {
    struct Fields {
        name: String = value::TEXT,
        max_entries: u64 = value::COUNT,
        max_weight: u64 = value::SIZE,
        eviction: Eviction = value::EVICTION,
        record_stats: bool = value::FLAG,
        track_hot_keys: usize = value::AT_LEAST_ONE,
        without_background_task: bool = value::FLAG,
        expire_after_write: Duration = value::DURATION_OR_NEVER,
        expire_after_access: Duration = value::DURATION_OR_NEVER,
        refresh_after_write: Duration = value::DURATION_OR_NEVER,
        refresh_ahead: bool = value::FLAG,
        jitter: f64 = value::SHARE,
        load_timeout: Duration = value::DURATION_OR_NEVER,
        max_concurrent_refreshes: usize = value::AT_LEAST_ONE,
        max_concurrent_loads: (usize, usize) = Table::of(LoadLimit::complete),
        batch_loads: (usize, Duration) = Table::of(Batching::complete),
        cache_errors: Duration = value::DURATION,
        cache_not_found: Duration = value::DURATION,
        stale_if_error: Duration = value::DURATION,
        stale_if_slow: Duration = value::DURATION_OR_NEVER,
    }
}

table! {
    struct LoadLimit {
        running: usize = value::AT_LEAST_ONE,
        queued: usize = value::LENGTH,
    }
}

impl LoadLimit {
    fn complete(self) -> Result<(usize, usize), &'static str> {
        Ok((self.running.ok_or("running")?, self.queued.ok_or("queued")?))
    }
}

table! {
    struct Batching {
        max_keys: usize = value::AT_LEAST_ONE,
        max_delay: Duration = value::DURATION,
    }
}

impl Batching {
    fn complete(self) -> Result<(usize, Duration), &'static str> {
        Ok((
            self.max_keys.ok_or("max_keys")?,
            self.max_delay.ok_or("max_delay")?,
        ))
    }
}

impl<'de> Deserialize<'de> for CacheConfig {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let config = Table::of(|fields| Ok(Self(fields))).read_root(deserializer)?;
        Ok(config.unwrap_or_default())
    }
}

/// # Configuration files
impl<K, V, S> CacheBuilder<K, V, S> {
    /// Applies the settings that `config` has, and leaves the others as they are. So calls before
    /// this one are defaults, and calls after it cannot be overridden. [`CacheConfig`] has an example.
    ///
    /// A `max_weight` still needs a [`weigher`](Self::weigher) from the code. Settings that
    /// contradict each other are found when the cache is built.
    pub fn config(mut self, config: &CacheConfig) -> Self {
        fn set<T>(setting: &mut T, given: Option<impl Into<T>>) {
            if let Some(value) = given {
                *setting = value.into();
            }
        }
        let (to, from) = (&mut self.settings, &config.0);
        set(&mut to.name, from.name.as_deref().map(std::sync::Arc::from));
        set(&mut to.max_entries, from.max_entries);
        set(&mut to.max_weight, from.max_weight);
        set(&mut to.eviction, from.eviction);
        set(&mut to.record_stats, from.record_stats);
        set(&mut to.hot_keys, from.track_hot_keys);
        set(
            &mut to.without_background_task,
            from.without_background_task,
        );
        set(&mut to.expire_after_write, from.expire_after_write);
        set(&mut to.expire_after_access, from.expire_after_access);
        set(&mut to.refresh_after_write, from.refresh_after_write);
        set(&mut to.refresh_ahead, from.refresh_ahead);
        set(&mut to.jitter, from.jitter);
        set(&mut to.load_timeout, from.load_timeout);
        set(&mut to.max_refreshes, from.max_concurrent_refreshes);
        set(&mut to.max_loads, from.max_concurrent_loads);
        set(&mut to.batch, from.batch_loads);
        set(&mut to.cache_errors, from.cache_errors);
        set(&mut to.cache_not_found, from.cache_not_found);
        set(&mut to.stale_if_error, from.stale_if_error);
        set(&mut to.stale_if_slow, from.stale_if_slow);
        self
    }
}

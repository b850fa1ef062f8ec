//! The builder's plain-data settings, read through serde.

mod duration;
mod number;
mod refusal;
mod spelling;
mod table;
mod value;

use crate::builder::CacheBuilder;
use crate::policy::{Eviction, MissCost};
use crate::size_curve::Lookups;
use serde::{Deserialize, Deserializer, de};
use std::sync::LazyLock;
use std::time::Duration;
use table::{Place, Record, Table, table};

/// Settings from a configuration file, for [`CacheBuilder::config`].
///
/// Each field is optional, and has the name of its method on [`CacheBuilder`], in any case and with
/// or without `_` or `-` between the words. An unknown field is an error, and every error names its
/// field. The format must describe itself, as TOML and JSON do.
///
/// | Fields | Value |
/// | --- | --- |
/// | `name` | text |
/// | `max_entries`, `max_concurrent_refreshes` | a whole number, such as `10000` or `"10k"` |
/// | `track_hot_keys` | a whole number; 0 is off |
/// | `max_weight`, or `max_bytes` | a whole number, or a size such as `"64 MiB"` |
/// | `eviction` | the name of an [`Eviction`] |
/// | `miss_cost` | the name of a [`MissCost`] |
/// | `expire_after_write`, `expire_after_access`, `refresh_after_write`, `stale_if_slow` | a duration such as `"10m"` or `"1h 30m"`, or `"never"`; 0 is at once |
/// | `load_timeout` | a duration; 0 and `"never"` are off |
/// | `cache_errors`, `cache_not_found`, `stale_if_error` | a duration; 0 is off |
/// | `jitter` | a number from 0 to 1, or a percentage such as `"10%"` |
/// | `record_stats`, `estimate_sizes`, `refresh_ahead`, `without_background_task` | `true` or `false`, `"yes"` or `"no"`, `"on"` or `"off"` |
/// | `max_concurrent_loads` | `{ running = 16, queued = 1000 }` |
/// | `batch_loads` | `{ max_keys = 64, max_delay = "2ms" }` |
///
/// Numbers and flags may be strings, as they are in environment variables. A null or an empty string
/// counts as absent. Every duration can be `"off"`.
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
#[derive(Clone, Debug, Default)]
pub struct CacheConfig(Fields);

impl PartialEq for CacheConfig {
    /// `max_bytes` is `max_weight` by another name, which is kept only for errors to use.
    fn eq(&self, other: &Self) -> bool {
        let plain = |Self(fields): &Self| Fields {
            max_weight: fields.max_weight.or(fields.max_bytes),
            max_bytes: None,
            ..fields.clone()
        };
        plain(self) == plain(other)
    }
}

table! {
    struct Fields {
        name: String = value::TEXT,
        max_entries: u64 = value::COUNT,
        max_weight: u64 = value::SIZE,
        max_bytes: u64 = value::SIZE,
        eviction: Eviction = value::EVICTION,
        miss_cost: MissCost = value::MISS_COST,
        record_stats: bool = value::FLAG,
        estimate_sizes: bool = value::FLAG,
        track_hot_keys: usize = value::LENGTH_OR_OFF,
        without_background_task: bool = value::FLAG,
        expire_after_write: Duration = value::DURATION_OR_NEVER,
        expire_after_access: Duration = value::DURATION_OR_NEVER,
        refresh_after_write: Duration = value::DURATION_OR_NEVER,
        refresh_ahead: bool = value::FLAG,
        jitter: f64 = value::SHARE,
        load_timeout: Duration = value::TIMEOUT,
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

static KEYS: LazyLock<Vec<&str>> = LazyLock::new(|| {
    let others = Fields::FIELDS
        .iter()
        .flat_map(|name| spelling::common_spellings(name));
    let others = others.map(|spelling| &*spelling.leak());
    Fields::FIELDS.iter().copied().chain(others).collect()
});

impl<'de> Deserialize<'de> for CacheConfig {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let fields: Option<Fields> = Table::of(Ok).read_root(&KEYS, deserializer)?;
        let fields = fields.unwrap_or_default();
        if fields.max_weight.is_some() && fields.max_bytes.is_some() {
            return Err(de::Error::custom(
                "`max_weight` and `max_bytes` are the same setting: keep one of them",
            ));
        }
        Ok(Self(fields))
    }
}

/// # Configuration files
impl<K, V, S> CacheBuilder<K, V, S> {
    /// Applies the settings that `config` has, and leaves the others as they are. So calls before
    /// this one are defaults, and calls after it cannot be overridden. [`CacheConfig`] has an example.
    ///
    /// The limit counts as one setting: a `max_weight` in the file replaces an earlier
    /// `max_entries`, and the other way round. A `max_weight` still needs a
    /// [`weigher`](Self::weigher) from the code, which goes unused if the limit ends up in entries.
    /// Settings that contradict each other are found when the cache is built.
    pub fn config(mut self, config: &CacheConfig) -> Self {
        fn set<T>(setting: &mut T, given: Option<impl Into<T>>) {
            if let Some(value) = given {
                *setting = value.into();
            }
        }
        fn set_or_clear<T: Default + PartialEq>(setting: &mut Option<T>, given: Option<T>) {
            if given.is_some() {
                *setting = given.filter(|value| *value != T::default());
            }
        }
        let (to, from) = (&mut self.settings, &config.0);
        set(&mut to.name, from.name.as_deref().map(std::sync::Arc::from));
        to.configured = true;
        let limits = [
            from.max_bytes.and(Some("max_bytes")),
            from.max_weight.and(Some("max_weight")),
            from.max_entries.and(Some("max_entries")),
        ];
        if let Some(field) = limits.into_iter().flatten().next() {
            to.limit_field = Some(field);
            to.max_entries = from.max_entries;
            to.max_weight = from.max_weight.or(from.max_bytes);
        }
        set(&mut to.eviction, from.eviction);
        set(&mut to.miss_cost, from.miss_cost);
        set(&mut to.record_stats, from.record_stats);
        let size_curve = from.estimate_sizes.map(|on| on.then_some(Lookups::All));
        set(&mut to.size_curve, size_curve);
        set_or_clear(&mut to.hot_keys, from.track_hot_keys);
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
        set_or_clear(&mut to.cache_errors, from.cache_errors);
        set_or_clear(&mut to.cache_not_found, from.cache_not_found);
        set(&mut to.stale_if_error, from.stale_if_error);
        set(&mut to.stale_if_slow, from.stale_if_slow);
        self
    }
}

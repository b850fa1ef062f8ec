//! samovar and its peers behind one interface, with the same hasher and the same loader.

use std::cell::Cell;
use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use clap::ValueEnum;
use foldhash::fast::RandomState;
use quick_cache::UnitWeighter;
use quick_cache::sync::DefaultLifecycle;
use samovar::{AsyncLoadingCache, CacheBuilder};

use super::keys::Key;

/// Long enough that nothing expires or comes due while a benchmark runs.
const EXPIRY: Duration = Duration::from_secs(7200);
const REFRESH: Duration = Duration::from_secs(3600);

pub(crate) type Samovar<K> = AsyncLoadingCache<K, <K as Key>::Value, Infallible, RandomState>;
pub(crate) type QuickCache<K> =
    Arc<quick_cache::sync::Cache<K, <K as Key>::Value, UnitWeighter, RandomState>>;
pub(crate) type Moka<K> = moka::future::Cache<K, <K as Key>::Value, RandomState>;
pub(crate) type DashMap<K> = Arc<dashmap::DashMap<K, <K as Key>::Value, RandomState>>;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Name {
    #[value(skip)]
    Samovar,
    #[value(name = "quick_cache")]
    QuickCache,
    Moka,
    Dashmap,
}

impl Name {
    /// samovar, and then those of `peers` that are in `able`.
    pub(crate) fn lineup(peers: &[Self], able: &[Self]) -> Vec<Self> {
        let peers = able.iter().copied().filter(|name| peers.contains(name));
        [Self::Samovar].into_iter().chain(peers).collect()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Samovar => "samovar",
            Self::QuickCache => "quick_cache",
            Self::Moka => "moka",
            Self::Dashmap => "dashmap",
        })
    }
}

pub(crate) const PEERS: [Name; 3] = [Name::QuickCache, Name::Moka, Name::Dashmap];

/// The peers that can evict.
pub(crate) const BOUNDED_PEERS: [Name; 2] = [Name::QuickCache, Name::Moka];

/// What is turned on beside the size limit. A peer turns on as much of it as it has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Features {
    None,
    /// Expiry, refresh and statistics. moka has the first, and the other peers none.
    Timed,
}

thread_local! {
    /// Counted for each thread, so that counting adds no contention.
    static LOADS: Cell<u64> = const { Cell::new(0) };
}

/// The loads on this thread since the last call.
pub(crate) fn take_loads() -> u64 {
    LOADS.take()
}

/// While this is set, each load waits once, as any that does I/O must.
pub(crate) static LOADS_WAIT: AtomicBool = AtomicBool::new(false);

async fn load<K: Key>(key: &K) -> K::Value {
    LOADS.set(LOADS.get() + 1);
    if LOADS_WAIT.load(Relaxed) {
        tokio::task::yield_now().await;
    }
    key.value()
}

pub(crate) trait Cache<K: Key>: Clone + Send + Sync + 'static {
    fn create(capacity: u64, features: Features) -> Self;

    /// Returns the key's value, from the loader if it is not cached.
    fn fetch(&self, key: &K) -> impl Future<Output = K::Value> + Send;

    /// Writes the key's value.
    fn put(&self, key: &K) -> impl Future<Output = ()> + Send;

    fn entries(&self) -> u64;

    /// Does any work that the cache has put off.
    fn settle(&self) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// Fetches each of these keys, and settles.
    fn fill(&self, keys: impl Iterator<Item = u64> + Send) -> impl Future<Output = ()> + Send {
        async move {
            for number in keys {
                self.fetch(&K::from_number(number)).await;
            }
            self.settle().await;
        }
    }
}

/// Calls a function that is generic over a [`Cache`] of `$key`, with the cache that `$name` names.
#[allow(unused_macros, reason = "not every benchmark runs peers")]
macro_rules! with_cache {
    ($name:expr, $function:ident::<$key:ty>($($argument:expr),*)) => {{
        use $crate::support::caches::{DashMap, Moka, Name, QuickCache, Samovar};
        match $name {
            Name::Samovar => $function::<$key, Samovar<$key>>($($argument),*),
            Name::QuickCache => $function::<$key, QuickCache<$key>>($($argument),*),
            Name::Moka => $function::<$key, Moka<$key>>($($argument),*),
            Name::Dashmap => $function::<$key, DashMap<$key>>($($argument),*),
        }
    }};
}
#[allow(unused_imports, reason = "not every benchmark runs peers")]
pub(crate) use with_cache;

/// Finishes a samovar cache with the hasher and loader that every cache here has.
pub(crate) fn build_samovar<K: Key>(builder: CacheBuilder<K, K::Value>) -> Samovar<K> {
    builder
        .hasher(RandomState::default())
        .build_loading(|key: K| async move { Ok(load(&key).await) })
        .expect("the settings agree")
}

impl<K: Key> Cache<K> for Samovar<K> {
    fn create(capacity: u64, features: Features) -> Self {
        let builder = CacheBuilder::new().max_entries(capacity);
        build_samovar(match features {
            Features::None => builder,
            Features::Timed => builder
                .expire_after_write(EXPIRY)
                .refresh_after_write(REFRESH)
                .record_stats(),
        })
    }

    async fn fetch(&self, key: &K) -> K::Value {
        self.get(key).await.expect("the loader cannot fail")
    }

    async fn put(&self, key: &K) {
        self.insert(key.clone(), key.value());
    }

    fn entries(&self) -> u64 {
        self.entry_count()
    }

    async fn settle(&self) {
        self.run_pending_tasks().await;
    }
}

impl<K: Key> Cache<K> for QuickCache<K> {
    fn create(capacity: u64, _: Features) -> Self {
        Arc::new(quick_cache::sync::Cache::with(
            capacity as usize,
            capacity,
            UnitWeighter,
            RandomState::default(),
            DefaultLifecycle::default(),
        ))
    }

    async fn fetch(&self, key: &K) -> K::Value {
        let Ok(value) = self
            .get_or_insert_async(key, async { Ok::<_, Infallible>(load(key).await) })
            .await;
        value
    }

    async fn put(&self, key: &K) {
        self.insert(key.clone(), key.value());
    }

    fn entries(&self) -> u64 {
        self.len() as u64
    }
}

impl<K: Key> Cache<K> for Moka<K> {
    fn create(capacity: u64, features: Features) -> Self {
        let builder = moka::future::Cache::builder().max_capacity(capacity);
        match features {
            Features::None => builder,
            Features::Timed => builder.time_to_live(EXPIRY),
        }
        .build_with_hasher(RandomState::default())
    }

    async fn fetch(&self, key: &K) -> K::Value {
        self.get_with_by_ref(key, load(key)).await
    }

    async fn put(&self, key: &K) {
        self.insert(key.clone(), key.value()).await;
    }

    fn entries(&self) -> u64 {
        self.entry_count()
    }

    async fn settle(&self) {
        self.run_pending_tasks().await;
    }
}

/// No bound, no policy and no shared loads: what the table alone costs.
impl<K: Key> Cache<K> for DashMap<K> {
    fn create(_: u64, _: Features) -> Self {
        Self::default()
    }

    async fn fetch(&self, key: &K) -> K::Value {
        if let Some(value) = self.get(key) {
            return value.clone();
        }
        let value = load(key).await;
        self.insert(key.clone(), value.clone());
        value
    }

    async fn put(&self, key: &K) {
        self.insert(key.clone(), key.value());
    }

    fn entries(&self) -> u64 {
        self.len() as u64
    }
}

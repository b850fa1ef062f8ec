//! A loader that records its calls, and that a test can slow down or break.

use samovar::{AsyncLoadingCache, CacheBuilder, CacheLoader, LoadError, async_trait};
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::task::JoinHandle;

/// A key, and the version of the source that its value was read from.
pub(crate) type Value = (u32, u32);
pub(crate) type Builder = CacheBuilder<u32, Value>;
pub(crate) type Cache = AsyncLoadingCache<u32, Value, Fault>;
pub(crate) type Loaded<T = Value> = Result<T, LoadError<Fault>>;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("the backend is down")]
    Down,
    #[error("no such row")]
    Absent,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Call {
    Load(u32),
    Reload(u32),
    /// In rising order.
    All(Vec<u32>),
}

/// A call goes by the state at its start.
#[derive(Clone, Default)]
pub(crate) struct State {
    pub(crate) version: u32,
    pub(crate) latency: Duration,
    pub(crate) down: bool,
    pub(crate) panics: bool,
    pub(crate) absent: HashSet<u32>,
    /// Returned by `load_all` unasked.
    pub(crate) extra: Option<u32>,
}

#[derive(Default)]
pub(crate) struct Backend {
    state: Mutex<State>,
    calls: Mutex<Vec<Call>>,
    /// Cloned by each call for as long as it runs.
    running: Arc<()>,
    peak: Mutex<usize>,
}

impl Backend {
    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// The calls since this was last asked.
    pub(crate) fn calls(&self) -> Vec<Call> {
        std::mem::take(&mut self.calls.lock().unwrap())
    }

    pub(crate) fn running(&self) -> usize {
        Arc::strong_count(&self.running) - 1
    }

    /// The most calls that have run at once.
    pub(crate) fn peak(&self) -> usize {
        *self.peak.lock().unwrap()
    }

    async fn serve(&self, call: Call, keys: &[u32]) -> Result<HashMap<u32, Value>, Fault> {
        let (_running, state) = (Arc::clone(&self.running), self.state().clone());
        self.calls.lock().unwrap().push(call);
        let peak = self.peak().max(self.running());
        *self.peak.lock().unwrap() = peak;
        if !state.latency.is_zero() {
            pass(state.latency).await;
        }
        assert!(!state.panics, "the backend broke");
        if state.down {
            return Err(Fault::Down);
        }
        let present = keys.iter().filter(|key| !state.absent.contains(key));
        let keys = present.chain(&state.extra);
        Ok(keys.map(|&key| (key, (key, state.version))).collect())
    }

    async fn serve_one(&self, call: Call, key: u32) -> Result<Value, Fault> {
        let mut values = self.serve(call, &[key]).await?;
        values.remove(&key).ok_or(Fault::Absent)
    }
}

#[async_trait]
impl CacheLoader<u32, Value> for Backend {
    type Error = Fault;

    async fn load(&self, key: u32) -> Result<Value, Fault> {
        self.serve_one(Call::Load(key), key).await
    }

    async fn reload(&self, key: u32, _old: Value) -> Result<Value, Fault> {
        self.serve_one(Call::Reload(key), key).await
    }

    async fn load_all(&self, mut keys: Vec<u32>) -> Result<HashMap<u32, Value>, Fault> {
        keys.sort_unstable();
        self.serve(Call::All(keys.clone()), &keys).await
    }

    fn is_not_found(&self, error: &Fault) -> bool {
        *error == Fault::Absent
    }
}

pub(crate) fn builder() -> Builder {
    CacheBuilder::new().record_stats()
}

/// A cache over a backend that answers at once.
pub(crate) fn instant(builder: Builder) -> (Cache, Arc<Backend>) {
    let backend = Arc::new(Backend::default());
    let cache = builder.build_with_loader(Arc::clone(&backend)).unwrap();
    (cache, backend)
}

/// A cache over a backend that takes a second.
pub(crate) fn slow(builder: Builder) -> (Cache, Arc<Backend>) {
    let (cache, backend) = instant(builder);
    backend.state().latency = secs(1);
    (cache, backend)
}

pub(crate) fn down<T>() -> Loaded<T> {
    Err(LoadError::Failed(Arc::new(Fault::Down)))
}

pub(crate) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(crate) const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Moves paused time on, running each timer on the way.
pub(crate) async fn pass(time: Duration) {
    tokio::time::sleep(time).await;
}

/// Fails, where a hang would otherwise stall the suite.
pub(crate) async fn in_time<T>(future: impl Future<Output = T>) -> T {
    let result = tokio::time::timeout(secs(3600), future).await;
    result.expect("the call hangs")
}

/// Runs `future` on a task until it has to wait. No time passes.
pub(crate) async fn begin<T: Send + 'static>(
    future: impl Future<Output = T> + Send + 'static,
) -> JoinHandle<T> {
    let task = tokio::spawn(in_time(future));
    for _ in 0..4 {
        tokio::task::yield_now().await;
    }
    task
}

pub(crate) async fn begin_get(cache: &Cache, key: u32) -> JoinHandle<Loaded> {
    let cache = cache.clone();
    begin(async move { cache.get(&key).await }).await
}

pub(crate) async fn begin_get_all(cache: &Cache, keys: &[u32]) -> JoinHandle<Loaded<Vec<Value>>> {
    let (cache, keys) = (cache.clone(), keys.to_vec());
    begin(async move { get_all(&cache, &keys).await }).await
}

/// The values in the order of their keys.
pub(crate) async fn get_all(cache: &Cache, keys: &[u32]) -> Loaded<Vec<Value>> {
    let found = in_time(cache.get_all(keys.iter().copied())).await?;
    assert!(found.iter().all(|(key, value)| *key == value.0));
    let mut values: Vec<_> = found.into_values().collect();
    values.sort_unstable();
    Ok(values)
}

/// A single `get` of each key, all at once.
pub(crate) async fn get_each(cache: &Cache, keys: impl IntoIterator<Item = u32>) -> Vec<Loaded> {
    let gets = keys
        .into_iter()
        .map(|key| async move { cache.get(&key).await });
    in_time(futures_util::future::join_all(gets)).await
}

/// Each way to invalidate key 1.
pub(crate) const INVALIDATIONS: [fn(&Cache); 3] = [
    |cache| cache.invalidate(&1),
    |cache| cache.invalidate_all(),
    |cache| cache.invalidate_if(|&key, _| key == 1),
];

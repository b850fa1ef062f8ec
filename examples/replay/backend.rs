//! A backend that takes as long as the log says, and counts what it is asked for.

use std::collections::HashMap;
use std::convert::Infallible;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use samovar::{CacheLoader, async_trait};

use crate::trace::Request;

/// A request as a key of the cache, which brings its weight and cost along to the backend.
#[derive(Clone)]
pub(crate) struct Wanted(pub(crate) Request);

impl PartialEq for Wanted {
    fn eq(&self, other: &Self) -> bool {
        self.0.key == other.0.key
    }
}

impl Eq for Wanted {}

impl Hash for Wanted {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.key.hash(state);
    }
}

/// Sums over some requests.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub(crate) keys: u64,
    pub(crate) weight: u128,
    pub(crate) cost: Duration,
}

impl Totals {
    pub(crate) fn add(&mut self, request: &Request, latency: Duration) {
        self.keys += 1;
        self.weight += u128::from(request.weight);
        self.cost += request.cost.unwrap_or(latency);
    }
}

/// What the backend has done.
#[derive(Clone, Copy, Default)]
pub(crate) struct Work {
    pub(crate) calls: u64,
    pub(crate) loaded: Totals,
}

/// Its values are their own weights.
pub(crate) struct Backend {
    /// What a key takes for which the log gives no cost.
    pub(crate) latency: Duration,
    /// Whether to move a paused clock on, which is exact, and not to sleep, which takes whole
    /// milliseconds. Right only while one load runs at a time.
    pub(crate) moves_clock: bool,
    pub(crate) work: Arc<Mutex<Work>>,
}

impl Backend {
    /// A call takes as long as its slowest key.
    async fn call(&self, keys: &[Wanted]) {
        {
            let mut work = self.work.lock();
            work.calls += 1;
            keys.iter()
                .for_each(|key| work.loaded.add(&key.0, self.latency));
        }
        let costs = keys.iter().map(|key| key.0.cost.unwrap_or(self.latency));
        match costs.max().filter(|time| !time.is_zero()) {
            Some(time) if self.moves_clock => tokio::time::advance(time).await,
            Some(time) => tokio::time::sleep(time).await,
            None => {}
        }
    }
}

#[async_trait]
impl CacheLoader<Wanted, u64> for Backend {
    type Error = Infallible;

    async fn load(&self, key: Wanted) -> Result<u64, Infallible> {
        self.call(std::slice::from_ref(&key)).await;
        Ok(key.0.weight)
    }

    async fn load_all(&self, keys: Vec<Wanted>) -> Result<HashMap<Wanted, u64>, Infallible> {
        self.call(&keys).await;
        Ok(keys
            .into_iter()
            .map(|key| (key.clone(), key.0.weight))
            .collect())
    }
}

//! Sends one workload through one cache, in front of a backend that counts its calls.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use indicatif::ProgressBar;
use parking_lot::Mutex;
use samovar::{AsyncLoadingCache, CacheBuilder, CacheLoader, Eviction, async_trait};
use serde::Serialize;
use tokio::task::JoinSet;

use crate::trace::{Key, TraceError};
use crate::workload::Keys;

/// How long a batch that is not full waits for more keys.
const BATCH_DELAY: Duration = Duration::from_millis(1);

/// Requests between two updates of the progress bar, which reads the clock.
const PROGRESS_STEP: u64 = 64;

/// The cache to try.
#[derive(Clone, Copy)]
pub(crate) struct Case {
    pub(crate) size: u64,
    pub(crate) policy: Eviction,
}

/// The callers in front of the cache and the backend behind it.
#[derive(Clone, Copy)]
pub(crate) struct Traffic {
    pub(crate) tasks: usize,
    pub(crate) latency: Duration,
    pub(crate) batch: Option<usize>,
}

#[derive(Serialize)]
pub(crate) struct Outcome {
    pub(crate) requests: u64,
    /// In percent. A request that waited for another's load is not a hit.
    pub(crate) hit_ratio: f64,
    pub(crate) keys_loaded: u64,
    pub(crate) backend_calls: u64,
}

#[derive(Default)]
struct Counts {
    keys: AtomicU64,
    calls: AtomicU64,
}

struct Backend {
    latency: Duration,
    counts: Arc<Counts>,
}

impl Backend {
    async fn call(&self, keys: usize) {
        self.counts.calls.fetch_add(1, Relaxed);
        self.counts.keys.fetch_add(keys as u64, Relaxed);
        if !self.latency.is_zero() {
            tokio::time::sleep(self.latency).await;
        }
    }
}

#[async_trait]
impl CacheLoader<Key, ()> for Backend {
    type Error = Infallible;

    async fn load(&self, _key: Key) -> Result<(), Infallible> {
        self.call(1).await;
        Ok(())
    }

    async fn load_all(&self, keys: Vec<Key>) -> Result<HashMap<Key, ()>, Infallible> {
        self.call(keys.len()).await;
        Ok(keys.into_iter().map(|key| (key, ())).collect())
    }
}

/// Hands the requests to the tasks in trace order.
struct Feed {
    keys: Keys,
    taken: u64,
    progress: ProgressBar,
}

impl Feed {
    /// Returns the next key and its place in the trace, from 1.
    fn take(&mut self) -> Result<Option<(Key, u64)>, TraceError> {
        let next = self.keys.next();
        let Some(Ok(key)) = next else {
            // Stop the other tasks too, so that the first bad line is the one reported.
            self.keys = Box::new(std::iter::empty());
            return next.transpose().map(|_| None);
        };
        self.taken += 1;
        if self.taken.is_multiple_of(PROGRESS_STEP) {
            self.progress.inc(PROGRESS_STEP);
        }
        Ok(Some((key, self.taken)))
    }
}

pub(crate) async fn replay(
    keys: Keys,
    case: Case,
    traffic: Traffic,
    progress: ProgressBar,
) -> Result<Outcome> {
    let mut builder = CacheBuilder::new()
        .max_entries(case.size)
        .eviction(case.policy)
        .record_stats();
    if let Some(batch) = traffic.batch {
        // A task waits for one key at a time, so a larger batch could never fill.
        builder = builder.batch_loads(batch.min(traffic.tasks), BATCH_DELAY);
    }
    let counts = Arc::new(Counts::default());
    let backend = Backend {
        latency: traffic.latency,
        counts: Arc::clone(&counts),
    };
    let cache = builder.build_with_loader(backend)?;

    let feed = Arc::new(Mutex::new(Feed {
        keys,
        taken: 0,
        progress,
    }));
    let mut tasks: JoinSet<_> = (0..traffic.tasks)
        .map(|_| send_requests(cache.clone(), Arc::clone(&feed), case.size))
        .collect();
    while let Some(finished) = tasks.join_next().await {
        finished??;
    }

    let requests = feed.lock().taken;
    Ok(Outcome {
        requests,
        hit_ratio: 100.0 * cache.stats().hits() as f64 / requests as f64,
        keys_loaded: counts.keys.load(Relaxed),
        backend_calls: counts.calls.load(Relaxed),
    })
}

async fn send_requests(
    cache: AsyncLoadingCache<Key, (), Infallible>,
    feed: Arc<Mutex<Feed>>,
    size: u64,
) -> Result<()> {
    // The cache evicts in batches. Left alone it would score hits on entries beyond its size.
    let settle_every = (size / 100).clamp(1, 64);
    loop {
        let Some((key, place)) = feed.lock().take()? else {
            return Ok(());
        };
        cache.get(&key).await?;
        if place.is_multiple_of(settle_every) || cache.entry_count() > size {
            cache.run_pending_tasks().await;
        }
    }
}

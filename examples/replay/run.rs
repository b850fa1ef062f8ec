//! Sends one workload through one cache.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use indicatif::ProgressBar;
use parking_lot::Mutex;
use samovar::{AsyncLoadingCache, CacheBuilder, Eviction, MissCost};
use serde::Serialize;
use tokio::task::JoinSet;

use crate::backend::{Backend, Totals, Wanted};
use crate::trace::{Request, TraceError};
use crate::workload::Requests;

/// How long a batch that is not full waits for more keys.
const BATCH_DELAY: Duration = Duration::from_millis(1);

/// Requests between two updates of the progress bar, which reads the clock.
const PROGRESS_STEP: u64 = 64;

/// The cache to try.
#[derive(Clone, Copy)]
pub(crate) struct Case {
    pub(crate) size: u64,
    pub(crate) policy: Eviction,
    /// `None` where there is no choice to show, and the default applies.
    pub(crate) miss_cost: Option<MissCost>,
}

impl Case {
    /// What tells it from the other cases of its size.
    pub(crate) fn label(&self) -> String {
        match self.miss_cost {
            Some(cost) => format!("{}, {cost}", self.policy),
            None => self.policy.to_string(),
        }
    }
}

/// The callers in front of the cache and the backend behind it.
#[derive(Clone, Copy)]
pub(crate) struct Traffic {
    pub(crate) tasks: usize,
    pub(crate) latency: Duration,
    pub(crate) batch: Option<usize>,
    /// Whether the log gives weights, so that a size is a limit on their sum.
    pub(crate) has_weights: bool,
    /// Whether the log gives costs, so that time is simulated.
    pub(crate) has_costs: bool,
}

#[derive(Serialize)]
pub(crate) struct Outcome {
    pub(crate) requests: u64,
    /// In percent. A request that waited for another's load is not a hit.
    pub(crate) hit_ratio: f64,
    pub(crate) keys_loaded: u64,
    pub(crate) backend_calls: u64,
    /// The percentage of the weight requested that was not loaded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) weight_saved: Option<f64>,
    /// The percentage of the cost of all requests that was not spent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) time_saved: Option<f64>,
}

/// Hands the requests to the tasks in trace order.
struct Feed {
    requests: Requests,
    /// Set by a bad line, to stop the other tasks too, so that the first is the one reported.
    failed: bool,
    taken: Totals,
    latency: Duration,
    progress: ProgressBar,
}

impl Feed {
    /// Returns the next request and its place in the trace, from 1.
    fn take(&mut self) -> Result<Option<(Request, u64)>, TraceError> {
        if self.failed {
            return Ok(None);
        }
        let next = self.requests.next().transpose();
        let Some(request) = next.inspect_err(|_| self.failed = true)? else {
            return Ok(None);
        };
        self.taken.add(&request, self.latency);
        if self.taken.keys.is_multiple_of(PROGRESS_STEP) {
            self.progress.inc(PROGRESS_STEP);
        }
        Ok(Some((request, self.taken.keys)))
    }
}

/// Returns the outcome, and the requests, now that they have been read to their end.
pub(crate) async fn replay(
    requests: Requests,
    case: Case,
    traffic: Traffic,
    progress: ProgressBar,
) -> Result<(Outcome, Requests)> {
    let mut builder = CacheBuilder::new().eviction(case.policy).record_stats();
    builder = builder.miss_cost(case.miss_cost.unwrap_or_default());
    builder = if traffic.has_weights {
        builder.max_weight(case.size).weigher(|_, &weight| weight)
    } else {
        builder.max_entries(case.size)
    };
    if let Some(batch) = traffic.batch {
        // A task waits for one key at a time, so a larger batch could never fill.
        builder = builder.batch_loads(batch.min(traffic.tasks), BATCH_DELAY);
    }
    let work = Arc::default();
    let cache = builder.build_with_loader(Backend {
        latency: traffic.latency,
        moves_clock: traffic.has_costs && traffic.tasks == 1,
        work: Arc::clone(&work),
    })?;

    let feed = Arc::new(Mutex::new(Feed {
        requests,
        failed: false,
        taken: Totals::default(),
        latency: traffic.latency,
        progress,
    }));
    let mut tasks: JoinSet<_> = (0..traffic.tasks)
        .map(|_| send_requests(cache.clone(), Arc::clone(&feed), case.size))
        .collect();
    while let Some(finished) = tasks.join_next().await {
        finished??;
    }

    let feed = Arc::into_inner(feed)
        .expect("every task has ended")
        .into_inner();
    let (all, work) = (feed.taken, *work.lock());
    let saved = |spent: f64, of: f64| {
        if of > 0.0 {
            100.0 * (of - spent) / of
        } else {
            0.0
        }
    };
    let outcome = Outcome {
        requests: all.keys,
        hit_ratio: 100.0 * cache.stats().hits() as f64 / all.keys as f64,
        keys_loaded: work.loaded.keys,
        backend_calls: work.calls,
        weight_saved: (traffic.has_weights)
            .then(|| saved(work.loaded.weight as f64, all.weight as f64)),
        time_saved: (traffic.has_costs)
            .then(|| saved(work.loaded.cost.as_secs_f64(), all.cost.as_secs_f64())),
    };
    Ok((outcome, feed.requests))
}

async fn send_requests(
    cache: AsyncLoadingCache<Wanted, u64, Infallible>,
    feed: Arc<Mutex<Feed>>,
    size: u64,
) -> Result<()> {
    // The cache evicts in batches. Left alone it would score hits on entries beyond its size.
    let settle_every = (size / 100).clamp(1, 64);
    loop {
        let Some((request, place)) = feed.lock().take()? else {
            return Ok(());
        };
        cache.get(&Wanted(request)).await?;
        if place.is_multiple_of(settle_every) || cache.weighted_size() > size {
            cache.run_pending_tasks().await;
        }
    }
}

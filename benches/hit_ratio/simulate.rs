//! Measures the hit ratio of a list of keys through the public cache, with default settings.

use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier};

use samovar::CacheBuilder;

/// The mean weight of an entry, where there are weights.
const WEIGHT: u64 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// One task, and a limit on the count of entries.
    Plain,
    /// Two threads that each take the next request.
    TwoThreads,
    /// Every entry weighs the same, and the limit has room for as many as before.
    EqualWeights,
    /// Weights spread evenly about the same mean, with the same limit.
    MixedWeights,
}

/// The percentage of `keys` that a cache of `size` entries, starting empty, did not load.
pub(crate) fn hit_ratio(keys: &[u64], size: u64, mode: Mode) -> f64 {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_time()
        .build()
        .expect("a runtime starts");
    let builder = CacheBuilder::<u64, ()>::new();
    let builder = match mode {
        Mode::Plain | Mode::TwoThreads => builder.max_entries(size),
        Mode::EqualWeights => builder.max_weight(size * WEIGHT).weigher(|_, _| WEIGHT),
        Mode::MixedWeights => builder
            .max_weight(size * WEIGHT)
            .weigher(|key, _| mixed_weight(*key)),
    };
    let loads = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&loads);
    let cache = builder
        .build_loading(move |_| {
            counter.fetch_add(1, Relaxed);
            async { Ok::<(), Infallible>(()) }
        })
        .expect("the settings agree");

    // Pending work is forced this often, so that the cache gains nothing by running over its size.
    let settle_every = (size as usize / 100).clamp(1, 64);
    let next = AtomicUsize::new(0);
    let send_requests = async || {
        loop {
            let place = next.fetch_add(1, Relaxed);
            let Some(key) = keys.get(place) else { break };
            cache.get(key).await.expect("the loader cannot fail");
            if (place + 1).is_multiple_of(settle_every) {
                cache.run_pending_tasks().await;
            }
        }
    };
    // Threads, as two tasks that never wait might run one after the other.
    let threads = if mode == Mode::TwoThreads { 2 } else { 1 };
    let start = Barrier::new(threads);
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                start.wait();
                runtime.block_on(send_requests());
            });
        }
    });
    100.0 - 100.0 * loads.load(Relaxed) as f64 / keys.len() as f64
}

/// From 1 to `2 * WEIGHT - 1`, scattered by Fibonacci hashing.
fn mixed_weight(key: u64) -> u64 {
    1 + (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % (2 * WEIGHT - 1)
}

//! Times one cache for one round.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;
use tokio::task::{JoinSet, yield_now};

use crate::Scenario;
use crate::support::caches::{Cache, LOADS_WAIT, take_loads};
use crate::support::keys::Key;

/// Gets between two looks at the clock.
const CHUNK: usize = 4096;

/// The length of a stream of keys: a whole number of chunks for each of up to 64 tasks.
pub(crate) const STREAM: usize = 512 * CHUNK;

pub(crate) struct Sample {
    pub(crate) gets: u64,
    pub(crate) loads: u64,
    pub(crate) elapsed: Duration,
}

/// Runs a round with this many tasks, for about this long.
pub(crate) type Contender<'a> = Box<dyn FnMut(usize, Duration) -> Sample + 'a>;

/// Builds a cache and brings it to its steady state.
pub(crate) fn prepare<'a, K: Key, C: Cache<K>>(
    runtime: &'a Runtime,
    scenario: &Scenario,
    stream: &'a Arc<[K]>,
) -> Contender<'a> {
    let cache = runtime.block_on(async {
        let cache = C::create(scenario.capacity, scenario.features);
        if scenario.evicts() {
            for key in &stream[STREAM - 10 * scenario.capacity as usize..] {
                cache.fetch(key).await;
            }
            cache.settle().await;
        } else {
            cache.fill(0..scenario.keys).await;
        }
        cache
    });
    // A run goes on from where the last stopped, or a slow cache would see the same keys again.
    let mut chunks_done = 0;
    let (write_every, loads_wait) = (scenario.write_every, scenario.loads_wait);
    Box::new(move |tasks, length| {
        // Often enough that all tasks take turns, and no more: a yield can cost a thousand hits.
        let turn = length / (4 * tasks as u32);
        LOADS_WAIT.store(loads_wait, Relaxed);
        let start = Instant::now();
        let counts = runtime.block_on(async {
            let workers = (0..tasks).map(|task| {
                let first_chunk = chunks_done + task * (STREAM / CHUNK / tasks);
                work(
                    cache.clone(),
                    Arc::clone(stream),
                    first_chunk,
                    write_every,
                    turn,
                    start + length,
                )
            });
            workers.collect::<JoinSet<_>>().join_all().await
        });
        let elapsed = start.elapsed();
        LOADS_WAIT.store(false, Relaxed);
        // Leave no background work for the next run.
        runtime.block_on(cache.settle());
        let chunks: usize = counts.iter().map(|&(chunks, _)| chunks).sum();
        chunks_done += chunks / tasks;
        let loads = counts.iter().map(|&(_, loads)| loads).sum();
        Sample {
            gets: (chunks * CHUNK) as u64,
            loads,
            elapsed,
        }
    })
}

/// Returns the chunks done and the loads seen.
async fn work<K: Key>(
    cache: impl Cache<K>,
    stream: Arc<[K]>,
    first_chunk: usize,
    write_every: Option<usize>,
    turn: Duration,
    deadline: Instant,
) -> (usize, u64) {
    let (mut chunks, mut loads) = (0, 0);
    let mut turn_ends = Instant::now() + turn;
    loop {
        let from = (first_chunk + chunks) * CHUNK % STREAM;
        for mut run in stream[from..from + CHUNK].chunks(write_every.unwrap_or(CHUNK)) {
            if let Some(key) = write_every.and_then(|_| run.split_off_first()) {
                cache.put(key).await;
            }
            for key in run {
                black_box(cache.fetch(key).await);
            }
        }
        chunks += 1;
        loads += take_loads();
        let now = Instant::now();
        if now >= deadline {
            return (chunks, loads);
        }
        if now >= turn_ends {
            yield_now().await;
            turn_ends = Instant::now() + turn;
        }
    }
}

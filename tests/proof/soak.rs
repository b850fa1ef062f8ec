//! Loaders that fail, panic and hang, and callers that give up, leave nothing behind.
//!
//! The load comes in rounds, on ever new keys. After each, the tasks must come back to those of
//! an idle cache, and the heap to what it was after the first few.

use crate::census::{Counted, heap_bytes};
use crate::{requested_time, take_turn, two_threads};
use fastrand::Rng;
use futures_util::FutureExt;
use samovar::{AsyncLoadingCache, CacheBuilder, CacheLoader, Change, LoadError, async_trait};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

const CALLERS: usize = 64;
const WARM_UP_ROUNDS: usize = 4;
const MIN_ROUNDS: usize = 12;
const CAPACITY: u64 = 400;
const MILLISECOND: Duration = Duration::from_millis(1);

/// Each of the two caches has one for its values and one for its remembered failures.
const IDLE_TASKS: usize = 4;

/// Far longer than anything here takes, however busy the machine.
const PATIENCE: Duration = Duration::from_secs(60);

type Cache = AsyncLoadingCache<Counted, Counted, Trouble>;

#[derive(Debug)]
enum Trouble {
    Missing,
    /// Holds a value, so that errors are counted too.
    Broken(#[expect(dead_code)] Counted),
}

async fn unreliable() -> Result<Counted, Trouble> {
    let value = Counted::new(0);
    match fastrand::u8(..10) {
        0 => sleep(MILLISECOND).await,
        1..5 => tokio::task::yield_now().await,
        _ => {}
    }
    match fastrand::u8(..50) {
        0 => std::future::pending().await,
        // Unlike `panic!`, this prints nothing.
        1 | 2 => std::panic::resume_unwind(Box::new(value)),
        3..6 => Err(Trouble::Broken(value)),
        6 | 7 => Err(Trouble::Missing),
        _ => Ok(value),
    }
}

struct Loader;

#[async_trait]
impl CacheLoader<Counted, Counted> for Loader {
    type Error = Trouble;

    async fn load(&self, _key: Counted) -> Result<Counted, Trouble> {
        unreliable().await
    }

    async fn load_all(&self, keys: Vec<Counted>) -> Result<HashMap<Counted, Counted>, Trouble> {
        let mut values = HashMap::new();
        for key in keys {
            match unreliable().await {
                Err(Trouble::Missing) => {}
                result => drop(values.insert(key, result?)),
            }
        }
        Ok(values)
    }

    fn is_not_found(&self, error: &Trouble) -> bool {
        matches!(error, Trouble::Missing)
    }
}

fn caches() -> [Cache; 2] {
    let builder = || {
        CacheBuilder::new()
            .max_entries(CAPACITY)
            .load_timeout(10 * MILLISECOND)
            .expire_after_write(100 * MILLISECOND)
            .refresh_after_write(5 * MILLISECOND)
            .cache_errors(2 * MILLISECOND)
            .record_stats()
    };
    let lenient = builder().stale_if_error(Duration::MAX).refresh_ahead();
    let guarded = builder().batch_loads(4, MILLISECOND);
    let builders = [
        lenient.stale_if_slow(2 * MILLISECOND),
        guarded.max_concurrent_loads(4, 4),
    ];
    builders.map(|builder| builder.build_with_loader(Loader).unwrap())
}

struct Soak {
    caches: [Cache; 2],
    calls: AtomicU64,
    peak_tasks: AtomicUsize,
}

fn tasks() -> usize {
    Handle::current().metrics().num_alive_tasks()
}

impl Soak {
    async fn call(&self, mut rng: Rng) -> Result<(), LoadError<Trouble>> {
        let cache = &self.caches[rng.usize(..2)];
        let newest = self.calls.fetch_add(1, Relaxed) / 4;
        let way = rng.u8(..12);
        let mut key = || {
            let spread = 1 << rng.u8(1..10);
            Counted::new(newest.saturating_sub(rng.u64(..spread)))
        };
        match way {
            0 => cache.insert(key(), Counted::new(0)),
            1 => cache.invalidate(&key()),
            2 => drop(cache.refresh(&key()).await?),
            3 => drop(cache.get_all([key(), key(), key()]).await?),
            4 => drop(cache.compute(key(), put).await?),
            5..8 => drop(cache.get_or_load(&key(), unreliable).await?),
            _ => drop(cache.get(&key()).await?),
        }
        Ok(())
    }

    /// Makes `calls` calls, some of which it gives up, and counts how they end.
    async fn caller(self: Arc<Self>, mut rng: Rng, calls: u64) -> Endings {
        let mut endings = Endings::new();
        for _ in 0..calls {
            let call = self.call(rng.fork());
            let result = match rng.u8(..8) {
                0 => call.now_or_never(),
                1 => timeout(MILLISECOND, call).await.ok(),
                _ => Some(timeout(PATIENCE, call).await.expect("a caller hangs")),
            };
            let ending = match result {
                None => "given up",
                Some(Ok(())) => "answered",
                Some(Err(LoadError::Failed(_) | LoadError::NotFound)) => "failed",
                Some(Err(LoadError::Panicked(_))) => "panicked",
                Some(Err(LoadError::TimedOut(_) | LoadError::Overloaded { .. })) => "too slow",
                Some(Err(other)) => panic!("{other:?}"),
            };
            *endings.entry(ending).or_default() += 1;
            self.peak_tasks.fetch_max(tasks(), Relaxed);
        }
        endings
    }

    /// Returns the size of the heap once the round is over.
    async fn round(self: &Arc<Self>, rng: &mut Rng, calls: u64, endings: &mut Endings) -> usize {
        let spawn = |()| tokio::spawn(Arc::clone(self).caller(rng.fork(), calls));
        for caller in [(); CALLERS].map(spawn) {
            for (ending, count) in caller.await.unwrap() {
                *endings.entry(ending).or_default() += count;
            }
        }
        wait_for_tasks(IDLE_TASKS).await;
        for cache in &self.caches {
            cache.run_pending_tasks().await;
        }
        heap_bytes()
    }
}

type Endings = BTreeMap<&'static str, u64>;

async fn put(_old: Option<Counted>) -> Result<Change<Counted>, Trouble> {
    unreliable().await.map(Change::Put)
}

async fn wait_for_tasks(at_most: usize) {
    let start = Instant::now();
    while tasks() > at_most {
        assert!(start.elapsed() < PATIENCE, "{} tasks are left", tasks());
        sleep(MILLISECOND).await;
    }
}

#[test]
fn heap_and_tasks_stay_flat_and_each_value_is_dropped_once() {
    let _turn = take_turn();
    let runtime = two_threads();
    runtime.block_on(async {
        let (start, time) = (Instant::now(), requested_time());
        // What other tests left, such as the symbols of a backtrace, would widen the allowance.
        let others = heap_bytes();
        let soak = Arc::new(Soak {
            caches: caches(),
            calls: AtomicU64::new(0),
            peak_tasks: AtomicUsize::new(0),
        });
        // A long run has long rounds, in which a queue that only grows would show.
        let calls = 60 + 2 * time.as_secs().min(600);
        let (mut rng, mut endings) = (Rng::with_seed(1), Endings::new());
        let (mut rounds, mut warm, mut highest) = (0, 0, 0);
        while rounds < MIN_ROUNDS || start.elapsed() < time {
            let heap = soak.round(&mut rng, calls, &mut endings).await;
            let heap = heap.saturating_sub(others);
            rounds += 1;
            highest = heap.max(highest);
            if rounds <= WARM_UP_ROUNDS {
                warm = highest;
            }
            // Each shard keeps room for the most entries that it has ever held.
            assert!(heap < warm + warm / 2, "from {warm} to {heap} bytes");
        }
        let peak_tasks = soak.peak_tasks.load(Relaxed);
        println!("{rounds} rounds, {endings:?}, at most {peak_tasks} tasks");
        println!("heap after warming up {warm} bytes, and at most {highest}");
        assert_eq!(endings.len(), 5, "not every ending came up");
        assert!(peak_tasks < 16 * CALLERS);
        assert!(soak.caches.iter().all(|c| c.stats().refreshes() > 0));

        drop(soak);
        wait_for_tasks(0).await;
    });
    drop(runtime);
    println!("{} keys and values", Counted::assert_all_dropped());
}

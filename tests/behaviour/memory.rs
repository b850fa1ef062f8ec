//! What the cache keeps of work that is over.

use crate::support::allocations::Meter;
use crate::support::{Builder, Down, MILLI, pass};
use futures_util::future::join_all;
use samovar::Change;
use std::sync::Arc;

#[tokio::test(start_paused = true)]
async fn loads_that_queue_and_wait_for_each_other_leave_nothing_behind() {
    let limited = || Builder::new().max_concurrent_loads(1, 1);
    let inner = limited().build_loading(async |_| {
        pass(MILLI).await;
        Err(Down)
    });
    let inner = inner.unwrap();
    let outer = limited().build_loading(move |key| {
        let inner = inner.clone();
        async move { inner.get(&key).await }
    });
    let outer = outer.unwrap();
    let rounds = async |count| {
        for _ in 0..count {
            let answers = join_all([outer.get(&1), outer.get(&2)]).await;
            assert!(answers.iter().all(Result::is_err));
        }
    };
    rounds(10).await;
    let meter = Meter::start();
    rounds(500).await;
    assert!(meter.retained() < 8 * 1024, "{} bytes", meter.retained());
}

#[tokio::test(start_paused = true)]
async fn burst_of_loads_gives_its_memory_back() {
    const LOADS: usize = 5_000;
    let keys: Vec<_> = (0..LOADS as u64).collect();
    let fail = async || {
        pass(MILLI).await;
        Err(Down)
    };
    let meter = Meter::start();
    let cache = Builder::new().build().unwrap();
    drop(join_all(keys.iter().map(|key| cache.get_or_load(key, fail))).await);
    // The runtime's own queues have grown too, so count only what goes with the cache.
    let with_cache = meter.retained();
    drop(cache);
    let held = with_cache - meter.retained();
    assert!(held < 20 * LOADS, "{held} bytes");
}

#[tokio::test(start_paused = true)]
async fn computes_that_store_nothing_let_go_of_their_key() {
    let cache = samovar::CacheBuilder::<Arc<u64>, u64>::new();
    let (cache, key) = (cache.build().unwrap(), Arc::new(1));
    let keep = async |_| {
        pass(MILLI).await;
        Ok::<_, Down>(Change::Keep)
    };
    let results = join_all((0..3).map(|_| cache.compute(Arc::clone(&key), keep))).await;
    assert_eq!(results, [Ok(None), Ok(None), Ok(None)]);
    assert_eq!(Arc::strong_count(&key), 1);
}

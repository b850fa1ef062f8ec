//! Batches in which one key spoils the call, or needs another.

use crate::backend::{in_time, millis, pass, secs};
use futures_util::future::join_all;
use samovar::{AsyncLoadingCache, CacheBuilder, CacheLoader, LoadError, async_trait};
use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

type Cache = AsyncLoadingCache<u32, u32, ()>;

/// Each key is its own value.
#[derive(Default)]
struct Table {
    /// A call that names one of these fails.
    bad: Range<u32>,
    /// Which key each key needs first.
    parents: HashMap<u32, u32>,
    cache: OnceLock<Cache>,
    calls: AtomicUsize,
}

#[async_trait]
impl CacheLoader<u32, u32> for Table {
    type Error = ();

    async fn load(&self, key: u32) -> Result<u32, ()> {
        self.load_all(vec![key]).await.map(|_| key)
    }

    async fn reload(&self, key: u32, _old: u32) -> Result<u32, ()> {
        if let Some(parent) = self.parents.get(&key) {
            self.cache
                .get()
                .unwrap()
                .refresh(parent)
                .await
                .map_err(drop)?;
        }
        pass(millis(10)).await;
        Ok(key)
    }

    async fn load_all(&self, keys: Vec<u32>) -> Result<HashMap<u32, u32>, ()> {
        self.calls.fetch_add(1, SeqCst);
        pass(millis(10)).await;
        for parent in keys.iter().filter_map(|key| self.parents.get(key)) {
            self.cache.get().unwrap().get(parent).await.map_err(drop)?;
        }
        match keys.iter().any(|key| self.bad.contains(key)) {
            true => Err(()),
            false => Ok(keys.into_iter().map(|key| (key, key)).collect()),
        }
    }
}

fn over(table: Table, builder: CacheBuilder<u32, u32>) -> (Cache, Arc<Table>) {
    let table = Arc::new(table);
    let cache = builder.build_with_loader(Arc::clone(&table)).unwrap();
    table.cache.set(cache.clone()).unwrap();
    (cache, table)
}

fn batched() -> CacheBuilder<u32, u32> {
    CacheBuilder::new()
        .batch_loads(64, millis(2))
        .cache_errors(secs(600))
}

async fn get_each(cache: &Cache, keys: Range<u32>) -> Vec<Result<u32, LoadError<()>>> {
    in_time(join_all(keys.map(async |key| cache.get(&key).await))).await
}

#[tokio::test(start_paused = true)]
async fn one_bad_key_does_not_keep_its_neighbours_failing() {
    for (size, bad) in (0..10)
        .map(|bad| (10, bad))
        .chain([(2, 0), (2, 1), (64, 37)])
    {
        let (cache, table) = over(
            Table {
                bad: bad..bad + 1,
                ..Table::default()
            },
            batched(),
        );
        assert!(get_each(&cache, 0..size).await.iter().all(Result::is_err));
        for _ in 0..2 {
            let answers = get_each(&cache, 0..size).await;
            let failed = (0..size).filter(|&key| answers[key as usize].is_err());
            assert_eq!(Vec::from_iter(failed), [bad]);
        }
        assert!(table.calls.load(SeqCst) <= 4 + 2 * size.ilog2() as usize + 2);
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_does_not_multiply_the_calls_and_comes_to_be_remembered() {
    let (cache, table) = over(
        Table {
            bad: 0..u32::MAX,
            ..Table::default()
        },
        batched(),
    );
    for _ in 0..5 {
        assert!(get_each(&cache, 0..640).await.iter().all(Result::is_err));
    }
    assert!(table.calls.load(SeqCst) <= 25, "{:?}", table.calls);
}

#[tokio::test(start_paused = true)]
async fn a_key_may_need_another_of_its_batch_and_only_a_true_cycle_fails() {
    for limit in [1, usize::MAX] {
        let parents = HashMap::from([(1, 0), (2, 1), (3, 0), (10, 11), (11, 10)]);
        let builder = batched().max_concurrent_loads(limit, 9);
        let (cache, _table) = over(
            Table {
                parents,
                ..Table::default()
            },
            builder,
        );
        assert_eq!(get_each(&cache, 0..5).await, [0, 1, 2, 3, 4].map(Ok));
        assert!(get_each(&cache, 10..12).await.iter().all(Result::is_err));
    }
}

#[tokio::test(start_paused = true)]
async fn reloads_that_await_a_refresh_queued_behind_them_go_on() {
    let parents = HashMap::from_iter((0..8).map(|key| (key, 8)));
    let builder = CacheBuilder::new()
        .refresh_after_write(secs(60))
        .max_concurrent_refreshes(2);
    let (cache, _table) = over(
        Table {
            parents,
            ..Table::default()
        },
        builder,
    );
    (0..9).for_each(|key| cache.insert(key, 99));
    pass(secs(60)).await;
    get_each(&cache, 0..9).await;
    pass(secs(1)).await;
    assert!(cache.iter().all(|(key, value)| key == value));
}

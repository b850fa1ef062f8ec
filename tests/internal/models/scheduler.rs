//! The queue of loads: the limit holds, and no load or place is lost between threads.

use super::{check, choose, dawdle, fork, idle_for};
use crate::sync::atomic::{AtomicU64, Ordering::SeqCst};
use crate::sync::rt;
use crate::{AsyncLoadingCache, CacheBuilder, CacheLoader, LoadError, async_trait};
use futures_util::FutureExt;
use shuttle::future::{block_on, yield_now};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);

/// The key whose load never ends.
const HANGS: u8 = 9;

type Cache = AsyncLoadingCache<u8, u8, ()>;

/// Each key is its own value.
#[derive(Default)]
struct Backend {
    running: AtomicU64,
    peak: AtomicU64,
}

struct Running<'a>(&'a Backend);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, SeqCst);
    }
}

#[async_trait]
impl CacheLoader<u8, u8> for Backend {
    type Error = ();

    async fn load(&self, key: u8) -> Result<u8, ()> {
        Ok(self.load_all(vec![key]).await?[&key])
    }

    async fn load_all(&self, keys: Vec<u8>) -> Result<HashMap<u8, u8>, ()> {
        let running = self.running.fetch_add(1, SeqCst) + 1;
        let _running = Running(self);
        self.peak.fetch_max(running, SeqCst);
        if keys.contains(&HANGS) {
            std::future::pending::<()>().await;
        }
        if choose(&[false, true]) {
            yield_now().await;
        }
        Ok(keys.into_iter().map(|key| (key, key)).collect())
    }
}

fn one_at_a_time(builder: CacheBuilder<u8, u8>) -> (Cache, Arc<Backend>) {
    let backend = Arc::new(Backend::default());
    let cache = builder.max_concurrent_loads(1, 8);
    let cache = cache.build_with_loader(Arc::clone(&backend)).unwrap();
    (cache, backend)
}

/// A thread that asks for `key` by any of the calls that load.
fn ask((cache, backend): &(Cache, Arc<Backend>), key: u8) -> impl FnOnce() + use<> {
    let backend = Arc::clone(backend);
    fork(cache, async move |cache| {
        let loaded = match choose(&["get", "get_all", "get_or_load", "refresh"]) {
            "get" => cache.get(&key).await,
            "get_all" => cache.get_all([key]).await.map(|all| all[&key]),
            "refresh" => cache.refresh(&key).await,
            _ => cache.get_or_load(&key, || backend.load(key)).await,
        };
        assert_eq!(loaded, Ok(key));
    })
}

fn assert_done((cache, backend): &(Cache, Arc<Backend>)) {
    rt::settle();
    assert_eq!(backend.peak.load(SeqCst), 1);
    assert!(cache.loads().is_idle());
}

#[test]
fn each_queued_load_gets_the_one_place() {
    check(|| {
        let stage = one_at_a_time(CacheBuilder::new());
        stage.0.insert(0, 0);
        let callers = [0, 1, choose(&[1, 2])].map(|key| ask(&stage, key));
        drop(stage.0.get_or_load(&3, || stage.1.load(3)).now_or_never());
        callers.into_iter().for_each(|join| join());
        assert_done(&stage);
    });
}

#[test]
fn load_that_is_of_no_use_gives_up_its_place_or_its_turn() {
    check(|| {
        let stage = one_at_a_time(CacheBuilder::new());
        if choose(&[false, true]) {
            stage.0.insert(HANGS, 0);
        }
        let caller = ask(&stage, 1);
        let invalidator = fork(&stage.0, async |cache| {
            dawdle();
            cache.invalidate(&HANGS);
        });
        drop(stage.0.refresh(&HANGS));
        invalidator();
        stage.0.invalidate(&HANGS);
        caller();
        assert_done(&stage);
    });
}

#[test]
fn batch_that_is_not_full_leaves_on_time() {
    check(|| {
        let stage = one_at_a_time(CacheBuilder::new().batch_loads(2, SECOND));
        let starters = [1, 2, 3].map(|key| {
            fork(&stage.0, async move |cache| {
                drop(cache.get(&key).now_or_never());
            })
        });
        dawdle();
        rt::advance(choose(&[Duration::ZERO, SECOND]));
        starters.into_iter().for_each(|join| join());
        idle_for(1);
        assert_eq!(stage.0.entry_count(), 3);
        assert_done(&stage);
    });
}

#[test]
fn timeout_frees_the_place_and_empties_the_queue() {
    check(|| {
        let stage = one_at_a_time(CacheBuilder::new().load_timeout(SECOND));
        let mut hung = Box::pin(stage.0.get(&HANGS));
        assert!(hung.as_mut().now_or_never().is_none());
        let queued = fork(&stage.0, async |cache| {
            drop(cache.get(&1).now_or_never());
        });
        dawdle();
        rt::advance(SECOND);
        queued();
        idle_for(3);
        assert_eq!(block_on(hung), Err(LoadError::TimedOut(SECOND)));
        ask(&stage, 2)();
        assert_done(&stage);
    });
}

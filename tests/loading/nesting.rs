//! Loaders and computes that use a cache themselves.

use crate::backend::*;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use samovar::{Change, LoadError};
use std::sync::{Arc, OnceLock};

/// A cache whose loader is given the cache, and returns the version. The two never let go.
fn reentrant<Fut>(
    builder: Builder,
    load: impl Fn(Cache, u32) -> Fut + Send + Sync + 'static,
) -> Cache
where
    Fut: Future<Output = Loaded<u32>> + Send + 'static,
{
    let this = Arc::new(OnceLock::<Cache>::new());
    let in_loader = Arc::clone(&this);
    let cache = builder.build_loading(move |key| {
        let version = load(in_loader.get().unwrap().clone(), key);
        async move { Ok((key, version.await.map_err(|_| Fault::Down)?)) }
    });
    this.get_or_init(|| cache.unwrap()).clone()
}

/// Each key's version is one more than that of the key below.
async fn count_down(cache: Cache, key: u32) -> Loaded<u32> {
    match key.checked_sub(1) {
        Some(below) => Ok(cache.get(&below).await?.1 + 1),
        None => Ok(0),
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_chain_of_loads_is_no_cycle() {
    let cache = reentrant(builder(), count_down);
    assert_eq!(in_time(cache.get(&200)).await, Ok((200, 200)));
}

#[tokio::test(start_paused = true)]
async fn a_long_chain_of_computes_does_not_overflow_the_stack() {
    fn chain(cache: Cache, key: u32) -> BoxFuture<'static, Loaded<Option<Value>>> {
        let inner = cache.clone();
        let compute = move |_| async move {
            if let Some(below) = key.checked_sub(1) {
                chain(inner, below).await.map_err(|_| Fault::Down)?;
            }
            Ok(Change::Put((key, 0)))
        };
        async move { cache.compute(key, compute).await }.boxed()
    }
    let (cache, _backend) = instant(builder());
    assert_eq!(chain(cache, 2_000).await, Ok(Some((2_000, 0))));
}

#[tokio::test(start_paused = true)]
async fn what_a_loader_asks_of_its_own_cache_takes_no_place_in_the_queue() {
    let cache = reentrant(builder().max_concurrent_loads(1, 0), count_down);
    assert_eq!(in_time(cache.get(&3)).await, Ok((3, 3)));
}

#[tokio::test(start_paused = true)]
async fn what_a_loader_asks_of_another_cache_counts_towards_that_limit() {
    let (inner, _backend) = slow(builder().max_concurrent_loads(1, 0));
    let (outer, _backend) = instant(builder());
    begin_get(&inner, 1).await;
    let error = outer.get_or_load(&2, || inner.get(&2)).await.unwrap_err();
    let cause = error.loader_error();
    assert!(matches!(cause, Some(LoadError::Overloaded { .. })));
}

#[tokio::test(start_paused = true)]
async fn a_reload_may_refresh_another_key_at_the_limit() {
    let limited = builder().max_concurrent_refreshes(1);
    let cache = reentrant(limited, async |cache, key| match key {
        1 => Ok(cache.refresh(&2).await?.1),
        _ => Ok(7),
    });
    cache.insert(1, (1, 0));
    cache.insert(2, (2, 0));
    assert_eq!(in_time(cache.refresh(&1)).await, Ok((1, 7)));
}

#[tokio::test(start_paused = true)]
async fn a_cycle_counts_only_the_waits_that_have_not_been_given_up() {
    for (second_patience, expected) in [(secs(2), Ok((2, 7))), (secs(60), down())] {
        // Key 1 waits for key 2 twice over. At three seconds, key 2 asks for key 1.
        let cache = reentrant(builder(), move |cache, key| async move {
            if key == 2 {
                pass(secs(3)).await;
                return Ok(cache.get(&1).await?.1);
            }
            let wait = |patience| tokio::time::timeout(patience, cache.get(&2));
            let _ = tokio::join!(wait(secs(1)), wait(second_patience));
            pass(secs(5)).await;
            Ok(7)
        });
        let start = tokio::time::Instant::now();
        assert_eq!(get_each(&cache, [1, 2]).await, [Ok((1, 7)), expected]);
        assert!(start.elapsed() < secs(60), "the two waited for each other");
    }
}

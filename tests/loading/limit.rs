//! The limit on loads in flight.

use crate::backend::*;
use samovar::LoadError;
use std::sync::{Arc, OnceLock};

#[tokio::test(start_paused = true)]
async fn loads_queue_in_order_and_then_fail() {
    let (cache, backend) = slow(builder().max_concurrent_loads(2, 3));
    let mut gets = Vec::new();
    for key in 0..5 {
        gets.push(begin_get(&cache, key).await);
    }
    let error = cache.get(&5).await.unwrap_err();
    assert!(matches!(
        error,
        LoadError::Overloaded {
            running: 2,
            queued: 3,
            ..
        }
    ));
    assert!(error.to_string().contains("max_concurrent_loads"));
    for get in gets {
        get.await.unwrap().unwrap();
    }
    assert_eq!(backend.calls(), (0..5).map(Call::Load).collect::<Vec<_>>());
    assert_eq!(backend.peak(), 2);
    assert_eq!(cache.get(&5).await, Ok((5, 0)));
}

#[tokio::test(start_paused = true)]
async fn hits_and_callers_that_share_a_load_take_no_place() {
    let (cache, _backend) = slow(builder().max_concurrent_loads(1, 0));
    cache.insert(2, (2, 9));
    assert!(
        get_each(&cache, [1, 1, 2, 1])
            .await
            .iter()
            .all(Result::is_ok)
    );
}

#[tokio::test(start_paused = true)]
async fn bulk_loads_reloads_and_closures_share_the_limit() {
    let (cache, backend) = slow(builder().max_concurrent_loads(1, 0));
    cache.insert(9, (9, 9));
    let all = begin_get_all(&cache, &[1, 2, 3]).await;
    assert!(matches!(
        cache.refresh(&9).await,
        Err(LoadError::Overloaded { .. })
    ));
    let own = cache.get_or_load(&8, || async { Ok::<_, Fault>((8, 0)) });
    assert!(matches!(own.await, Err(LoadError::Overloaded { .. })));
    assert_eq!(all.await.unwrap().unwrap().len(), 3);
    assert_eq!(
        (cache.get_if_present(&9), backend.calls().len()),
        (Some((9, 9)), 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_place_comes_back_after_a_panic_a_timeout_or_a_dropped_caller() {
    let (cache, backend) = instant(builder().max_concurrent_loads(1, 0).load_timeout(secs(5)));
    backend.state().panics = true;
    assert!(matches!(cache.get(&1).await, Err(LoadError::Panicked(_))));
    backend.state().latency = secs(60);
    assert!(matches!(cache.get(&1).await, Err(LoadError::TimedOut(_))));
    let hang = cache.get_or_load(&1, std::future::pending::<Result<_, Fault>>);
    tokio::time::timeout(secs(1), hang).await.unwrap_err();
    *backend.state() = State::default();
    assert_eq!(cache.get(&1).await, Ok((1, 0)));
}

#[tokio::test(start_paused = true)]
async fn time_in_the_queue_counts_towards_the_timeout() {
    let builder = builder().max_concurrent_loads(1, 5);
    let (cache, backend) = slow(builder.load_timeout(secs(3)));
    let start = tokio::time::Instant::now();
    begin_get(&cache, 1).await;
    backend.state().latency = secs(60);
    assert_eq!(cache.get(&2).await, Err(LoadError::TimedOut(secs(3))));
    assert_eq!(start.elapsed(), secs(3));
}

/// Runs one load at a time. That of key 1 takes a second, and then asks `via` for key 2.
fn nested(via: &Arc<OnceLock<Cache>>) -> Cache {
    let via = Arc::clone(via);
    let load = move |key| {
        let via = via.get().unwrap().clone();
        async move {
            if key == 1 {
                pass(secs(1)).await;
                via.get(&2).await.map_err(|_| Fault::Down)?;
            }
            Ok((key, 0))
        }
    };
    builder()
        .max_concurrent_loads(1, 10)
        .build_loading(load)
        .unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_loader_may_ask_its_own_cache_at_the_limit() {
    let via = Arc::default();
    let cache = nested(&via);
    via.set(cache.clone()).unwrap();
    assert_eq!(get_each(&cache, [1]).await, [Ok((1, 0))]);
}

#[tokio::test(start_paused = true)]
async fn a_loader_may_ask_for_a_key_that_is_queued_behind_it() {
    let via = Arc::default();
    let cache = nested(&via);
    via.set(cache.clone()).unwrap();
    assert_eq!(get_each(&cache, [1, 2]).await, [Ok((1, 0)), Ok((2, 0))]);
}

#[tokio::test(start_paused = true)]
async fn a_loader_may_come_back_to_its_cache_through_another() {
    let via = Arc::default();
    let cache = nested(&via);
    let inner = cache.clone();
    let other = builder().build_loading(move |key| {
        let inner = inner.clone();
        async move { inner.get(&key).await.map_err(|_| Fault::Down) }
    });
    via.set(other.unwrap()).unwrap();
    assert_eq!(get_each(&cache, [1]).await, [Ok((1, 0))]);
}

#[tokio::test(start_paused = true)]
async fn a_wave_of_refreshes_leaves_room_for_misses() {
    let settings = builder().refresh_after_write(secs(1_000));
    let (cache, backend) = slow(settings.max_concurrent_loads(4, 0));
    (0..100).for_each(|key| cache.insert(key, (key, 9)));
    pass(secs(1_000)).await;
    get_each(&cache, 0..100).await;
    pass(millis(1)).await;
    assert_eq!(backend.running(), 2);
    assert_eq!(cache.get(&100).await, Ok((100, 0)));
    pass(secs(60)).await;
    assert_eq!(cache.stats().refreshes(), 100);
}

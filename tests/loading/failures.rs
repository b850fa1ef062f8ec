//! Errors and not-found results that are remembered.

use crate::backend::*;
use samovar::{Change, LoadError};

fn remembering() -> Builder {
    builder().cache_errors(secs(2)).cache_not_found(secs(5))
}

#[tokio::test(start_paused = true)]
async fn each_kind_is_remembered_only_if_asked_for() {
    let cases = [
        (builder(), 2, 2),
        (builder().cache_errors(secs(1)), 2, 1),
        (builder().cache_not_found(secs(1)), 1, 2),
    ];
    for (builder, absent_calls, down_calls) in cases {
        let (cache, backend) = instant(builder);
        backend.state().absent.insert(1);
        for _ in 0..2 {
            assert_eq!(cache.get(&1).await, Err(LoadError::NotFound));
        }
        assert_eq!(backend.calls().len(), absent_calls);
        backend.state().down = true;
        for _ in 0..2 {
            assert_eq!(cache.get(&2).await, down());
        }
        assert_eq!(backend.calls().len(), down_calls);
    }
}

#[tokio::test(start_paused = true)]
async fn each_kind_has_its_own_time_which_reads_do_not_extend() {
    let (cache, backend) = instant(remembering());
    backend.state().absent.insert(1);
    cache.get(&1).await.unwrap_err();
    backend.state().down = true;
    cache.get(&2).await.unwrap_err();
    *backend.state() = State::default();
    pass(millis(1_999)).await;
    assert_eq!(
        get_each(&cache, [1, 2]).await,
        [Err(LoadError::NotFound), down()]
    );
    pass(millis(1)).await;
    assert_eq!(
        get_each(&cache, [1, 2]).await,
        [Err(LoadError::NotFound), Ok((2, 0))]
    );
    pass(secs(3)).await;
    assert_eq!(cache.get(&1).await, Ok((1, 0)));
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_clears_a_failure_even_one_in_flight() {
    for invalidate in INVALIDATIONS {
        for in_flight in [false, true] {
            let (cache, backend) = slow(remembering());
            backend.state().down = true;
            let get = begin_get(&cache, 1).await;
            pass(millis(if in_flight { 500 } else { 1_500 })).await;
            invalidate(&cache);
            assert_eq!(get.await.unwrap(), down());
            backend.state().down = false;
            assert_eq!(cache.get(&1).await, Ok((1, 0)));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_write_clears_a_failure() {
    let (cache, backend) = instant(remembering().expire_after_write(secs(1)));
    backend.state().absent.extend(1..=4);
    assert!(get_each(&cache, 1..=4).await.iter().all(Result::is_err));
    backend.state().absent.clear();
    cache.insert(1, (1, 9));
    cache.insert_with_ttl(2, (2, 9), secs(1));
    let put = |_| async { Ok::<_, Fault>(Change::Put((3, 9))) };
    cache.compute(3, put).await.unwrap();
    cache.refresh(&4).await.unwrap();
    // The values are gone before the failures would be.
    pass(secs(1)).await;
    assert!(get_each(&cache, 1..=4).await.iter().all(Result::is_ok));
}

#[tokio::test(start_paused = true)]
async fn panics_and_timeouts_are_remembered_but_overload_is_not() {
    let (cache, backend) = instant(
        remembering()
            .load_timeout(secs(1))
            .max_concurrent_loads(1, 0),
    );
    backend.state().panics = true;
    cache.get(&1).await.unwrap_err();
    backend.state().latency = secs(60);
    get_each(&cache, [2, 3]).await;
    *backend.state() = State::default();
    let results = get_each(&cache, 1..=3).await;
    assert!(
        matches!(
            results[..],
            [
                Err(LoadError::Panicked(_)),
                Err(LoadError::TimedOut(_)),
                Ok(_)
            ]
        ),
        "{results:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn bulk_and_batched_loads_remember_and_recall() {
    let (cache, backend) = instant(remembering().batch_loads(10, millis(1)));
    backend.state().absent.extend([1, 2]);
    assert_eq!(get_all(&cache, &[1]).await, Ok(vec![]));
    assert_eq!(cache.get(&2).await, Err(LoadError::NotFound));
    backend.calls();
    assert_eq!(cache.get(&1).await, Err(LoadError::NotFound));
    assert_eq!(get_all(&cache, &[1, 2, 3]).await, Ok(vec![(3, 0)]));
    assert_eq!(backend.calls(), [Call::All(vec![3])]);
}

#[tokio::test(start_paused = true)]
async fn a_caller_with_another_error_type_loads_for_itself() {
    let cache = builder().cache_errors(secs(5)).build().unwrap();
    assert_eq!(
        cache.get_or_load(&1, || async { Err(Fault::Down) }).await,
        down()
    );
    assert_eq!(cache.get_or_load(&1, || async { Ok((1, 0)) }).await, down());
    assert_eq!(
        cache
            .get_or_load(&1, || async { Ok::<_, String>((1, 0)) })
            .await,
        Ok((1, 0))
    );
}

#[tokio::test(start_paused = true)]
async fn failures_are_bounded_and_evict_no_value() {
    let (cache, backend) = instant(remembering().max_entries(2));
    get_each(&cache, [0, 1]).await;
    backend.state().down = true;
    for _ in 0..2 {
        backend.calls();
        for key in 2..12_002 {
            cache.get(&key).await.unwrap_err();
        }
        cache.run_pending_tasks().await;
    }
    assert!(backend.calls().len() >= 2_000);
    assert_eq!(get_each(&cache, [0, 1]).await, [Ok((0, 0)), Ok((1, 0))]);
}

#[tokio::test(start_paused = true)]
async fn a_failed_refresh_is_not_remembered() {
    let (cache, backend) = instant(remembering().expire_after_write(secs(1)));
    cache.insert(1, (1, 9));
    backend.state().down = true;
    assert_eq!(cache.refresh(&1).await, down());
    backend.state().down = false;
    pass(secs(1)).await;
    assert_eq!(cache.get(&1).await, Ok((1, 0)));
}

#[tokio::test(start_paused = true)]
async fn an_error_is_dropped_by_pending_tasks_once_expired_and_with_the_last_handle() {
    let (cache, backend) = instant(remembering().without_background_task());
    backend.state().down = true;
    let remembered = async || match cache.get(&1).await {
        Err(LoadError::Failed(error)) => std::sync::Arc::downgrade(&error),
        other => panic!("{other:?}"),
    };
    let error = remembered().await;
    pass(secs(2)).await;
    assert_eq!(error.strong_count(), 1);
    cache.run_pending_tasks().await;
    assert_eq!(error.strong_count(), 0);

    let error = remembered().await;
    let _outlives_the_cache = cache.refresh(&2);
    drop(cache);
    assert_eq!(error.strong_count(), 0);
}

//! Read-modify-write.

use crate::backend::*;
use futures_util::FutureExt;
use samovar::{Change, LoadError};
use tokio::task::JoinHandle;

/// Takes a second to append `digit` to the version of key 1.
async fn begin_append(cache: &Cache, digit: u32) -> JoinHandle<Loaded<Option<Value>>> {
    let cache = cache.clone();
    let append = move |old: Option<Value>| async move {
        pass(secs(1)).await;
        Ok(Change::Put((1, old.map_or(0, |old| old.1) * 10 + digit)))
    };
    begin(async move { cache.compute(1, append).await }).await
}

async fn apply(
    cache: &Cache,
    key: u32,
    result: Result<Change<Value>, Fault>,
) -> Loaded<Option<Value>> {
    in_time(cache.compute(key, |_| async { result })).await
}

#[tokio::test(start_paused = true)]
async fn each_change_has_its_effect_and_an_error_has_none() {
    let (cache, backend) = instant(builder());
    assert_eq!(apply(&cache, 1, Ok(Change::Keep)).await, Ok(None));
    assert_eq!(
        apply(&cache, 1, Ok(Change::Put((1, 5)))).await,
        Ok(Some((1, 5)))
    );
    assert_eq!(apply(&cache, 1, Err(Fault::Down)).await, down());
    assert_eq!(apply(&cache, 1, Ok(Change::Keep)).await, Ok(Some((1, 5))));
    assert_eq!(apply(&cache, 1, Ok(Change::Remove)).await, Ok(None));
    assert_eq!((cache.entry_count(), backend.calls().len()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn computes_run_in_order_after_the_load_in_flight() {
    let (cache, backend) = slow(builder());
    backend.state().version = 9;
    begin_get(&cache, 1).await;
    for digit in 1..=5 {
        begin_append(&cache, digit).await;
    }
    assert_eq!(
        apply(&cache, 1, Ok(Change::Keep)).await,
        Ok(Some((1, 912_345)))
    );
}

#[tokio::test(start_paused = true)]
async fn other_keys_do_not_wait() {
    let (cache, _backend) = instant(builder());
    let first = begin_append(&cache, 1).await;
    apply(&cache, 2, Ok(Change::Keep)).await.unwrap();
    assert!(!first.is_finished());
}

#[tokio::test(start_paused = true)]
async fn a_miss_waits_for_a_compute_and_a_hit_does_not() {
    let (cache, backend) = instant(builder());
    begin_append(&cache, 1).await;
    assert_eq!(get_all(&cache, &[1, 2]).await, Ok(vec![(1, 1), (2, 0)]));
    begin_append(&cache, 2).await;
    assert_eq!(cache.get(&1).await, Ok((1, 1)));
    assert_eq!(backend.calls(), [Call::All(vec![2])]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_in_flight_is_discarded() {
    let (cache, _backend) = slow(builder());
    cache.insert(1, (1, 9));
    let refresh = begin(cache.refresh(&1)).await;
    apply(&cache, 1, Ok(Change::Put((1, 5)))).await.unwrap();
    refresh.await.unwrap().unwrap();
    assert_eq!(cache.get_if_present(&1), Some((1, 5)));
}

#[tokio::test(start_paused = true)]
async fn one_dropped_before_its_turn_never_runs_and_one_begun_finishes() {
    let (cache, _backend) = instant(builder());
    let (begun, waiting) = (begin_append(&cache, 1).await, begin_append(&cache, 2).await);
    let last = begin_append(&cache, 3).await;
    begun.abort();
    waiting.abort();
    assert_eq!(last.await.unwrap(), Ok(Some((1, 13))));
}

#[tokio::test(start_paused = true)]
async fn an_insert_meanwhile_wins_and_the_next_compute_sees_it() {
    let (cache, _backend) = instant(builder());
    begin_append(&cache, 1).await;
    let next = begin_append(&cache, 2).await;
    cache.insert(1, (1, 7));
    assert_eq!(next.await.unwrap(), Ok(Some((1, 72))));
}

#[tokio::test(start_paused = true)]
async fn after_an_invalidation_a_load_still_waits_for_the_write_through() {
    for invalidate in INVALIDATIONS {
        let (cache, backend) = instant(builder());
        cache.insert(1, (1, 9));
        begin_append(&cache, 1).await;
        invalidate(&cache);
        let get = begin_get(&cache, 1).await;
        pass(millis(500)).await;
        backend.state().version = 5;
        assert_eq!(get.await.unwrap(), Ok((1, 5)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_or_a_timeout_removes_the_entry_and_frees_the_key() {
    let (cache, _backend) = instant(builder().load_timeout(millis(100)));
    cache.insert(1, (1, 9));
    assert_eq!(
        begin_append(&cache, 1).await.await.unwrap(),
        Err(LoadError::TimedOut(millis(100)))
    );
    assert_eq!(cache.get(&1).await, Ok((1, 0)));
    let panics = |_| -> std::future::Ready<Result<_, Fault>> { panic!("half done") };
    assert_eq!(
        cache.compute(1, panics).await,
        Err(LoadError::Panicked("half done".into()))
    );
    assert_eq!(apply(&cache, 1, Ok(Change::Keep)).await, Ok(None));
}

#[tokio::test(start_paused = true)]
async fn asking_for_its_own_key_is_recursion() {
    let (cache, _backend) = instant(builder());
    let inner = cache.clone();
    let result = cache.compute(1, |_| async move {
        assert_eq!(inner.get(&1).await, Err(LoadError::Recursive));
        assert_eq!(
            apply(&inner, 1, Ok(Change::Keep)).await,
            Err(LoadError::Recursive)
        );
        assert_eq!(inner.refresh(&1).await, Err(LoadError::Recursive));
        Ok::<_, Fault>(Change::Put((1, inner.get(&2).await.unwrap().0)))
    });
    assert_eq!(in_time(result).await, Ok(Some((1, 2))));
}

#[tokio::test(start_paused = true)]
async fn of_two_computes_that_need_each_other_one_fails() {
    let (cache, _backend) = instant(builder());
    let needing = |key, other| {
        let inner = cache.clone();
        in_time(cache.compute(key, move |_| async move {
            pass(secs(1)).await;
            apply(&inner, other, Ok(Change::Keep))
                .await
                .map(|_| Change::Keep)
        }))
    };
    let (first, second) = tokio::join!(needing(1, 2), needing(2, 1));
    let errors: Vec<_> = [first, second]
        .into_iter()
        .filter_map(Result::err)
        .collect();
    assert_eq!(errors, [LoadError::Failed(LoadError::Recursive.into())]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_update_is_lost_between_threads() {
    let (cache, _backend) = instant(builder());
    let add_one = |old: Option<Value>| async move {
        tokio::task::yield_now().await;
        Ok::<_, Fault>(Change::Put((1, old.map_or(0, |old| old.1) + 1)))
    };
    let mut tasks = tokio::task::JoinSet::new();
    for _ in 0..8 {
        let cache = cache.clone();
        tasks.spawn(async move {
            for _ in 0..200 {
                cache.compute(1, add_one).await.unwrap();
                cache.get(&1).await.unwrap();
            }
        });
    }
    tasks.join_all().await;
    assert_eq!(cache.get_if_present(&1), Some((1, 1_600)));
}

#[tokio::test(start_paused = true)]
async fn a_latecomer_does_not_overtake_one_that_is_slow_to_take_its_turn() {
    let (cache, _backend) = instant(builder());
    let first = begin_append(&cache, 1).await;
    let append_two = async |old: Option<Value>| Ok(Change::Put((1, old.unwrap().1 * 10 + 2)));
    let mut second = Box::pin(cache.compute(1, append_two));
    assert!(second.as_mut().now_or_never().is_none());
    first.await.unwrap().unwrap();
    let third = begin_append(&cache, 3).await;
    let second: Loaded<_> = in_time(second).await;
    assert_eq!(second, Ok(Some((1, 12))));
    assert_eq!(third.await.unwrap(), Ok(Some((1, 123))));
}

#[tokio::test(start_paused = true)]
async fn a_predicate_that_spares_the_old_value_does_not_leave_it_behind_the_source() {
    let (cache, _backend) = instant(builder());
    cache.insert(1, (1, 1));
    let compute = begin_append(&cache, 2).await;
    cache.invalidate_if(|_, value| value.1 == 12);
    assert_eq!(cache.get_if_present(&1), Some((1, 1)));
    compute.await.unwrap().unwrap();
    assert_eq!(cache.get_if_present(&1), None);
}

//! Single misses and refreshes, gathered into `load_all` calls.

use crate::backend::*;
use samovar::LoadError;
use tokio::time::Instant;

fn batches_of(keys: usize) -> Builder {
    builder().batch_loads(keys, millis(10))
}

#[tokio::test(start_paused = true)]
async fn a_full_batch_goes_at_once() {
    let ((cache, backend), start) = (instant(batches_of(3)), Instant::now());
    let values = get_each(&cache, 0..6).await;
    assert_eq!(values, (0..6).map(|key| Ok((key, 0))).collect::<Vec<_>>());
    assert_eq!(
        backend.calls(),
        [Call::All(vec![0, 1, 2]), Call::All(vec![3, 4, 5])]
    );
    assert_eq!(start.elapsed(), secs(0));
}

#[tokio::test(start_paused = true)]
async fn the_delay_counts_from_the_first_key() {
    let ((cache, backend), start) = (instant(batches_of(100)), Instant::now());
    begin_get(&cache, 1).await;
    pass(millis(7)).await;
    assert_eq!(get_each(&cache, [2, 1]).await, [Ok((2, 0)), Ok((1, 0))]);
    assert_eq!(start.elapsed(), millis(10));
    assert_eq!(backend.calls(), [Call::All(vec![1, 2])]);
}

#[tokio::test(start_paused = true)]
async fn refreshes_share_a_batch_with_misses() {
    let (cache, backend) = instant(batches_of(100).refresh_after_write(secs(10)));
    get_each(&cache, 0..3).await;
    pass(secs(10)).await;
    backend.calls();
    backend.state().version = 1;
    assert_eq!(
        get_each(&cache, 0..4).await,
        [Ok((0, 0)), Ok((1, 0)), Ok((2, 0)), Ok((3, 1))]
    );
    pass(millis(1)).await;
    assert_eq!(backend.calls(), [Call::All(vec![0, 1, 2, 3])]);
    assert_eq!(cache.get_if_present(&0), Some((0, 1)));
    assert_eq!(cache.stats().refreshes(), 3);
}

#[tokio::test(start_paused = true)]
async fn refreshes_ahead_are_batched() {
    let (cache, backend) = instant(batches_of(50).refresh_after_write(secs(10)).refresh_ahead());
    for key in 0..200 {
        cache.insert(key, (key, 9));
        cache.get_if_present(&key);
    }
    pass(millis(9_900)).await;
    assert_eq!(cache.stats().refreshes(), 200);
    let calls = backend.calls().len();
    assert!((4..=5).contains(&calls), "{calls} calls");
}

#[tokio::test(start_paused = true)]
async fn a_key_left_out_is_not_found_and_a_refreshed_one_is_removed() {
    let (cache, backend) = instant(batches_of(3));
    cache.insert(3, (3, 9));
    backend.state().absent.extend([2, 3]);
    let refresh = cache.refresh(&3);
    assert_eq!(
        get_each(&cache, [1, 2]).await,
        [Ok((1, 0)), Err(LoadError::NotFound)]
    );
    assert_eq!(refresh.await, Err(LoadError::NotFound));
    assert!(!cache.contains_key(&3));
}

#[tokio::test(start_paused = true)]
async fn an_error_or_a_panic_fails_only_its_own_batch() {
    let (cache, backend) = instant(batches_of(2));
    backend.state().down = true;
    assert_eq!(get_each(&cache, [1, 2]).await, [down(), down()]);
    backend.state().panics = true;
    for result in get_each(&cache, [1, 2]).await {
        assert!(matches!(result, Err(LoadError::Panicked(_))));
    }
    *backend.state() = State::default();
    assert_eq!(get_each(&cache, [1, 2]).await, [Ok((1, 0)), Ok((2, 0))]);
}

#[tokio::test(start_paused = true)]
async fn a_key_asked_for_again_in_an_open_batch_is_sent_once() {
    let (cache, backend) = instant(batches_of(100));
    let first = begin_get(&cache, 1).await;
    cache.invalidate(&1);
    assert_eq!(cache.get(&1).await, Ok((1, 0)));
    assert_eq!(first.await.unwrap(), Ok((1, 0)));
    assert_eq!(backend.calls(), [Call::All(vec![1])]);
}

#[tokio::test(start_paused = true)]
async fn a_key_invalidated_after_its_batch_has_gone_is_not_stored() {
    let (cache, _backend) = slow(batches_of(2));
    let (first, second) = (begin_get(&cache, 1).await, begin_get(&cache, 2).await);
    cache.invalidate(&1);
    assert_eq!(
        (first.await.unwrap(), second.await.unwrap()),
        (Ok((1, 0)), Ok((2, 0)))
    );
    assert_eq!(
        (cache.contains_key(&1), cache.contains_key(&2)),
        (false, true)
    );
}

#[tokio::test(start_paused = true)]
async fn the_batch_outlives_the_caller_that_opened_it() {
    let (cache, backend) = slow(batches_of(100));
    begin_get(&cache, 1).await.abort();
    assert_eq!(get_each(&cache, [2, 1]).await, [Ok((2, 0)), Ok((1, 0))]);
    assert_eq!(backend.calls(), [Call::All(vec![1, 2])]);
}

#[tokio::test(start_paused = true)]
async fn get_all_makes_its_own_calls_and_joins_the_open_batch() {
    let (cache, backend) = instant(batches_of(2));
    begin_get(&cache, 1).await;
    assert_eq!(get_all(&cache, &[1, 2, 3, 4]).await.unwrap().len(), 4);
    assert_eq!(
        backend.calls(),
        [vec![2, 3], vec![4], vec![1]].map(Call::All)
    );
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_hangs_times_out_and_is_dropped() {
    let ((cache, backend), start) = (
        slow(batches_of(100).load_timeout(millis(100))),
        Instant::now(),
    );
    assert_eq!(cache.get(&1).await, Err(LoadError::TimedOut(millis(100))));
    assert_eq!(start.elapsed(), millis(100));
    pass(millis(20)).await;
    assert_eq!(backend.running(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_batch_counts_as_one_load_under_the_limit() {
    let (cache, backend) = slow(batches_of(10).max_concurrent_loads(1, 1));
    let results = get_each(&cache, 0..30).await;
    let refused = results
        .iter()
        .filter(|result| matches!(result, Err(LoadError::Overloaded { .. })));
    assert_eq!((refused.count(), cache.entry_count()), (10, 20));
    assert_eq!((backend.calls().len(), backend.peak()), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn dropping_the_cache_drops_an_open_batch() {
    let (cache, backend) = instant(batches_of(100));
    begin_get(&cache, 1).await.abort();
    drop(cache);
    pass(secs(1)).await;
    assert_eq!(backend.calls(), []);
    assert_eq!(std::sync::Arc::strong_count(&backend), 1);
}

#[test]
fn a_batch_left_open_by_its_runtime_does_not_hold_up_the_next() {
    let runtime = || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_time().start_paused(true).build().unwrap()
    };
    let (cache, backend) = instant(batches_of(100));
    drop(runtime().block_on(begin_get(&cache, 1)));
    assert_eq!(runtime().block_on(get_each(&cache, [2])), [Ok((2, 0))]);
    assert_eq!(backend.calls(), [Call::All(vec![2])]);
}

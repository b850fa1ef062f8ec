//! Expired values that answer for a failed or slow load, and what a caller can learn of them.

use crate::backend::*;
use samovar::{Change, LoadError, RemovalCause};
use std::sync::Arc;
use tokio::time::Instant;

/// Key 1 has just expired, with a minute of grace, and the backend takes a second to fail.
async fn in_grace(builder: Builder) -> (Cache, Arc<Backend>) {
    let (cache, backend) = slow(
        builder
            .expire_after_write(secs(10))
            .stale_if_error(secs(60)),
    );
    cache.insert(1, (1, 9));
    backend.state().down = true;
    pass(secs(10)).await;
    (cache, backend)
}

#[tokio::test(start_paused = true)]
async fn a_failed_load_is_answered_with_the_old_value_and_its_age() {
    let (cache, backend) = in_grace(builder()).await;
    let entry = cache.get_entry(&1).await.unwrap();
    assert_eq!(
        (*entry.value(), entry.age(), entry.is_stale()),
        ((1, 9), Some(secs(11)), true)
    );
    assert_eq!(
        (cache.stats().stale_served(), cache.stats().load_failures()),
        (1, 1)
    );
    backend.state().down = false;
    let entry = cache.get_entry(&1).await.unwrap();
    assert_eq!(
        (*entry.value(), entry.age(), entry.is_stale()),
        ((1, 0), Some(secs(0)), false)
    );
}

#[tokio::test(start_paused = true)]
async fn an_entry_is_stale_once_its_refresh_is_due() {
    let (cache, _backend) = slow(builder().refresh_after_write(secs(10)));
    cache.insert(1, (1, 9));
    for (wait, age, stale) in [(9, 9, false), (1, 10, true), (3, 2, false)] {
        pass(secs(wait)).await;
        let entry = cache.get_entry(&1).await.unwrap();
        assert_eq!((entry.age(), entry.is_stale()), (Some(secs(age)), stale));
    }
}

#[tokio::test(start_paused = true)]
async fn a_cache_without_times_knows_no_age() {
    let (cache, _backend) = instant(builder());
    cache.insert(1, (1, 9));
    assert_eq!(cache.get_entry(&1).await.unwrap().age(), None);
}

#[tokio::test(start_paused = true)]
async fn nothing_but_a_load_sees_the_old_value() {
    let (cache, _backend) = in_grace(builder()).await;
    assert_eq!(
        (cache.get_if_present(&1), cache.contains_key(&1)),
        (None, false)
    );
    assert_eq!((cache.iter().count(), cache.hottest(1).len()), (0, 0));
    assert_eq!(
        cache
            .compute(1, |_| async { Ok::<_, Fault>(Change::Keep) })
            .await,
        Ok(None)
    );
    assert_eq!(cache.get(&1).await, Ok((1, 9)));
}

#[tokio::test(start_paused = true)]
async fn the_grace_ends_and_failures_do_not_extend_it() {
    let (cache, _backend) = in_grace(builder()).await;
    pass(secs(58)).await;
    assert_eq!(cache.get(&1).await, Ok((1, 9)));
    assert_eq!(cache.get(&1).await, down());
    pass(secs(2)).await;
    assert_eq!(
        (
            cache.entry_count(),
            cache.stats().removals(RemovalCause::Expired)
        ),
        (0, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn it_is_never_served_after_an_invalidation() {
    for invalidate in INVALIDATIONS {
        let (cache, _backend) = in_grace(builder().stale_if_slow(millis(500))).await;
        let earlier = begin_get(&cache, 1).await;
        invalidate(&cache);
        assert_eq!(cache.get(&1).await, down());
        assert_eq!(earlier.await.unwrap(), down());
    }
}

#[tokio::test(start_paused = true)]
async fn it_is_never_served_after_a_compute_removed_the_key() {
    let (cache, _backend) = in_grace(builder()).await;
    cache
        .compute(1, |_| async { Ok::<_, Fault>(Change::Remove) })
        .await
        .unwrap();
    assert_eq!(cache.get(&1).await, down());
}

#[tokio::test(start_paused = true)]
async fn not_found_is_an_answer_and_removes_the_old_value() {
    let (cache, backend) = in_grace(builder()).await;
    backend.state().down = false;
    backend.state().absent.insert(1);
    assert_eq!(cache.get(&1).await, Err(LoadError::NotFound));
    backend.state().down = true;
    assert_eq!(cache.get(&1).await, down());
}

#[tokio::test(start_paused = true)]
async fn it_answers_a_panic_a_timeout_and_overload() {
    let (cache, backend) =
        in_grace(builder().load_timeout(secs(5)).max_concurrent_loads(1, 0)).await;
    backend.state().panics = true;
    assert_eq!(cache.get(&1).await, Ok((1, 9)));
    backend.state().latency = secs(60);
    assert_eq!(cache.get(&1).await, Ok((1, 9)));
    assert_eq!(get_each(&cache, [2, 1]).await[1], Ok((1, 9)));
    assert_eq!(cache.stats().stale_served(), 3);
}

#[tokio::test(start_paused = true)]
async fn it_answers_bulk_batched_and_closure_loads() {
    let (cache, _backend) = in_grace(builder().batch_loads(10, millis(1))).await;
    assert_eq!(get_all(&cache, &[1]).await, Ok(vec![(1, 9)]));
    assert_eq!(get_each(&cache, [1, 2]).await, [Ok((1, 9)), down()]);
    assert_eq!(
        cache.get_or_load(&1, || async { Err(Fault::Down) }).await,
        Ok((1, 9))
    );
}

#[tokio::test(start_paused = true)]
async fn with_cached_errors_it_spares_the_backend_too() {
    let (cache, backend) = in_grace(builder().cache_errors(secs(5))).await;
    for _ in 0..3 {
        assert_eq!(cache.get(&1).await, Ok((1, 9)));
    }
    assert_eq!(backend.calls().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_slow_load_is_answered_with_the_old_value_and_goes_on() {
    let (cache, backend) = in_grace(builder().stale_if_slow(millis(100))).await;
    backend.state().down = false;
    let start = Instant::now();
    assert_eq!(get_each(&cache, [1, 1]).await, [Ok((1, 9)), Ok((1, 9))]);
    assert_eq!(get_all(&cache, &[1]).await, Ok(vec![(1, 9)]));
    assert_eq!(start.elapsed(), millis(200));
    pass(secs(1)).await;
    assert_eq!(cache.get_if_present(&1), Some((1, 0)));
    assert_eq!(backend.calls(), [Call::Load(1)]);
}

#[tokio::test(start_paused = true)]
async fn without_an_old_value_a_slow_load_is_waited_for() {
    let (cache, backend) = in_grace(builder().stale_if_slow(millis(100))).await;
    backend.state().down = false;
    assert_eq!(cache.get(&2).await, Ok((2, 0)));
}

#[tokio::test(start_paused = true)]
async fn the_grace_does_not_let_a_marked_entry_outlive_its_idle_time() {
    let settings = builder()
        .expire_after_access(secs(30))
        .refresh_after_write(secs(10));
    let (cache, _backend) = instant(settings.stale_if_error(secs(60)));
    cache.insert(1, (1, 9));
    cache.keep_fresh(&1, true);
    pass(secs(100)).await;
    assert_eq!(cache.entry_count(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_pin_can_be_taken_off_during_the_grace() {
    let settings = builder().expire_after_write(secs(10));
    let (cache, _backend) = instant(settings.stale_if_error(secs(60)));
    cache.insert(1, (1, 9));
    cache.pin(&1);
    pass(secs(11)).await;
    cache.unpin(&1);
    cache.get(&1).await.unwrap();
    cache.set_limit(0);
    assert_eq!(cache.entry_count(), 0);
}

#[tokio::test(start_paused = true)]
async fn an_entry_stays_stale_while_its_failed_refresh_waits_to_be_tried_again() {
    let (cache, backend) = instant(builder().refresh_after_write(secs(10)));
    cache.insert(1, (1, 9));
    backend.state().down = true;
    pass(secs(10)).await;
    assert_eq!(cache.refresh(&1).await, down());
    assert!(cache.entry_if_present(&1).unwrap().is_stale());
}

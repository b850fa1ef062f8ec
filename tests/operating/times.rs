//! Changing the durations of a running cache.

use crate::{builder, pass, secs};
use std::time::Duration;

#[tokio::test(start_paused = true)]
async fn a_shorter_lifetime_applies_to_the_values_held() {
    let cache = builder().expire_after_write(secs(100)).build().unwrap();
    cache.insert(1, 1);
    pass(20).await;
    cache.insert(2, 2);
    cache.set_expire_after_write(secs(10));
    assert_eq!(
        (cache.contains_key(&1), cache.contains_key(&2)),
        (false, true)
    );
    pass(12).await;
    assert_eq!(cache.entry_count(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_longer_lifetime_revives_nothing() {
    let cache = builder()
        .expire_after_write(secs(10))
        .without_background_task()
        .build()
        .unwrap();
    cache.insert(1, 1);
    pass(5).await;
    cache.insert(2, 2);
    pass(5).await;
    cache.set_expire_after_write(Duration::MAX);
    pass(1_000).await;
    cache.run_pending_tasks().await;
    assert_eq!(cache.iter().collect::<Vec<_>>(), [(2, 2)]);
}

#[tokio::test(start_paused = true)]
async fn a_lifetime_of_its_own_is_kept() {
    let cache = builder().expire_after_write(secs(100)).build().unwrap();
    cache.insert_with_ttl(1, 1, secs(50));
    cache.set_expire_after_write(secs(1));
    pass(49).await;
    assert!(cache.contains_key(&1));
    pass(1).await;
    assert!(!cache.contains_key(&1));
}

#[tokio::test(start_paused = true)]
async fn in_a_cache_without_times_values_count_as_written_now() {
    let cache = builder().build().unwrap();
    (0..5_000).for_each(|key| cache.insert(key, key));
    pass(100).await;
    cache.set_expire_after_write(secs(10));
    pass(9).await;
    assert_eq!(cache.iter().count(), 5_000);
    pass(3).await;
    assert_eq!(cache.entry_count(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_new_idle_time_counts_from_the_last_access() {
    let cache = builder().expire_after_access(secs(100)).build().unwrap();
    cache.insert(1, 1);
    cache.insert(2, 2);
    pass(20).await;
    cache.get_if_present(&2);
    pass(5).await;
    cache.set_expire_after_access(secs(10));
    assert_eq!(
        (cache.contains_key(&1), cache.contains_key(&2)),
        (false, true)
    );
    pass(5).await;
    assert!(!cache.contains_key(&2));
}

#[tokio::test(start_paused = true)]
async fn an_idle_time_can_be_turned_on_and_off() {
    let cache = builder().build().unwrap();
    cache.insert(1, 1);
    cache.insert(2, 2);
    cache.set_expire_after_access(secs(10));
    for _ in 0..3 {
        pass(9).await;
        assert_eq!(cache.get_if_present(&1), Some(1));
    }
    cache.set_expire_after_access(Duration::MAX);
    pass(100).await;
    assert_eq!(cache.iter().collect::<Vec<_>>(), [(1, 1)]);
}

#[tokio::test(start_paused = true)]
async fn refresh_can_be_turned_on_and_off() {
    let load = |_| async { Ok::<_, ()>(7) };
    let cache = builder().record_stats().build_loading(load).unwrap();
    cache.insert(1, 1);
    cache.keep_fresh(&1, true);
    cache.set_refresh_after_write(secs(10));
    pass(20).await;
    assert_eq!(
        (cache.get_if_present(&1), cache.stats().refreshes()),
        (Some(7), 2)
    );
    cache.set_refresh_after_write(Duration::MAX);
    pass(100).await;
    assert!(!cache.entry_if_present(&1).unwrap().is_stale());
    assert_eq!(cache.stats().refreshes(), 2);
}

#[tokio::test(start_paused = true)]
async fn lifting_the_idle_time_brings_back_nothing_that_idled_out() {
    let builder = builder().expire_after_access(secs(1));
    let cache = builder.stale_if_error(secs(100)).build().unwrap();
    cache.insert(1, 1);
    pass(1).await;
    cache.set_expire_after_access(Duration::MAX);
    assert_eq!(cache.get_if_present(&1), None);
}

#[tokio::test(start_paused = true)]
async fn a_longer_lifetime_comes_too_late_at_the_very_deadline() {
    let cache = builder().expire_after_write(secs(10));
    let cache = cache.without_background_task().build().unwrap();
    cache.insert(1, 1);
    tokio::time::advance(secs(10)).await;
    cache.set_expire_after_write(secs(100));
    assert!(!cache.contains_key(&1));
}

#[tokio::test(start_paused = true)]
async fn a_refresh_interval_of_its_own_is_kept() {
    let cache = builder().refresh_on_write(|_, _| secs(10));
    let cache = cache.build_loading(async |_| Ok::<_, ()>(7)).unwrap();
    cache.insert(1, 1);
    cache.set_refresh_after_write(secs(100));
    pass(10).await;
    assert!(cache.entry_if_present(&1).unwrap().is_stale());
}

#[tokio::test(start_paused = true)]
async fn a_new_refresh_interval_replaces_a_jittered_one() {
    let cache = builder().refresh_after_write(secs(100)).jitter(0.25);
    let cache = cache.build_loading(async |_| Ok::<_, ()>(7)).unwrap();
    cache.insert(1, 1);
    cache.set_refresh_after_write(secs(10));
    pass(10).await;
    assert!(cache.entry_if_present(&1).unwrap().is_stale());
}

#[tokio::test(start_paused = true)]
async fn a_new_refresh_interval_does_not_cut_a_back_off_short() {
    let cache = builder().refresh_after_write(secs(10)).record_stats();
    let cache = cache.build_loading(async |_| Err(())).unwrap();
    cache.insert(1, 1);
    pass(10).await;
    cache.refresh(&1).await.unwrap_err();
    cache.set_refresh_after_write(secs(5));
    assert_eq!(cache.get_if_present(&1), Some(1));
    pass(1).await;
    assert_eq!(cache.stats().refresh_failures(), 1);
}

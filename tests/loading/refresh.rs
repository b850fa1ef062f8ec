//! Refreshing ahead, refresh times of an entry's own, and jitter.

use crate::backend::*;
use std::collections::BTreeSet;

fn ahead() -> Builder {
    builder().refresh_after_write(secs(10)).refresh_ahead()
}

#[tokio::test(start_paused = true)]
async fn an_entry_in_use_is_never_found_stale() {
    for interval in [millis(200), secs(10), secs(3_600), secs(7 * 86_400)] {
        let (cache, backend) = instant(builder().refresh_after_write(interval).refresh_ahead());
        backend.state().latency = secs(5).min(interval / 20);
        for read in 0..100 {
            let entry = cache.get_entry(&1).await.unwrap();
            assert!(!entry.is_stale(), "read {read} at {interval:?}: {entry:?}");
            pass(interval / 10).await;
        }
        assert!(
            (10..=12).contains(&cache.stats().refreshes()),
            "{:?}",
            cache.stats()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_first_hit_late_in_the_interval_counts_as_use() {
    let (cache, _backend) = instant(ahead());
    cache.insert(1, (1, 9));
    pass(secs(9)).await;
    cache.get_if_present(&1);
    pass(secs(2)).await;
    assert!(!cache.entry_if_present(&1).unwrap().is_stale());
}

#[tokio::test(start_paused = true)]
async fn an_unused_entry_stops_refreshing_until_it_is_read_again() {
    let (cache, backend) = instant(ahead());
    get_each(&cache, [1, 2]).await;
    cache.get_if_present(&1);
    pass(secs(600)).await;
    assert_eq!(
        backend.calls(),
        [Call::Load(1), Call::Load(2), Call::Reload(1)]
    );
    assert!(cache.entry_if_present(&2).unwrap().is_stale());
    pass(secs(600)).await;
    assert_eq!(backend.calls(), [Call::Reload(2)]);
}

#[tokio::test(start_paused = true)]
async fn a_marked_entry_refreshes_unread_until_the_mark_is_taken_off() {
    let (cache, backend) = instant(
        builder()
            .refresh_after_write(secs(10))
            .expire_after_write(secs(20)),
    );
    assert!(!cache.keep_fresh(&1, true));
    cache.insert(1, (1, 9));
    assert!(cache.keep_fresh(&1, true));
    cache.insert(1, (1, 8));
    pass(secs(84)).await;
    assert_eq!(backend.calls().len(), 10);
    assert!(cache.keep_fresh(&1, false));
    pass(secs(84)).await;
    assert_eq!((backend.calls().len(), cache.entry_count()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn the_mark_ends_with_an_invalidation() {
    for invalidate in INVALIDATIONS {
        let (cache, backend) = slow(ahead());
        cache.insert(1, (1, 9));
        cache.keep_fresh(&1, true);
        pass(millis(8_500)).await;
        assert_eq!(backend.calls(), [Call::Reload(1)]);
        invalidate(&cache);
        pass(secs(2)).await;
        assert!(!cache.contains_key(&1));
        cache.insert(1, (1, 9));
        pass(secs(60)).await;
        assert_eq!(backend.calls(), []);
    }
}

#[tokio::test(start_paused = true)]
async fn a_marked_entry_backs_off_through_an_outage_and_recovers() {
    let (cache, backend) = instant(
        ahead()
            .expire_after_write(secs(30))
            .stale_if_error(secs(3_600)),
    );
    cache.insert(1, (1, 9));
    cache.keep_fresh(&1, true);
    backend.state().down = true;
    pass(secs(600)).await;
    let tries = backend.calls().len();
    assert!((10..=20).contains(&tries), "{tries} tries");
    assert_eq!(cache.get(&1).await, Ok((1, 9)));
    backend.state().down = false;
    pass(secs(66)).await;
    assert_eq!(cache.get_if_present(&1), Some((1, 0)));
}

#[tokio::test(start_paused = true)]
async fn an_unmarked_entry_is_not_retried_unread() {
    let (cache, backend) = instant(ahead());
    cache.insert(1, (1, 9));
    cache.get_if_present(&1);
    backend.state().down = true;
    pass(secs(600)).await;
    assert_eq!(backend.calls(), [Call::Reload(1)]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_does_not_keep_an_idle_entry_alive() {
    let (cache, _backend) = instant(ahead().expire_after_access(secs(30)));
    cache.insert(1, (1, 9));
    cache.keep_fresh(&1, true);
    pass(secs(32)).await;
    assert_eq!((cache.stats().refreshes(), cache.entry_count()), (3, 0));
}

#[tokio::test(start_paused = true)]
async fn refreshes_ahead_keep_to_their_limit() {
    let (cache, backend) = instant(ahead().max_concurrent_refreshes(4));
    backend.state().latency = millis(2);
    for key in 0..2_000 {
        cache.insert(key, (key, 9));
        cache.get_if_present(&key);
    }
    pass(secs(10)).await;
    assert_eq!((cache.stats().refreshes(), backend.peak()), (2_000, 4));
}

#[tokio::test(start_paused = true)]
async fn each_entry_has_its_own_interval_within_the_common_one() {
    let own = |&key: &u32, _: &Value| secs(key.into());
    let (cache, backend) = instant(
        builder()
            .refresh_on_write(own)
            .refresh_after_write(secs(20)),
    );
    for (key, due) in [(5, 5), (15, 15), (500, 20)] {
        cache.insert(key, (key, 9));
        pass(secs(due) - millis(1)).await;
        cache.get_if_present(&key);
        pass(millis(1)).await;
        assert_eq!(backend.calls(), []);
        cache.get_if_present(&key);
        pass(millis(1)).await;
        assert_eq!(backend.calls(), [Call::Reload(key)]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_interval_of_its_own_is_also_refreshed_ahead() {
    let (cache, backend) = instant(
        builder()
            .refresh_on_write(|&key, _| secs(key.into()))
            .refresh_ahead(),
    );
    get_each(&cache, [10, 100, 10, 100]).await;
    backend.calls();
    pass(secs(9)).await;
    assert_eq!(backend.calls(), [Call::Reload(10)]);
    pass(secs(72)).await;
    assert_eq!(backend.calls(), [Call::Reload(100)]);
}

/// The seconds in which some of 1,000 entries written together first meet `is_over`.
async fn spread(builder: Builder, is_over: fn(&Cache, u32) -> bool) -> Vec<u64> {
    fastrand::seed(1);
    let (cache, _backend) = instant(builder.jitter(0.25));
    let mut left: BTreeSet<_> = (0..1_000).collect();
    left.iter().for_each(|&key| cache.insert(key, (key, 9)));
    let mut seconds = Vec::new();
    for second in 1..=25 {
        pass(secs(1)).await;
        if left.extract_if(.., |&key| is_over(&cache, key)).count() > 0 {
            seconds.push(second);
        }
    }
    assert!(left.is_empty());
    seconds
}

#[tokio::test(start_paused = true)]
async fn jitter_spreads_expiry_and_refresh_and_only_shortens() {
    let expired = |cache: &Cache, key| !cache.contains_key(&key);
    let due = |cache: &Cache, key| cache.entry_if_present(&key).unwrap().is_stale();
    let last_quarter = [16, 17, 18, 19, 20];
    assert_eq!(
        spread(builder().expire_after_write(secs(20)), expired).await,
        last_quarter
    );
    assert_eq!(
        spread(builder().expire_on_create(|_, _| secs(20)), expired).await,
        last_quarter
    );
    assert_eq!(
        spread(builder().refresh_after_write(secs(20)), due).await,
        last_quarter
    );
    assert_eq!(
        spread(builder().refresh_on_write(|_, _| secs(20)), due).await,
        last_quarter
    );
    assert_eq!(
        spread(builder().expire_after_access(secs(20)), expired).await,
        [20]
    );
}

#[tokio::test(start_paused = true)]
async fn the_back_off_stays_long_however_many_refreshes_fail() {
    let (cache, backend) = instant(builder().refresh_after_write(secs(10)));
    cache.insert(1, (1, 9));
    cache.keep_fresh(&1, true);
    backend.state().down = true;
    pass(secs(3_600)).await;
    backend.calls();
    pass(secs(640)).await;
    assert!((9..=11).contains(&backend.calls().len()));
}

#[tokio::test(start_paused = true)]
async fn a_reload_that_lands_on_an_entry_gone_idle_is_a_new_entry() {
    let idling = builder().expire_after_access(secs(10));
    let (cache, _backend) = slow(idling.without_background_task());
    cache.insert(1, (1, 9));
    pass(millis(9_500)).await;
    assert_eq!(cache.refresh(&1).await, Ok((1, 0)));
    pass(secs(9)).await;
    assert_eq!(cache.get_if_present(&1), Some((1, 0)));
}

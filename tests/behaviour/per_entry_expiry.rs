//! Lifetimes that are computed from an entry, or given with its insert.

use crate::support::{
    Builder, HOUR, MINUTE, NANO, Removals, Rig, SECOND, Way, builders, pass, sorted,
};
use samovar::AsyncCache;
use samovar::RemovalCause::Expired;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::time::advance;

fn value_in_seconds(_key: &u64, value: &u64) -> Duration {
    Duration::from_secs(*value)
}

/// Checks, without a read, that key 1 has exactly this long to live.
async fn assert_expires_in(cache: &AsyncCache<u64, u64>, left: Duration) {
    advance(left - NANO).await;
    assert!(cache.contains_key(&1), "expired before {left:?}");
    advance(NANO).await;
    assert!(!cache.contains_key(&1), "outlived {left:?}");
}

#[tokio::test(start_paused = true)]
async fn lifetime_on_create_applies_to_inserts_loads_and_replacements() {
    for way in Way::each() {
        let rig = Rig::new(Builder::new().expire_on_create(value_in_seconds), way);
        rig.cache.insert(1, 5);
        assert_expires_in(&rig.cache, 5 * SECOND).await;
        rig.assert_loads(1, 7).await;
        assert_expires_in(&rig.cache, 7 * SECOND).await;
        rig.cache.insert(1, 100);
        rig.cache.insert(1, 3);
        assert_expires_in(&rig.cache, 3 * SECOND).await;
    }
}

#[tokio::test(start_paused = true)]
async fn lifetime_on_update_is_told_what_was_left() {
    let builder = Builder::new().expire_on_create(|_, _| MINUTE);
    let builder = builder.expire_on_update(|key, value, left| left + value_in_seconds(key, value));
    let cache = builder.without_background_task().build().unwrap();
    for added in [0, 5] {
        // From the second round on this replaces an expired value, which is no update.
        cache.insert(1, 999);
        advance(20 * SECOND).await;
        cache.insert(1, added);
        assert_expires_in(&cache, Duration::from_secs(40 + added)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn refresh_counts_as_an_update() {
    let builder = Builder::new()
        .expire_on_create(|_, _| MINUTE)
        .expire_on_update(|_, _, left| left);
    let rig = Rig::new(builder, Way::Get);
    rig.cache.insert(1, 10);
    advance(20 * SECOND).await;
    let refresh = rig.cache.refresh(&1);
    rig.backend.call().await.answer(20);
    assert_eq!(refresh.await, Ok(20));
    assert_expires_in(&rig.cache, 40 * SECOND).await;
}

#[tokio::test(start_paused = true)]
async fn lifetime_on_read_lengthens_shortens_or_keeps() {
    let builder = Builder::new().expire_on_create(|_, _| MINUTE);
    let builder = builder.expire_on_read(|key, value, left| match value {
        0 => left,
        _ => value_in_seconds(key, value),
    });
    let cache = builder.build().unwrap();
    for (value, left) in [(0, 40), (5, 5), (500, 500)] {
        cache.insert(1, value);
        advance(20 * SECOND).await;
        assert_eq!(cache.get_if_present(&1), Some(value));
        assert_expires_in(&cache, left * SECOND).await;
    }
}

#[tokio::test(start_paused = true)]
async fn background_task_follows_a_deadline_that_a_read_moved() {
    for builder in builders() {
        let removals = Removals::default();
        let builder = builder
            .expire_on_create(|_, _| MINUTE)
            .on_removal(removals.listener());
        let cache = builder
            .expire_on_read(|key, value, _| value_in_seconds(key, value))
            .build()
            .unwrap();
        cache.insert(1, 5);
        cache.insert(2, 100);
        pass(10 * SECOND).await;
        assert_eq!(
            (cache.get_if_present(&1), cache.get_if_present(&2)),
            (Some(5), Some(100))
        );
        pass(6 * SECOND).await;
        assert_eq!(removals.take(), [(1, 5, Expired)]);
        pass(93 * SECOND).await;
        assert_eq!(removals.take(), []);
        pass(2 * SECOND).await;
        assert_eq!(removals.take(), [(2, 100, Expired)]);
    }
}

#[tokio::test(start_paused = true)]
async fn expire_after_write_caps_every_computed_lifetime() {
    let builder = Builder::new()
        .expire_after_write(MINUTE)
        .expire_on_create(|_, _| HOUR);
    let builder = builder
        .expire_on_update(|_, _, _| HOUR)
        .expire_on_read(|_, _, _| HOUR);
    let cache = builder.build().unwrap();
    for writes in 1..=2 {
        (0..writes).for_each(|value| cache.insert(1, value));
        advance(20 * SECOND).await;
        assert!(cache.get_if_present(&1).is_some());
        assert_expires_in(&cache, 40 * SECOND).await;
    }
}

#[tokio::test(start_paused = true)]
async fn ttl_given_with_an_insert_overrides_the_rules_for_that_value_alone() {
    let builder = Builder::new()
        .expire_after_write(MINUTE)
        .expire_on_create(value_in_seconds);
    let cache = builder.build().unwrap();
    for ttl in [SECOND, HOUR] {
        cache.insert_with_ttl(1, 30, ttl);
        assert_expires_in(&cache, ttl).await;
    }
    cache.insert_with_ttl(1, 30, HOUR);
    cache.insert(1, 30);
    assert_expires_in(&cache, 30 * SECOND).await;
}

#[tokio::test(start_paused = true)]
async fn ttl_given_with_an_insert_still_yields_to_idleness() {
    let cache = Builder::new().expire_after_access(MINUTE).build().unwrap();
    cache.insert_with_ttl(1, 10, HOUR);
    assert_expires_in(&cache, MINUTE).await;
}

#[tokio::test(start_paused = true)]
async fn ttl_in_a_cache_without_expiry_touches_no_other_value() {
    for builder in builders() {
        let cache = builder.max_entries(1_000).build().unwrap();
        (0..200).for_each(|key| cache.insert_with_ttl(key, 0, MINUTE));
        (0..50).for_each(|key| cache.insert(key, 1));
        // These leave slots for the new keys to reuse.
        (50..100).for_each(|key| cache.invalidate(&key));
        (200..250).for_each(|key| cache.insert(key, 1));
        pass(HOUR).await;
        assert_eq!(cache.entry_count(), 100);
        assert_eq!(
            sorted(cache.iter().map(|(key, _)| key)),
            sorted((0..50).chain(200..250))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn lifetime_on_read_or_update_alone_starts_from_forever() {
    fn minute_if_endless(_key: &u64, _value: &u64, left: Duration) -> Duration {
        if left == Duration::MAX { MINUTE } else { HOUR }
    }
    let on_read = Builder::new().jitter(0.5).expire_on_read(minute_if_endless);
    let cache = on_read.build().unwrap();
    cache.insert(1, 10);
    cache.get_if_present(&1);
    assert_expires_in(&cache, MINUTE).await;

    let on_update = Builder::new().expire_on_update(minute_if_endless);
    let cache = on_update.build().unwrap();
    cache.insert(1, 10);
    advance(SECOND).await;
    assert_eq!(cache.entry_if_present(&1).unwrap().age(), Some(SECOND));
    cache.insert(1, 20);
    assert_expires_in(&cache, MINUTE).await;
}

#[tokio::test(start_paused = true)]
async fn update_that_keeps_the_lifetime_is_not_jittered() {
    let builder = Builder::new().expire_on_update(|_, _, left| left);
    let cache = builder.jitter(0.5).build().unwrap();
    cache.insert_with_ttl(1, 10, MINUTE);
    cache.insert(1, 20);
    assert_expires_in(&cache, MINUTE).await;
}

#[tokio::test(start_paused = true)]
async fn lifetime_on_read_does_not_pass_to_a_value_written_meanwhile() {
    let this = Arc::new(OnceLock::<AsyncCache<u64, u64>>::new());
    let weak = Arc::downgrade(&this);
    let builder = Builder::new().expire_on_read(move |&key, _, _| {
        weak.upgrade().unwrap().get().unwrap().insert(key, 20);
        SECOND
    });
    let cache = this.get_or_init(|| builder.expire_after_write(MINUTE).build().unwrap());
    cache.insert(1, 10);
    assert_eq!(cache.get_if_present(&1), Some(10));
    assert_expires_in(cache, MINUTE).await;
}

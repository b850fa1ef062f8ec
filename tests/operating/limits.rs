//! Changing the limit, pinning, and listing the hottest and coldest entries.

use crate::{builder, pass, secs};
use samovar::{AsyncCache, Eviction, RemovalCause};
use std::ops::Range;

const POLICIES: [Eviction; 5] = [
    Eviction::WTinyLfu,
    Eviction::Lru,
    Eviction::Fifo,
    Eviction::Lfu,
    Eviction::Clock,
];

async fn fill(cache: &AsyncCache<u64, u64>, keys: Range<u64>) {
    keys.for_each(|key| cache.insert(key, key));
    cache.run_pending_tasks().await;
}

fn sorted_keys(entries: Vec<(u64, u64)>) -> Vec<u64> {
    let mut keys: Vec<_> = entries.into_iter().map(|(key, _)| key).collect();
    keys.sort_unstable();
    keys
}

#[tokio::test(start_paused = true)]
async fn the_limit_goes_down_and_up_under_every_policy() {
    for policy in POLICIES {
        let cache = builder().eviction(policy).record_stats().build().unwrap();
        fill(&cache, 0..3_000).await;
        cache.set_limit(100);
        pass(1).await;
        assert_eq!(cache.entry_count(), 100, "{policy}");
        assert_eq!(cache.stats().removals(RemovalCause::Size), 2_900);
        for limit in [0, 500, 1] {
            cache.set_limit(limit);
            fill(&cache, 0..1_000).await;
            assert_eq!(cache.entry_count(), limit, "{policy}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_cut_keeps_the_entries_in_use() {
    let cache = builder().max_entries(1_000).build().unwrap();
    fill(&cache, 0..1_000).await;
    for key in (0..3).flat_map(|_| 500..550) {
        cache.get_if_present(&key);
    }
    cache.set_limit(200);
    cache.run_pending_tasks().await;
    assert_eq!((500..550).filter(|key| cache.contains_key(key)).count(), 50);
}

#[tokio::test(start_paused = true)]
async fn with_a_weigher_the_limit_is_a_weight() {
    let cache = builder()
        .max_weight(100)
        .weigher(|_, &value| value)
        .build()
        .unwrap();
    cache.insert(1, 60);
    cache.set_limit(50);
    assert_eq!(cache.weighted_size(), 0);
    cache.set_limit(1_000);
    cache.insert(1, 600);
    assert_eq!(cache.get_if_present(&1), Some(600));
}

#[tokio::test(start_paused = true)]
async fn a_pinned_entry_outlasts_floods_replacement_and_cuts_until_unpinned() {
    for policy in POLICIES {
        let cache = builder().max_entries(10).eviction(policy).build().unwrap();
        assert!(!cache.pin(&0));
        cache.insert(0, 0);
        assert!(cache.pin(&0));
        cache.insert(0, 7);
        fill(&cache, 1..200).await;
        assert_eq!(
            (cache.get_if_present(&0), cache.entry_count()),
            (Some(7), 10)
        );
        cache.set_limit(0);
        assert_eq!(cache.iter().collect::<Vec<_>>(), [(0, 7)]);
        assert!(cache.unpin(&0));
        assert_eq!(cache.entry_count(), 0, "{policy}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_pin_ends_with_expiry_or_invalidation_and_frees_its_room() {
    let cache = builder()
        .max_entries(3)
        .expire_after_write(secs(10))
        .build()
        .unwrap();
    for end in 0..3 {
        cache.insert(0, 0);
        assert!(cache.pin(&0));
        match end {
            0 => pass(10).await,
            1 => cache.invalidate(&0),
            _ => cache.invalidate_all(),
        }
        assert!(!cache.contains_key(&0));
        fill(&cache, 0..3).await;
        assert_eq!(cache.entry_count(), 3);
        cache.set_limit(0);
        assert_eq!(cache.entry_count(), 0);
        cache.set_limit(3);
    }
}

#[tokio::test(start_paused = true)]
async fn pinning_every_new_entry_does_not_outgrow_the_limit() {
    let cache = builder().max_entries(1_000).build().unwrap();
    let pinned = (0..3_000).filter(|&key| {
        cache.insert(key, key);
        cache.pin(&key)
    });
    assert_eq!(pinned.count(), 1_000);
    cache.run_pending_tasks().await;
    assert_eq!(cache.entry_count(), 1_000);
}

#[tokio::test(start_paused = true)]
async fn a_pin_outlasts_a_refresh() {
    let load = |_| async { Ok::<_, ()>(7) };
    let cache = builder().max_entries(10).build_loading(load).unwrap();
    cache.insert(0, 0);
    cache.pin(&0);
    cache.refresh(&0).await.unwrap();
    cache.set_limit(0);
    assert_eq!(cache.get_if_present(&0), Some(7));
}

#[tokio::test(start_paused = true)]
async fn the_hottest_are_those_in_use_and_the_coldest_are_not() {
    for policy in POLICIES
        .into_iter()
        .filter(|&policy| policy != Eviction::Fifo)
    {
        let cache = builder().max_entries(100).eviction(policy).build().unwrap();
        fill(&cache, 0..100).await;
        for round in 1..=5 {
            fill(&cache, round * 100..round * 100 + 10).await;
            for key in (0..3).flat_map(|_| 40..45) {
                cache.get_if_present(&key);
            }
        }
        assert_eq!(
            sorted_keys(cache.hottest(5)),
            [40, 41, 42, 43, 44],
            "{policy}"
        );
        let coldest = sorted_keys(cache.coldest(95));
        assert_eq!(coldest.len(), 95);
        assert!(
            !coldest.iter().any(|key| (40..45).contains(key)),
            "{policy}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_coldest_are_evicted_next_and_listing_is_not_a_read() {
    for policy in POLICIES
        .into_iter()
        .filter(|&policy| policy != Eviction::WTinyLfu)
    {
        let cache = builder()
            .max_entries(20)
            .eviction(policy)
            .record_stats()
            .build()
            .unwrap();
        fill(&cache, 0..20).await;
        cache.get_if_present(&1);
        let coldest = cache.coldest(3);
        assert_eq!(cache.hottest(usize::MAX).len(), 20);
        cache.set_limit(17);
        assert!(
            coldest.iter().all(|(key, _)| !cache.contains_key(key)),
            "{policy}"
        );
        assert_eq!((coldest.len(), cache.stats().hits()), (3, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_pinned_entry_is_hottest_and_never_coldest() {
    let cache = builder().max_entries(10).build().unwrap();
    fill(&cache, 0..3).await;
    cache.pin(&1);
    assert_eq!(cache.hottest(1), [(1, 1)]);
    assert_eq!(sorted_keys(cache.coldest(10)), [0, 2]);
    assert_eq!(cache.hottest(0), []);
}

#[tokio::test]
async fn heavier_values_cannot_take_pinned_entries_over_the_limit() {
    let builder = samovar::CacheBuilder::new().max_weight(100);
    let cache = builder.weigher(|_: &u64, weight| *weight).build().unwrap();
    for key in 0..3 {
        cache.insert(key, 10);
        cache.pin(&key);
    }
    (0..3).for_each(|key| cache.insert(key, 45));
    cache.run_pending_tasks().await;
    assert_eq!((cache.entry_count(), cache.weighted_size()), (2, 90));
}

#[tokio::test]
async fn a_large_cut_is_not_left_to_its_caller_alone_and_ends_with_pending_tasks() {
    let cache = builder().max_entries(3_000).without_background_task();
    let cache = cache.build().unwrap();
    (0..3_000).for_each(|key| cache.insert(key, key));
    cache.set_limit(10);
    assert!(cache.entry_count() > 10);
    cache.run_pending_tasks().await;
    assert_eq!(cache.entry_count(), 10);
}

#[tokio::test]
async fn a_value_for_which_pins_leave_no_room_does_not_take_its_replacement_with_it() {
    let cache = builder().max_weight(10_005).weigher(|_, weight| *weight);
    let cache = cache.build().unwrap();
    for key in 0..1_000 {
        cache.insert(key, 10);
        cache.pin(&key);
    }
    cache.insert(1_000, 50);
    cache.insert(1_000, 5);
    cache.run_pending_tasks().await;
    assert_eq!(cache.get_if_present(&1_000), Some(5));
}

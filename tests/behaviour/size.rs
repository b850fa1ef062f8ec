//! Limits by count: how far they are overshot, and who goes.

use crate::support::{Builder, Removals, builders, policies, sorted};
use samovar::RemovalCause::Size;
use samovar::{AsyncCache, Eviction};
use std::collections::VecDeque;
use std::thread;

/// The bound that `max_entries` documents.
fn most_allowed(limit: u64, writers: u64) -> u64 {
    limit + limit * 8 / 100 + writers
}

/// The runtime's only thread waits for the writers, which starves the background task.
#[tokio::test]
async fn overshoot_stays_within_its_bound_and_ends_with_pending_tasks() {
    const WRITERS: u64 = 4;
    const WRITES: u64 = 2_500;
    for limit in [0, 1, 2, 1_000] {
        for builder in builders() {
            let removals = Removals::default();
            let cache = builder
                .max_entries(limit)
                .on_removal(removals.listener())
                .build()
                .unwrap();
            cache.insert(u64::MAX, 0);
            let write = |writer: u64| {
                for key in writer * WRITES..(writer + 1) * WRITES {
                    cache.insert(key, key);
                    let count = cache.entry_count();
                    assert!(count <= most_allowed(limit, WRITERS), "{count} of {limit}");
                }
            };
            thread::scope(|scope| (0..WRITERS).for_each(|n| drop(scope.spawn(move || write(n)))));
            cache.run_pending_tasks().await;
            assert_eq!(
                (cache.entry_count(), cache.iter().count() as u64),
                (limit, limit)
            );
            let removed = removals.take();
            assert_eq!(removed.len() as u64, WRITERS * WRITES + 1 - limit);
            assert!(removed.iter().all(|&(.., cause)| cause == Size));
        }
    }
}

#[tokio::test]
async fn loads_keep_to_the_bound_and_answer_even_without_room() {
    for limit in [0, 1, 2, 1_000] {
        for builder in builders() {
            let cache = builder
                .max_entries(limit)
                .build_loading(|key: u64| async move { Ok::<_, ()>(key) });
            let cache = cache.unwrap();
            for key in 0..2_000 {
                assert_eq!(cache.get(&key).await, Ok(key));
                assert!(cache.entry_count() <= most_allowed(limit, 1));
            }
            cache.run_pending_tasks().await;
            assert_eq!(cache.entry_count(), limit);
        }
    }
}

#[tokio::test]
async fn nothing_is_evicted_within_the_limit_or_without_one() {
    for eviction in policies() {
        for builder in [Builder::new(), Builder::new().max_entries(3_000)] {
            let cache = builder.eviction(eviction).build().unwrap();
            (0..6_000).for_each(|value| cache.insert(value % 3_000, value));
            cache.run_pending_tasks().await;
            assert_eq!((cache.entry_count(), cache.weighted_size()), (3_000, 3_000));
        }
    }
}

/// Requests each of `keys`, inserting on a miss, and returns the number of hits.
fn request(cache: &AsyncCache<u64, u64>, keys: impl Iterator<Item = u64>) -> usize {
    keys.filter(|&key| {
        let hit = cache.get_if_present(&key).is_some();
        if !hit {
            cache.insert(key, key);
        }
        hit
    })
    .count()
}

fn full_and_hot(builder: Builder, limit: u64) -> AsyncCache<u64, u64> {
    let cache = builder.max_entries(limit).build().unwrap();
    request(&cache, (0..10 * limit).map(|n| n % limit));
    cache
}

#[tokio::test]
async fn new_key_in_a_full_hot_cache_can_be_read_back() {
    for limit in [1, 2, 10, 1_000] {
        for builder in builders() {
            let cache = full_and_hot(builder, limit);
            for key in limit..limit + 200 {
                cache.insert(key, key);
                if key % 3 == 0 {
                    cache.run_pending_tasks().await;
                }
                assert_eq!(cache.get_if_present(&key), Some(key), "limit {limit}");
            }
        }
    }
}

/// LFU is left out: its counts never fade, so by definition it keeps the old keys.
#[test]
fn hit_ratio_recovers_when_the_whole_key_set_changes() {
    for eviction in policies().filter(|&eviction| eviction != Eviction::Lfu) {
        let cache = full_and_hot(Builder::new().eviction(eviction), 500);
        let mut random = fastrand::Rng::with_seed(1);
        let mut keys = std::iter::repeat_with(|| random.u64(1_000..1_400));
        request(&cache, keys.by_ref().take(10_000));
        let hits = request(&cache, keys.take(2_000));
        assert!(hits >= 1_900, "{hits} hits of 2000");
    }
}

#[test]
fn scan_does_not_flush_the_default_policy() {
    let cache = full_and_hot(Builder::new(), 500);
    request(&cache, 1_000..2_000);
    let kept = (0..500).filter(|key| cache.contains_key(key)).count();
    assert!(kept >= 400, "{kept} of 500");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn lru_is_exact_from_one_task() {
    async fn compare_with_a_model(limit: usize) {
        let builder = Builder::new()
            .eviction(Eviction::Lru)
            .max_entries(limit as u64);
        let cache = builder.build().unwrap();
        let mut model = VecDeque::new();
        let mut random = fastrand::Rng::with_seed(limit as u64);
        for step in 0..8_000 {
            let key = random.u64(..=limit as u64 * 3 / 2);
            let was_held = model
                .iter()
                .position(|&held| held == key)
                .and_then(|at| model.remove(at));
            match random.u8(..20) {
                0 => {
                    cache.invalidate(&key);
                    tokio::task::yield_now().await;
                    continue;
                }
                1 => cache.insert(key, key),
                _ => {
                    let hit = request(&cache, [key].into_iter()) == 1;
                    assert_eq!(hit, was_held.is_some(), "step {step}, limit {limit}");
                }
            }
            model.push_front(key);
            model.truncate(limit);
        }
        assert_eq!(sorted(cache.iter().map(|(key, _)| key)), sorted(model));
    }
    for limit in [1, 3, 50, 400] {
        tokio::spawn(compare_with_a_model(limit)).await.unwrap();
    }
}

#[test]
fn entry_that_is_no_longer_hit_leaves_a_clock() {
    let builder = Builder::new().max_entries(10).eviction(Eviction::Clock);
    let cache = builder.build().unwrap();
    cache.insert(0, 0);
    cache.get_if_present(&0);
    (1..15).for_each(|key| cache.insert(key, key));
    assert!(cache.contains_key(&0), "it had no second chance");
    (15..30).for_each(|key| cache.insert(key, key));
    assert!(!cache.contains_key(&0), "it had a third chance");
}

#[test]
fn lru_loses_no_read_of_a_long_run_without_writes() {
    let builder = Builder::new().max_entries(1_000).eviction(Eviction::Lru);
    let cache = builder.build().unwrap();
    (0..1_000).for_each(|key| cache.insert(key, key));
    for key in (0..1_000).rev() {
        cache.get_if_present(&key);
    }
    cache.insert(1_000, 0);
    assert!(!cache.contains_key(&999));
    assert_eq!(cache.coldest(1), [(998, 998)]);
    assert_eq!(cache.hottest(2), [(1_000, 0), (0, 0)]);
}

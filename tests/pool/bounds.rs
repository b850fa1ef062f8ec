//! The limit, and the values that do not fit under it.

use crate::support::{Removals, fill, loose_and_strict, member, settle, strict};
use samovar::RemovalCause::{Expired, Replaced, Size};
use samovar::{CacheBuilder, Eviction, Pool};
use std::convert::Infallible;
use std::time::Duration;

#[test]
fn caches_of_different_types_and_policies_fill_one_budget() {
    use Eviction::{Clock, Fifo, Lfu, Lru, WTinyLfu};
    for eviction in [WTinyLfu, Lru, Fifo, Lfu, Clock] {
        for pool in loose_and_strict(10_000) {
            let numbers = member(&pool).eviction(eviction).build().unwrap();
            let texts = CacheBuilder::new().pool(&pool);
            let texts = texts.weigher(|_: &String, text: &String| text.len() as u64);
            let texts = texts.build().unwrap();
            for n in 0..2_000 {
                numbers.insert(n, 1 + n % 20);
                texts.insert(n.to_string(), "tea".repeat(5));
                assert!(numbers.contains_key(&n) && texts.contains_key(&n.to_string()));
            }
            settle(&numbers);
            let total = numbers.weighted_size() + texts.weighted_size();
            assert!((9_950..=10_000).contains(&total), "{eviction:?}: {total}");
            assert_eq!(pool.weighted_size(), total);
        }
    }
}

#[test]
fn a_loose_pool_stays_within_its_margin_with_no_maintenance() {
    for members in [1, 3, 12] {
        let pool = Pool::new(100_000);
        let caches: Vec<_> = (0..members)
            .map(|_| member(&pool).build().unwrap())
            .collect();
        let mut random = fastrand::Rng::with_seed(1);
        let mut most = 0;
        for key in 0..10_000 {
            caches[random.usize(..members)].insert(key, 1 << random.u32(..10));
            most = most.max(pool.weighted_size());
        }
        assert!((100_001..=102_000).contains(&most), "{members}: {most}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_background_task_takes_back_the_margin() {
    let pool = Pool::new(10_000);
    let cache = member(&pool).build().unwrap();
    fill(&cache, 0..10_000, 1);
    settle(&cache);
    fill(&cache, 10_000..10_010, 1);
    assert_eq!(pool.weighted_size(), 10_010);
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(pool.weighted_size(), 10_000);
}

#[tokio::test]
async fn a_value_heavier_than_the_pool_goes_to_its_caller_and_evicts_nothing() {
    for pool in loose_and_strict(1_000) {
        let removals = Removals::default();
        let other = member(&pool).build().unwrap();
        let cache = member(&pool).on_removal(removals.listener()).record_stats();
        let cache = cache
            .build_loading(async |key| Ok::<_, Infallible>(key))
            .unwrap();
        fill(&other, 0..100, 10);
        assert_eq!(cache.get(&1_001).await, Ok(1_001));
        assert_eq!(removals.take(), [(1_001, Size)]);
        assert_eq!(cache.stats().removals(Size), 1);
        assert_eq!((cache.entry_count(), other.entry_count()), (0, 100));

        assert_eq!(cache.get(&600).await, Ok(600));
        cache.run_pending_tasks().await;
        assert_eq!((cache.entry_count(), other.entry_count()), (1, 40));
    }
}

#[test]
fn a_value_for_which_pins_leave_no_room_is_refused_until_they_go() {
    for pool in loose_and_strict(1_000) {
        let removals = Removals::default();
        let other = member(&pool).build().unwrap();
        let cache = member(&pool)
            .on_removal(removals.listener())
            .build()
            .unwrap();
        fill(&other, 0..1_000, 1);
        other.insert(0, 700);
        assert!(other.pin(&0));
        cache.insert(1, 301);
        assert_eq!(removals.take(), [(1, Size)]);
        assert_eq!(other.weighted_size(), 1_000);

        cache.insert(2, 300);
        assert_eq!((cache.weighted_size(), other.entry_count()), (300, 1));
        other.invalidate(&0);
        cache.insert(3, 700);
        assert_eq!(cache.weighted_size(), 1_000);
    }
}

#[test]
fn pinning_every_new_entry_cannot_grow_a_loose_pool() {
    let pool = Pool::new(1_000);
    let cache = member(&pool).build().unwrap();
    for key in 0..3_000 {
        cache.insert(key, 1);
        cache.pin(&key);
    }
    assert!((1_000..=1_020).contains(&pool.weighted_size()));
}

#[test]
fn a_replacement_needs_room_only_for_its_growth() {
    for pool in loose_and_strict(100) {
        let removals = Removals::default();
        let cache = member(&pool)
            .on_removal(removals.listener())
            .build()
            .unwrap();
        cache.insert(1, 60);
        cache.insert(2, 30);
        assert!(cache.pin(&1));
        cache.insert(1, 70);
        cache.insert(2, 30);
        assert_eq!(removals.take(), [(1, Replaced), (2, Replaced)]);

        cache.insert(2, 31);
        assert_eq!(removals.take(), [(2, Replaced), (2, Size)]);
        assert_eq!(
            cache.get_if_present(&2),
            None,
            "the old value is out of date"
        );
    }
}

#[test]
fn a_write_that_evicts_the_value_it_replaces_still_fits() {
    let pool = strict(100);
    let cache = member(&pool).eviction(Eviction::Fifo).build().unwrap();
    fill(&cache, 0..10, 10);
    cache.insert(0, 15);
    assert_eq!(cache.get_if_present(&0), Some(15));
    assert_eq!(pool.weighted_size(), 95);
}

#[tokio::test(start_paused = true)]
async fn expired_entries_go_before_live_ones() {
    let (pool, removals) = (strict(100), Removals::default());
    let cache = member(&pool).on_removal(removals.listener());
    let cache = cache.without_background_task().build().unwrap();
    fill(&cache, 0..9, 10);
    cache.insert_with_ttl(9, 10, Duration::from_secs(1));
    tokio::time::advance(Duration::from_secs(2)).await;
    cache.insert(10, 10);
    assert_eq!(removals.take(), [(9, Expired)]);
}

#[test]
fn extreme_limits_and_weights_neither_wrap_nor_panic() {
    for limit in [0, 1, 2, u64::MAX] {
        for pool in loose_and_strict(limit) {
            let caches = [(); 2].map(|()| member(&pool).build().unwrap());
            caches[0].insert(0, 0);
            let weights = [1, u64::MAX, 2, u64::MAX / 2, u64::MAX - 1].repeat(4);
            for (key, weight) in (1..).zip(weights) {
                let cache = &caches[key as usize % 2];
                cache.insert(key, weight);
                assert_eq!(cache.contains_key(&key), weight <= limit);
                settle(cache);
                let held = caches.iter().flat_map(|cache| cache.iter());
                assert!(held.map(|(_, weight)| u128::from(weight)).sum::<u128>() <= limit.into());
            }
            pool.set_max_weight(0);
            assert_eq!(pool.weighted_size(), 0);
            assert!(caches[0].contains_key(&0), "weight zero is never evicted");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_light_write_after_a_quiet_time_is_taken_back_too() {
    let pool = Pool::new(10_000);
    let cache = member(&pool).build().unwrap();
    fill(&cache, 0..10, 1_000);
    tokio::time::sleep(Duration::from_secs(5)).await;
    cache.insert(10, 1);
    assert_eq!(pool.weighted_size(), 10_001);
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(pool.weighted_size(), 9_001);
}

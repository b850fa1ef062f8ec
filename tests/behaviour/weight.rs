//! Limits by weight, and weights at their extremes.

use crate::support::allocations::Meter;
use crate::support::{Builder, Removals, Rig, Way, builders, policies, scaled, sorted};
use samovar::RemovalCause::{Replaced, Size};

/// Each value weighs as much as it says.
fn weighing(builder: Builder, limit: u64) -> Builder {
    builder.max_weight(limit).weigher(|_, value| *value)
}

#[test]
fn huge_limit_allocates_nothing_ahead() {
    for limit in [1 << 40, u64::MAX] {
        for eviction in policies() {
            for builder in [
                Builder::new().max_entries(limit),
                weighing(Builder::new(), limit),
            ] {
                let meter = Meter::start();
                let cache = builder.eviction(eviction).build().unwrap();
                println!("{} bytes", meter.retained());
                assert!(meter.retained() <= 20 * 1024, "{} bytes", meter.retained());
                cache.insert(1, 1 << 39);
                assert!(meter.retained() <= 32 * 1024, "{} bytes", meter.retained());
            }
        }
    }
}

#[tokio::test]
async fn sums_of_huge_weights_do_not_wrap() {
    for builder in builders() {
        let cache = weighing(builder, u64::MAX).build().unwrap();
        for (weight, room_for) in [
            (u64::MAX, 1),
            (u64::MAX - 1, 1),
            (u64::MAX / 2, 2),
            (u64::MAX / 7, 7),
        ] {
            for key in 0..50 {
                cache.insert(key, weight);
                assert_eq!(cache.get_if_present(&key), Some(weight));
                assert!(cache.weighted_size() >= weight);
            }
            cache.run_pending_tasks().await;
            assert_eq!(
                (cache.entry_count(), cache.weighted_size()),
                (room_for, room_for * weight)
            );
            (0..50).for_each(|key| cache.invalidate(&key));
            assert_eq!(cache.weighted_size(), 0);
        }
    }
}

#[tokio::test]
async fn entry_of_most_of_the_limit_is_kept() {
    for others in [0, 100] {
        for builder in builders() {
            let cache = weighing(builder, 1_000).build().unwrap();
            for key in (0..others).cycle().take(500) {
                if cache.get_if_present(&key).is_none() {
                    cache.insert(key, 10);
                }
            }
            cache.insert(777, 600);
            cache.run_pending_tasks().await;
            assert_eq!(cache.get_if_present(&777), Some(600));
            assert_eq!(cache.weighted_size(), 600 + 10 * others.min(40));
        }
    }
}

#[tokio::test]
async fn entry_over_the_limit_goes_to_its_caller_and_evicts_nothing() {
    for way in Way::each() {
        for builder in builders() {
            let removals = Removals::default();
            let rig = Rig::new(
                weighing(builder, 1_000).on_removal(removals.listener()),
                way,
            );
            rig.cache.insert(1, 600);
            rig.cache.insert(2, 400);
            let (first, second) = (rig.start(3), rig.start(3));
            rig.backend.call().await.answer(1_001);
            assert_eq!((first.await, second.await), (Ok(1_001), Ok(1_001)));
            rig.cache.insert(4, u64::MAX);
            rig.cache.run_pending_tasks().await;
            assert_eq!(removals.take(), [(3, 1_001, Size), (4, u64::MAX, Size)]);
            assert_eq!(sorted(rig.cache.iter()), [(1, 600), (2, 400)]);
        }
    }
}

#[test]
fn entry_over_the_limit_still_ends_the_value_that_it_replaces() {
    for builder in builders() {
        let removals = Removals::default();
        let cache = weighing(builder, 100)
            .on_removal(removals.listener())
            .build()
            .unwrap();
        cache.insert(1, 10);
        cache.insert(1, 101);
        assert_eq!((cache.get_if_present(&1), cache.weighted_size()), (None, 0));
        assert_eq!(removals.take(), [(1, 10, Replaced), (1, 101, Size)]);
    }
}

#[tokio::test]
async fn entry_that_grows_makes_room_for_itself() {
    for builder in builders() {
        let cache = weighing(builder, 100).build().unwrap();
        (0..10).for_each(|key| cache.insert(key, 10));
        cache.insert(5, 50);
        cache.run_pending_tasks().await;
        assert!((51..=100).contains(&cache.weighted_size()));
        assert_eq!(
            cache.weighted_size(),
            cache.iter().map(|(_, weight)| weight).sum::<u64>()
        );
    }
}

#[tokio::test]
async fn weight_may_go_from_zero_and_back() {
    for builder in builders() {
        let cache = weighing(builder, 100).build().unwrap();
        for weight in [0, 10, 0] {
            cache.insert(0, weight);
            cache.run_pending_tasks().await;
            assert_eq!((cache.entry_count(), cache.weighted_size()), (1, weight));
        }
        (1..500).for_each(|key| cache.insert(key, 10));
        cache.run_pending_tasks().await;
        assert_eq!(cache.get_if_present(&0), Some(0));
        assert_eq!((cache.entry_count(), cache.weighted_size()), (11, 100));
    }
}

#[tokio::test]
async fn limit_of_zero_keeps_only_what_weighs_nothing() {
    for builder in builders() {
        let cache = weighing(builder, 0).build().unwrap();
        (0..10).for_each(|key| cache.insert(key, key % 2));
        cache.run_pending_tasks().await;
        assert_eq!((cache.entry_count(), cache.weighted_size()), (5, 0));
    }
}

/// If each eviction walked past the weightless entries, this would take hours.
#[test]
fn million_weightless_entries_stay_and_do_not_slow_eviction() {
    for eviction in policies() {
        crate::support::Executor::None.run(async move || {
            let (weightless, heavy) = (scaled(eviction, 1_000_000), scaled(eviction, 100_000));
            let cache = weighing(Builder::new().eviction(eviction), 100)
                .build()
                .unwrap();
            (0..weightless).for_each(|key| cache.insert(key, 0));
            (weightless..weightless + heavy).for_each(|key| cache.insert(key, 10));
            cache.run_pending_tasks().await;
            assert_eq!(
                (cache.entry_count(), cache.weighted_size()),
                (weightless + 10, 100)
            );
        });
    }
}

#[test]
fn overshoot_by_weight_stays_within_its_bound() {
    const LIMIT: u64 = 100_000;
    const HEAVIEST: u64 = 500;
    for builder in builders() {
        let cache = weighing(builder, LIMIT).build().unwrap();
        let write = |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..2_500 {
                cache.insert(random.u64(..2_000), random.u64(..=HEAVIEST));
                let weight = cache.weighted_size();
                assert!(weight <= LIMIT * 108 / 100 + 3 * HEAVIEST, "{weight}");
            }
        };
        std::thread::scope(|scope| (0..3).for_each(|n| drop(scope.spawn(move || write(n)))));
    }
}

#[tokio::test]
async fn heavy_write_makes_all_its_room_before_it_returns() {
    let cache = weighing(Builder::new(), 2_000).build().unwrap();
    (0..2_000).for_each(|key| cache.insert(key, 1));
    cache.run_pending_tasks().await;
    cache.insert(2_000, 1_500);
    assert_eq!(cache.weighted_size(), 2_000);
    assert!(cache.contains_key(&2_000));
}

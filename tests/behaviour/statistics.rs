//! What each counter counts.

use crate::support::{Builder, Down, MINUTE, Rig, SECOND, Way, builders, pass};
use futures_util::future::join_all;
use samovar::RemovalCause::{Expired, Explicit, Replaced, Size};
use samovar::Stats;
use tokio::time::advance;

#[tokio::test(start_paused = true)]
async fn each_request_is_one_hit_or_one_miss_and_each_load_counts_once() {
    for way in Way::each() {
        let rig = Rig::new(Builder::new().record_stats(), way);
        let callers = rig.start_many(1, 4);
        advance(3 * SECOND).await;
        rig.backend.call().await.answer(10);
        join_all(callers).await;
        let failing = rig.start(2);
        advance(2 * SECOND).await;
        rig.backend.call().await.fail();
        assert_eq!(failing.await, Down::answer());
        assert_eq!(rig.ask(1).await, Ok(10));
        assert_eq!(
            (rig.cache.get_if_present(&1), rig.cache.get_if_present(&2)),
            (Some(10), None)
        );
        assert!(rig.cache.contains_key(&1));

        let stats = rig.cache.stats();
        assert_eq!(
            (stats.hits(), stats.misses(), stats.joined_loads()),
            (2, 6, 3)
        );
        assert_eq!((stats.load_successes(), stats.load_failures()), (1, 1));
        assert_eq!((stats.hit_ratio(), stats.load_time()), (0.25, 5 * SECOND));
    }
}

#[tokio::test(start_paused = true)]
async fn panics_and_timeouts_are_load_failures() {
    for way in Way::each() {
        let rig = Rig::new(Builder::new().record_stats().load_timeout(SECOND), way);
        let callers = [rig.start(1), rig.start(2), rig.start(2)];
        rig.backend.call().await.panic();
        assert!(join_all(callers).await.iter().all(Result::is_err));
        assert_eq!(rig.cache.stats().load_failures(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn refresh_is_counted_apart_from_loads_and_its_read_is_a_hit() {
    let rig = Rig::new(
        Builder::new().record_stats().refresh_after_write(MINUTE),
        Way::Get,
    );
    rig.cache.insert(1, 10);
    advance(MINUTE).await;
    assert_eq!(rig.ask(1).await, Ok(10));
    rig.backend.call().await.answer(20);
    pass(SECOND).await;
    let stats = rig.cache.stats();
    assert_eq!((stats.hits(), stats.misses()), (1, 0));
    assert_eq!((stats.refreshes(), stats.load_successes()), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn removals_are_counted_by_cause() {
    for builder in builders() {
        let cache = builder
            .record_stats()
            .max_entries(4)
            .expire_after_write(MINUTE)
            .build()
            .unwrap();
        (0..3).for_each(|value| cache.insert(0, value));
        cache.invalidate(&0);
        cache.invalidate(&0);
        (0..7).for_each(|key| cache.insert(key, key));
        pass(2 * MINUTE).await;
        let removals =
            [Explicit, Replaced, Size, Expired].map(|cause| cache.stats().removals(cause));
        assert_eq!(removals, [1, 2, 3, 4]);
    }
}

#[test]
fn no_count_is_lost_between_threads() {
    let cache = Builder::new().record_stats().build().unwrap();
    cache.insert(0, 0);
    let read = || {
        (0..4_000)
            .filter_map(|n| cache.get_if_present(&(n % 4)))
            .count()
    };
    std::thread::scope(|scope| (0..12).for_each(|_| drop(scope.spawn(read))));
    assert_eq!(
        (cache.stats().hits(), cache.stats().misses()),
        (12_000, 36_000)
    );
}

#[tokio::test]
async fn nothing_is_counted_unless_asked_for() {
    let rig = Rig::new(Builder::new(), Way::Get);
    rig.assert_loads(1, 10).await;
    rig.cache.invalidate(&1);
    assert_eq!(rig.cache.stats(), Stats::default());
    assert_eq!(rig.cache.stats().hit_ratio(), 0.0);
}

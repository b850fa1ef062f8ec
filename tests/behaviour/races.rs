//! Writes and invalidations that race with loads, with refreshes and with each other.

use crate::support::{
    Builder, Cache, Down, Executor, HOUR, MINUTE, ManualClock, Removals, Rig, Way, builders,
    settle, sorted,
};
use futures_util::future::join_all;
use samovar::RemovalCause::{Expired, Explicit, Replaced};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use tokio::time::advance;

/// The ways to invalidate key 1.
const INVALIDATIONS: [fn(&Cache); 3] = [
    |cache| cache.invalidate(&1),
    |cache| cache.invalidate_all(),
    |cache| cache.invalidate_if(|key, _| *key == 1),
];

/// A cache that keeps times, by a clock that stands still.
fn frozen(builder: Builder) -> Builder {
    builder.expire_after_write(HOUR).clock(ManualClock::new())
}

#[test]
fn get_after_an_invalidation_does_not_join_the_old_load() {
    Rig::everywhere(async |way| {
        for invalidate in INVALIDATIONS {
            for builder in [Builder::new(), frozen(Builder::new())] {
                let rig = Rig::new(builder, way);
                let early = rig.start_many(1, 3);
                let old = rig.backend.call().await;
                invalidate(&rig.cache);
                rig.assert_loads(1, 20).await;
                old.answer(10);
                assert_eq!(join_all(early).await, [Ok(10), Ok(10), Ok(10)]);
                assert_eq!(rig.cache.get_if_present(&1), Some(20));
            }
        }
    });
}

#[test]
fn invalidated_load_that_ends_first_is_not_stored_and_does_not_end_the_new_one() {
    Rig::everywhere(async |way| {
        for invalidate in INVALIDATIONS {
            let removals = Removals::default();
            let rig = Rig::new(Builder::new().on_removal(removals.listener()), way);
            let early = rig.start(1);
            let old = rig.backend.call().await;
            invalidate(&rig.cache);
            let late = rig.start(1);
            let new = rig.backend.call().await;

            old.answer(10);
            assert_eq!(early.await, Ok(10));
            assert_eq!(rig.cache.get_if_present(&1), None);
            let later = rig.start(1);
            new.answer(20);
            assert_eq!((late.await, later.await), (Ok(20), Ok(20)));
            assert_eq!((rig.backend.calls(), removals.take()), (2, vec![]));
        }
    });
}

#[test]
fn invalidation_of_another_key_leaves_a_load_alone() {
    Rig::everywhere(async |way| {
        let rig = Rig::new(Builder::new(), way);
        let caller = rig.start(1);
        (2..200).for_each(|key| rig.cache.invalidate(&key));
        rig.backend.call().await.answer(10);
        assert_eq!(
            (caller.await, rig.cache.get_if_present(&1)),
            (Ok(10), Some(10))
        );
    });
}

#[tokio::test]
async fn order_of_insert_and_invalidation_decides_while_the_clock_stands_still() {
    for invalidate in INVALIDATIONS {
        for builder in builders() {
            let removals = Removals::default();
            let builder = frozen(builder)
                .max_entries(10)
                .on_removal(removals.listener());
            let cache = Rig::new(builder, Way::Get).cache;
            cache.insert(1, 10);
            invalidate(&cache);
            assert_eq!(cache.get_if_present(&1), None);
            cache.insert(1, 20);
            cache.run_pending_tasks().await;
            assert_eq!(
                (cache.get_if_present(&1), cache.entry_count()),
                (Some(20), 1)
            );
            assert_eq!(removals.take(), [(1, 10, Explicit)]);
        }
    }
}

#[test]
fn insert_during_a_load_stays() {
    Rig::everywhere(async |way| {
        let rig = Rig::new(Builder::new(), way);
        let (loads, fails) = (rig.start(1), rig.start(2));
        rig.cache.insert(1, 11);
        rig.cache.insert(2, 22);
        assert_eq!(rig.ask(1).await, Ok(11));
        rig.backend.call().await.answer(10);
        rig.backend.call().await.fail();
        assert_eq!((loads.await, fails.await), (Ok(10), Down::answer()));
        assert_eq!(sorted(rig.cache.iter()), [(1, 11), (2, 22)]);
    });
}

#[tokio::test(start_paused = true)]
async fn load_is_not_stored_after_an_insert_that_has_expired_again() {
    for way in Way::each() {
        let rig = Rig::new(Builder::new().expire_after_write(MINUTE), way);
        let caller = rig.start(1);
        rig.cache.insert(1, 20);
        advance(MINUTE).await;
        rig.cache.run_pending_tasks().await;
        rig.backend.call().await.answer(10);
        assert_eq!((caller.await, rig.cache.get_if_present(&1)), (Ok(10), None));
    }
}

/// Writes `value` under key 1 and reads it once it is due.
async fn begin_refresh(rig: &Rig, value: u64) {
    rig.cache.insert(1, value);
    advance(MINUTE).await;
    assert_eq!(rig.ask(1).await, Ok(value));
}

#[tokio::test(start_paused = true)]
async fn insert_during_a_refresh_stays() {
    for way in Way::each() {
        let rig = Rig::new(Builder::new().refresh_after_write(MINUTE), way);
        begin_refresh(&rig, 10).await;
        let reload = rig.backend.call().await;
        rig.cache.insert(1, 30);
        reload.answer(20);
        settle().await;
        assert_eq!(rig.cache.get_if_present(&1), Some(30));
    }
}

#[tokio::test(start_paused = true)]
async fn invalidation_during_a_refresh_keeps_the_key_absent_and_refresh_works_later() {
    for invalidate in INVALIDATIONS {
        let rig = Rig::new(Builder::new().refresh_after_write(MINUTE), Way::Get);
        begin_refresh(&rig, 10).await;
        let reload = rig.backend.call().await;
        invalidate(&rig.cache);
        reload.answer(20);
        settle().await;
        assert_eq!(
            (rig.cache.get_if_present(&1), rig.cache.entry_count()),
            (None, 0)
        );

        begin_refresh(&rig, 30).await;
        rig.backend.call().await.answer(40);
        settle().await;
        assert_eq!(rig.cache.get_if_present(&1), Some(40));
    }
}

#[tokio::test(start_paused = true)]
async fn invalidation_before_a_queued_refresh_begins_spares_the_backend() {
    for invalidate in INVALIDATIONS {
        let rig = Rig::new(Builder::new().refresh_after_write(MINUTE), Way::Get);
        begin_refresh(&rig, 10).await;
        invalidate(&rig.cache);
        settle().await;
        assert_eq!((rig.backend.calls(), rig.cache.entry_count()), (0, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn insert_over_an_unswept_entry_reports_it_expired_once() {
    for builder in builders() {
        let removals = Removals::default();
        let builder = builder
            .max_entries(10)
            .expire_after_write(MINUTE)
            .without_background_task();
        let cache = builder.on_removal(removals.listener()).build().unwrap();
        cache.insert(1, 10);
        advance(MINUTE).await;
        assert_eq!(cache.entry_count(), 1);
        cache.insert(1, 20);
        cache.run_pending_tasks().await;
        assert_eq!(cache.get_if_present(&1), Some(20));
        assert_eq!(removals.take(), [(1, 10, Expired)]);
        cache.insert(1, 30);
        assert_eq!(removals.take(), [(1, 20, Replaced)]);
    }
}

#[test]
fn no_get_sees_what_the_source_held_before_an_invalidation() {
    for invalidate in INVALIDATIONS {
        Executor::MultiThread.run(async move || {
            let source = Arc::new(AtomicU64::new(0));
            let read = Arc::clone(&source);
            let builder = Builder::new().refresh_after_write(std::time::Duration::ZERO);
            let cache = builder.build_loading(move |_| {
                let version = read.load(SeqCst);
                async move {
                    tokio::task::yield_now().await;
                    Ok(version)
                }
            });
            let cache: Cache = cache.unwrap();
            let writers = (0..4).map(|_| {
                let (cache, source) = (cache.clone(), Arc::clone(&source));
                tokio::spawn(async move {
                    for _ in 0..300 {
                        let version = source.fetch_add(1, SeqCst) + 1;
                        invalidate(&cache);
                        for _ in 0..3 {
                            assert!(cache.get(&1).await.unwrap() >= version);
                        }
                    }
                })
            });
            join_all(writers).await.into_iter().for_each(Result::unwrap);
        });
    }
}

#[tokio::test]
async fn racing_writes_report_each_value_once_and_keep_the_totals() {
    const THREADS: u64 = 4;
    const WRITES: u64 = 3_000;
    const LIMIT: u64 = 12;
    let weight = |value: &u64| value % 5;
    for builder in builders() {
        let removals = Removals::default();
        let builder = builder
            .max_weight(LIMIT)
            .weigher(move |_, value| weight(value));
        let cache = builder.on_removal(removals.listener()).build().unwrap();
        let write = |writer: u64| {
            let mut random = fastrand::Rng::with_seed(writer);
            for value in writer * WRITES..(writer + 1) * WRITES {
                cache.insert(random.u64(..8), value);
                match random.u8(..) {
                    0 => cache.invalidate_all(),
                    1..4 => cache.invalidate_if(|_, value| value % 2 == 0),
                    4..64 => cache.invalidate(&random.u64(..8)),
                    _ => drop(cache.get_if_present(&random.u64(..8))),
                }
            }
        };
        thread::scope(|scope| (0..THREADS).for_each(|n| drop(scope.spawn(move || write(n)))));
        cache.run_pending_tasks().await;

        let kept: Vec<_> = cache.iter().map(|(_, value)| value).collect();
        assert_eq!(cache.entry_count(), kept.len() as u64);
        assert_eq!(cache.weighted_size(), kept.iter().map(weight).sum::<u64>());
        assert!(cache.weighted_size() <= LIMIT);
        let removed = removals.take().into_iter().map(|(_, value, _)| value);
        assert!(
            sorted(removed.chain(kept))
                .into_iter()
                .eq(0..THREADS * WRITES)
        );
    }
}

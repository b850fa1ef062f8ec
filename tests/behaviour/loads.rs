//! One load for all who miss together, whatever becomes of the caller that began it.

use crate::support::allocations::Meter;
use crate::support::{Builder, Down, Executor, MILLI, Rig, SECOND, Way, pass, start};
use futures_util::future::join_all;
use samovar::LoadError;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use tokio::time::timeout;
use tokio_test::{assert_pending, assert_ready_eq, task};

#[test]
fn ten_thousand_callers_share_one_load() {
    for executor in Executor::TOKIO {
        for way in Way::each() {
            executor.run(async move || {
                let rig = Rig::new(Builder::new().max_entries(10), way);
                for round in 0..3 {
                    let caller = |_| {
                        let rig = rig.clone();
                        start(async move { (rig.ask(7).await, rig.cache.get_if_present(&7)) })
                    };
                    let callers: Vec<_> = (0..10_000).map(caller).collect();
                    rig.backend.call().await.answer(round);
                    for caller in callers {
                        assert_eq!(caller.await, (Ok(round), Some(round)));
                    }
                    assert_eq!(rig.backend.calls() as u64, round + 1);
                    rig.cache.invalidate(&7);
                }
            });
        }
    }
}

#[test]
fn callers_that_race_the_end_of_a_load_do_not_load_again() {
    const ROUNDS: u64 = 1_000;
    async fn load(loads: Arc<AtomicU64>, key: u64) -> Result<u64, Down> {
        loads.fetch_add(1, SeqCst);
        for _ in 0..key % 3 {
            tokio::task::yield_now().await;
        }
        Ok(key)
    }
    for way in Way::each() {
        Executor::MultiThread.run(async move || {
            let loads = Arc::new(AtomicU64::new(0));
            let counted = Arc::clone(&loads);
            let loader = move |key| load(Arc::clone(&counted), key);
            let cache = Builder::new().build_loading(loader.clone()).unwrap();
            let callers = (0..8).map(|_| {
                let (cache, loader) = (cache.clone(), loader.clone());
                tokio::spawn(async move {
                    for key in 0..ROUNDS {
                        let answer = match way {
                            Way::Get => cache.get(&key).await,
                            Way::GetOrLoad => cache.get_or_load(&key, || loader(key)).await,
                        };
                        assert_eq!((answer, cache.get_if_present(&key)), (Ok(key), Some(key)));
                    }
                })
            });
            join_all(callers).await.into_iter().for_each(Result::unwrap);
            assert_eq!(loads.load(SeqCst), ROUNDS);
        });
    }
}

#[test]
fn held_load_does_not_hold_up_other_keys() {
    Rig::everywhere(async |way| {
        let rig = Rig::new(Builder::new(), way);
        let slow = rig.start_many(1, 3);
        let held = rig.backend.call().await;
        assert_eq!(rig.cache.get_if_present(&1), None);
        assert_eq!((rig.cache.entry_count(), rig.cache.iter().count()), (0, 0));
        rig.assert_loads(2, 20).await;
        held.answer(10);
        assert_eq!(join_all(slow).await, [Ok(10), Ok(10), Ok(10)]);
        assert_eq!(rig.backend.calls(), 2);
    });
}

#[test]
fn load_outlives_the_caller_that_began_it() {
    for executor in Executor::TOKIO {
        executor.run(async || {
            let rig = Rig::new(Builder::new(), Way::Get);
            let mut first = task::spawn(rig.ask(1));
            assert_pending!(first.poll());
            let waiters = rig.start_many(1, 5);
            drop(first);
            rig.backend.call().await.answer(10);
            assert_eq!(join_all(waiters).await, vec![Ok(10); 5]);
            assert_eq!(rig.backend.calls(), 1);
        });
    }
}

#[tokio::test(start_paused = true)]
async fn load_finishes_after_every_caller_has_given_up() {
    let cache = Builder::new()
        .record_stats()
        .build_loading(|key| async move {
            pass(300 * MILLI).await;
            Ok::<_, Down>(key)
        });
    let cache = cache.unwrap();
    for _ in 0..2 {
        let callers = (0..10).map(|_| timeout(100 * MILLI, cache.get(&1)));
        assert!(join_all(callers).await.iter().all(Result::is_err));
    }
    pass(110 * MILLI).await;
    assert_eq!(cache.get_if_present(&1), Some(1));
    pass(SECOND).await;
    assert_eq!(cache.stats().load_successes(), 1);
}

#[test]
fn caller_that_is_never_polled_again_holds_nobody_up() {
    for executor in Executor::TOKIO {
        executor.run(async || {
            let rig = Rig::new(Builder::new(), Way::Get);
            let mut forgotten = task::spawn(rig.ask(1));
            assert_pending!(forgotten.poll());
            let waiters = rig.start_many(1, 5);
            rig.backend.call().await.answer(10);
            assert_eq!(join_all(waiters).await, vec![Ok(10); 5]);
            assert_ready_eq!(forgotten.poll(), Ok(10));
        });
    }
}

#[test]
fn waiter_that_is_dropped_or_never_polled_holds_nobody_up() {
    Rig::everywhere(async |way| {
        let rig = Rig::new(Builder::new(), way);
        let first = rig.start(1);
        let (mut dropped, mut forgotten) = (task::spawn(rig.ask(1)), task::spawn(rig.ask(1)));
        assert_pending!(dropped.poll());
        assert_pending!(forgotten.poll());
        let last = rig.start(1);
        drop(dropped);
        rig.backend.call().await.answer(10);
        assert_eq!((first.await, last.await), (Ok(10), Ok(10)));
        assert_eq!(rig.backend.calls(), 1);
    });
}

#[tokio::test(start_paused = true)]
async fn timeout_frees_a_key_from_a_borrowed_load_that_nobody_polls() {
    let rig = Rig::new(Builder::new().load_timeout(SECOND), Way::GetOrLoad);
    let mut forgotten = task::spawn(rig.ask(1));
    assert_pending!(forgotten.poll());
    let stuck = rig.backend.call().await;
    assert_eq!(rig.ask(1).await, Err(LoadError::TimedOut(SECOND)));
    rig.assert_loads(1, 20).await;
    stuck.answer(10);
    assert_ready_eq!(forgotten.poll(), Ok(10));
    assert_eq!(rig.cache.get_if_present(&1), Some(20));
}

#[test]
fn waiter_takes_over_a_dropped_borrowed_load_with_its_own_closure() {
    for executor in Executor::ALL {
        executor.run(async || {
            let cache = Builder::new().build().unwrap();
            let borrowed = [20, 30];
            let never = std::future::pending::<Result<u64, Down>>;
            let mut first = task::spawn(cache.get_or_load(&1, never));
            let mut second =
                task::spawn(cache.get_or_load(&1, async || Ok::<_, Down>(borrowed[0])));
            let mut third = task::spawn(cache.get_or_load(&1, async || Ok::<_, Down>(borrowed[1])));
            assert_pending!(first.poll());
            assert_pending!(second.poll());
            assert_pending!(third.poll());
            drop(first);
            assert!(second.is_woken() && third.is_woken());
            assert_ready_eq!(second.poll(), Ok(20));
            assert_ready_eq!(third.poll(), Ok(20));
            assert_eq!(cache.get_if_present(&1), Some(20));
        });
    }
}

#[test]
fn five_hundred_takeovers_in_a_row_leave_nothing_behind() {
    let cache = samovar::CacheBuilder::<Arc<u64>, u64>::new()
        .build()
        .unwrap();
    let key = Arc::new(1);
    let caller = || task::spawn(cache.get_or_load(&key, std::future::pending::<Result<_, Down>>));
    let take_over = |times| {
        let mut leader = caller();
        assert_pending!(leader.poll());
        for _ in 0..times {
            let mut waiter = caller();
            assert_pending!(waiter.poll());
            leader = waiter;
            assert!(leader.is_woken());
            assert_pending!(leader.poll());
        }
    };
    take_over(1);
    let meter = Meter::start();
    take_over(500);
    // Less than a byte for each, which leaves room for what a thread sets up once.
    assert!(meter.retained() < 500, "{} bytes", meter.retained());
    assert_eq!((Arc::strong_count(&key), cache.entry_count()), (1, 0));
    assert_ready_eq!(
        task::spawn(cache.get_or_load(&key, async || Ok::<_, Down>(5))).poll(),
        Ok(5)
    );
}

#[test]
fn waiter_takes_over_a_get_that_is_dropped_outside_a_runtime() {
    let rig = Rig::new(Builder::new(), Way::Get);
    let (mut first, mut second) = (task::spawn(rig.ask(1)), task::spawn(rig.ask(1)));
    assert_pending!(first.poll());
    assert_pending!(second.poll());
    drop(first);
    assert!(rig.backend.held().remove(0).is_dropped());
    assert!(second.is_woken());
    assert_pending!(second.poll());
    rig.backend.held().remove(0).answer(10);
    assert_ready_eq!(second.poll(), Ok(10));
}

#[tokio::test]
async fn get_and_get_or_load_share_a_load() {
    let rig = Rig::new(Builder::new(), Way::Get);
    let first = rig.start(1);
    let mut second = task::spawn(rig.cache.get_or_load(&1, async || Ok::<_, Down>(99)));
    assert_pending!(second.poll());
    rig.backend.call().await.answer(10);
    assert_eq!((first.await, second.await), (Ok(10), Ok(10)));
}

#[tokio::test]
async fn large_loader_future_is_held_once_or_not_at_all() {
    const LARGE: usize = 16 * 1024;
    const SMALL: usize = 1024;
    async fn large(key: u64) -> Result<u64, Down> {
        let buffer = [1_u8; LARGE];
        tokio::task::yield_now().await;
        Ok(key + u64::from(std::hint::black_box(&buffer)[0]))
    }
    let cache = Builder::new().build_loading(large).unwrap();

    let get = cache.get(&1);
    assert!(size_of_val(&get) <= 256, "{} bytes", size_of_val(&get));
    assert_eq!(get.await, Ok(2));

    let get_or_load = cache.get_or_load(&2, || large(2));
    let size = size_of_val(&get_or_load);
    assert!(size <= LARGE + SMALL, "{size} bytes");
    assert_eq!(get_or_load.await, Ok(3));
}

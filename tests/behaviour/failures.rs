//! Loads that fail, panic or never end.

use crate::support::{Backend, Builder, Down, Executor, MILLI, Rig, SECOND, Way, pass};
use futures_util::future::join_all;
use samovar::LoadError;
use std::future::{Ready, ready};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use tokio::time::Instant;
use tokio_test::{assert_pending, assert_ready_eq, task};

#[test]
fn error_reaches_every_waiter_and_is_not_cached() {
    Rig::everywhere(async |way| {
        let rig = Rig::new(Builder::new(), way);
        let waiters = rig.start_many(1, 100);
        rig.backend.call().await.fail();
        assert_eq!(join_all(waiters).await, vec![Down::answer(); 100]);
        assert_eq!((rig.backend.calls(), rig.cache.entry_count()), (1, 0));
        rig.assert_loads(1, 10).await;
    });
}

#[test]
fn waiter_with_another_error_type_loads_for_itself() {
    let rig = Rig::new(Builder::new(), Way::GetOrLoad);
    let mut first = task::spawn(rig.ask(1));
    let mut second = task::spawn(rig.cache.get_or_load(&1, async || Err("mine")));
    assert_pending!(first.poll());
    assert_pending!(second.poll());
    rig.backend.held().remove(0).fail();
    assert_ready_eq!(first.poll(), Down::answer());
    assert_ready_eq!(second.poll(), Err(LoadError::Failed(Arc::new("mine"))));
}

#[test]
fn panic_inside_the_future_reaches_every_waiter() {
    Rig::everywhere(async |way| {
        let rig = Rig::new(Builder::new(), way);
        let waiters = rig.start_many(1, 10);
        rig.backend.call().await.panic();
        for answer in join_all(waiters).await {
            let error = answer.unwrap_err();
            assert_eq!(error, LoadError::Panicked(Backend::PANIC.into()));
            assert!(error.to_string().contains("panicked"), "{error}");
        }
        assert_eq!(rig.backend.calls(), 1);
        rig.assert_loads(1, 10).await;
    });
}

#[test]
fn panic_before_the_future_becomes_an_error() {
    Rig::everywhere(async |way| {
        let broken = Arc::new(AtomicBool::new(true));
        let loader = move |key: u64| -> Ready<Result<u64, Down>> {
            assert!(!broken.swap(false, SeqCst), "too early");
            ready(Ok(key))
        };
        let cache = Builder::new().build_loading(loader.clone()).unwrap();
        for expected in [Err(LoadError::Panicked("too early".into())), Ok(1)] {
            let answer = match way {
                Way::Get => cache.get(&1).await,
                Way::GetOrLoad => cache.get_or_load(&1, || loader(1)).await,
            };
            assert_eq!(answer, expected);
        }
    });
}

#[test]
fn panic_before_the_future_reaches_a_caller_that_joined_meanwhile() {
    let cache = Builder::new().build().unwrap();
    let mut waiter = task::spawn(cache.get_or_load(&1, async || Ok::<_, Down>(2)));
    let load = || -> Ready<Result<u64, Down>> {
        // On this thread, it would be the loader that asks for its own key.
        std::thread::scope(|scope| _ = scope.spawn(|| assert_pending!(waiter.poll())));
        std::panic::panic_any(404)
    };
    let first = task::spawn(cache.get_or_load(&1, load)).poll();
    assert!(matches!(
        first,
        std::task::Poll::Ready(Err(LoadError::Panicked(_)))
    ));
    assert_eq!(waiter.poll(), first);
}

#[tokio::test(start_paused = true)]
async fn panic_in_dropping_the_future_leaves_the_key_usable() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("in drop");
        }
    }
    async fn load(_key: u64) -> Result<u64, Down> {
        let _bomb = Bomb;
        std::future::pending().await
    }
    let cache = Builder::new()
        .load_timeout(SECOND)
        .build_loading(load)
        .unwrap();
    let panicked = Err(LoadError::Panicked("in drop".into()));
    assert_eq!(cache.get(&1).await, panicked);
    assert_eq!(cache.get_or_load(&1, || load(1)).await, panicked);
    assert_eq!(
        cache.get_or_load(&1, async || Ok::<_, Down>(5)).await,
        Ok(5)
    );
}

#[tokio::test(start_paused = true)]
async fn timeout_drops_the_load_and_tells_early_and_late_waiters_at_once() {
    for way in Way::each() {
        let rig = Rig::new(Builder::new().load_timeout(5 * SECOND), way);
        let began = Instant::now();
        let mut waiters = rig.start_many(1, 5);
        let call = rig.backend.call().await;
        pass(4 * SECOND).await;
        waiters.push(rig.start(1));
        assert_eq!(
            join_all(waiters).await,
            vec![Err(LoadError::TimedOut(5 * SECOND)); 6]
        );
        assert!((5 * SECOND..5 * SECOND + 5 * MILLI).contains(&began.elapsed()));
        assert!(call.is_dropped());
        rig.assert_loads(1, 10).await;
    }
}

#[test]
fn timeout_works_on_the_real_clock() {
    for executor in Executor::TOKIO {
        for way in Way::each() {
            executor.run(async move || {
                let rig = Rig::new(Builder::new().load_timeout(20 * MILLI), way);
                let began = Instant::now();
                let error = rig.ask(1).await.unwrap_err();
                assert!(began.elapsed() >= 20 * MILLI);
                assert_eq!(error, LoadError::TimedOut(20 * MILLI));
                assert!(error.to_string().contains("load_timeout"), "{error}");
                assert_eq!(
                    rig.cache.get_or_load(&1, async || Ok::<_, Down>(5)).await,
                    Ok(5)
                );
            });
        }
    }
}

#[tokio::test(start_paused = true)]
async fn timeout_drops_a_load_that_nobody_waits_for() {
    let rig = Rig::new(Builder::new().load_timeout(SECOND), Way::Get);
    assert_pending!(task::spawn(rig.ask(1)).poll());
    let call = rig.backend.call().await;
    pass(SECOND - 2 * MILLI).await;
    assert!(!call.is_dropped());
    pass(4 * MILLI).await;
    assert!(call.is_dropped());
    rig.assert_loads(1, 10).await;
}

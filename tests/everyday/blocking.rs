//! Loading from plain threads.

use crate::support::*;
use samovar::LoadError;
use std::sync::mpsc;
use std::thread;

fn never() -> Result<u64, Down> {
    panic!("a second load")
}

#[tokio::test]
async fn a_thread_joins_the_load_of_an_async_caller() {
    for way in Way::each() {
        let rig = Rig::new(Builder::new().record_stats(), way);
        let (caller, load) = (rig.start(1), rig.backend.call().await);
        let cache = rig.cache.clone();
        let thread = thread::spawn(move || cache.blocking_get_or_load(&1, never));
        eventually(|| rig.cache.stats().joined_loads() == 1).await;
        load.answer(10);
        assert_eq!((caller.await, thread.join().unwrap()), (Ok(10), Ok(10)));
    }
}

#[tokio::test]
async fn an_async_caller_joins_the_load_of_a_thread() {
    let rig = Rig::new(Builder::new(), Way::Get);
    let (cache, (release, released)) = (rig.cache.clone(), mpsc::sync_channel(0));
    let load = move || Ok::<_, Down>(released.iter().sum());
    let thread = thread::spawn(move || cache.blocking_get_or_load(&1, load));
    release.send(10).unwrap();
    let caller = rig.start(1);
    drop(release);
    assert_eq!((caller.await, thread.join().unwrap()), (Ok(10), Ok(10)));
    assert_eq!(rig.backend.calls(), 0);
}

#[test]
fn a_wait_for_another_thread_times_out_without_a_runtime() {
    finishes(|| {
        let builder = Builder::new();
        let cache = builder.load_timeout(50 * MILLI).build().unwrap();
        let (release, released) = mpsc::sync_channel(0);
        let load = move || Ok::<_, Down>(released.iter().sum());
        thread::scope(|scope| {
            scope.spawn(|| cache.blocking_get_or_load(&1, load));
            release.send(10).unwrap();
            let timed_out = Err(LoadError::TimedOut(50 * MILLI));
            assert_eq!(cache.blocking_get_or_load(&1, never), timed_out);
            drop(release);
        });
        assert_eq!(cache.get_if_present(&1), Some(10));
    });
}

#[test]
fn a_panic_or_a_load_that_needs_itself_is_an_error() {
    finishes(|| {
        let cache = Builder::new().build().unwrap();
        let panicked = cache.blocking_get_or_load(&1, never);
        assert_eq!(panicked, Err(LoadError::Panicked("a second load".into())));
        let own = cache.blocking_get_or_load(&1, || cache.blocking_get_or_load(&1, never));
        assert_eq!(own.unwrap_err().loader_error(), Some(&LoadError::Recursive));
    });
}

#[test]
fn a_load_may_run_a_runtime_whose_timers_are_its_own() {
    finishes(|| {
        let cache = Builder::new().build().unwrap();
        let inner = Rig::new(Builder::new().load_timeout(10 * MILLI), Way::Get);
        let runtime = Executor::CurrentThread.runtime().unwrap();
        let failed = cache.blocking_get_or_load(&1, || runtime.block_on(inner.ask(1)));
        let timed_out = LoadError::TimedOut(10 * MILLI);
        assert_eq!(failed.unwrap_err().loader_error(), Some(&timed_out));
    });
}

#[tokio::test]
async fn a_reload_that_queues_behind_a_thread_runs_on_the_runtime_that_asked_for_it() {
    let rig = Rig::new(Builder::new().max_concurrent_loads(1, 9), Way::Get);
    rig.cache.insert(2, 20);
    let (cache, (release, released)) = (rig.cache.clone(), mpsc::sync_channel(0));
    let load = move || Ok::<_, Down>(released.iter().sum());
    let thread = thread::spawn(move || cache.blocking_get_or_load(&1, load));
    release.send(10).unwrap();
    drop((rig.cache.refresh(&2), release));
    assert_eq!(thread.join().unwrap(), Ok(10));
    eventually(|| rig.backend.calls() == 1).await;
}

#[test]
fn callers_without_a_runtime_that_share_a_load_sleep_between_its_steps() {
    let load = async |_| {
        tokio::task::yield_now().await;
        std::future::pending::<Result<u64, Down>>().await
    };
    let cache = Builder::new().build_loading(load).unwrap();
    let mut both = tokio_test::task::spawn(async { tokio::join!(cache.get(&1), cache.get(&1)) });
    (0..3).for_each(|_| assert!(both.poll().is_pending()));
    assert!(!both.is_woken());
}

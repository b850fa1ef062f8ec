//! One cache, used from one runtime after another, from two at once, and from none.

use crate::support::{
    Builder, Cache, Down, Executor, HOUR, MILLI, MINUTE, Removals, Rig, SECOND, Way, block_on,
    eventually, finishes, pass, settle, sorted,
};
use futures_util::FutureExt;
use samovar::RemovalCause::Expired;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use tokio::time::advance;
use tokio_test::{assert_pending, task};

#[test]
fn static_cache_loads_refreshes_and_expires_on_each_runtime_in_turn() {
    static VERSION: AtomicU64 = AtomicU64::new(0);
    static CACHE: LazyLock<Cache> = LazyLock::new(|| {
        let load = |_| async {
            tokio::task::yield_now().await;
            Ok(VERSION.fetch_add(1, SeqCst))
        };
        Builder::new()
            .refresh_after_write(5 * MILLI)
            .build_loading(load)
            .unwrap()
    });
    LazyLock::force(&CACHE);
    use Executor::{CurrentThread, MultiThread, Paused};
    for executor in [
        CurrentThread,
        MultiThread,
        Paused,
        MultiThread,
        Paused,
        CurrentThread,
    ] {
        executor.run(async || {
            let loaded = CACHE.get(&1).await.unwrap();
            eventually(|| CACHE.get_if_present(&1).unwrap() > loaded).await;
            CACHE.invalidate(&1);
            CACHE.insert_with_ttl(2, 0, 5 * MILLI);
            eventually(|| CACHE.entry_count() == 0).await;
        });
    }
}

#[test]
fn paused_runtime_is_followed_after_one_that_ran_far_ahead() {
    let builder = Builder::new().expire_after_write(MINUTE);
    let cache = builder.build().unwrap();
    for _ in 0..3 {
        let cache = cache.clone();
        Executor::Paused.run(async move || {
            cache.insert(1, 10);
            pass(MINUTE - SECOND).await;
            assert_eq!(cache.get_if_present(&1), Some(10));
            pass(2 * SECOND).await;
            assert_eq!(cache.entry_count(), 0);
            advance(1_000 * HOUR).await;
            cache.run_pending_tasks().await;
        });
    }
}

#[test]
fn paused_runtime_is_followed_by_readers_of_what_another_wrote() {
    let cache = Builder::new().expire_after_write(HOUR).build().unwrap();
    let writing = cache.clone();
    Executor::MultiThread.run(async move || writing.insert(1, 10));
    Executor::Paused.run(async move || {
        assert_eq!(cache.get_if_present(&1), Some(10));
        advance(2 * HOUR).await;
        assert_eq!(cache.get_if_present(&1), None);
    });
}

#[test]
fn paused_runtime_is_followed_from_its_first_write_without_a_background_task() {
    let builder = Builder::new().without_background_task();
    let cache = builder.expire_after_write(HOUR).build().unwrap();
    let writing = cache.clone();
    Executor::MultiThread.run(async move || writing.insert(1, 10));
    Executor::Paused.run(async move || {
        cache.insert(2, 20);
        advance(2 * HOUR).await;
        assert_eq!(cache.get_if_present(&1), None);
    });
}

#[test]
fn read_is_enough_to_bring_background_expiry_to_a_new_runtime() {
    for first in [
        Executor::None,
        Executor::CurrentThread,
        Executor::MultiThread,
    ] {
        let removals = Removals::default();
        let builder = Builder::new()
            .expire_after_write(HOUR)
            .on_removal(removals.listener());
        let cache = builder.build().unwrap();
        let writing = cache.clone();
        first.run(async move || writing.insert(1, 10));
        Executor::Paused.run(async move || {
            assert_eq!(cache.get_if_present(&1), Some(10));
            pass(2 * HOUR).await;
            assert_eq!(removals.take(), [(1, 10, Expired)]);
        });
    }
}

#[test]
fn runtime_that_ends_in_a_panic_leaves_the_cache_to_the_next() {
    let cache = Builder::new().expire_after_write(HOUR).build().unwrap();
    let writing = cache.clone();
    let failing_test = std::thread::spawn(move || {
        Executor::CurrentThread.runtime().unwrap().block_on(async {
            writing.insert(1, 10);
            tokio::task::yield_now().await;
            panic!("a test fails");
        })
    });
    assert!(failing_test.join().is_err());
    Executor::Paused.run(async move || {
        assert_eq!(cache.get_if_present(&1), Some(10));
        pass(2 * HOUR).await;
        assert_eq!(cache.entry_count(), 0);
    });
}

#[test]
fn idle_runtime_does_not_hold_up_expiry_on_another() {
    let cache = Builder::new().expire_after_write(MINUTE).build().unwrap();
    let idle = Executor::CurrentThread.runtime().unwrap();
    idle.block_on(async { cache.insert(1, 10) });
    Executor::Paused.run(async move || {
        cache.insert(2, 20);
        pass(2 * MINUTE).await;
        assert_eq!(cache.entry_count(), 0);
    });
}

#[test]
fn waiter_whose_load_died_with_its_runtime_loads_again() {
    for dying in Executor::TOKIO {
        Rig::everywhere(async move |way| {
            // Under a limit a load runs as a task, and not in its caller's polls.
            let rig = Rig::new(Builder::new().max_concurrent_loads(1, 0), way);
            let runtime = dying.runtime().unwrap();
            {
                let _inside = runtime.enter();
                drop(rig.start(1));
            }
            let lost = rig.backend.call().await;
            let waiter = rig.start(1);
            finishes(|| drop(runtime));
            assert!(lost.is_dropped());
            rig.backend.call().await.answer(10);
            assert_eq!(waiter.await, Ok(10));
        });
    }
}

#[test]
fn caller_that_outlives_the_runtime_of_its_own_load_loads_again() {
    let rig = Rig::new(Builder::new().max_concurrent_loads(1, 0), Way::Get);
    let mut caller = task::spawn(rig.ask(1));
    Executor::CurrentThread
        .runtime()
        .unwrap()
        .block_on(async { assert_pending!(caller.poll()) });
    assert!(caller.is_woken());
    assert_pending!(caller.poll());
    rig.backend.held().remove(1).answer(10);
    assert_eq!(caller.poll(), std::task::Poll::Ready(Ok(10)));
}

#[test]
fn reloads_that_died_with_their_runtime_begin_again_on_the_next() {
    let builder = Builder::new().refresh_after_write(std::time::Duration::ZERO);
    let rig = Rig::new(builder.max_concurrent_refreshes(1), Way::Get);
    (0..3).for_each(|key| rig.cache.insert(key, 10));
    for survives in [false, true] {
        let rig = rig.clone();
        Executor::Paused.run(async move || {
            (0..3).for_each(|key| assert_eq!(rig.cache.get_if_present(&key), Some(10)));
            for _ in 0..if survives { 3 } else { 0 } {
                rig.backend.call().await.answer(20);
            }
            settle().await;
            rig.backend.held();
        });
    }
    assert!(rig.cache.iter().map(|(_, value)| value).eq([20; 3]));
}

#[test]
fn due_entry_is_served_outside_a_runtime_and_refreshed_inside_the_next() {
    let builder = Builder::new().refresh_after_write(std::time::Duration::ZERO);
    let cache = builder
        .build_loading(|_| async { Ok::<_, Down>(20) })
        .unwrap();
    cache.insert(1, 10);
    assert_eq!(cache.get_if_present(&1), Some(10));
    Executor::CurrentThread
        .run(async move || eventually(|| cache.get_if_present(&1) == Some(20)).await);
}

#[test]
fn cache_works_inside_a_runtime_that_has_shut_down() {
    finishes(|| {
        let handle = Executor::MultiThread.runtime().unwrap().handle().clone();
        let _inside = handle.enter();
        let rig = Rig::new(
            Builder::new().max_entries(10).expire_after_write(HOUR),
            Way::Get,
        );
        let mut caller = task::spawn(rig.ask(1));
        assert_pending!(caller.poll());
        rig.backend.held().pop().unwrap().answer(10);
        assert_eq!(caller.poll(), std::task::Poll::Ready(Ok(10)));
    });
}

#[test]
fn idle_runtime_does_not_hold_up_a_cut_on_another() {
    let cache = Builder::new().max_entries(10_000).build().unwrap();
    let idle = Executor::CurrentThread.runtime().unwrap();
    idle.block_on(async { (0..10_000).for_each(|key| cache.insert(key, key)) });
    Executor::Paused.run(async move || {
        cache.set_limit(10);
        pass(MINUTE).await;
        assert_eq!(cache.entry_count(), 10);
    });
}

#[test]
fn a_live_runtime_takes_up_what_an_idle_one_has_begun() {
    finishes(|| {
        let builder = Builder::new().max_concurrent_refreshes(1);
        let cache = builder.build_loading(async |key| {
            pass(MILLI).await;
            Ok::<_, ()>(key)
        });
        let (cache, idle) = (cache.unwrap(), Executor::CurrentThread.runtime().unwrap());
        idle.block_on(async {
            (0..3).for_each(|key| cache.insert(key, 99));
            (0..3).for_each(|key| drop(cache.refresh(&key)));
            cache.insert_with_ttl(8, 8, 50 * MILLI);
            assert_eq!(cache.get(&9).now_or_never(), None);
        });
        Executor::MultiThread.runtime().unwrap().block_on(async {
            assert_eq!(
                (cache.refresh(&0).await, cache.get(&9).await),
                (Ok(0), Ok(9))
            );
            eventually(|| cache.get_if_present(&8).is_none() && cache.entry_count() == 4).await;
        });
    });
}

#[test]
fn a_destructor_may_insert_after_its_runtime_has_ended() {
    struct InsertOnDrop(samovar::AsyncCache<u64, u64>);
    impl Drop for InsertOnDrop {
        fn drop(&mut self) {
            self.0.insert_with_ttl(2, 20, MINUTE);
            self.0.insert(3, 30);
        }
    }
    let cache = Builder::new().expire_after_write(MINUTE).build().unwrap();
    let (guard, local) = (InsertOnDrop(cache.clone()), tokio::task::LocalSet::new());
    local.spawn_local(async move {
        guard.0.insert(1, 10);
        std::future::pending::<()>().await;
    });
    local.block_on(&Executor::MultiThread.runtime().unwrap(), async {
        pass(MILLI).await
    });
    drop(local);
    assert_eq!(sorted(&cache), [(1, 10), (2, 20), (3, 30)]);
}

#[test]
fn computes_under_a_foreign_block_on_in_a_task_all_return() {
    Executor::MultiThread.run(async || {
        let task = tokio::spawn(async {
            let cache = Builder::new().load_timeout(MINUTE).build().unwrap();
            let add_one =
                async |old: Option<u64>| Ok::<_, ()>(samovar::Change::Put(old.unwrap_or(0) + 1));
            (1..500)
                .for_each(|count| assert_eq!(block_on(cache.compute(1, add_one)), Ok(Some(count))));
        });
        task.await.unwrap();
    });
}

#[test]
fn a_shutdown_under_a_blocked_caller_is_not_held_against_the_key() {
    finishes(|| {
        let builder = Builder::new().load_timeout(HOUR).cache_errors(HOUR);
        let cache = builder.build().unwrap();
        let runtime = Executor::MultiThread.runtime().unwrap();
        let (handle, (began, has_begun)) = (runtime.handle().clone(), std::sync::mpsc::channel());
        let load = async move || {
            began.send(()).unwrap();
            pass(MINUTE).await;
            Ok::<_, ()>(10)
        };
        std::thread::scope(|scope| {
            let caller = scope.spawn(|| handle.block_on(cache.get_or_load(&1, load)));
            has_begun.recv().unwrap();
            drop(runtime);
            assert_eq!(caller.join().unwrap(), Err(samovar::LoadError::Cancelled));
        });
        assert_eq!(cache.blocking_get_or_load(&1, || Ok::<_, ()>(11)), Ok(11));
    });
}

#[test]
fn a_load_is_not_stranded_by_an_idle_runtime_that_only_joined_it_or_queued_before_it() {
    finishes(|| {
        let [own, idle] = [(); 2].map(|()| Executor::CurrentThread.runtime().unwrap());
        let rig = Rig::new(Builder::new(), Way::Get);
        let mut caller = rig.ask(1);
        own.block_on(async { assert_eq!((&mut caller).now_or_never(), None) });
        idle.block_on(async { assert_eq!(rig.ask(1).now_or_never(), None) });
        rig.backend.held().remove(0).answer(10);
        assert_eq!(own.block_on(caller), Ok(10));

        let rig = Rig::new(Builder::new().max_concurrent_loads(1, 9), Way::Get);
        let live = Executor::MultiThread.runtime().unwrap();
        let first = live.block_on(async { (rig.start(1), rig.backend.call().await).1 });
        idle.block_on(async { assert_eq!(rig.ask(2).now_or_never(), None) });
        live.block_on(async {
            let third = rig.start(3);
            first.answer(10);
            rig.backend.call().await.answer(30);
            assert_eq!(third.await, Ok(30));
        });
    });
}

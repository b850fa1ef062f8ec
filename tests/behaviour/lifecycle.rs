//! The background task, and the end of a cache.

use crate::support::{
    Builder, Down, Executor, HOUR, MINUTE, Removals, Rig, SECOND, Way, builders, eventually, pass,
    settle,
};
use samovar::RemovalCause::Expired;
use samovar::{CacheBuilder, LoadError};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use tokio::runtime::Handle;
use tokio_test::{assert_pending, task};

fn tasks() -> usize {
    Handle::current().metrics().num_alive_tasks()
}

#[tokio::test(start_paused = true)]
async fn last_handle_takes_every_key_value_and_task_with_it() {
    for builder in builders() {
        let token = Arc::new(());
        let (in_loader, in_listener) = (Arc::clone(&token), Arc::clone(&token));
        let cache = builder
            .max_entries(50)
            .expire_after_write(HOUR)
            .on_removal(move |_, _, _| drop(Arc::clone(&in_listener)))
            .build_loading(move |_| std::future::ready(Ok::<_, Down>(Arc::clone(&in_loader))))
            .unwrap();
        for key in 0..100 {
            cache.get(&(key, Arc::clone(&token))).await.unwrap();
        }
        let last = cache.clone();
        drop(cache);
        pass(MINUTE).await;
        assert_eq!((last.entry_count(), tasks()), (50, 1));
        drop(last);
        assert_eq!(Arc::strong_count(&token), 1);
        settle().await;
        assert_eq!(tasks(), 0);
    }
}

#[test]
fn last_handle_ends_loads_and_reloads_that_hang() {
    for executor in Executor::TOKIO {
        executor.run(async || {
            let token = Arc::new(());
            let builder = CacheBuilder::new().max_concurrent_refreshes(1);
            let cache = builder.build_loading(|key: (u64, Arc<()>)| async move {
                let _held = key;
                std::future::pending::<Result<Arc<()>, Down>>().await
            });
            let cache = cache.unwrap();
            for key in (0..3).map(|key| (key, Arc::clone(&token))) {
                cache.insert(key.clone(), Arc::clone(&token));
                drop(cache.refresh(&key));
            }
            assert_pending!(task::spawn(cache.get(&(9, Arc::clone(&token)))).poll());
            tokio::task::yield_now().await;
            drop(cache);
            eventually(|| tasks() == 0 && Arc::strong_count(&token) == 1).await;
        });
    }
}

#[tokio::test(start_paused = true)]
async fn refresh_that_outlives_its_cache_is_cancelled() {
    let rig = Rig::new(Builder::new(), Way::Get);
    rig.cache.insert(1, 10);
    let refresh = rig.cache.refresh(&1);
    settle().await;
    drop(rig);
    assert_eq!(refresh.await, Err(LoadError::Cancelled));
}

#[test]
fn dropping_the_cache_tells_the_listener_nothing() {
    let removals = Removals::default();
    let cache = Builder::new()
        .on_removal(removals.listener())
        .build()
        .unwrap();
    cache.insert(1, 10);
    drop(cache);
    assert_eq!(removals.take(), []);
}

#[test]
fn idle_cache_keeps_no_recurring_timer() {
    let parks = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&parks);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime
        .enable_time()
        .start_paused(true)
        .on_thread_park(move || {
            counted.fetch_add(1, SeqCst);
        });
    runtime.build().unwrap().block_on(async {
        let idle = [
            Builder::new().max_entries(10),
            Builder::new().expire_after_write(SECOND),
            Builder::new().expire_after_access(1_000 * HOUR),
            Builder::new().refresh_after_write(SECOND),
        ];
        let rigs = idle.map(|builder| Rig::new(builder, Way::Get));
        rigs.iter().for_each(|rig| rig.cache.insert(1, 10));
        pass(MINUTE).await;
        parks.store(0, SeqCst);
        pass(24 * HOUR).await;
        // One long sleep takes tokio a few steps by itself.
        assert!(parks.load(SeqCst) <= 12, "{parks:?} wake-ups in a day");
    });
}

#[tokio::test(start_paused = true)]
async fn background_task_finishes_what_writers_leave() {
    for builder in builders() {
        let cache = builder.max_entries(1_000).build().unwrap();
        (0..1_503).for_each(|key| cache.insert(key, key));
        pass(SECOND).await;
        assert_eq!(cache.entry_count(), 1_000);
    }
}

#[tokio::test(start_paused = true)]
async fn without_the_background_task_expired_values_wait_unseen() {
    for builder in builders() {
        let removals = Removals::default();
        let builder = builder.expire_after_write(MINUTE).without_background_task();
        let cache = builder.on_removal(removals.listener()).build().unwrap();
        cache.insert(1, 10);
        pass(HOUR).await;
        assert_eq!((tasks(), cache.entry_count(), removals.count()), (0, 1, 0));
        assert_eq!(cache.get_if_present(&1), None);
        cache.run_pending_tasks().await;
        assert_eq!(
            (cache.entry_count(), removals.take()),
            (0, vec![(1, 10, Expired)])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn without_the_background_task_writers_sweep_what_has_expired() {
    for builder in builders() {
        let cache = builder
            .expire_after_write(10 * SECOND)
            .without_background_task()
            .build()
            .unwrap();
        for key in 0..5_000 {
            cache.insert(key, key);
            if key % 100 == 0 {
                pass(SECOND).await;
            }
            assert!(cache.entry_count() <= 1_200);
        }
        assert_eq!(tasks(), 0);
    }
}

#[test]
fn pending_tasks_wait_for_a_listener_that_another_thread_is_calling() {
    crate::support::finishes(|| {
        let gate = Arc::new(std::sync::Barrier::new(2));
        let in_listener = Arc::clone(&gate);
        let builder = Builder::new().max_entries(1).on_removal(move |_, _, _| {
            in_listener.wait();
            in_listener.wait();
        });
        let cache = builder.build().unwrap();
        cache.insert(1, 10);
        let writing = cache.clone();
        let writer = std::thread::spawn(move || writing.insert(2, 20));
        gate.wait();
        let mut pending = task::spawn(cache.run_pending_tasks());
        assert_pending!(pending.poll());
        gate.wait();
        writer.join().unwrap();
        assert!(pending.is_woken() && pending.poll().is_ready());
    });
}

#[tokio::test(start_paused = true)]
async fn pending_tasks_work_off_more_than_one_pass_can() {
    let builder = Builder::new().expire_after_write(MINUTE);
    let cache = builder.without_background_task().build().unwrap();
    (0..2_000).for_each(|key| cache.insert(key, key));
    pass(MINUTE).await;
    cache.run_pending_tasks().await;
    assert_eq!(cache.entry_count(), 0);
}

#[test]
fn pending_tasks_wait_for_a_slow_listener_among_quick_ones() {
    crate::support::finishes(|| {
        let gate = Arc::new(std::sync::Barrier::new(2));
        let in_listener = Arc::clone(&gate);
        let builder = Builder::new().max_entries(1).on_removal(move |key, _, _| {
            if key == 2 {
                in_listener.wait();
                in_listener.wait();
            }
        });
        let cache = builder.build().unwrap();
        cache.insert(1, 10);
        cache.insert(2, 20);
        let writing = cache.clone();
        let writer = std::thread::spawn(move || writing.insert(3, 30));
        gate.wait();
        cache.insert(4, 40);
        let mut pending = task::spawn(cache.run_pending_tasks());
        assert_pending!(pending.poll());
        gate.wait();
        writer.join().unwrap();
        assert!(pending.is_woken() && pending.poll().is_ready());
    });
}

//! `refresh(key)`.

use crate::support::{Builder, Down, Executor, MINUTE, Rig, Way, settle, start};
use futures_util::FutureExt;
use samovar::LoadError;
use tokio::time::advance;

fn holding_ten(builder: Builder) -> Rig {
    let rig = Rig::new(builder, Way::Get);
    rig.cache.insert(1, 10);
    rig
}

#[test]
fn refresh_returns_the_new_value_while_readers_get_the_old() {
    for executor in Executor::ALL {
        executor.run(async || {
            let rig = holding_ten(Builder::new());
            let (first, second) = (start(rig.cache.refresh(&1)), start(rig.cache.refresh(&1)));
            let reload = rig.backend.call().await;
            assert_eq!((reload.old, rig.ask(1).await), (Some(10), Ok(10)));
            reload.answer(20);
            assert_eq!((first.await, second.await), (Ok(20), Ok(20)));
            assert_eq!((rig.ask(1).await, rig.backend.calls()), (Ok(20), 1));
        });
    }
}

#[test]
fn refresh_of_an_absent_key_is_a_load_that_gets_share() {
    Rig::everywhere(async |way| {
        let rig = Rig::new(Builder::new(), way);
        let (refresh, get) = (start(rig.cache.refresh(&1)), rig.start(1));
        let load = rig.backend.call().await;
        assert_eq!(load.old, None);
        load.answer(10);
        assert_eq!(
            (refresh.await, get.await, rig.backend.calls()),
            (Ok(10), Ok(10), 1)
        );
    });
}

#[test]
fn failed_refresh_returns_the_error_and_keeps_the_value() {
    for executor in Executor::ALL {
        executor.run(async || {
            let rig = holding_ten(Builder::new());
            let refresh = start(rig.cache.refresh(&1));
            rig.backend.call().await.fail();
            assert_eq!(refresh.await, Down::answer());
            let refresh = start(rig.cache.refresh(&1));
            rig.backend.call().await.panic();
            assert!(matches!(refresh.await, Err(LoadError::Panicked(_))));
            assert_eq!(rig.ask(1).await, Ok(10));
        });
    }
}

#[tokio::test(start_paused = true)]
async fn refresh_runs_without_being_awaited() {
    let rig = holding_ten(Builder::new());
    drop(rig.cache.refresh(&1));
    rig.backend.call().await.answer(20);
    settle().await;
    assert_eq!(rig.cache.get_if_present(&1), Some(20));
}

#[tokio::test(start_paused = true)]
async fn refresh_joins_a_reload_that_a_read_began() {
    let rig = holding_ten(Builder::new().refresh_after_write(MINUTE));
    advance(MINUTE).await;
    assert_eq!(rig.ask(1).await, Ok(10));
    let refresh = rig.cache.refresh(&1);
    rig.backend.call().await.answer(20);
    assert_eq!((refresh.await, rig.backend.calls()), (Ok(20), 1));
}

#[tokio::test(start_paused = true)]
async fn write_after_refresh_wins_whether_or_not_the_reload_has_begun() {
    for has_begun in [true, false] {
        for written in [Some(30), None] {
            let rig = holding_ten(Builder::new());
            let refresh = start(rig.cache.refresh(&1));
            if has_begun {
                settle().await;
            }
            match written {
                Some(value) => rig.cache.insert(1, value),
                None => rig.cache.invalidate(&1),
            }
            rig.backend.call().await.answer(20);
            assert_eq!(refresh.await, Ok(20));
            assert_eq!(rig.cache.get_if_present(&1), written, "begun: {has_begun}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn requested_refreshes_queue_behind_the_limit() {
    let rig = holding_ten(Builder::new().max_concurrent_refreshes(1));
    rig.cache.insert(2, 20);
    let (first, second) = (start(rig.cache.refresh(&1)), start(rig.cache.refresh(&2)));
    settle().await;
    assert_eq!(rig.backend.calls(), 1);
    rig.backend.call().await.answer(11);
    rig.backend.call().await.answer(21);
    assert_eq!((first.await, second.await), (Ok(11), Ok(21)));
}

#[tokio::test(start_paused = true)]
async fn queue_behind_a_reload_that_hangs_lets_go_of_entries_that_are_gone() {
    let rig = holding_ten(Builder::new().max_concurrent_refreshes(1));
    let write_and_refresh = |key| {
        rig.cache.insert(key, 10);
        rig.cache.refresh(&key).now_or_never()
    };
    assert!((0..2_000).all(|key| write_and_refresh(key).is_none()));
    settle().await;
    rig.cache.invalidate_all();
    assert!(write_and_refresh(1).is_none());
    settle().await;
    let calls = rig.backend.held();
    let calls = Vec::from_iter(calls.iter().map(|call| (call.key, call.is_dropped())));
    assert_eq!(calls, [(0, true), (1, false)]);
}

#[test]
fn refresh_that_was_queued_when_its_runtime_ended_can_be_asked_for_again() {
    let rig = holding_ten(Builder::new().max_concurrent_refreshes(1));
    rig.cache.insert(2, 20);
    let cache = rig.cache.clone();
    Executor::Paused.run(async move || {
        drop((cache.refresh(&1), cache.refresh(&2)));
        settle().await;
    });
    Executor::Paused.run(async move || {
        let refresh = start(rig.cache.refresh(&2));
        settle().await;
        let reload = rig.backend.held().pop().unwrap();
        assert_eq!(reload.key, 2);
        reload.answer(21);
        assert_eq!(refresh.await, Ok(21));
    });
}

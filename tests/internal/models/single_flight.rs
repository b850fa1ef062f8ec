//! One load for all who miss, whoever gives up meanwhile.

use super::source::{Down, KEY, Stage};
use super::{check, dawdle, fork};
use crate::CacheBuilder;
use crate::sync::rt;
use futures_util::FutureExt;
use std::future::pending;
use std::time::Duration;

/// Two threads that read the key, and find it cached straight afterwards.
fn two_readers(stage: &Stage) -> impl FnOnce() + use<> {
    let readers = [(); 2].map(|()| {
        fork(stage, async |stage| {
            assert_eq!(stage.get().await, Some(1));
            assert_eq!(stage.cache.get_if_present(&KEY), Some(1));
        })
    });
    || readers.into_iter().for_each(|join| join())
}

#[test]
fn misses_share_one_load() {
    check(|| {
        let stage = Stage::new(CacheBuilder::new(), 1);
        two_readers(&stage)();
        assert_eq!((stage.settled(), stage.source.loads()), (Some(1), 1));
    });
}

#[test]
fn load_outlives_its_caller() {
    check(|| {
        let stage = Stage::new(CacheBuilder::new(), 1);
        let readers = two_readers(&stage);
        drop(stage.cache.get(&KEY).now_or_never());
        readers();
        assert_eq!((stage.settled(), stage.source.loads()), (Some(1), 1));
    });
}

#[test]
fn one_waiter_takes_over_a_borrowed_load() {
    check(|| {
        let stage = Stage::new(CacheBuilder::new(), 1);
        let readers = two_readers(&stage);
        let stuck = stage.cache.get_or_load(&KEY, pending::<Result<_, Down>>);
        drop(stuck.now_or_never());
        readers();
        assert_eq!((stage.settled(), stage.source.loads()), (Some(1), 1));
    });
}

#[test]
fn waiters_outlive_the_runtime_of_their_loads() {
    check(|| {
        let stage = Stage::new(CacheBuilder::new().max_concurrent_refreshes(1), 1);
        let refreshers = [1, 2].map(|key| {
            stage.cache.insert(key, 0);
            fork(&stage, async move |stage| stage.cache.refresh(&key).await)
        });
        let readers = two_readers(&stage);
        dawdle();
        rt::shut_down();
        readers();
        assert_eq!(refreshers.map(|join| join()), [Ok(1), Ok(1)]);
    });
}

#[test]
fn hits_on_a_due_entry_share_one_reload() {
    check(|| {
        let interval = Duration::from_secs(1);
        let stage = Stage::new(CacheBuilder::new().refresh_after_write(interval), 2);
        stage.cache.insert(KEY, 1);
        rt::advance(interval);
        let other = fork(&stage, async |stage| stage.cache.get_if_present(&KEY));
        assert!(stage.cache.get_if_present(&KEY).is_some());
        assert!(other().is_some());
        assert_eq!((stage.settled(), stage.source.loads()), (Some(2), 1));
    });
}

//! A write or an invalidation wins over every load and refresh that began before it.

use super::source::{KEY, Stage};
use super::{check, choose, dawdle, fork};
use crate::CacheBuilder;
use crate::sync::rt;
use shuttle::future::block_on;
use std::time::Duration;

/// A cache over a source that holds 1, and a thread that is loading that.
pub(super) fn loading() -> (Stage, impl FnOnce()) {
    let stage = Stage::new(CacheBuilder::new(), 1);
    let reader = fork(&stage, async |stage| assert!(stage.get().await.is_some()));
    (stage, reader)
}

/// The same with the key cached, and a thread that asks for a refresh or finds one due.
pub(super) fn refreshing() -> (Stage, impl FnOnce()) {
    let interval = Duration::from_secs(1);
    let builder = CacheBuilder::new().refresh_after_write(interval);
    let stage = Stage::new(builder.without_background_task(), 1);
    stage.cache.insert(KEY, 1);
    rt::advance(interval);
    let reader = fork(&stage, async |stage| {
        if choose(&[false, true]) {
            stage.cache.refresh(&KEY).await.unwrap();
        } else {
            stage.cache.get_if_present(&KEY);
        }
    });
    (stage, reader)
}

fn invalidation_wins((stage, reader): (Stage, impl FnOnce())) {
    dawdle();
    stage.source.set(2);
    stage.invalidate();
    if choose(&[false, true]) {
        assert_eq!(block_on(stage.get()), Some(2), "joined an old load");
    }
    reader();
    assert_ne!(stage.settled(), Some(1), "stored an old load");
    assert_eq!(block_on(stage.cache.refresh(&KEY)), Ok(2));
}

fn insert_wins((stage, reader): (Stage, impl FnOnce())) {
    dawdle();
    stage.source.set(2);
    stage.cache.insert(KEY, 2);
    assert_eq!(block_on(stage.get()), Some(2));
    reader();
    assert_eq!(stage.settled(), Some(2));
}

#[test]
fn invalidation_discards_a_load() {
    check(|| invalidation_wins(loading()));
}

#[test]
fn invalidation_discards_a_refresh() {
    check(|| invalidation_wins(refreshing()));
}

#[test]
fn insert_discards_a_load() {
    check(|| insert_wins(loading()));
}

#[test]
fn insert_discards_a_refresh() {
    check(|| insert_wins(refreshing()));
}

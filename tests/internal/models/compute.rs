//! A compute that writes through leaves the cache and the source in agreement.

use super::source::{Down, KEY, Stage};
use super::writes::{loading, refreshing};
use super::{check, choose, dawdle, fork};
use crate::{CacheBuilder, Change};
use futures_util::FutureExt;
use shuttle::future::{block_on, yield_now};
use std::sync::Arc;

fn write_through(stage: &Stage) {
    let source = Arc::clone(&stage.source);
    let write = |_| async move {
        dawdle();
        source.set(2);
        Ok::<_, Down>(choose(&[Some(2), None]).map_or(Change::Remove, Change::Put))
    };
    block_on(stage.cache.compute(KEY, write)).unwrap();
    assert_eq!(block_on(stage.get()), Some(2));
}

fn compute_wins((stage, reader): (Stage, impl FnOnce())) {
    dawdle();
    write_through(&stage);
    reader();
    assert_eq!(stage.settled(), Some(2));
}

#[test]
fn compute_follows_a_load() {
    check(|| compute_wins(loading()));
}

#[test]
fn compute_discards_a_refresh() {
    check(|| compute_wins(refreshing()));
}

#[test]
fn invalidated_compute_still_keeps_loads_out() {
    check(|| {
        let stage = Stage::new(CacheBuilder::new(), 1);
        let reader = fork(&stage, async |stage| {
            stage.invalidate();
            assert!(stage.get().await.is_some());
        });
        compute_wins((stage, reader));
    });
}

#[test]
fn computes_lose_no_update() {
    check(|| {
        let stage = Stage::new(CacheBuilder::new(), 1);
        let increment = |old: Option<u64>| async move {
            yield_now().await;
            Ok::<_, Down>(Change::Put(old.unwrap_or(1) + 1))
        };
        let direct = fork(&stage, async move |stage| {
            stage.cache.compute(KEY, increment).await.unwrap();
        });
        // A compute inside a loader skips the key's queue, and meets the other at the claim.
        let nested = stage.cache.get_or_load(&(KEY + 1), || async {
            stage.cache.compute(KEY, increment).await.unwrap();
            Err(Down)
        });
        assert!(block_on(nested).is_err());
        direct();
        assert_eq!(stage.settled(), Some(3));
    });
}

#[test]
fn dropped_compute_runs_whole_or_not_at_all() {
    check(|| {
        let (stage, reader) = loading();
        dawdle();
        let source = Arc::clone(&stage.source);
        let write = |_| async move {
            source.set(2);
            yield_now().await;
            source.set(3);
            Ok::<_, Down>(Change::Put(3))
        };
        drop(stage.cache.compute(KEY, write).now_or_never());
        reader();
        let ends = (stage.settled(), block_on(stage.source.read()));
        assert!(matches!(ends, (Some(1), Ok(1)) | (Some(3), Ok(3))));
    });
}

#[test]
fn updates_lose_none_to_each_other_or_to_a_load() {
    check(|| {
        let (stage, reader) = loading();
        let increment = |old: Option<&u64>| Change::Put(old.unwrap_or(&1) + 1);
        let other = fork(&stage, async move |stage| {
            stage.cache.update(KEY, increment)
        });
        dawdle();
        stage.cache.update(KEY, increment);
        other();
        reader();
        assert_eq!(stage.settled(), Some(3));
    });
}

#[test]
fn value_updated_from_one_with_an_invalidated_tag_does_not_stay() {
    check(|| {
        let cache = CacheBuilder::new().tags(|_, _| vec!["tag".to_owned()]);
        let cache = cache.build().unwrap();
        cache.insert(KEY, 1);
        let increment = |old: Option<&u64>| old.map_or(Change::Keep, |old| Change::Put(old + 1));
        let updater = fork(&cache, async move |cache| cache.update(KEY, increment));
        dawdle();
        cache.invalidate_tag("tag");
        updater();
        assert_eq!(cache.entry_count(), 0);
    });
}

//! Single flight, refresh, bulk loads and the builder's settings, across a tier.

use std::sync::{Arc, Mutex};

use samovar::{CacheBuilder, LoadError, RemovalCause, tier::Tiers};
use tempfile::tempdir;
use tokio::time::advance;

use crate::support::*;

#[tokio::test]
async fn many_callers_make_one_load_and_after_a_restart_one_read() {
    let (folder, source) = (tempdir().unwrap(), Source::new());
    for (hits, loads) in [(0, 1), (1, 0)] {
        let cache = source.cache(on_disk(&folder, MIB).await.save_on_close(0));
        let values = futures_util::future::join_all((0..100).map(|_| cache.get(&7))).await;
        assert!(values.into_iter().all(|value| value.unwrap() == "7:1"));
        let stats = cache.tier_stats();
        assert_eq!((stats.local().hits(), stats.loads()), (hits, loads));
        cache.close().await.unwrap();
    }
    assert_eq!(source.loads(), 1);
}

#[tokio::test]
async fn a_bulk_load_asks_only_for_what_no_tier_has() {
    let (folder, source) = (tempdir().unwrap(), Source::new());
    let cache = source.cache(on_disk(&folder, MIB).await.save_on_close(0));
    cache.get_all([1, 2]).await.unwrap();
    cache.close().await.unwrap();

    source.set(2);
    let cache = source.cache(on_disk(&folder, MIB).await);
    let rows = cache.get_all([1, 2, 3, 4]).await.unwrap();
    assert_eq!(
        [1, 2, 3, 4].map(|key| rows[&key].as_str()),
        ["1:1", "2:1", "3:2", "4:2"]
    );
    assert_eq!(source.batches(), [[1, 2], [3, 4]]);
    source.set(None);
    assert_eq!(cache.get_all([1, 5]).await.unwrap().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_counts_from_the_first_write_and_reaches_the_disk() {
    let (folder, source) = (tempdir().unwrap(), Source::new());
    let open = async || {
        let builder = CacheBuilder::new().refresh_after_write(1000 * SECOND);
        source.cache_with(builder, on_disk(&folder, MIB).await.save_on_close(0))
    };
    let cache = open().await;
    cache.get(&1).await.unwrap();
    cache.close().await.unwrap();

    source.set(2);
    advance(900 * SECOND).await;
    let cache = open().await;
    let entry = cache.get_entry(&1).await.unwrap();
    assert!(
        entry.age().unwrap() > 899 * SECOND && !entry.is_stale(),
        "{entry:?}"
    );
    advance(101 * SECOND).await;
    assert_eq!(cache.get(&1).await.unwrap(), "1:1");
    eventually("the refresh lands", async || {
        cache.get_if_present(&1).unwrap() == "1:2"
    })
    .await;
    cache.close().await.unwrap();

    assert_eq!(open().await.get(&1).await.unwrap(), "1:2");
    assert_eq!(source.loads(), 2);
}

#[tokio::test]
async fn an_explicit_refresh_goes_to_the_loader_and_a_row_that_is_gone_leaves_the_disk() {
    let (folder, source) = (tempdir().unwrap(), Source::new());
    let cache = source.cache_with(CacheBuilder::new(), on_disk(&folder, MIB).await);
    cache.get(&1).await.unwrap();
    cache.close().await.unwrap();

    source.set(2);
    let cache = source.cache(on_disk(&folder, MIB).await);
    assert_eq!(cache.refresh(&1).await.unwrap(), "1:2");
    source.set(None);
    assert_eq!(cache.refresh(&1).await, Err(LoadError::NotFound));
    assert_eq!(cache.lookup(&1).await, None);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_in_a_batch_goes_past_the_disk_to_the_loader() {
    let (folder, source) = (tempdir().unwrap(), Source::new());
    let builder = CacheBuilder::new()
        .refresh_after_write(1000 * SECOND)
        .batch_loads(10, SECOND / 100);
    let cache = source.cache_with(builder, on_disk(&folder, MIB).await);
    cache.get(&1).await.unwrap();
    source.set(2);
    assert_eq!(cache.refresh(&1).await.unwrap(), "1:2");

    source.set(3);
    advance(1001 * SECOND).await;
    eventually("the due value is refreshed", async || {
        cache.get(&1).await.unwrap() == "1:3"
    })
    .await;
    source.set(None);
    assert_eq!(cache.refresh(&1).await, Err(LoadError::NotFound));
    assert_eq!(cache.lookup(&1).await, None);
    assert_eq!(source.batches(), [[1]; 4]);
}

#[tokio::test]
async fn an_explicit_refresh_reaches_the_loader_when_memory_does_not_keep_the_value() {
    let (folder, source) = (tempdir().unwrap(), Source::new());
    let cache = CacheBuilder::new()
        .max_entries(0)
        .build_tiered_with_loader(on_disk(&folder, MIB).await, source.clone())
        .unwrap();
    cache.get(&1).await.unwrap();
    source.set(2);
    assert_eq!(cache.get(&1).await.unwrap(), "1:1");
    assert_eq!(cache.refresh(&1).await.unwrap(), "1:2");
    assert_eq!(cache.get(&1).await.unwrap(), "1:2");
    assert_eq!(source.loads(), 2);
}

#[tokio::test(start_paused = true)]
async fn the_builders_functions_see_the_plain_value() {
    let folder = tempdir().unwrap();
    let removals = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::clone(&removals);
    let cache: Names = CacheBuilder::new()
        .max_weight(100)
        .track_hot_keys(1)
        .weigher(|_, value: &String| value.len() as u64)
        .expire_on_create(|_, value| 100 * SECOND * value.len() as u32)
        .on_removal(move |_, value, cause| log.lock().unwrap().push((value, cause)))
        .build_tiered(on_disk(&folder, MIB).await)
        .unwrap();
    cache.insert(1, "a".into()).await.unwrap();
    cache.insert(1, "abc".into()).await.unwrap();
    advance(299 * SECOND).await;
    cache.run_pending_tasks().await;
    assert_eq!(cache.weighted_size(), 3);
    assert!((0..10_000).all(|_| cache.get_if_present(&1).is_some()));
    assert_eq!(cache.hot_keys().len(), 1);
    advance(2 * SECOND).await;
    assert_eq!(cache.lookup(&1).await, None);
    cache.run_pending_tasks().await;
    assert_eq!(
        *removals.lock().unwrap(),
        [
            ("a".into(), RemovalCause::Replaced),
            ("abc".into(), RemovalCause::Expired)
        ]
    );
}

#[test]
fn settings_that_tiers_cannot_honour_are_named() {
    let builder = CacheBuilder::<u32, String>::new;
    let cases = [
        (
            builder().expire_on_read(|_, _, left| left),
            "test".to_owned(),
            "expire_on_read",
        ),
        (
            builder().expire_on_update(|_, _, left| left),
            "test".to_owned(),
            "expire_on_update",
        ),
        (
            builder().refresh_after_write(SECOND),
            "test".to_owned(),
            "refresh_after_write",
        ),
        (
            builder().expire_after_write(SECOND).jitter(7.0),
            "test".to_owned(),
            "jitter",
        ),
        (builder(), "x".repeat(256), "schema"),
    ];
    for (builder, schema, named) in cases {
        let error = builder.build_tiered(Tiers::new(schema)).unwrap_err();
        assert!(error.to_string().contains(named), "{error}");
    }
}

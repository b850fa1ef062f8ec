//! The disk tier in ordinary use: restarts, limits and folders.

use std::{fs, time::Duration};

use samovar::{
    CacheBuilder,
    tier::{DiskTier, TierErrorKind, TieredCache},
};
use tempfile::tempdir;

use crate::support::*;

fn kilobyte(key: u32) -> String {
    format!("{key:>1000}")
}

#[tokio::test]
async fn a_restart_keeps_writes_overwrites_and_invalidations() {
    let folder = tempdir().unwrap();
    let cache: Names = plain(on_disk(&folder, MIB).await);
    for (key, value) in [(1, "kept"), (2, "old"), (2, "new"), (3, "gone")] {
        cache.insert(key, value.into()).await.unwrap();
    }
    cache.invalidate(&3).await.unwrap();
    drop(cache);

    let cache: Names = plain(on_disk(&folder, MIB).await);
    assert_eq!(cache.get_if_present(&1), None);
    assert_eq!(cache.lookup(&1).await.unwrap(), "kept");
    assert_eq!(cache.get_if_present(&1).unwrap(), "kept");
    assert_eq!(cache.lookup(&2).await.unwrap(), "new");
    assert_eq!(cache.lookup(&3).await, None);
    let local = cache.tier_stats().local();
    assert_eq!((local.hits(), local.misses(), local.failures()), (2, 1, 0));

    cache.invalidate_all().await.unwrap();
    cache.insert(4, "after".into()).await.unwrap();
    drop(cache);
    let cache: Names = plain(on_disk(&folder, MIB).await);
    assert_eq!(cache.lookup(&1).await, None);
    assert_eq!(cache.lookup(&4).await.unwrap(), "after");
}

#[tokio::test(start_paused = true)]
async fn an_entry_keeps_its_deadline_when_it_moves() {
    let folder = tempdir().unwrap();
    let open = async || -> Names {
        let builder = CacheBuilder::new().expire_after_write(1000 * SECOND);
        builder.build_tiered(on_disk(&folder, MIB).await).unwrap()
    };
    let cache = open().await;
    cache.insert(1, "usual".into()).await.unwrap();
    cache
        .insert_with_ttl(2, "long".into(), 2000 * SECOND)
        .await
        .unwrap();
    cache
        .insert_with_ttl(3, "for ever".into(), Duration::MAX)
        .await
        .unwrap();
    cache.insert(4, "old".into()).await.unwrap();
    cache
        .insert_with_ttl(4, "never".into(), Duration::ZERO)
        .await
        .unwrap();
    cache.close().await.unwrap();

    tokio::time::advance(900 * SECOND).await;
    let cache = open().await;
    assert_eq!(cache.lookup(&1).await.unwrap(), "usual");
    assert_eq!(cache.lookup(&2).await.unwrap(), "long");
    assert_eq!(cache.lookup(&4).await, None);
    tokio::time::advance(101 * SECOND).await;
    assert_eq!(cache.lookup(&1).await, None);
    assert_eq!(cache.get_if_present(&2).unwrap(), "long");
    tokio::time::advance(1000 * SECOND).await;
    assert_eq!(cache.lookup(&2).await, None);
    assert_eq!(cache.lookup(&3).await.unwrap(), "for ever");
}

#[tokio::test]
async fn the_limit_drops_the_oldest_but_spares_what_is_read() {
    let folder = tempdir().unwrap();
    let cache: Names = forgetful(on_disk(&folder, MIB).await);
    for key in 0..4000 {
        cache.insert(key, kilobyte(key)).await.unwrap();
        if key % 50 == 0 {
            assert_eq!(
                cache.lookup(&0).await,
                Some(kilobyte(0)),
                "after {key} writes"
            );
        }
    }
    cache.close().await.unwrap();

    let tables = paths(&folder.path().join("log/keyspaces"));
    let used: u64 = tables
        .iter()
        .map(|path| path.metadata().unwrap().len())
        .sum();
    assert!(used < 5 * MIB / 2, "{used} bytes in tables");
    let cache: Names = forgetful(on_disk(&folder, MIB).await);
    assert_eq!(cache.lookup(&3000).await, None);
    for key in (3150..4000).rev().step_by(10) {
        assert_eq!(cache.lookup(&key).await, Some(kilobyte(key)));
    }
}

#[tokio::test]
async fn a_new_limit_keeps_what_fits_and_revives_nothing() {
    let folder = tempdir().unwrap();
    let cache: Names = forgetful(on_disk(&folder, MIB / 8).await);
    for key in 0..200 {
        cache.insert(key, kilobyte(key)).await.unwrap();
    }
    // Already evicted, so no removal is logged, yet the engine still has its bytes.
    cache.invalidate(&5).await.unwrap();
    cache.close().await.unwrap();
    for (limit, keeps_100) in [(MIB, true), (MIB / 16, false)] {
        let cache: Names = forgetful(on_disk(&folder, limit).await);
        assert_eq!(cache.lookup(&5).await, None);
        assert_eq!(cache.lookup(&100).await.is_some(), keeps_100);
        assert_eq!(cache.lookup(&199).await, Some(kilobyte(199)));
        cache.close().await.unwrap();
    }
}

#[tokio::test]
async fn closing_saves_the_hottest_entries() {
    for closes in [false, true] {
        let folder = tempdir().unwrap();
        let cache: Names = plain(on_disk(&folder, MIB / 8).await.save_on_close(20));
        for key in 0..500 {
            cache.insert(key, kilobyte(key)).await.unwrap();
            assert!(cache.get_if_present(&0).is_some());
        }
        if closes {
            cache.close().await.unwrap();
            assert_eq!(
                cache.invalidate(&1).await.unwrap_err().kind(),
                TierErrorKind::Closed
            );
            assert_eq!(
                cache
                    .get_or_load(&1, || async { Ok::<_, ()>("loaded".into()) })
                    .await
                    .unwrap(),
                "loaded"
            );
            cache.close().await.unwrap();
        }
        drop(cache);
        let cache: Names = plain(on_disk(&folder, MIB / 8).await);
        assert_eq!(cache.lookup(&0).await.is_some(), closes);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tiny_queue_slows_writers_and_loses_nothing() {
    let folder = tempdir().unwrap();
    let disk = DiskTier::builder(folder.path(), MIB)
        .queue_bytes(500)
        .timeout(PATIENCE)
        .sync_writes();
    let cache: Names =
        forgetful(samovar::tier::Tiers::new("test").local(disk.open().await.unwrap()));
    let inserts = (0..40).map(|key| cache.insert(key, kilobyte(key)));
    futures_util::future::try_join_all(inserts).await.unwrap();
    for key in 0..40 {
        assert_eq!(cache.lookup(&key).await, Some(kilobyte(key)));
    }
}

#[tokio::test]
async fn a_value_over_a_limit_stays_in_memory_and_takes_the_old_one_off_the_disk() {
    for (max_value_size, size) in [(100, 101), (u64::MAX, 300_000)] {
        let folder = tempdir().unwrap();
        let cache: Names = plain(on_disk(&folder, MIB).await.max_value_size(max_value_size));
        cache.insert(1, "small".into()).await.unwrap();
        let error = cache.insert(1, "x".repeat(size)).await.unwrap_err();
        assert_eq!(error.kind(), TierErrorKind::TooLarge, "{error}");
        assert_eq!(cache.get_if_present(&1).unwrap().len(), size);
        cache.close().await.unwrap();
        assert_eq!(
            plain::<String>(on_disk(&folder, MIB).await)
                .lookup(&1)
                .await,
            None
        );
    }
}

#[tokio::test]
async fn empty_and_very_long_keys_are_stored() {
    let folder = tempdir().unwrap();
    let builder = CacheBuilder::new().max_entries(0);
    let cache: TieredCache<String, usize> =
        builder.build_tiered(on_disk(&folder, MIB).await).unwrap();
    for len in [0, 100_000] {
        cache.insert("k".repeat(len), len).await.unwrap();
        assert_eq!(cache.lookup("k".repeat(len).as_str()).await, Some(len));
    }
}

#[tokio::test]
async fn a_folder_that_is_not_ours_to_use_is_refused_and_left_alone() {
    let cases: [(&[(&str, &str)], _, _); 5] = [
        (
            &[("notes.txt", "mine")],
            TierErrorKind::ForeignFolder,
            "notes.txt",
        ),
        (&[("log", "mine")], TierErrorKind::ForeignFolder, "\"log\""),
        (&[("FORMAT", "A4")], TierErrorKind::ForeignFolder, "FORMAT"),
        (
            &[("FORMAT", "samovar disk tier, format 1\n"), ("x", "")],
            TierErrorKind::ForeignFolder,
            "\"x\"",
        ),
        (
            &[("FORMAT", "samovar disk tier, format 2\n"), ("x", "")],
            TierErrorKind::NewerFormat,
            "format 2",
        ),
    ];
    for (contents, kind, named) in cases {
        let folder = tempdir().unwrap();
        for (name, text) in contents {
            fs::write(folder.path().join(name), text).unwrap();
        }
        let before = files(folder.path());
        let error = DiskTier::builder(folder.path(), MIB)
            .open()
            .await
            .unwrap_err();
        assert_eq!(error.kind(), kind);
        assert!(error.to_string().contains(named), "{error}");
        assert_eq!(files(folder.path()), before);
    }
    let folder = tempdir().unwrap();
    let error = DiskTier::builder(folder.path(), 1)
        .open()
        .await
        .unwrap_err();
    assert!(error.to_string().contains("max_bytes"), "{error}");
}

//! Stored bytes that are damaged, or that were written for another type.

use std::{fs, path::Path};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use samovar::tier::{DiskTier, Tiers};
use tempfile::tempdir;

use crate::support::*;

#[tokio::test]
async fn another_schema_or_type_is_a_miss() {
    let folder = tempdir().unwrap();
    let cache: Names = plain(on_disk(&folder, MIB).await);
    cache.insert(1, "seven".into()).await.unwrap();
    cache.close().await.unwrap();

    let cache: Names = plain(Tiers::new("other").local(disk(&folder, MIB).await));
    assert_eq!(cache.lookup(&1).await, None);
    assert_eq!(cache.tier_stats().local().damaged(), 0);
    cache.close().await.unwrap();

    // The string's length would pass for a number.
    let cache = plain::<u64>(on_disk(&folder, MIB).await);
    assert_eq!(cache.lookup(&1).await, None);
    assert_eq!(cache.tier_stats().local().damaged(), 1);
    cache.close().await.unwrap();

    let cache: Names = plain(on_disk(&folder, MIB).await.max_value_size(3));
    assert_eq!(cache.lookup(&1).await, None);
    assert_eq!(cache.tier_stats().local().damaged(), 1);
}

/// Every key is written twice, and every third is then invalidated.
async fn write_history(folder: &Path, keys: u32) {
    let cache: Names = forgetful(on_disk(folder, 4 * MIB).await);
    for round in ["old", "new"] {
        for key in 0..keys {
            cache
                .insert(key, format!("{round}{key:>4000}"))
                .await
                .unwrap();
        }
    }
    for key in (0..keys).step_by(3) {
        cache.invalidate(&key).await.unwrap();
    }
    cache.close().await.unwrap();
}

/// Returns whether the damage was reported, and how many values are left.
async fn check_history(folder: &Path, keys: u32) -> (bool, u32) {
    let disk = DiskTier::builder(folder, 4 * MIB)
        .timeout(PATIENCE)
        .open()
        .await
        .unwrap();
    let was_damaged = disk.was_damaged();
    let cache: Names = forgetful(Tiers::new("test").local(disk));
    let mut left = 0;
    for key in 0..keys {
        if let Some(value) = cache.lookup(&key).await {
            assert!(
                key % 3 != 0 && value == format!("new{key:>4000}"),
                "key {key} has {:?}",
                &value[..3]
            );
            left += 1;
        }
    }
    cache.insert(keys, "still works".into()).await.unwrap();
    assert_eq!(cache.lookup(&keys).await.unwrap(), "still works");
    cache.close().await.unwrap();
    (was_damaged, left)
}

#[tokio::test]
async fn a_journal_cut_short_does_not_bring_old_values_back() {
    let folder = tempdir().unwrap();
    write_history(folder.path(), 9).await;
    assert_eq!(check_history(folder.path(), 9).await, (false, 6));
    let journal = fs::File::options()
        .write(true)
        .open(folder.path().join("log/0.jnl"))
        .unwrap();
    journal.set_len(40_000).unwrap();
    assert_eq!(check_history(folder.path(), 9).await, (true, 0));
}

#[tokio::test]
async fn damage_to_any_file_costs_entries_and_nothing_else() {
    let original = tempdir().unwrap();
    write_history(original.path(), 90).await;
    // Opening trims the journal's unused end.
    assert_eq!(check_history(original.path(), 90).await, (false, 60));
    let original = files(original.path());
    let mut random = StdRng::seed_from_u64(7);
    let mut reported = 0;
    for (victim, _) in original
        .iter()
        .filter(|(path, bytes)| !path.ends_with("FORMAT") && !bytes.is_empty())
    {
        for truncate in [false, true] {
            let folder = tempdir().unwrap();
            let mut damaged = original.clone();
            let bytes = damaged.get_mut(victim).unwrap();
            let at = random.random_range(0..bytes.len());
            if truncate {
                bytes.truncate(at)
            } else {
                bytes[at] ^= 0x10
            }
            write_files(folder.path(), &damaged);
            reported += u32::from(check_history(folder.path(), 90).await.0);
        }
    }
    assert!(reported >= 6, "only {reported} cases were noticed");
}

#[tokio::test]
async fn damage_while_the_cache_runs_is_a_counted_miss() {
    let folder = tempdir().unwrap();
    let cache: Names = forgetful(on_disk(&folder, 4 * MIB).await);
    for key in 0..600 {
        cache.insert(key, format!("{key:>4000}")).await.unwrap();
    }
    // Far enough back that its write buffer has been freed.
    let table = folder.path().join("log/keyspaces/1/tables/0");
    let mut bytes = fs::read(&table).unwrap();
    bytes[2000] ^= 1;
    fs::write(&table, bytes).unwrap();

    assert_eq!(cache.lookup(&0).await, None);
    assert_eq!(cache.tier_stats().local().failures(), 1);
    assert!(cache.lookup(&10).await.is_some());
    cache
        .get_or_load(&0, || async { Ok::<_, ()>("again".into()) })
        .await
        .unwrap();
    assert_eq!(cache.lookup(&0).await.unwrap(), "again");
}

//! The disk tier's folder when something outside goes wrong. Only damage costs entries.

#![cfg(unix)]

use std::{
    fs::{self, File},
    path::Path,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::{Duration, Instant},
};

use async_trait::async_trait;
use samovar::tier::{DiskTier, Record, Tier, TierError, TierErrorKind, Tiers};
use tempfile::tempdir;

use crate::{
    child::{Rerun, child_folder, child_round},
    support::*,
};

const ROWS: u32 = 60;
const LIMIT: u64 = 8 * MIB;
const FEW_DESCRIPTORS: &str = "ulimit -n 128;";

fn row(key: u32) -> String {
    format!("{key:>10000}")
}

async fn open(folder: impl AsRef<Path>, max_bytes: u64) -> Names {
    let disk = disk(folder, max_bytes).await;
    assert!(!disk.was_damaged());
    forgetful(Tiers::new("test").local(disk))
}

/// Enough to make tables. Key 0 is written and invalidated.
async fn fill(folder: impl AsRef<Path>) {
    let cache = open(folder, LIMIT).await;
    for key in 0..ROWS {
        cache.insert(key, row(key)).await.unwrap();
    }
    cache.invalidate(&0).await.unwrap();
    cache.close().await.unwrap();
}

async fn assert_whole(folder: impl AsRef<Path>, max_bytes: u64, when: &str) {
    let cache = open(&folder, max_bytes).await;
    for key in 0..ROWS {
        let is_right = cache.lookup(&key).await == (key > 0).then(|| row(key));
        assert!(is_right, "key {key}, {when}");
    }
    cache.close().await.unwrap();
    assert!(!folder.as_ref().join("log.old").exists());
}

/// Takes all of the process's file descriptors but `spare`.
fn take_descriptors(spare: usize) -> Vec<File> {
    let mut taken: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
    taken.truncate(taken.len() - spare);
    taken
}

#[tokio::test]
async fn opening_with_too_few_descriptors_is_an_error_and_loses_nothing() {
    if let Some(folder) = child_folder() {
        let (spare, limit) = (child_round() / 2, LIMIT << (child_round() % 2));
        let taken = take_descriptors(spare as usize);
        let opened = DiskTier::builder(folder, limit).open().await;
        drop(taken);
        return match opened {
            Ok(disk) => println!("> damaged: {}", disk.was_damaged()),
            Err(error) => println!("> {error}"),
        };
    }
    let test = "folder::opening_with_too_few_descriptors_is_an_error_and_loses_nothing";
    let (folder, mut last) = (tempdir().unwrap(), String::new());
    fill(&folder).await;
    // Every other round also has a new limit to apply.
    for round in 0..40 {
        last = Rerun::start(test, FEW_DESCRIPTORS, folder.path(), round)
            .next_report()
            .unwrap();
        assert!(
            last.contains("open files") || last == "damaged: false" && round > 3,
            "{round}: {last}"
        );
        assert_whole(&folder, LIMIT, &format!("round {round}: {last}")).await;
    }
    assert_eq!(last, "damaged: false");
}

#[tokio::test]
async fn running_out_of_descriptors_fails_writes_for_a_while_and_loses_nothing() {
    let Some(folder) = child_folder() else {
        let folder = tempdir().unwrap();
        fill(&folder).await;
        let test = "folder::running_out_of_descriptors_fails_writes_for_a_while_and_loses_nothing";
        let mut child = Rerun::start(test, FEW_DESCRIPTORS, folder.path(), 0);
        assert_eq!(child.next_report().unwrap(), "recovered");
        drop(child);
        return assert_whole(&folder, LIMIT, "after the shortage").await;
    };
    let cache = open(folder, LIMIT).await;
    cache.insert(0, "back".into()).await.unwrap();
    let mut taken = take_descriptors(0);
    // Until a table is due, writes need no new file. Opening the engine again takes more than it frees.
    let mut key = ROWS;
    while cache.insert(key, row(key)).await.is_ok() {
        taken.extend(take_descriptors(0));
        key += 1;
        assert!(key < 600, "no write failed");
    }
    cache.invalidate(&0).await.unwrap_err();
    drop(taken);
    eventually("writes work again", async || {
        cache.insert(key, row(key)).await.is_ok()
    })
    .await;
    assert_eq!(cache.lookup(&1).await, Some(row(1)));
    println!("> recovered");
}

#[tokio::test]
async fn a_kill_while_a_new_limit_is_applied_loses_nothing() {
    if let Some(folder) = child_folder() {
        println!("> opening");
        for limit in [2 * LIMIT, LIMIT].into_iter().cycle() {
            open(&folder, limit).await.close().await.unwrap();
        }
    }
    let folder = tempdir().unwrap();
    fill(&folder).await;
    for round in 0..12 {
        let test = "folder::a_kill_while_a_new_limit_is_applied_loses_nothing";
        let mut child = Rerun::start(test, "", folder.path(), round);
        assert_eq!(child.next_report().unwrap(), "opening");
        let start = Instant::now();
        while !folder.path().join("log.old").exists() {
            assert!(start.elapsed() < PATIENCE, "the log was never copied");
            std::thread::yield_now();
        }
        std::thread::sleep(Duration::from_millis(round * round));
        drop(child);
        assert_whole(&folder, LIMIT << (round % 2), &format!("round {round}")).await;
    }
}

#[tokio::test]
async fn the_engines_lock_being_held_is_an_error_and_loses_nothing() {
    let folder = tempdir().unwrap();
    fill(&folder).await;
    let lock = File::open(folder.path().join("log/lock")).unwrap();
    lock.lock().unwrap();
    for limit in [LIMIT, 2 * LIMIT] {
        let error = DiskTier::builder(folder.path(), limit)
            .open()
            .await
            .unwrap_err();
        assert_eq!(error.kind(), TierErrorKind::FolderInUse, "{error}");
    }
    lock.unlock().unwrap();
    assert_whole(&folder, LIMIT, "after the lock").await;
}

fn empty(folder: &Path) {
    for name in ["FORMAT", "checkpoint"] {
        fs::remove_file(folder.join(name)).unwrap();
    }
    fs::remove_dir_all(folder.join("log")).unwrap();
}

#[tokio::test]
async fn a_folder_that_is_emptied_under_a_running_cache_is_set_up_again() {
    let folder = tempdir().unwrap();
    let cache = open(&folder, LIMIT).await;
    cache.insert(1, "before".into()).await.unwrap();
    empty(folder.path());
    cache.insert(2, "after".into()).await.unwrap();
    let error = DiskTier::builder(folder.path(), LIMIT)
        .open()
        .await
        .unwrap_err();
    assert_eq!(error.kind(), TierErrorKind::FolderInUse);
    cache.close().await.unwrap();

    // The signature alone may go too.
    fs::remove_file(folder.path().join("FORMAT")).unwrap();
    let cache = open(&folder, LIMIT).await;
    assert_eq!(
        (cache.lookup(&1).await, cache.lookup(&2).await),
        (None, Some("after".into()))
    );
}

#[tokio::test]
async fn an_emptied_folder_that_another_cache_has_taken_is_left_to_it() {
    let folder = tempdir().unwrap();
    let first = open(&folder, LIMIT).await;
    first.insert(1, "first".into()).await.unwrap();
    empty(folder.path());
    let second = open(&folder, LIMIT).await;
    second.insert(1, "second".into()).await.unwrap();
    first.insert(1, "first".into()).await.unwrap_err();
    let _ = first.close().await;
    second.close().await.unwrap();
    assert_eq!(
        open(&folder, LIMIT).await.lookup(&1).await.unwrap(),
        "second"
    );
}

/// The disk tier, except that its first removal or clear fails.
struct FailsOnce(DiskTier, AtomicBool);

impl FailsOnce {
    fn check(&self) -> Result<(), TierError> {
        match self.1.swap(true, SeqCst) {
            true => Ok(()),
            false => Err(TierError::new(TierErrorKind::Unavailable, "timed out")),
        }
    }
}

#[async_trait]
impl Tier for FailsOnce {
    async fn get(&self, key: &[u8]) -> Result<Option<Record>, TierError> {
        self.0.get(key).await
    }

    async fn put(&self, key: &[u8], record: Record) -> Result<(), TierError> {
        self.0.put(key, record).await
    }

    async fn remove(&self, key: &[u8]) -> Result<(), TierError> {
        self.check()?;
        self.0.remove(key).await
    }

    async fn clear(&self) -> Result<(), TierError> {
        self.check()?;
        self.0.clear().await
    }

    async fn close(&self) -> Result<(), TierError> {
        self.0.close().await
    }
}

#[tokio::test]
async fn a_removal_that_fails_is_made_good_and_costs_no_other_entry() {
    for (clears, writes_on) in [(false, true), (true, true), (false, false)] {
        let folder = tempdir().unwrap();
        let tier = FailsOnce(disk(&folder, LIMIT).await, AtomicBool::new(false));
        let cache: Names = forgetful(Tiers::new("test").local(tier));
        for key in 0..ROWS {
            cache.insert(key, row(key)).await.unwrap();
        }
        match clears {
            true => cache.invalidate_all().await.unwrap_err(),
            false => cache.invalidate(&0).await.unwrap_err(),
        };
        assert_eq!(cache.lookup(&0).await, None);
        for key in (1..ROWS).filter(|_| writes_on) {
            cache.insert(key, row(key)).await.unwrap();
        }
        cache.close().await.unwrap();
        assert_whole(&folder, LIMIT, "after the restart").await;
    }
}

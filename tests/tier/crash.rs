//! The disk tier in a child process that is killed, or that runs out of room.

#![cfg(unix)]

use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use samovar::tier::{DiskTier, Leased, TierErrorKind, Tiers};
use tempfile::tempdir;

use crate::{
    child::{Rerun, child_folder, child_round},
    support::*,
};

const WRITERS: u32 = 4;
const KEYS: u32 = 40;
const LIMIT: u64 = MIB / 4;

/// Any torn or misplaced byte shows. Zero stands for no value.
fn value(key: u32, serial: u64) -> String {
    format!("{serial} {key} ").repeat(1 + (serial * 37 % 300) as usize)
}

/// Changes its own keys for ever, and says what it is about to do and when it has.
async fn churn(cache: Names, writer: u32, round: u64) {
    let mut random = StdRng::seed_from_u64(round * 100 + u64::from(writer));
    for serial in round * 1_000_000 + 1.. {
        let key = random.random_range(0..KEYS / WRITERS) * WRITERS + writer;
        let (kind, new) = (random.random_range(0..10), value(key, serial));
        println!("> {key} {}", if kind < 4 { 0 } else { serial });
        match kind {
            0 => cache.invalidate(&key).await.unwrap(),
            // A load's write is still queued when the invalidation comes, and so is an insert
            // whose caller has given up.
            1 | 2 => {
                println!("> {key} {serial}");
                if kind == 1 {
                    cache
                        .get_or_load(&key, || async { Ok::<_, ()>(new) })
                        .await
                        .unwrap();
                } else {
                    futures_util::FutureExt::now_or_never(cache.insert(key, new));
                }
                println!("> {key} 0");
                cache.invalidate(&key).await.unwrap();
            }
            // Over before the parent looks.
            3 => cache
                .insert_with_ttl(key, new, Duration::from_millis(2))
                .await
                .unwrap(),
            4 => {
                let Leased::Granted(lease) = cache.lease(&key, |_| false, PATIENCE).await else {
                    unreachable!()
                };
                let replaces = lease.current().is_some();
                assert!(lease.fill(new).await.unwrap());
                if !replaces {
                    cache.run_pending_tasks().await;
                }
            }
            _ => cache.insert(key, new).await.unwrap(),
        }
        println!("> {key} done");
    }
}

async fn kill_at_random(test: &str, kills: u64) {
    if let Some(folder) = child_folder() {
        let round = child_round();
        println!("> opening");
        let cache: Names = forgetful(on_disk(folder, LIMIT).await);
        let writers = (0..WRITERS).map(|writer| tokio::spawn(churn(cache.clone(), writer, round)));
        futures_util::future::try_join_all(writers).await.unwrap();
        return;
    }
    let mut random = StdRng::seed_from_u64(kills);
    let mut folder = tempdir().unwrap();
    // For each key, its last finished change and those begun since.
    let mut allowed = vec![vec![0]; KEYS as usize];
    let (mut served, mut expected) = (0, 0);
    for round in 0..kills {
        if round % 25 == 24 {
            (folder, allowed) = (tempdir().unwrap(), vec![vec![0]; KEYS as usize]);
        }
        let mut child = Rerun::start(test, "", folder.path(), round);
        assert_eq!(child.next_report().unwrap(), "opening");
        // One round in five dies while it is opening the folder.
        let awaited = if round % 5 == 4 {
            0
        } else {
            random.random_range(1..500)
        };
        let mut reports: Vec<_> = (0..awaited)
            .map(|_| child.next_report().expect("the child died"))
            .collect();
        std::thread::sleep(Duration::from_micros(
            random.random_range(0..if awaited == 0 { 20_000 } else { 2000 }),
        ));
        child.process.kill().unwrap();
        reports.extend(std::iter::from_fn(|| child.next_report()));
        drop(child);
        for report in reports {
            let (key, what) = report.split_once(' ').unwrap();
            let allowed = &mut allowed[key.parse::<usize>().unwrap()];
            match what {
                "done" => drop(allowed.drain(..allowed.len() - 1)),
                serial => allowed.push(serial.parse().unwrap()),
            }
        }

        std::thread::sleep(Duration::from_millis(3));
        let disk = DiskTier::builder(folder.path(), LIMIT)
            .timeout(PATIENCE)
            .open()
            .await
            .unwrap();
        assert!(!disk.was_damaged(), "round {round}");
        let cache: Names = forgetful(Tiers::new("test").local(disk).save_on_close(0));
        for (key, allowed) in (0..).zip(&mut allowed) {
            let found = cache.lookup(&key).await;
            let serial = found
                .as_ref()
                .map_or(0, |text| text.split(' ').next().unwrap().parse().unwrap());
            if let Some(found) = found {
                assert!(
                    allowed.contains(&serial),
                    "round {round}: key {key} has {serial}, not one of {allowed:?}"
                );
                assert_eq!(found, value(key, serial));
            }
            if !allowed.contains(&0) {
                expected += 1;
                served += u64::from(serial != 0);
            }
            *allowed = vec![serial];
        }
        assert_eq!(cache.tier_stats().local().damaged(), 0);
        cache.close().await.unwrap();
    }
    // The rest were evicted. A cache that kept nothing would pass all the checks above.
    assert!(
        expected > kills && served * 10 > expected * 9,
        "{served} of {expected} values survived"
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn ten_kills_bring_nothing_back() {
    kill_at_random("crash::ten_kills_bring_nothing_back", 10).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "slow"]
async fn two_hundred_kills_bring_nothing_back() {
    kill_at_random("crash::two_hundred_kills_bring_nothing_back", 200).await;
}

#[tokio::test]
async fn a_folder_in_use_by_another_process_is_refused_until_that_dies() {
    if let Some(folder) = child_folder() {
        let cache: Names = plain(on_disk(folder, MIB).await);
        cache.insert(1, "theirs".into()).await.unwrap();
        println!("> open");
        return tokio::time::sleep(2 * PATIENCE).await;
    }
    let folder = tempdir().unwrap();
    let mut child = Rerun::start(
        "crash::a_folder_in_use_by_another_process_is_refused_until_that_dies",
        "",
        folder.path(),
        0,
    );
    assert_eq!(child.next_report().unwrap(), "open");
    let error = DiskTier::builder(folder.path(), MIB)
        .open()
        .await
        .unwrap_err();
    assert_eq!(error.kind(), TierErrorKind::FolderInUse);
    drop(child);
    assert_eq!(
        plain::<String>(on_disk(&folder, MIB).await)
            .lookup(&1)
            .await
            .unwrap(),
        "theirs"
    );
}

/// A limit on the size of the child's files fails its writes as a full disk would. It has to be
/// above the 64 MiB that a journal starts with, and one large entry takes the journal past it.
#[tokio::test]
async fn a_full_disk_is_a_counted_miss_and_the_tier_recovers() {
    let Some(folder) = child_folder() else {
        let folder = tempdir().unwrap();
        let test = "crash::a_full_disk_is_a_counted_miss_and_the_tier_recovers";
        // In blocks of 512 bytes, or in some shells of 1,024.
        let mut child = Rerun::start(test, "trap '' XFSZ; ulimit -f 131080;", folder.path(), 0);
        assert_eq!(child.next_report().unwrap(), "recovered");
        drop(child);
        let cache: Names = plain(on_disk(&folder, 1024 * MIB).await);
        assert_eq!(cache.lookup(&1).await, None);
        assert_eq!(cache.lookup(&2).await.unwrap(), "after");
        return;
    };
    let cache: Names = forgetful(on_disk(folder, 1024 * MIB).await.max_value_size(u64::MAX));
    cache.insert(1, "old".into()).await.unwrap();
    let error = cache.insert(1, "x".repeat(129 << 20)).await.unwrap_err();
    assert_eq!(error.kind(), TierErrorKind::Unavailable, "{error}");
    assert_eq!(cache.tier_stats().local().failures(), 1);
    assert_eq!(cache.lookup(&1).await, None);
    cache.invalidate(&1).await.unwrap();
    assert_eq!(
        cache
            .get_or_load(&3, || async { Ok::<_, ()>("loaded".into()) })
            .await
            .unwrap(),
        "loaded"
    );
    eventually("the disk takes writes again", async || {
        cache.insert(2, "after".into()).await.is_ok()
    })
    .await;
    println!("> recovered");
}

//! Iteration, and invalidation by predicate, while the cache changes.

use crate::support::{Builder, Colliding, MINUTE, Removals, builders, policies, sorted};
use samovar::RemovalCause::Explicit;
use std::hash::BuildHasherDefault;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use tokio::time::advance;

const STABLE: u64 = 300;

fn stable_keys(entries: impl Iterator<Item = (u64, u64)>) -> Vec<u64> {
    sorted(entries.map(|(key, _)| key).filter(|&key| key < STABLE))
}

#[test]
fn stable_entries_come_once_while_other_threads_write() {
    for builder in builders() {
        let cache = builder.max_entries(1 << 20).build().unwrap();
        (0..STABLE).for_each(|key| cache.insert(key, key));
        let writing = AtomicBool::new(true);
        thread::scope(|scope| {
            scope.spawn(|| {
                for key in STABLE..5_000 {
                    cache.insert(key, key);
                    cache.insert(key % STABLE, key);
                    cache.invalidate(&(key / 2).max(STABLE));
                }
                writing.store(false, SeqCst);
            });
            loop {
                assert_eq!(stable_keys(cache.iter()), sorted(0..STABLE));
                if !writing.load(SeqCst) {
                    break;
                }
            }
        });
    }
}

#[tokio::test]
async fn iterator_may_be_held_across_writes_and_awaits_in_a_task() {
    for builder in builders() {
        let cache = builder.max_entries(1 << 20).build().unwrap();
        (0..STABLE).for_each(|key| cache.insert(key, key));
        let walk = async move {
            let mut seen = Vec::new();
            for (key, value) in cache.iter().filter(|&(key, _)| key < STABLE) {
                seen.push((key, value));
                cache.insert(key, value + 1);
                (1..8).for_each(|round| cache.insert(key + round * STABLE, 0));
                cache.run_pending_tasks().await;
                tokio::task::yield_now().await;
            }
            seen
        };
        let seen = tokio::spawn(walk).await.unwrap();
        assert_eq!(stable_keys(seen.into_iter()), sorted(0..STABLE));
    }
}

#[tokio::test(start_paused = true)]
async fn entries_that_expire_or_are_cleared_in_mid_walk_do_not_come() {
    for builder in builders() {
        let cache = builder
            .expire_after_write(MINUTE)
            .without_background_task()
            .build()
            .unwrap();
        for clears in [false, true] {
            (0..100).for_each(|key| cache.insert(key, key));
            let mut walk = cache.iter();
            assert!(walk.next().is_some());
            if clears {
                cache.invalidate_all();
            } else {
                advance(MINUTE).await;
            }
            assert_eq!(walk.next(), None);
        }
    }
}

#[tokio::test]
async fn iteration_changes_neither_recency_nor_statistics() {
    for eviction in policies() {
        let mut survivors = Vec::new();
        for walks in [0, 5] {
            // One fixed hash, so that the two caches decide alike.
            let builder = Builder::new().hasher(BuildHasherDefault::<Colliding>::default());
            let cache = builder
                .eviction(eviction)
                .max_entries(20)
                .record_stats()
                .build()
                .unwrap();
            (0..20).for_each(|key| cache.insert(key, key));
            (0..5).for_each(|key| assert!(cache.get_if_present(&key).is_some()));
            (0..walks).for_each(|_| assert_eq!(cache.iter().count(), 20));
            (20..30).for_each(|key| cache.insert(key, key));
            cache.run_pending_tasks().await;
            assert_eq!((cache.stats().hits(), cache.stats().misses()), (5, 0));
            survivors.push(sorted(cache.iter()));
        }
        assert_eq!(survivors[0], survivors[1]);
    }
}

#[tokio::test]
async fn predicate_removes_just_what_it_matches_and_frees_the_room() {
    for builder in builders() {
        let removals = Removals::default();
        let cache = builder
            .max_entries(100)
            .on_removal(removals.listener())
            .build()
            .unwrap();
        (0..100).for_each(|key| cache.insert(key, key % 2));
        cache.invalidate_if(|key, value| cache.contains_key(key) && *value == 1);
        (100..150).for_each(|key| cache.insert(key, 1));
        cache.run_pending_tasks().await;
        let removed = removals.take();
        assert!(
            removed
                .iter()
                .all(|&(_, value, cause)| (value, cause) == (1, Explicit))
        );
        assert_eq!((removed.len(), cache.entry_count()), (50, 100));
    }
}

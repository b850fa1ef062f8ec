//! No write is left in a buffer with the background task asleep. None of these runs a pass
//! itself before it looks, for that would hide a lost wake-up.

use super::{check, choose, dawdle, fork, idle_for};
use crate::sync::atomic::{AtomicU64, Ordering::SeqCst};
use crate::sync::rt;
use crate::{AsyncCache, CacheBuilder};
use std::sync::Arc;
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn every_write_is_followed_by_a_pass() {
    check(|| {
        // In the smaller cache each writer offers to run a pass; in the larger they leave it.
        let limit = choose(&[2, 6]);
        let cache = CacheBuilder::new().max_entries(limit).build().unwrap();
        (0..limit).for_each(|key| cache.insert(key, ()));
        idle_for(1);
        let writer = fork(&cache, async move |cache| cache.insert(limit, ()));
        dawdle();
        cache.insert(limit + 1, ());
        writer();
        idle_for(1);
        assert_eq!(cache.entry_count(), limit);
    });
}

#[test]
fn earlier_deadline_wakes_the_task() {
    check(|| {
        let cache: AsyncCache<u8, ()> = CacheBuilder::new().build().unwrap();
        let writer = fork(&cache, async |cache| {
            cache.insert_with_ttl(0, (), 3600 * SECOND);
        });
        dawdle();
        cache.insert_with_ttl(1, (), SECOND);
        writer();
        idle_for(3);
        assert_eq!(cache.entry_count(), 1);
    });
}

/// `check` asserts that the task ends.
#[test]
fn dropping_the_cache_ends_the_task() {
    check(|| {
        let cache: AsyncCache<u8, ()> = CacheBuilder::new()
            .expire_after_write(SECOND)
            .build()
            .unwrap();
        let other = fork(&cache, async |cache| drop(cache));
        drop(cache);
        other();
    });
}

#[test]
fn run_pending_tasks_waits_for_the_listeners_of_other_passes() {
    check(|| {
        let heard = Arc::new(AtomicU64::new(0));
        let hear = Arc::clone(&heard);
        let cache = CacheBuilder::new()
            .expire_after_write(SECOND)
            .on_removal(move |_: u8, (), _| {
                dawdle();
                hear.fetch_add(1, SeqCst);
            })
            .build()
            .unwrap();
        (0..2).for_each(|key| cache.insert(key, ()));
        rt::settle();
        rt::advance(3 * SECOND);
        dawdle();
        shuttle::future::block_on(cache.run_pending_tasks());
        assert_eq!((cache.entry_count(), heard.load(SeqCst)), (0, 2));
    });
}

//! The bounds while threads write, load, invalidate and resize at once.

use crate::support::{Cache, fill, member, settle, strict};
use futures_util::FutureExt;
use samovar::Pool;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

const LIMIT: u64 = 5_000;
const WRITERS: u64 = 4;
const HEAVIEST: u64 = 128;

/// Runs random operations on three members, and returns the highest total that was seen.
fn race(pool: &Pool) -> u64 {
    let (written, removed) = (AtomicU64::new(0), Arc::new(AtomicU64::new(0)));
    let caches = [0, 0, 500].map(|floor| {
        let removed = Arc::clone(&removed);
        let builder = member(pool).min_weight(floor);
        let builder = builder.on_removal(move |_, weight, _| _ = removed.fetch_add(weight, SeqCst));
        builder.build().unwrap()
    });
    let work = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut most = 0;
        for _ in 0..8_000 {
            let cache = &caches[random.usize(..3)];
            let (key, weight) = (random.u64(..200), random.u64(..=HEAVIEST));
            match random.u32(..1_000) {
                0 => cache.invalidate_all(),
                1..5 => pool.set_max_weight(random.u64(LIMIT / 2..=LIMIT)),
                5..20 => _ = cache.pin(&key) && cache.unpin(&key),
                20..80 => cache.invalidate(&key),
                80..300 => _ = cache.get_if_present(&key),
                kind => {
                    written.fetch_add(weight, SeqCst);
                    let life = if kind < 400 {
                        Duration::from_micros(50)
                    } else {
                        Duration::MAX
                    };
                    cache.insert_with_ttl(key, weight, life);
                }
            }
            most = most.max(pool.weighted_size());
        }
        most
    };
    let most = thread::scope(|scope| {
        let threads: Vec<_> = (0..WRITERS).map(|n| scope.spawn(move || work(n))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .max()
    });
    caches.iter().for_each(settle);
    let held: u64 = caches.iter().map(Cache::weighted_size).sum();
    assert!(held <= pool.max_weight());
    assert_eq!(held + removed.load(SeqCst), written.load(SeqCst));
    most.unwrap()
}

#[test]
fn a_strict_pool_is_never_seen_over_its_limit() {
    let most = race(&strict(LIMIT));
    assert!((LIMIT - HEAVIEST..=LIMIT).contains(&most), "{most}");
}

#[test]
fn a_loose_pool_is_never_seen_over_its_margin() {
    let most = race(&Pool::new(LIMIT));
    assert!(most <= LIMIT + LIMIT / 50 + WRITERS * HEAVIEST, "{most}");
}

/// One cache only grows and the other only shrinks, so a sum in that order is no higher than the
/// true total at the moment of its first term.
#[test]
fn room_has_left_one_cache_before_it_shows_in_another() {
    const LIMIT: u64 = 20_000;
    let pool = strict(LIMIT);
    let growing = member(&pool).min_weight(LIMIT).build().unwrap();
    let shrinking = member(&pool).build().unwrap();
    fill(&shrinking, 0..LIMIT, 1);
    let total = || growing.weighted_size() + shrinking.weighted_size();
    thread::scope(|scope| {
        scope.spawn(|| {
            for key in 0..LIMIT / 2 {
                growing.insert(key, 1);
                assert!(total() <= LIMIT);
            }
        });
        for key in LIMIT / 2..LIMIT {
            let load = growing.get_or_load(&key, async || Ok::<_, ()>(1));
            assert_eq!(load.now_or_never(), Some(Ok(1)));
            assert!(total() <= LIMIT);
        }
    });
    assert_eq!((growing.entry_count(), shrinking.entry_count()), (LIMIT, 0));
}

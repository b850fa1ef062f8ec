//! A pass removes only the entry that it meant to, though slots are rewritten and reused under it.

use super::{check, choose, dawdle, fork};
use crate::sync::rt;
use crate::{AsyncCache, CacheBuilder, Eviction, RemovalCause};
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);

/// Puts all keys in one shard, so that a new key takes the slot that the last one left.
#[derive(Default)]
struct Colliding;

impl Hasher for Colliding {
    fn write(&mut self, _bytes: &[u8]) {}

    fn finish(&self) -> u64 {
        0
    }
}

type Cache = AsyncCache<u8, u8, BuildHasherDefault<Colliding>>;
type Removals = Arc<Mutex<Vec<(u8, RemovalCause)>>>;

fn build(builder: CacheBuilder<u8, u8>) -> (Cache, Removals) {
    use Eviction::{Clock, Fifo, Lfu, Lru, WTinyLfu};
    let removals = Removals::default();
    let log = Arc::clone(&removals);
    let cache = builder
        .eviction(choose(&[WTinyLfu, Lru, Fifo, Lfu, Clock]))
        .on_removal(move |_, value, cause| log.lock().unwrap().push((value, cause)))
        .hasher(BuildHasherDefault::default())
        .build();
    (cache.unwrap(), removals)
}

/// Asserts that each of the first `written` values is either held or was reported, once.
fn account_for(written: u8, cache: &Cache, removals: &Removals) {
    rt::settle();
    cache.store().validate();
    let mut values: Vec<u8> = cache.iter().map(|(_, value)| value).collect();
    assert_eq!(values.len() as u64, cache.entry_count());
    values.extend(removals.lock().unwrap().iter().map(|&(value, _)| value));
    values.sort_unstable();
    assert_eq!(values, Vec::from_iter(0..written));
}

#[test]
fn each_value_is_held_or_reported_once() {
    check(|| {
        let builder = CacheBuilder::new().max_weight(choose(&[2, 4]));
        let (cache, removals) = build(builder.weigher(|_, value| u64::from(value % 3)));
        let writers = [0, 3].map(|first| {
            fork(&cache, async move |cache| {
                for value in first..first + 3 {
                    cache.insert(choose(&[0, 1, 2]), value);
                    match choose(&[0, 0, 0, 1, 1, 2]) {
                        0 => _ = cache.get_if_present(&choose(&[0, 1, 2])),
                        1 => cache.invalidate(&choose(&[0, 1, 2])),
                        _ => cache.invalidate_all(),
                    }
                }
            })
        });
        writers.into_iter().for_each(|join| join());
        account_for(6, &cache, &removals);
    });
}

#[test]
fn eviction_spares_an_entry_pinned_under_it() {
    check(|| {
        let (cache, removals) = build(CacheBuilder::new().max_entries(1));
        cache.insert(0, 0);
        let writer = fork(&cache, async |cache| cache.insert(1, 1));
        dawdle();
        let pinned = cache.pin(&0);
        writer();
        account_for(2, &cache, &removals);
        assert_eq!(cache.contains_key(&0), pinned);
    });
}

#[test]
fn expiry_spares_the_next_value_in_its_slot() {
    check(|| {
        let (cache, removals) = build(CacheBuilder::new());
        cache.insert_with_ttl(0, 0, SECOND);
        rt::settle();
        rt::advance(3 * SECOND);
        dawdle();
        let (key, lifetime) = (choose(&[0, 1]), choose(&[Duration::ZERO, SECOND]));
        if key != 0 {
            cache.invalidate(&0);
        }
        cache.insert_with_ttl(key, 1, lifetime);
        account_for(2, &cache, &removals);
        assert_eq!(cache.contains_key(&key), !lifetime.is_zero());
        let expired = (0, RemovalCause::Expired);
        assert!(removals.lock().unwrap().contains(&expired));
    });
}

#[test]
fn expiry_spares_an_entry_that_a_read_has_extended() {
    check(|| {
        let (cache, removals) = build(CacheBuilder::new().expire_after_access(10 * SECOND));
        cache.insert(0, 0);
        rt::settle();
        rt::advance(9 * SECOND);
        let reader = fork(&cache, async |cache| cache.get_if_present(&0));
        dawdle();
        rt::advance(3 * SECOND);
        let hit = reader().is_some();
        account_for(1, &cache, &removals);
        assert_eq!(cache.contains_key(&0), hit);
    });
}

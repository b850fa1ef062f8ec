//! W-TinyLFU on the traffic that each of its parts is there for.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::{Counters, hash};
use crate::policy::{EntryId, Eviction, Policy};

const SIZE: u32 = 500;

/// A cache whose keys are their own ids.
struct Cache {
    policy: Box<dyn Policy>,
    counters: Counters,
    capacity: u64,
    weigher: fn(EntryId) -> u64,
}

impl Cache {
    fn new() -> Self {
        Self::weighted(SIZE.into(), |_| 1)
    }

    fn weighted(capacity: u64, weigher: fn(EntryId) -> u64) -> Self {
        let policy = Eviction::WTinyLfu.build(capacity);
        Self {
            policy,
            counters: Counters::default(),
            capacity,
            weigher,
        }
    }

    /// Returns the hit ratio over `keys`.
    fn replay(&mut self, keys: impl Iterator<Item = EntryId>) -> f64 {
        let (mut hits, mut requests) = (0, 0);
        for key in keys {
            requests += 1;
            if self.policy.contains(key) {
                self.counters.hit(key);
                hits += 1;
                continue;
            }
            self.policy
                .insert(key, hash(key.into()), (self.weigher)(key));
            self.policy.set_capacity(self.capacity);
            while self.policy.weight() > self.capacity.into() {
                self.policy.evict(&mut self.counters);
            }
        }
        self.policy.validate();
        f64::from(hits) / f64::from(requests)
    }
}

fn looping(first: EntryId, keys: u32, rounds: u32) -> impl Iterator<Item = EntryId> {
    (0..keys * rounds).map(move |request| first + request % keys)
}

/// Each key twice, with 0.7 of the cache in between, and never again: at best half are hits.
fn twice(first: EntryId, keys: u32) -> impl Iterator<Item = EntryId> {
    (first..first + keys).flat_map(|key| [key + SIZE * 35 / 100, key])
}

/// Keys whose popularity falls as one over their rank.
fn skewed(requests: usize) -> impl Iterator<Item = EntryId> {
    let mut random = Rng::with_seed(7);
    std::iter::repeat_with(move || 50_000_f64.powf(random.f64()) as EntryId).take(requests)
}

#[track_caller]
fn assert_above(ratio: f64, least: f64) {
    assert!(ratio > least, "a hit ratio of {ratio} is not above {least}");
}

#[test]
fn a_loop_of_twice_the_cache_hits_nearly_half_the_time() {
    assert_above(Cache::new().replay(looping(0, 2 * SIZE, 30)), 0.44);
}

#[test]
fn mixed_weights_do_not_spoil_a_loop() {
    let mut cache = Cache::weighted(5 * u64::from(SIZE), |key| u64::from(key % 9) + 1);
    assert_above(cache.replay(looping(0, 2 * SIZE, 30)), 0.44);
}

#[test]
fn a_scan_leaves_the_working_set_in_place() {
    let mut cache = Cache::new();
    cache.replay(looping(0, SIZE / 2, 5));
    cache.replay(SIZE..6 * SIZE);
    assert_above(cache.replay(0..SIZE / 2), 0.95);
}

#[test]
fn a_new_working_set_replaces_one_with_high_frequencies() {
    let mut cache = Cache::new();
    cache.replay(looping(0, SIZE * 11 / 10, 30));
    cache.replay(looping(10_000, SIZE * 9 / 10, 8));
    assert_above(cache.replay(looping(10_000, SIZE * 9 / 10, 1)), 0.95);
}

#[test]
fn the_window_grows_for_recency_and_shrinks_again_for_a_loop() {
    let mut cache = Cache::new();
    cache.replay(twice(10_000, 4 * SIZE));
    assert_above(cache.replay(twice(10_000 + 4 * SIZE, 4 * SIZE)), 0.45);
    cache.replay(looping(0, 2 * SIZE, 15));
    assert_above(cache.replay(looping(0, 2 * SIZE, 5)), 0.42);
}

#[test]
fn equal_weights_behave_like_none() {
    let weighted = Cache::weighted(1000 * u64::from(SIZE), |_| 1000).replay(skewed(30_000));
    let unweighted = Cache::new().replay(skewed(30_000));
    assert!((weighted - unweighted).abs() < 0.005);
}

#[test]
fn a_resized_cache_does_as_well_as_one_built_at_that_size() {
    let second_half = || skewed(60_000).skip(30_000);
    let [steady, resized @ ..] = [SIZE, 10, SIZE / 3, 2 * SIZE, 10 * SIZE].map(|first_size| {
        let mut cache = Cache::weighted(first_size.into(), |_| 1);
        cache.replay(skewed(15_000));
        cache.capacity = SIZE.into();
        cache.replay(skewed(30_000).skip(15_000));
        cache.replay(second_half())
    });
    assert!(
        resized.iter().all(|&ratio| ratio > steady - 0.01),
        "{resized:?} against {steady}"
    );
}

#[test]
fn the_hottest_entries_are_popular_ones() {
    let mut cache = Cache::new();
    cache.replay(skewed(30_000));
    let hottest: BTreeSet<_> = cache
        .policy
        .hottest(SIZE as usize * 3 / 4)
        .into_iter()
        .collect();
    assert!((1..50).all(|key| hottest.contains(&key)));
}

/// A full cache, and one key that tries to get past the window into its main space.
struct Challenge {
    cache: Cache,
    strangers: std::ops::RangeFrom<EntryId>,
}

impl Challenge {
    const KEY: EntryId = SIZE;
    /// Enough new keys to push an entry through the window, and too few for the others to age.
    const THROUGH_WINDOW: u32 = SIZE / 50;

    fn against_entries_hit(times: u32) -> Self {
        let mut cache = Cache::new();
        cache.replay(looping(0, SIZE, 1 + times));
        let strangers = Self::KEY + 1..;
        Self { cache, strangers }
    }

    fn scan(&mut self, keys: u32) {
        let strangers = self.strangers.by_ref().take(keys as usize);
        self.cache.replay(strangers);
    }

    fn miss(&mut self) {
        assert!(!self.cache.policy.contains(Self::KEY));
        self.cache.replay(std::iter::once(Self::KEY));
    }

    /// Hits the key, and waits until the policy has heard of it.
    fn hit(&mut self) {
        self.cache.counters.hit(Self::KEY);
        while self.cache.counters.0[Self::KEY as usize] > 0 {
            self.scan(1);
        }
    }

    fn is_admitted(&mut self) -> bool {
        self.scan(Self::THROUGH_WINDOW);
        self.cache.policy.contains(Self::KEY)
    }
}

#[test]
fn a_new_key_needs_two_hits_more_than_its_victim() {
    for victim_hits in 0..=3 {
        for lead in [1, 2] {
            let mut challenge = Challenge::against_entries_hit(victim_hits);
            challenge.miss();
            (0..victim_hits + lead).for_each(|_| challenge.hit());
            assert_eq!(challenge.is_admitted(), lead == 2, "{victim_hits} + {lead}");
        }
    }
}

#[test]
fn misses_count_towards_admission_while_a_key_is_not_held() {
    for early_misses in [1, 2] {
        let mut challenge = Challenge::against_entries_hit(0);
        for _ in 0..early_misses {
            challenge.miss();
            assert!(!challenge.is_admitted());
        }
        // The key is now about as idle as any victim, so it cannot win on recency.
        challenge.scan(SIZE);
        challenge.miss();
        assert_eq!(challenge.is_admitted(), early_misses == 2);
    }
}

#[test]
fn a_key_that_soon_comes_back_displaces_one_long_unused() {
    let mut challenge = Challenge::against_entries_hit(0);
    challenge.scan(SIZE / 2);
    challenge.miss();
    assert!(!challenge.is_admitted());
    challenge.miss();
    assert!(challenge.is_admitted());
}

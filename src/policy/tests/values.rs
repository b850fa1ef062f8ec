//! W-TinyLFU where entries differ in weight or in the time that they take to load.

use fastrand::Rng;

use super::{Counters, hash};
use crate::policy::{EntryId, Eviction, LoadTime, Policy, PolicyKind};

const SIZE: u64 = 500;
const MILLI: u64 = 1_000_000;

/// A cache whose keys are their own ids.
struct Cache {
    policy: Box<dyn Policy>,
    counters: Counters,
    capacity: u64,
}

impl Cache {
    fn new(capacity: u64, by_value: bool) -> Self {
        let eviction = Eviction::WTinyLfu;
        Self {
            policy: PolicyKind { eviction, by_value }.build(capacity),
            counters: Counters::default(),
            capacity,
        }
    }

    /// Says whether it was a hit.
    fn get(&mut self, key: EntryId, weight: u64, nanos: Option<u64>) -> bool {
        if self.policy.contains(key) {
            self.counters.hit(key);
            return true;
        }
        if let Some(time) = nanos.map(LoadTime::from_nanos) {
            self.policy.record_load(key, hash(key.into()), time);
        }
        self.policy.insert(key, hash(key.into()), weight);
        while self.policy.weight() > self.capacity.into() {
            self.policy.evict(&mut self.counters);
        }
        false
    }
}

/// Keys whose popularity falls as one over their rank.
fn skewed(requests: usize) -> impl Iterator<Item = EntryId> {
    let mut random = Rng::with_seed(7);
    std::iter::repeat_with(move || 50_000_f64.powf(random.f64()) as EntryId).take(requests)
}

#[test]
fn many_light_entries_are_kept_before_one_heavy_one() {
    let [blind, by_value] = [false, true].map(|by_value| {
        let mut cache = Cache::new(100 * SIZE, by_value);
        let weight = |key| [1, 10, 100, 1000][key as usize % 4];
        let hits = skewed(60_000).filter(|&key| cache.get(key, weight(key), None));
        hits.count()
    });
    assert!(by_value > blind + 6000, "{by_value} against {blind}");
}

#[test]
fn slow_keys_are_kept_before_quick_ones() {
    let [blind, by_value] = [false, true].map(|by_value| {
        let mut cache = Cache::new(SIZE, by_value);
        let time = |key| if key % 20 == 0 { 100 * MILLI } else { MILLI };
        let misses = skewed(60_000).filter(|&key| !cache.get(key, 1, Some(time(key))));
        misses.map(time).sum::<u64>()
    });
    assert!(by_value < blind * 3 / 4, "{by_value} against {blind}");
}

#[test]
fn times_that_are_only_noise_cost_no_hits() {
    let [blind, by_value] = [false, true].map(|by_value| {
        let (mut cache, mut random) = (Cache::new(SIZE, by_value), Rng::with_seed(1));
        let mut time = || (MILLI as f64 * 25_f64.powf(random.f64())) as u64;
        let hits = skewed(60_000).filter(|&key| cache.get(key, 1, Some(time())));
        hits.count()
    });
    assert!(by_value + 200 > blind, "{by_value} against {blind}");
}

#[test]
fn one_stalled_load_does_not_keep_its_entry_for_good() {
    const STALLED: EntryId = 0;
    let scan = (1..).take(20_000).collect();
    for traffic in [skewed(60_000).collect::<Vec<_>>(), scan] {
        let mut cache = Cache::new(SIZE, true);
        cache.get(STALLED, 1, Some(60_000 * MILLI));
        for (request, key) in traffic.into_iter().enumerate() {
            cache.get(key, 1, Some(MILLI));
            assert!(request > 5000 || cache.policy.contains(STALLED));
        }
        assert!(!cache.policy.contains(STALLED));
    }
}

#[test]
fn a_heavy_key_with_half_of_the_requests_gets_in_and_stays() {
    const HEAVY: EntryId = 0;
    let cases = [35_000, 50_000, 1_000_000].map(|keys| [(keys, 0), (keys, 100_000)]);
    for (light_keys, warm_up) in cases.into_iter().flatten() {
        let (mut cache, mut random) = (Cache::new(4_000_000, true), Rng::with_seed(1));
        for _ in 0..warm_up {
            cache.get(random.u32(1..light_keys), 100, None);
        }
        let mut loads = 0;
        for _ in 0..300_000 {
            match random.bool() {
                true => loads += u32::from(!cache.get(HEAVY, 1_000_000, None)),
                false => _ = cache.get(random.u32(1..light_keys), 100, None),
            }
        }
        assert!(loads <= 10, "{loads} loads among {light_keys} keys");
    }
}

#[test]
fn an_entry_whose_reload_stalls_does_not_shield_those_behind_it() {
    let mut cache = Cache::new(SIZE, true);
    let stale = 0..SIZE as EntryId;
    for key in stale.clone() {
        cache.get(key, 1, Some(MILLI));
    }
    let stall = LoadTime::from_nanos(60_000 * MILLI);
    cache.policy.record_load(0, hash(0), stall);
    cache.policy.update(0, 1);
    for request in 0..4000 {
        cache.get(1000 + request % 400, 1, Some(10 * MILLI));
    }
    let left = stale.filter(|&key| cache.policy.contains(key)).count();
    assert!(left <= 100, "{left}");
}

#[test]
fn an_untimed_entry_counts_as_a_typical_one() {
    let mut cache = Cache::new(SIZE, true);
    cache.get(0, 1, None);
    for (key, millis) in [(1, 1000), (2, 10)] {
        cache.get(key, 1, Some(millis * MILLI));
    }
    assert_eq!(cache.policy.hottest(3), [1, 0, 2]);
}

#[test]
fn a_time_follows_its_entry_and_leaves_with_it() {
    let mut cache = Cache::new(SIZE, true);
    for (key, millis) in [(1, 1000), (2, 10), (3, 100_000)] {
        cache.get(key, 1, Some(millis * MILLI));
    }
    cache.policy.rename(2, 9);
    cache.policy.remove(1);
    cache.policy.remove(3);
    cache.get(3, 2, None);
    cache.get(2, 1, None);
    assert_eq!(cache.policy.hottest(3), [2, 3, 9]);
}

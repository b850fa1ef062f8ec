//! The hit ratio of the public cache on generated workloads, against exact LRU or a known optimum.
//!
//! The workloads are seeded. The cache keeps its default settings, random hash seed included, so
//! each threshold leaves room for that.

#[path = "../benches/hit_ratio/simulate.rs"]
mod simulate;

use std::collections::{BTreeMap, HashMap};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Zipf};

use simulate::{Mode, hit_ratio};

const SIZE: u64 = 500;

/// Draws from `first..first + keys`, the lowest most often.
fn zipf(first: u64, keys: u64, length: usize) -> Vec<u64> {
    let ranks = Zipf::new(keys as f64, 0.9)
        .unwrap()
        .sample_iter(StdRng::seed_from_u64(first));
    ranks
        .take(length)
        .map(|rank| first + rank as u64 - 1)
        .collect()
}

/// New keys that are each asked for again a few times soon after, and then never.
fn recent(length: u64) -> Vec<u64> {
    let mut random = StdRng::seed_from_u64(1);
    (0..length)
        .map(|step| 1_000_000 + step / 4 + random.random_range(0..SIZE * 3 / 5))
        .collect()
}

fn percent(part: usize, keys: &[u64]) -> f64 {
    100.0 * part as f64 / keys.len() as f64
}

fn exact_lru(keys: &[u64]) -> f64 {
    let (mut last_use, mut by_age, mut hits) = (HashMap::new(), BTreeMap::new(), 0);
    for (now, key) in keys.iter().enumerate() {
        if let Some(then) = last_use.insert(key, now) {
            by_age.remove(&then);
            hits += 1;
        }
        by_age.insert(now, key);
        if by_age.len() as u64 > SIZE {
            last_use.remove(by_age.pop_first().unwrap().1);
        }
    }
    percent(hits, keys)
}

/// The hit ratio of a cache that is told which keys to keep, and loads each of them once.
fn keeping(keys: &[u64], keep: impl Fn(u64) -> bool) -> f64 {
    let mut kept: Vec<u64> = keys.iter().copied().filter(|&key| keep(key)).collect();
    let requests = kept.len();
    kept.sort_unstable();
    kept.dedup();
    percent(requests - kept.len(), keys)
}

#[track_caller]
fn assert_reaches(keys: &[u64], floor: f64) {
    for mode in [
        Mode::Plain,
        Mode::TwoThreads,
        Mode::EqualWeights,
        Mode::MixedWeights,
    ] {
        let ratio = hit_ratio(keys, SIZE, mode);
        assert!(
            ratio >= floor,
            "{mode:?} got {ratio:.2}%, below {floor:.2}%"
        );
    }
}

#[test]
fn zipf_closes_most_of_the_gap_from_lru_to_keeping_the_most_popular_keys() {
    let keys = zipf(0, 20_000, 60_000);
    let (lru, optimum) = (exact_lru(&keys), keeping(&keys, |key| key < SIZE));
    assert_reaches(&keys, lru + 0.6 * (optimum - lru));
}

#[test]
fn a_loop_that_defeats_lru_keeps_most_of_what_fits() {
    let keys: Vec<u64> = (0..2 * SIZE).cycle().take(40_000).collect();
    assert_eq!(exact_lru(&keys), 0.0);
    assert_reaches(&keys, 0.9 * keeping(&keys, |key| key < SIZE));
}

#[test]
fn scans_do_not_flush_the_working_set() {
    let working_set = SIZE * 3 / 5;
    let mut random = StdRng::seed_from_u64(2);
    let mut keys = Vec::new();
    for scan in 1..=20 {
        keys.extend((0..2 * SIZE).map(|_| random.random_range(0..working_set)));
        keys.extend((0..2 * SIZE).map(|step| scan * 1_000_000 + step));
    }
    let (lru, optimum) = (exact_lru(&keys), keeping(&keys, |key| key < working_set));
    assert_reaches(&keys, lru + 0.9 * (optimum - lru));
}

#[test]
fn a_new_set_of_popular_keys_displaces_the_old() {
    let keys: Vec<u64> = (0..4)
        .flat_map(|phase| zipf(phase * 1_000_000, 5_000, 15_000))
        .collect();
    assert_reaches(&keys, exact_lru(&keys));
}

#[test]
fn the_window_grows_when_only_recency_matters() {
    let keys = recent(60_000);
    assert_reaches(&keys, exact_lru(&keys) - 3.0);
}

#[test]
fn the_window_shrinks_again_when_recency_gives_way_to_a_loop() {
    let mut keys = recent(20_000);
    keys.extend((0..SIZE * 3 / 2).cycle().take(60_000));
    // LRU is all but ideal in the first phase, and gets nothing in the second.
    assert_reaches(
        &keys,
        exact_lru(&keys) + 0.8 * keeping(&keys, |key| key < SIZE),
    );
}

#[test]
fn the_measure_gives_no_credit_for_running_over_the_size() {
    // No policy can hit more often than the share of these keys that it holds.
    let mut random = StdRng::seed_from_u64(3);
    let keys: Vec<u64> = (0..40_000)
        .map(|_| random.random_range(0..4 * SIZE))
        .collect();
    for mode in [Mode::Plain, Mode::TwoThreads, Mode::EqualWeights] {
        let ratio = hit_ratio(&keys, SIZE, mode);
        assert!(
            (23.0..26.0).contains(&ratio),
            "{mode:?} got {ratio:.2}%, not about a quarter"
        );
    }
}

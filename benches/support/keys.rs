//! The keys and values that the benchmarks use, and seeded streams of them.

use std::hash::Hash;
use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand_distr::{Distribution, Zipf};

/// A type of key, and the value that is loaded for it.
pub(crate) trait Key: Hash + Eq + Clone + Send + Sync + 'static {
    type Value: Clone + Send + Sync + 'static;

    fn from_number(number: u64) -> Self;
    fn value(&self) -> Self::Value;
}

impl Key for u64 {
    type Value = u64;

    fn from_number(number: u64) -> Self {
        number
    }

    fn value(&self) -> u64 {
        *self
    }
}

impl Key for String {
    type Value = Arc<str>;

    fn from_number(number: u64) -> Self {
        format!("tenant/7/user/{number:010}")
    }

    fn value(&self) -> Arc<str> {
        self.as_str().into()
    }
}

/// `length` draws from `0..keys` by Zipf's law with exponent 0.9.
///
/// Popularity is dealt out at random. Otherwise a cache filled in key order would hold its hot
/// entries side by side in memory, as no real cache does.
pub(crate) fn zipf(keys: u64, length: usize) -> Vec<u64> {
    let mut random = StdRng::seed_from_u64(0);
    let mut by_rank: Vec<u64> = (0..keys).collect();
    by_rank.shuffle(&mut random);
    let zipf = Zipf::new(keys as f64, 0.9).expect("there is at least one key");
    zipf.sample_iter(random)
        .take(length)
        .map(|rank| by_rank[rank as usize - 1])
        .collect()
}

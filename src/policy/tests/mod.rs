//! Tests that drive the policies and the wheel through their interfaces.

mod classic;
mod contract;
mod timer_wheel;
mod tinylfu;

use proptest::test_runner::{Config, RngSeed};

use super::{EntryId, Hits, MAX_HITS};

/// Settings under which a property test runs the same cases every time.
pub(super) fn seeded() -> Config {
    Config {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

/// A well-mixed hash that is the same in every run.
pub(super) fn hash(key: u64) -> u32 {
    fastrand::Rng::with_seed(key).u32(..)
}

/// Hit counters as the store keeps them.
#[derive(Default)]
struct Counters(Vec<u8>);

impl Counters {
    fn hit(&mut self, id: EntryId) {
        let index = id as usize;
        self.0.resize(self.0.len().max(index + 1), 0);
        self.0[index] = MAX_HITS.min(self.0[index] + 1);
    }
}

impl Hits for Counters {
    fn take(&mut self, id: EntryId) -> u8 {
        self.0.get_mut(id as usize).map_or(0, std::mem::take)
    }
}

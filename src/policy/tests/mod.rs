//! Tests that drive the policies and the wheel through their interfaces.

mod classic;
mod contract;
mod timer_wheel;
mod tinylfu;
mod values;

use proptest::test_runner::{Config, RngSeed};

use super::{EntryId, Eviction, Hits, MAX_HITS, PolicyKind};

/// Every policy, and W-TinyLFU in both its forms.
fn kinds() -> impl Iterator<Item = PolicyKind> {
    let plain = Eviction::ALL.map(|eviction| (eviction, false));
    let kinds = plain.into_iter().chain([(Eviction::WTinyLfu, true)]);
    kinds.map(|(eviction, by_value)| PolicyKind { eviction, by_value })
}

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

//! How much of the difference between two load times is real.
//!
//! One key's loads differ in time too, and a cache that took that for a difference between keys
//! would lose hits and save nothing. So the noise is measured, on keys that are loaded twice.

use super::mean::RunningMean;
use super::slot_of;
use crate::policy::LoadTime;

/// The keys whose latest time is remembered. A larger cache remembers a sample, chosen by hash.
const SLOTS: usize = 512;
/// Times are noise if they lie this many mean differences from the typical one. That covers all
/// of an even spread, and nine tenths of a normal one.
const MARGIN: f32 = 1.5;
/// Until keys have been loaded twice, a factor of two is taken for noise.
const INITIAL_NOISE: f32 = 1.0 / MARGIN;
/// The noise is a mean over about this many pairs of loads.
const NOISE_MEMORY: f32 = 64.0;

/// Times and their differences are in doublings, so means are geometric and a stall counts little.
pub(super) struct Timings {
    typical: RunningMean,
    /// The mean difference between two loads of one key.
    noise: f32,
    /// Hashes and times. Empty until the first load.
    latest: Vec<Option<(u32, LoadTime)>>,
}

impl Default for Timings {
    fn default() -> Self {
        Self {
            typical: RunningMean::default(),
            noise: INITIAL_NOISE,
            latest: Vec::new(),
        }
    }
}

impl Timings {
    /// Learns from a load into a cache of `entries`.
    pub(super) fn observe(&mut self, hash: u32, time: LoadTime, entries: usize) {
        self.typical.add(time.doublings());
        if slot_of(hash, entries) < SLOTS {
            self.latest.resize(SLOTS, None);
            let earlier = self.latest[hash as usize % SLOTS].replace((hash, time));
            if let Some((_, earlier)) = earlier.filter(|&(other, _)| other == hash) {
                let difference = (time.doublings() - earlier.doublings()).abs();
                self.noise += (difference - self.noise) / NOISE_MEMORY;
            }
        }
    }

    /// How many typical loads a key that took `time` is believed to cost. Within the noise that is
    /// one, and the further a time lies beyond, the more nearly it counts in full.
    #[inline]
    pub(super) fn cost(&self, time: LoadTime) -> f32 {
        let (excess, margin) = (time.doublings() - self.typical.get(), MARGIN * self.noise);
        if excess.abs() <= margin {
            return 1.0;
        }
        (excess - margin * margin / excess).exp2()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::tests::hash;

    fn millis(millis: u64) -> LoadTime {
        LoadTime::from_nanos(millis * 1_000_000)
    }

    /// Loads each of 100 keys 20 times.
    fn timings(mut time_of: impl FnMut(u64) -> u64) -> Timings {
        let mut timings = Timings::default();
        for key in (0..2000).map(|load| load % 100) {
            timings.observe(hash(key), millis(time_of(key)), 50);
        }
        timings
    }

    #[test]
    fn times_that_belong_to_keys_count_in_full() {
        let timings = timings(|key| [10, 30][key as usize % 2]);
        let ratio = timings.cost(millis(30)) / timings.cost(millis(10));
        assert!((2.8..3.2).contains(&ratio), "{ratio}");
    }

    #[test]
    fn the_same_times_at_random_count_as_equal() {
        let mut random = fastrand::Rng::with_seed(1);
        let timings = timings(|_| [10, 30][random.usize(..2)]);
        assert_eq!(timings.cost(millis(30)), timings.cost(millis(10)));
        assert!(timings.cost(millis(1000)) > 40.0);
    }
}

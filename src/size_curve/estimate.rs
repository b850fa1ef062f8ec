//! From the misses of the miniatures to a hit ratio for each size.

/// Each size is twice the one before, and the cache's own is in the middle.
pub(crate) const SIZES: usize = 5;
const OWN: usize = SIZES / 2;

pub(super) type PerSize = [f64; SIZES];

/// The multiple of the limit that each size is.
#[cfg(feature = "metrics")]
pub(crate) const SCALES: [&str; SIZES] = ["0.25", "0.5", "1", "2", "4"];

pub(super) fn limits(limit: u64) -> [u64; SIZES] {
    std::array::from_fn(|size| match size.checked_sub(OWN) {
        Some(doublings) => limit.saturating_mul(1 << doublings),
        None => limit.div_ceil(1 << (OWN - size)),
    })
}

/// The hit ratio that a cache would have had under some limit.
/// [`size_curve`](crate::AsyncCache::size_curve) has an example.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SizeEstimate {
    limit: u64,
    hit_ratio: f64,
}

impl SizeEstimate {
    /// The limit, in entries or in weight as the cache's own is.
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// Hits as a share of all lookups, from 0 to 1. Zero before the first lookup.
    pub fn hit_ratio(&self) -> f64 {
        self.hit_ratio
    }
}

/// Some requests, and how many of them missed at each size.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) requests: f64,
    pub(super) misses: PerSize,
    /// The real cache's misses among the requests that were simulated, scaled up likewise.
    pub(super) real_misses: f64,
}

impl Tally {
    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            requests: self.requests + other.requests,
            misses: std::array::from_fn(|size| self.misses[size] + other.misses[size]),
            real_misses: self.real_misses + other.real_misses,
        }
    }

    /// The same miss ratios over another number of requests.
    pub(super) fn scaled_to(self, requests: f64) -> Self {
        let factor = requests / self.requests.max(1.0);
        Self {
            requests,
            misses: self.misses.map(|misses| misses * factor),
            real_misses: self.real_misses * factor,
        }
    }

    /// Corrects a simulation by the `real` misses at the cache's own size.
    ///
    /// A sample has more or fewer misses than its share, at all sizes alike. A larger cache can only
    /// spare some of the real misses, so the simulation says what part of them. A smaller one adds
    /// misses however few the real ones are, so there the simulation says how many.
    pub(super) fn anchored(self, real: f64) -> Self {
        let corrected = |misses: f64| match self.baseline(misses) {
            own if misses < own => real * misses / own,
            own => self.requests.min(real + misses - own),
        };
        Self {
            misses: self.misses.map(corrected),
            ..self
        }
    }

    /// The sample's misses at the cache's own size, to compare with its `misses` at another.
    ///
    /// The miniature and the real cache each give a figure. Their difference may be a fault that all
    /// miniatures share or the luck of this one, so it is split. It never makes or reverses a gain.
    fn baseline(self, misses: f64) -> f64 {
        let own = self.misses[OWN];
        let most = (misses - own).abs();
        own + (self.real_misses - own).clamp(-most, most) / 2.0
    }

    /// The tally for sizes that are `factor` times these, read off the lines between its points.
    /// Empty if that would have to reach more than a doubling beyond them.
    pub(super) fn resized(self, factor: f64) -> Self {
        let shift = factor.log2();
        if !(-1.0..=1.0).contains(&shift) {
            return Self::default();
        }
        let misses_at = |size: usize| {
            let place = size as f64 + shift;
            let left = (place as usize).min(SIZES - 2);
            let slope = self.misses[left + 1] - self.misses[left];
            (self.misses[left] + slope * (place - left as f64)).clamp(0.0, self.requests)
        };
        Self {
            misses: std::array::from_fn(misses_at),
            ..self
        }
    }

    pub(super) fn estimates(self, limit: u64) -> Vec<SizeEstimate> {
        let estimate = |(limit, misses): (u64, f64)| SizeEstimate {
            limit,
            hit_ratio: ((self.requests - misses) / self.requests.max(1.0)).clamp(0.0, 1.0),
        };
        let sizes = limits(limit).into_iter().zip(self.misses);
        sizes.map(estimate).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TALLY: Tally = Tally {
        requests: 100.0,
        misses: [90.0, 60.0, 40.0, 20.0, 10.0],
        real_misses: 40.0,
    };

    #[test]
    fn the_real_misses_anchor_the_curve() {
        assert_eq!(TALLY.anchored(40.0).misses, TALLY.misses);
        assert_eq!(TALLY.anchored(4.0).misses, [54.0, 24.0, 4.0, 2.0, 1.0]);
        assert_eq!(TALLY.anchored(60.0).misses, [100.0, 80.0, 60.0, 30.0, 15.0]);
    }

    #[test]
    fn half_of_one_miniatures_error_is_taken_for_luck_but_a_flat_curve_stays_flat() {
        let tally = Tally {
            misses: [90.0, 60.0, 40.0, 40.0, 40.0],
            real_misses: 30.0,
            ..TALLY
        };
        assert_eq!(tally.anchored(30.0).misses, [85.0, 55.0, 30.0, 30.0, 30.0]);
    }

    #[test]
    fn a_tally_carries_over_to_sizes_that_are_near() {
        assert_eq!(TALLY.resized(1.0).misses, TALLY.misses);
        assert_eq!(TALLY.resized(2.0).misses, [60.0, 40.0, 20.0, 10.0, 0.0]);
        assert_eq!(TALLY.resized(0.5).misses, [100.0, 90.0, 60.0, 40.0, 20.0]);
        for factor in [0.0, 0.4, 3.0, f64::INFINITY, f64::NAN] {
            assert_eq!(TALLY.resized(factor).requests, 0.0);
        }
    }

    #[test]
    fn limits_neither_wrap_nor_round_to_nothing() {
        assert_eq!(limits(1), [1, 1, 1, 2, 4]);
        assert_eq!(limits(1 << 63)[OWN..], [1 << 63, u64::MAX, u64::MAX]);
    }
}

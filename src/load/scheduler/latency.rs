//! How long the loader's calls have taken lately.

use std::collections::VecDeque;
use std::time::Duration;

const SAMPLES: usize = 32;

/// A call this many times quicker than the median is taken as the end of an outage.
const RECOVERY: u32 = 4;

/// Both figures are zero until a call has ended.
#[derive(Default)]
pub(super) struct Latency {
    samples: VecDeque<Duration>,
    typical: Duration,
    slow: Duration,
}

impl Latency {
    pub(super) fn record(&mut self, took: Duration) {
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(took);
        let mut sorted = [Duration::ZERO; SAMPLES];
        let sorted = &mut sorted[..self.samples.len()];
        sorted.copy_from_slice(self.samples.make_contiguous());
        sorted.sort_unstable();
        let median = sorted[(sorted.len() - 1) / 2];
        let has_recovered = took.saturating_mul(RECOVERY) < median;
        self.typical = if has_recovered { took } else { median };
        self.slow = sorted[(sorted.len() - 1) * 9 / 10].min(self.typical.saturating_mul(RECOVERY));
    }

    /// The median, which a few calls that hang do not move.
    pub(super) fn typical(&self) -> Duration {
        self.typical
    }

    /// About the ninth decile.
    pub(super) fn slow(&self) -> Duration {
        self.slow
    }
}

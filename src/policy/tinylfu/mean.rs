//! A mean that follows the traffic.

/// Enough for a mean that wavers by a few percent.
const MEMORY: f32 = 256.0;

/// The mean of the first numbers, and later of about the latest [`MEMORY`]. Zero at the start.
#[derive(Default)]
pub(super) struct RunningMean {
    mean: f32,
    count: f32,
}

impl RunningMean {
    #[inline]
    pub(super) fn add(&mut self, number: f32) {
        self.count = MEMORY.min(self.count + 1.0);
        self.mean += (number - self.mean) / self.count;
    }

    #[inline]
    pub(super) fn get(&self) -> f32 {
        self.mean
    }
}

//! The policy's own time, which passes only as entries are replaced.

/// A time, or a span of it. Times wrap, so only their differences have meaning.
pub(super) type Ticks = u16;

/// The ticks in which as many entries are replaced as the cache holds. The shortest span that the
/// policy tests for is then a few ticks, and the longest fits a byte.
pub(super) const TICKS_PER_TURNOVER: Ticks = 64;

const FRACTION_BITS: u32 = 32;

/// The part of a tick that one eviction takes.
#[derive(Clone, Copy, Default)]
pub(super) struct Pace(u64);

impl Pace {
    pub(super) fn new(entries: usize) -> Self {
        Self((u64::from(TICKS_PER_TURNOVER) << FRACTION_BITS) / entries.max(1) as u64)
    }
}

/// Counts evictions in ticks, so that a time takes few bits whatever the size of the cache.
#[derive(Clone, Copy, Default)]
pub(super) struct Odometer(u64);

impl Odometer {
    #[inline]
    pub(super) fn now(self) -> Ticks {
        (self.0 >> FRACTION_BITS) as Ticks
    }

    #[inline]
    pub(super) fn since(self, then: Ticks) -> Ticks {
        self.now().wrapping_sub(then)
    }

    #[inline]
    pub(super) fn advance(&mut self, pace: Pace) {
        self.0 = self.0.wrapping_add(pace.0);
    }
}

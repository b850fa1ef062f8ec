//! An entry's value: what its miss costs, for each unit of weight that it takes up.
//!
//! The main space has a pair of queues for each class of like values, so that the entry least worth
//! keeping is at the front of one of a few queues. The idea is that of Ghandeharizadeh and others,
//! "CAMP: A Cost Adaptive Multi-Queue Eviction Policy for Key-Value Stores".

use super::mean::RunningMean;
use super::timings::Timings;
use crate::policy::lists::{grow_to_hold, shrink_to};
use crate::policy::{EntryId, LoadTime};

/// Classes wrap around, so values share one only if they are alike or four billion times apart.
const CLASSES_IN_RING: usize = 16;
/// Entries without a time have a ring of their own, since their cost moves with the typical one.
pub(super) const CLASSES: usize = 2 * CLASSES_IN_RING;
/// Values in a class differ about fourfold. Finer classes gain a tenth of a point, and each class
/// in use adds to the work of finding a victim.
const DOUBLINGS_PER_CLASS: u32 = 2;
/// No ghost counts for more than this many, or one stalled load could throw the window far off.
const MAX_VOTES: f32 = 16.0;

/// An entry whose load was not timed costs as much as a typical load. With no times at all, that
/// makes every miss cost the same, and nothing is allocated.
#[derive(Default)]
pub(super) struct Values {
    times: Vec<Option<LoadTime>>,
    timings: Timings,
    ghost_value: RunningMean,
}

impl Values {
    #[inline]
    fn time(&self, id: EntryId) -> Option<LoadTime> {
        self.times.get(id as usize).copied().flatten()
    }

    fn set_time(&mut self, id: EntryId, time: Option<LoadTime>) {
        if let Some(slot) = self.times.get_mut(id as usize) {
            *slot = time;
        } else if time.is_some() {
            grow_to_hold(&mut self.times, id as usize, None);
            self.times[id as usize] = time;
        }
    }

    /// Notes a load into a cache of `entries`. A time that the entry already has is no news.
    pub(super) fn record_load(&mut self, id: EntryId, hash: u32, time: LoadTime, entries: usize) {
        if self.time(id) != Some(time) {
            self.set_time(id, Some(time));
            self.timings.observe(hash, time, entries);
        }
    }

    #[inline]
    pub(super) fn forget(&mut self, id: EntryId) {
        self.set_time(id, None);
    }

    pub(super) fn rename(&mut self, from: EntryId, to: EntryId) {
        let time = self.time(from);
        self.forget(from);
        self.set_time(to, time);
    }

    /// Frees the memory for all but the first `ids`.
    pub(super) fn shrink(&mut self, ids: usize) {
        shrink_to(&mut self.times, ids);
    }

    #[inline]
    pub(super) fn value(&self, id: EntryId, weight: u64) -> f32 {
        self.time(id).map_or(1.0, |time| self.timings.cost(time)) / weight as f32
    }

    /// Goes by the time as measured, which does not change as the noise does.
    #[inline]
    pub(super) fn class(&self, id: EntryId, weight: u64) -> usize {
        let (ring, cost) = (self.time(id)).map_or((0, 0), |time| (1, time.doublings() as u32));
        let class = (cost + weight.leading_zeros()) / DOUBLINGS_PER_CLASS;
        ring * CLASSES_IN_RING + class as usize % CLASSES_IN_RING
    }

    /// How many votes on the window's size a key has that came back: one if its value is the mean.
    #[inline]
    pub(super) fn votes(&mut self, id: EntryId, weight: u64) -> f64 {
        let (value, mean) = (self.value(id, weight), self.ghost_value.get());
        let value = if mean > 0.0 {
            value.min(MAX_VOTES * mean)
        } else {
            value
        };
        self.ghost_value.add(value);
        f64::from(value / self.ghost_value.get())
    }
}

//! Exact LFU, in constant time an operation.

use super::QUEUE;
use crate::policy::queues::Queues;
use crate::policy::{EntryId, Hits, Policy};

/// One queue sorted by hit count, and within a count by last use.
///
/// A hit moves an entry to the end of the run of the next count, which `run_ends` finds.
#[derive(Default)]
pub(in crate::policy) struct Lfu {
    queue: Queues<u32, 1>,
    /// The last entry of each count that some entry has.
    run_ends: foldhash::HashMap<u32, EntryId>,
}

impl Lfu {
    fn count(&self, id: EntryId) -> u32 {
        self.queue.lists().data(id)
    }

    /// Keeps `run_ends` right for an entry that is about to move or go.
    fn leave_run(&mut self, id: EntryId) {
        let count = self.count(id);
        if self.run_ends.get(&count) == Some(&id) {
            match self.queue.lists().previous(id) {
                Some(other) if self.count(other) == count => self.run_ends.insert(count, other),
                _ => self.run_ends.remove(&count),
            };
        }
    }
}

impl Policy for Lfu {
    fn set_capacity(&mut self, _capacity: u64) {}

    fn insert(&mut self, id: EntryId, _hash: u32, weight: u64) {
        self.queue.insert(QUEUE, id, 0, weight);
        let anchor = self.run_ends.insert(0, id);
        self.queue.move_after(QUEUE, anchor, id, 0);
    }

    fn update(&mut self, id: EntryId, weight: u64) {
        if self.contains(id) {
            self.queue.set_weight(QUEUE, id, weight);
        }
    }

    fn remove(&mut self, id: EntryId) {
        if self.contains(id) {
            self.leave_run(id);
            self.queue.remove(QUEUE, id);
        }
    }

    fn rename(&mut self, from: EntryId, to: EntryId) {
        if self.contains(from) {
            let run_end = self.run_ends.get_mut(&self.count(from));
            if let Some(end) = run_end.filter(|end| **end == from) {
                *end = to;
            }
            self.queue.rename(from, to);
        }
    }

    fn shrink(&mut self) {
        self.queue.shrink();
        self.run_ends.shrink_to_fit();
    }

    fn contains(&self, id: EntryId) -> bool {
        self.queue.lists().contains(id)
    }

    fn needs_reads(&self) -> bool {
        true
    }

    fn record_read(&mut self, id: EntryId) {
        if !self.contains(id) {
            return;
        }
        let old_end = self.run_ends.get(&self.count(id)).copied();
        let count = self.count(id).saturating_add(1);
        self.leave_run(id);
        let anchor = self.run_ends.insert(count, id);
        // A saturated count rejoins its own run, whose end it may already be.
        let stays = count == self.count(id);
        let anchor = if stays { old_end } else { anchor.or(old_end) };
        self.queue.move_after(QUEUE, anchor, id, count);
    }

    fn evict(&mut self, _hits: &mut dyn Hits) -> Option<EntryId> {
        let victim = self.queue.oldest(QUEUE).or_else(|| self.queue.newest())?;
        self.remove(victim);
        Some(victim)
    }

    fn weight(&self) -> u128 {
        self.queue.total(QUEUE)
    }

    fn hottest(&self, limit: usize) -> Vec<EntryId> {
        self.queue.lists().iter_back(QUEUE).take(limit).collect()
    }

    fn coldest(&self, limit: usize) -> Vec<EntryId> {
        self.queue.lists().iter(QUEUE).take(limit).collect()
    }

    fn clear(&mut self) {
        *self = Self::default();
    }

    #[cfg(test)]
    fn validate(&self) {
        self.queue.validate();
        let ids = || self.queue.lists().iter(QUEUE);
        assert!(ids().map(|id| self.count(id)).is_sorted());
        let run_ends: foldhash::HashMap<_, _> = ids().map(|id| (self.count(id), id)).collect();
        assert_eq!(run_ends, self.run_ends);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn full_counts_stay_in_order_of_use() {
        let mut lfu = Lfu::default();
        for id in 0..3 {
            lfu.queue.insert(QUEUE, id, u32::MAX, 1);
            lfu.run_ends.insert(u32::MAX, id);
        }
        for id in [2, 0, 0] {
            lfu.record_read(id);
            lfu.validate();
        }
        assert_eq!(lfu.coldest(3), [1, 2, 0]);
    }
}

//! LRU, FIFO and CLOCK, which differ only in when an entry goes to the back of the queue.

use super::QUEUE;
use crate::policy::queues::Queues;
use crate::policy::{EntryId, Hits, MAX_SECOND_CHANCES, Policy};

/// When an entry goes to the back again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::policy) enum Order {
    /// Whenever it is read or written.
    Lru,
    /// Never.
    Fifo,
    /// When it reaches the front and has been hit.
    Clock,
}

/// One queue, with the next entry to evict at its front.
pub(in crate::policy) struct SingleQueue {
    order: Order,
    queue: Queues<(), 1>,
}

impl SingleQueue {
    pub(in crate::policy) fn new(order: Order) -> Self {
        Self {
            order,
            queue: Queues::default(),
        }
    }
}

impl Policy for SingleQueue {
    fn set_capacity(&mut self, _capacity: u64) {}

    fn insert(&mut self, id: EntryId, _hash: u32, weight: u64) {
        self.queue.insert(QUEUE, id, (), weight);
    }

    fn update(&mut self, id: EntryId, weight: u64) {
        if self.contains(id) {
            self.queue.set_weight(QUEUE, id, weight);
        }
    }

    fn record_write(&mut self, id: EntryId) {
        self.record_read(id);
    }

    fn remove(&mut self, id: EntryId) {
        if self.contains(id) {
            self.queue.remove(QUEUE, id);
        }
    }

    fn rename(&mut self, from: EntryId, to: EntryId) {
        self.queue.rename(from, to);
    }

    fn shrink(&mut self) {
        self.queue.shrink();
    }

    fn contains(&self, id: EntryId) -> bool {
        self.queue.lists().contains(id)
    }

    fn needs_reads(&self) -> bool {
        self.order == Order::Lru
    }

    fn record_read(&mut self, id: EntryId) {
        if self.needs_reads() && self.contains(id) {
            self.queue.move_to_back(QUEUE, QUEUE, id, ());
        }
    }

    fn evict(&mut self, hits: &mut dyn Hits) -> Option<EntryId> {
        if self.order == Order::Clock {
            for _ in 0..MAX_SECOND_CHANCES {
                match self.queue.oldest(QUEUE) {
                    Some(id) if hits.take(id) > 0 => self.queue.move_to_back(QUEUE, QUEUE, id, ()),
                    _ => break,
                }
            }
        }
        let victim = self.queue.oldest(QUEUE).or_else(|| self.queue.newest())?;
        self.queue.remove(QUEUE, victim);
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
        *self = Self::new(self.order);
    }

    #[cfg(test)]
    fn validate(&self) {
        self.queue.validate();
    }
}

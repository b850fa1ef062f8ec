//! W-TinyLFU, after Einziger, Friedman and Manes, "TinyLFU: A Highly Efficient Cache Admission
//! Policy", with hits collected when the policy reaches an entry.

mod ghosts;
mod sketch;

use super::queues::Queues;
use super::{EntryId, Hits, MAX_SECOND_CHANCES, Policy};
use ghosts::Ghosts;
use sketch::Sketch;

const WINDOW: usize = 0;
const PROBATION: usize = 1;
const PROTECTED: usize = 2;

/// A key's hash, whose lowest bits give way to the entry's queue and flags.
#[derive(Clone, Copy, Default)]
struct Tag(u32);

impl Tag {
    const QUEUE: u32 = 3;
    /// The key was refused a moment before it came back.
    const RETURNED: u32 = 4;

    fn new(hash: u32) -> Self {
        Self(hash & !7)
    }

    fn hash(self) -> u32 {
        self.0 & !7
    }

    fn queue(self) -> usize {
        (self.0 & Self::QUEUE) as usize
    }
}

/// A window for new entries, and a main space that admits those used more often than its own.
pub(super) struct WTinyLfu {
    queues: Queues<Tag, 3>,
    sketch: Sketch,
    refused: Ghosts,
    evicted: Ghosts,
    capacity: u64,
    window_share: f64,
    window_limit: u128,
    main_limit: u128,
    protected_limit: u128,
}

impl WTinyLfu {
    pub(super) fn new(capacity: u64) -> Self {
        let mut policy = Self {
            queues: Queues::default(),
            sketch: Sketch::default(),
            refused: Ghosts::default(),
            evicted: Ghosts::default(),
            capacity,
            window_share: 0.01,
            window_limit: 0,
            main_limit: 0,
            protected_limit: 0,
        };
        policy.set_capacity(capacity);
        policy
    }

    fn tag(&self, id: EntryId) -> Tag {
        self.queues.lists().data(id)
    }

    fn move_to(&mut self, queue: usize, id: EntryId) {
        let tag = self.tag(id);
        let moved = Tag(tag.0 & !Tag::QUEUE | queue as u32);
        self.queues.move_to_back(tag.queue(), queue, id, moved);
    }

    fn resize_window(&mut self, weight: f64) {
        self.window_share = (self.window_share + weight / self.capacity as f64).clamp(0.0, 0.95);
        self.set_capacity(self.capacity);
    }

    fn main_has_room_for(&self, id: EntryId) -> bool {
        let main = self.queues.total(PROBATION) + self.queues.total(PROTECTED);
        main + u128::from(self.queues.weight_of(id)) <= self.main_limit
    }

    fn window_overflow(&self) -> Option<EntryId> {
        let overflows = self.queues.total(WINDOW) > self.window_limit;
        self.queues.oldest(WINDOW).filter(|_| overflows)
    }

    fn candidate(&mut self, hits: &mut dyn Hits) -> Option<EntryId> {
        for _ in 0..MAX_SECOND_CHANCES {
            let id = self.window_overflow()?;
            if hits.take(id) > 0 {
                self.sketch.add(self.tag(id).hash(), 1);
                self.move_to(WINDOW, id);
            } else if self.main_has_room_for(id) {
                self.move_to(PROBATION, id);
            } else {
                return Some(id);
            }
        }
        self.window_overflow()
    }

    fn victim(&mut self, hits: &mut dyn Hits) -> Option<EntryId> {
        for _ in 0..MAX_SECOND_CHANCES {
            let demoting = self.queues.total(PROTECTED) > self.protected_limit;
            let Some(id) = self
                .queues
                .oldest(if demoting { PROTECTED } else { PROBATION })
            else {
                break;
            };
            match hits.take(id) {
                0 if demoting => self.move_to(PROBATION, id),
                0 => return Some(id),
                count => {
                    self.sketch.add(self.tag(id).hash(), count);
                    self.move_to(PROTECTED, id);
                }
            }
        }
        let probation = self.queues.oldest(PROBATION);
        probation.or_else(|| self.queues.oldest(PROTECTED))
    }

    fn admits(&self, candidate: Tag, victim: Tag) -> bool {
        candidate.0 & Tag::RETURNED != 0
            || self.sketch.frequency(candidate.hash()) > self.sketch.frequency(victim.hash())
    }
}

impl Policy for WTinyLfu {
    fn set_capacity(&mut self, capacity: u64) {
        let window = ((capacity as f64 * self.window_share) as u64).min(capacity);
        let main = capacity - window;
        self.capacity = capacity;
        self.window_limit = window.into();
        self.main_limit = main.into();
        self.protected_limit = (main - main / 5).into();
    }

    fn insert(&mut self, id: EntryId, hash: u32, weight: u64) {
        let mut tag = Tag::new(hash);
        self.sketch.fit(self.queues.len());
        self.sketch.add(tag.hash(), 1);
        if self.refused.take(tag.hash()) {
            tag.0 |= Tag::RETURNED;
            self.resize_window(weight as f64);
        } else if self.evicted.take(tag.hash()) {
            self.resize_window(-(weight as f64));
        }
        self.queues.insert(WINDOW, id, tag, weight);
        if self.weight() <= u128::from(self.capacity)
            && let Some(oldest) = self.window_overflow()
            && self.main_has_room_for(oldest)
        {
            self.move_to(PROBATION, oldest);
        }
    }

    fn update(&mut self, id: EntryId, weight: u64) {
        if self.contains(id) {
            self.queues.set_weight(self.tag(id).queue(), id, weight);
        }
    }

    fn remove(&mut self, id: EntryId) {
        if self.contains(id) {
            self.queues.remove(self.tag(id).queue(), id);
        }
    }

    fn contains(&self, id: EntryId) -> bool {
        self.queues.lists().contains(id)
    }

    fn evict(&mut self, hits: &mut dyn Hits) -> Option<EntryId> {
        self.refused.fit(self.queues.len() / 20);
        self.evicted.fit(self.queues.len() / 20);
        let loser = match (self.candidate(hits), self.victim(hits)) {
            (Some(candidate), Some(victim))
                if self.admits(self.tag(candidate), self.tag(victim)) =>
            {
                self.move_to(PROBATION, candidate);
                victim
            }
            (Some(loser), _) | (None, Some(loser)) => loser,
            (None, None) => self.queues.oldest(WINDOW).or(self.queues.newest())?,
        };
        let tag = self.tag(loser);
        match tag.queue() {
            WINDOW => self.refused.add(tag.hash()),
            _ => self.evicted.add(tag.hash()),
        }
        self.queues.remove(tag.queue(), loser);
        Some(loser)
    }

    fn weight(&self) -> u128 {
        self.queues.total(WINDOW) + self.queues.total(PROBATION) + self.queues.total(PROTECTED)
    }

    fn hottest(&self, limit: usize) -> Vec<EntryId> {
        let ids = |queue| self.queues.lists().iter_back(queue);
        let queues = [PROTECTED, WINDOW, PROBATION].into_iter();
        queues.flat_map(ids).take(limit).collect()
    }

    fn coldest(&self, limit: usize) -> Vec<EntryId> {
        let ids = |queue| self.queues.lists().iter(queue);
        let queues = [PROBATION, WINDOW, PROTECTED].into_iter();
        queues.flat_map(ids).take(limit).collect()
    }

    fn clear(&mut self) {
        *self = Self::new(self.capacity);
    }

    #[cfg(test)]
    fn validate(&self) {
        self.queues.validate();
        for queue in [WINDOW, PROBATION, PROTECTED] {
            let mut ids = self.queues.lists().iter(queue);
            assert!(ids.all(|id| self.tag(id).queue() == queue));
        }
    }
}

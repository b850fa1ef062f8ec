//! How entries move through the window, probation and protected queues.

use std::ops::Range;

use super::admission::{Candidate, Victim, admits};
use super::ghosts::{Exit, Ghosts};
use super::record::{PROBATION, PROTECTED, Record, WINDOW};
use super::sketch::Sketch;
use super::window::{WindowFloor, WindowShare};
use crate::policy::queues::Queues;
use crate::policy::{EntryId, Hits, MAX_HITS, MAX_SECOND_CHANCES, Policy};

/// Probation keeps a quarter of the main space: time for an admitted entry to earn its first hit.
const MAIN_PER_PROBATION: u64 = 4;

/// A window for new entries, and a main space that admits those likelier to be hit than its own.
///
/// Each entry's [`Record`] names the queue it is in. The limits are targets: a queue may be over
/// its own, and later evictions bring it back a bounded number of entries at a time.
#[derive(Default)]
pub(in crate::policy) struct WTinyLfu {
    queues: Queues<Record, 3>,
    sketch: Sketch,
    ghosts: Ghosts,
    /// The entry counts that the sketch and the ghosts suit. Empty until the first eviction, which
    /// is when the size of a full cache becomes known.
    fitted: Range<usize>,
    share: WindowShare,
    capacity: u64,
    window_limit: u64,
    protected_limit: u64,
    floor: WindowFloor,
    /// The victim that has won every contest since the last write, so that a batch of evictions
    /// looks it up once.
    defender: Option<Victim>,
}

impl WTinyLfu {
    pub(in crate::policy) fn new(capacity: u64) -> Self {
        let mut policy = Self::default();
        policy.set_capacity(capacity);
        policy
    }

    #[cold]
    fn fit(&mut self) {
        let entries = self.queues.len();
        self.sketch.fit(entries);
        self.ghosts.fit(entries);
        self.fitted = entries - entries / 16..entries + entries / 16 + 1;
    }

    #[inline]
    fn record(&self, id: EntryId) -> Record {
        self.queues.lists().data(id)
    }

    #[inline]
    fn move_to(&mut self, queue: usize, id: EntryId) {
        let record = self.record(id);
        let moved = record.in_queue(queue);
        self.queues.move_to_back(record.queue(), queue, id, moved);
    }

    /// The frequency of an entry's key. The miss that brought the entry in is counted only now, so
    /// that an entry which is never hit costs the sketch one visit.
    #[inline(always)]
    fn frequency(&mut self, id: EntryId) -> u8 {
        let mut record = self.record(id);
        if record.take_miss() {
            self.queues.set_data(id, record);
            self.sketch.increment(record.hash)
        } else {
            self.sketch.frequency(record.hash)
        }
    }

    /// Counts up to `most` of an entry's hits, and returns whether it had any.
    #[inline]
    fn collect_hits(&mut self, id: EntryId, hits: &mut dyn Hits, most: u8) -> bool {
        let hits = hits.take(id).min(most);
        if hits > 0 {
            self.count_hits(id, hits);
        }
        hits > 0
    }

    #[inline(never)]
    fn count_hits(&mut self, id: EntryId, hits: u8) {
        let mut record = self.record(id);
        record.used = self.ghosts.time().now();
        let accesses = hits + u8::from(record.take_miss());
        self.queues.set_data(id, record);
        for _ in 0..accesses {
            self.sketch.increment(record.hash);
        }
    }

    /// The window's oldest entry, if the window is over its limit.
    #[inline]
    fn window_overflow(&self) -> Option<EntryId> {
        let overflows = self.queues.total(WINDOW) > u128::from(self.window_limit);
        self.queues.oldest(WINDOW).filter(|_| overflows)
    }

    #[inline]
    fn main_has_room_for(&self, id: EntryId) -> bool {
        let window = self.window_limit.max(self.floor.weight());
        let main = self.queues.total(PROBATION) + self.queues.total(PROTECTED);
        main + u128::from(self.queues.weight_of(id)) + u128::from(window) <= self.capacity.into()
    }

    /// Fills the main space from the window, for a cache that is not yet evicting.
    #[inline(never)]
    fn drain_window(&mut self) {
        for _ in 0..MAX_SECOND_CHANCES {
            match self.window_overflow() {
                Some(id) if self.main_has_room_for(id) => self.move_to(PROBATION, id),
                _ => break,
            }
        }
    }

    /// The entry that must leave the window and for which the main space has no room.
    #[inline]
    fn candidate(&mut self, hits: &mut dyn Hits) -> Option<EntryId> {
        let mut chances = MAX_SECOND_CHANCES;
        loop {
            let id = self.window_overflow()?;
            // Hits that closely follow a miss are one burst, and say little of the long run.
            let queue = if self.collect_hits(id, hits, 1) {
                WINDOW
            } else if self.main_has_room_for(id) {
                PROBATION
            } else {
                return Some(id);
            };
            if chances == 0 {
                return Some(id);
            }
            chances -= 1;
            self.move_to(queue, id);
        }
    }

    /// Moves protected entries that are over the limit, and were not hit, to probation.
    #[inline]
    fn demote(&mut self, hits: &mut dyn Hits) {
        for _ in 0..MAX_SECOND_CHANCES {
            if self.queues.total(PROTECTED) > u128::from(self.protected_limit)
                && let Some(id) = self.queues.oldest(PROTECTED)
            {
                let was_hit = self.collect_hits(id, hits, MAX_HITS);
                self.move_to(if was_hit { PROTECTED } else { PROBATION }, id);
            } else {
                break;
            }
        }
    }

    /// The entry that the main space would give up.
    #[inline]
    fn victim(&mut self, hits: &mut dyn Hits) -> Option<EntryId> {
        self.demote(hits);
        let mut chances = MAX_SECOND_CHANCES;
        loop {
            let probation = self.queues.oldest(PROBATION);
            let id = probation.or_else(|| self.queues.oldest(PROTECTED))?;
            if !self.collect_hits(id, hits, MAX_HITS) {
                return Some(id);
            }
            self.move_to(PROTECTED, id);
            if chances == 0 {
                return Some(id);
            }
            chances -= 1;
        }
    }

    #[inline(never)]
    fn next_defender(&mut self, hits: &mut dyn Hits) -> Option<Victim> {
        let id = self.victim(hits)?;
        self.defender = Some(Victim {
            id,
            frequency: self.frequency(id),
            idle: self.ghosts.time().since(self.record(id).used),
        });
        self.defender
    }

    /// Admits the candidate or not, and returns the entry that has to go.
    #[inline]
    fn contest(&mut self, id: EntryId, hits: &mut dyn Hits) -> EntryId {
        let candidate = Candidate {
            gap: self.record(id).gap(),
            frequency: self.frequency(id),
        };
        match self.defender.or_else(|| self.next_defender(hits)) {
            Some(victim) if admits(candidate, victim) => {
                self.defender = None;
                self.move_to(PROBATION, id);
                victim.id
            }
            _ => id,
        }
    }

    /// The entry that has to go when the window is within its limit.
    #[inline(never)]
    fn uncontested(&mut self, hits: &mut dyn Hits) -> Option<EntryId> {
        self.defender = None;
        let victim = self.victim(hits).or_else(|| self.queues.oldest(WINDOW));
        let id = victim.or_else(|| self.queues.newest())?;
        self.frequency(id);
        Some(id)
    }
}

impl Policy for WTinyLfu {
    fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity;
        self.window_limit = self.share.of(capacity);
        let main = capacity - self.window_limit;
        self.protected_limit = main - main / MAIN_PER_PROBATION;
    }

    fn insert(&mut self, id: EntryId, hash: u32, weight: u64) {
        self.sketch.prefetch(hash);
        let ghost = self.ghosts.take(hash);
        if ghost.is_some_and(|ghost| self.share.observe(ghost, self.fitted.end)) {
            self.set_capacity(self.capacity);
        }
        let record = Record::new(hash, self.ghosts.time().now(), ghost.map(|ghost| ghost.gap));
        self.queues.insert(WINDOW, id, record, weight);
        self.floor.observe(weight);
        self.defender = None;
        if self.weight() <= u128::from(self.capacity) {
            self.drain_window();
        }
    }

    fn update(&mut self, id: EntryId, weight: u64) {
        if self.contains(id) {
            self.queues.set_weight(self.record(id).queue(), id, weight);
        }
    }

    fn remove(&mut self, id: EntryId) {
        if self.contains(id) {
            self.defender = None;
            self.queues.remove(self.record(id).queue(), id);
        }
    }

    fn rename(&mut self, from: EntryId, to: EntryId) {
        self.defender = None;
        self.queues.rename(from, to);
    }

    fn shrink(&mut self) {
        self.queues.shrink();
        if self.queues.len() < self.fitted.start {
            self.fit();
        }
    }

    fn contains(&self, id: EntryId) -> bool {
        self.queues.lists().contains(id)
    }

    fn spare(&mut self, id: EntryId) {
        if self.contains(id) {
            self.defender = None;
            self.queues.set_newest(id);
        }
    }

    fn evict(&mut self, hits: &mut dyn Hits) -> Option<EntryId> {
        if self.queues.len() == 0 {
            return None;
        }
        if !self.fitted.contains(&self.queues.len()) {
            self.fit();
        }
        let loser = match self.candidate(hits) {
            Some(candidate) => self.contest(candidate, hits),
            None => self.uncontested(hits)?,
        };
        let record = self.record(loser);
        let exit = match record.queue() {
            WINDOW => Exit::Refused,
            _ => Exit::Evicted,
        };
        self.ghosts.add(record.hash, exit, record.used);
        self.queues.remove(record.queue(), loser);
        Some(loser)
    }

    fn weight(&self) -> u128 {
        self.queues.total(WINDOW) + self.queues.total(PROBATION) + self.queues.total(PROTECTED)
    }

    fn collected_hits(&self, id: EntryId) -> u8 {
        // The sketch also counts the miss that brought the entry in.
        let hits = || {
            self.sketch
                .frequency(self.record(id).hash)
                .saturating_sub(1)
        };
        if self.fitted.is_empty() { 0 } else { hits() }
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
            assert!(ids.all(|id| self.record(id).queue() == queue));
        }
        assert!(self.defender.is_none_or(|victim| self.contains(victim.id)));
        assert!(self.window_limit + self.protected_limit <= self.capacity);
    }
}

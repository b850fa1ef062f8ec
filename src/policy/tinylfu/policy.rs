//! How entries move through the window, probation and protected queues.

use std::ops::Range;

use super::admission::{Candidate, Victim, admits, admits_by_value};
use super::ghosts::{Exit, Ghosts};
use super::record::{Record, WINDOW, probation, protected};
use super::sketch::Sketch;
use super::value::Values;
use super::window::{WindowFloor, WindowShare};
use crate::policy::queues::Queues;
use crate::policy::{EntryId, Hits, LoadTime, MAX_HITS, MAX_SECOND_CHANCES, Policy};

/// Probation keeps a quarter of its class: time for an admitted entry to earn its first hit.
const PROTECTED_PER_PROBATION: u128 = 3;

/// A window for new entries, and a main space that admits those likelier to be hit than its own.
///
/// Each entry's [`Record`] names the queue it is in. The limits are targets: a queue may be over
/// its own, and later evictions bring it back a bounded number of entries at a time.
#[derive(Default)]
pub(in crate::policy) struct WTinyLfu<const QUEUES: usize> {
    queues: Queues<Record, QUEUES>,
    values: Values,
    /// A bit for each class that may have entries.
    classes: u32,
    sketch: Sketch,
    ghosts: Ghosts,
    /// The entry counts that the sketch and the ghosts suit. Empty until the first eviction, which
    /// is when the size of a full cache becomes known.
    fitted: Range<usize>,
    share: WindowShare,
    capacity: u64,
    window_limit: u64,
    floor: WindowFloor,
    /// The victim that has won every contest since the last write, so that a batch of evictions
    /// looks it up once.
    defender: Option<Victim>,
}

impl<const QUEUES: usize> WTinyLfu<QUEUES> {
    const CLASSES: usize = QUEUES / 2;
    const BY_VALUE: bool = Self::CLASSES > 1;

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

    #[inline]
    fn value(&self, id: EntryId) -> f32 {
        self.values.value(id, self.queues.weight_of(id))
    }

    #[inline]
    fn class_of(&self, id: EntryId) -> usize {
        match Self::BY_VALUE {
            true => self.values.class(id, self.queues.weight_of(id)),
            false => 0,
        }
    }

    /// Puts an entry on probation in the class of its value.
    #[inline]
    fn admit(&mut self, id: EntryId) {
        let class = self.class_of(id);
        self.classes |= 1 << class;
        self.move_to(probation(class), id);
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
        let main = self.queues.weight() - self.queues.total(WINDOW);
        main + u128::from(self.queues.weight_of(id)) + u128::from(window) <= self.capacity.into()
    }

    /// Fills the main space from the window, for a cache that is not yet evicting.
    #[inline(never)]
    fn drain_window(&mut self) {
        for _ in 0..MAX_SECOND_CHANCES {
            match self.window_overflow() {
                Some(id) if self.main_has_room_for(id) => self.admit(id),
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
            let was_hit = self.collect_hits(id, hits, 1);
            if chances == 0 || !was_hit && !self.main_has_room_for(id) {
                return Some(id);
            }
            chances -= 1;
            if was_hit {
                self.move_to(WINDOW, id);
            } else {
                self.admit(id);
            }
        }
    }

    /// Moves protected entries that are over their share, and were not hit, to probation.
    #[inline]
    fn demote(&mut self, class: usize, hits: &mut dyn Hits, chances: &mut u32) {
        let (probation, protected) = (probation(class), protected(class));
        while *chances > 0
            && self.queues.total(protected) > PROTECTED_PER_PROBATION * self.queues.total(probation)
            && let Some(id) = self.queues.oldest(protected)
        {
            *chances -= 1;
            let was_hit = self.collect_hits(id, hits, MAX_HITS);
            self.move_to(if was_hit { protected } else { probation }, id);
        }
    }

    /// The entry that a class would give up, unless it has been hit.
    #[inline]
    fn front(&self, class: usize) -> Option<EntryId> {
        let oldest = |queue| self.queues.oldest(queue);
        oldest(probation(class)).or_else(|| oldest(protected(class)))
    }

    fn class_weight(&self, class: usize) -> u128 {
        self.queues.total(probation(class)) + self.queues.total(protected(class))
    }

    /// What keeping an entry is likely to save, by the hits collected so far. Needs the sketch.
    #[inline]
    fn worth(&self, id: EntryId) -> f32 {
        let record = self.record(id);
        let entry = Victim {
            id,
            frequency: self.sketch.frequency(record.hash) + u8::from(record.has_miss()),
            idle: self.ghosts.time().since(record.used),
        };
        entry.worth(self.value(id))
    }

    /// The class whose front is least worth keeping. If all are in use, that with the lightest.
    #[inline]
    fn weakest_class(&mut self) -> Option<usize> {
        if !Self::BY_VALUE {
            return Some(0);
        }
        let (mut weakest, mut classes) = (None, self.classes);
        while classes != 0 {
            let class = classes.trailing_zeros() as usize;
            classes &= classes - 1;
            if let Some(id) = self.front(class) {
                let rank = (self.worth(id), self.queues.weight_of(id));
                if weakest.is_none_or(|(least, _)| rank < least) {
                    weakest = Some((rank, class));
                }
            } else if self.class_weight(class) == 0 {
                self.classes &= !(1 << class);
            }
        }
        weakest.map(|(_, class)| class)
    }

    /// The entry that the main space would give up.
    #[inline]
    fn victim(&mut self, hits: &mut dyn Hits) -> Option<EntryId> {
        let (mut chances, mut demotions) = (MAX_SECOND_CHANCES, MAX_SECOND_CHANCES);
        let mut demoted = None;
        loop {
            let class = self.weakest_class()?;
            if demoted.replace(class) != Some(class) {
                self.demote(class, hits, &mut demotions);
            }
            let id = self.front(class)?;
            if !self.collect_hits(id, hits, MAX_HITS) {
                return Some(id);
            }
            self.move_to(protected(class), id);
            if chances == 0 {
                return Some(id);
            }
            chances -= 1;
        }
    }

    /// All entries, the one least worth keeping first. Until the first eviction nothing is known
    /// of their use, and they are in order of value.
    fn by_worth(&self) -> Vec<EntryId> {
        let classes = 0..Self::CLASSES;
        let queues = (classes.clone().map(probation).chain([WINDOW])).chain(classes.map(protected));
        let mut ids: Vec<_> = queues.flat_map(|it| self.queues.lists().iter(it)).collect();
        // The bits of positive numbers are in the same order as the numbers.
        ids.sort_by_cached_key(|&id| match self.fitted.is_empty() {
            true => self.value(id).to_bits(),
            false => self.worth(id).to_bits(),
        });
        ids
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

    #[inline]
    fn admits(&self, id: EntryId, candidate: Candidate, victim: Victim) -> bool {
        match Self::BY_VALUE {
            true => admits_by_value(candidate, victim, self.value(id) / self.value(victim.id)),
            false => admits(candidate, victim),
        }
    }

    /// Admits the candidate or not, and returns the entry that has to go.
    #[inline]
    fn contest(&mut self, id: EntryId, hits: &mut dyn Hits) -> EntryId {
        let candidate = Candidate {
            gap: self.record(id).gap(),
            frequency: self.frequency(id),
        };
        match self.defender.or_else(|| self.next_defender(hits)) {
            Some(victim) if self.admits(id, candidate, victim) => {
                self.defender = None;
                self.admit(id);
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

impl<const QUEUES: usize> Policy for WTinyLfu<QUEUES> {
    fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity;
        self.window_limit = self.share.of(capacity);
    }

    fn record_load(&mut self, id: EntryId, hash: u32, time: LoadTime) {
        if Self::BY_VALUE {
            self.values.record_load(id, hash, time, self.queues.len());
        }
    }

    fn insert(&mut self, id: EntryId, hash: u32, weight: u64) {
        self.sketch.prefetch(hash);
        // One heavy entry can evict thousands, with no request in between. That must not make
        // an entry look idle, where its place depends on how idle it is.
        if Self::BY_VALUE {
            self.ghosts.advance();
        }
        let ghost = self.ghosts.take(hash);
        if let Some(ghost) = ghost {
            let votes = match Self::BY_VALUE {
                true => self.values.votes(id, weight),
                false => 1.0,
            };
            if self.share.observe(ghost, votes, self.fitted.end) {
                self.set_capacity(self.capacity);
            }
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
            let queue = self.record(id).queue();
            self.queues.set_weight(queue, id, weight);
            let class = self.class_of(id);
            if ![WINDOW, probation(class), protected(class)].contains(&queue) {
                self.defender = None;
                self.admit(id);
            }
        }
    }

    fn remove(&mut self, id: EntryId) {
        self.values.forget(id);
        if self.contains(id) {
            self.defender = None;
            self.queues.remove(self.record(id).queue(), id);
        }
    }

    fn rename(&mut self, from: EntryId, to: EntryId) {
        self.defender = None;
        self.queues.rename(from, to);
        self.values.rename(from, to);
    }

    fn shrink(&mut self) {
        let ids = self.queues.shrink();
        self.values.shrink(ids);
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
        match Self::BY_VALUE {
            true => self.values.forget(loser),
            false => self.ghosts.advance(),
        }
        Some(loser)
    }

    fn weight(&self) -> u128 {
        self.queues.weight()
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
        if Self::BY_VALUE {
            return self.by_worth().into_iter().rev().take(limit).collect();
        }
        let ids = |queue| self.queues.lists().iter_back(queue);
        let queues = [protected(0), WINDOW, probation(0)].into_iter();
        queues.flat_map(ids).take(limit).collect()
    }

    fn coldest(&self, limit: usize) -> Vec<EntryId> {
        if Self::BY_VALUE {
            return self.by_worth().into_iter().take(limit).collect();
        }
        let ids = |queue| self.queues.lists().iter(queue);
        let queues = [probation(0), WINDOW, protected(0)].into_iter();
        queues.flat_map(ids).take(limit).collect()
    }

    fn clear(&mut self) {
        *self = Self::new(self.capacity);
    }

    #[cfg(test)]
    fn validate(&self) {
        self.queues.validate();
        for queue in 0..QUEUES {
            let mut ids = self.queues.lists().iter(queue);
            assert!(ids.all(|id| self.record(id).queue() == queue));
        }
        assert!(self.defender.is_none_or(|victim| self.contains(victim.id)));
        for class in 0..Self::CLASSES {
            assert!(self.classes & 1 << class != 0 || self.class_weight(class) == 0);
            let queues = [probation(class), protected(class)].into_iter();
            let mut ids = queues.flat_map(|queue| self.queues.lists().iter(queue));
            assert!(ids.all(|id| self.class_of(id) == class));
        }
        assert!(self.window_limit <= self.capacity);
    }
}

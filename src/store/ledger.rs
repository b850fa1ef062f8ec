//! What the policy lock guards: the entries as of the last pass, in order of worth and of time.

use super::column::Column;
use super::ids::Version;
use super::journal::Note;
use crate::clock::{NEVER, Nanos};
use crate::policy::{EntryId, Policy, TimerWheel};
use foldhash::HashMap;

/// Each entry of non-zero weight is either in `policy` or in `pinned`, unless the journal holds
/// a newer note on it.
pub(super) struct Ledger {
    pub(super) policy: Box<dyn Policy>,
    pub(super) wheel: TimerWheel,
    /// Whether anything has been put on the wheel. If not, a pass does not read the clock.
    pub(super) timed: bool,
    versions: Column<Version>,
    pub(super) pinned: HashMap<EntryId, u64>,
    pub(super) pinned_weight: u128,
    /// The weight that the policy may hold: the limit less what is pinned.
    pub(super) room: u64,
    /// Entries heavier than all the room, which go without displacing anything.
    pub(super) misfits: Vec<(EntryId, Version)>,
    /// Empty between passes; kept for their capacity.
    pub(super) notes: Vec<Note>,
    pub(super) reads: Vec<EntryId>,
}

impl Ledger {
    pub(super) fn new(policy: Box<dyn Policy>, limit: u64, now: Nanos) -> Self {
        Self {
            policy,
            wheel: TimerWheel::new(now),
            timed: false,
            versions: Column::default(),
            pinned: HashMap::default(),
            pinned_weight: 0,
            room: limit,
            misfits: Vec::new(),
            notes: Vec::new(),
            reads: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn version(&self, id: EntryId) -> Version {
        self.versions.get(id).copied().unwrap_or_default()
    }

    /// Applies the reads and the notes that have been put here, for a cache of this limit.
    pub(super) fn catch_up(&mut self, limit: u64) {
        for id in self.reads.drain(..) {
            self.policy.record_read(id);
        }
        self.fit_room(limit);
        let mut notes = std::mem::take(&mut self.notes);
        for note in notes.drain(..) {
            self.apply(note, limit);
        }
        self.notes = notes;
        self.fit_room(limit);
    }

    fn room_under(&self, limit: u64) -> u64 {
        u128::from(limit).saturating_sub(self.pinned_weight) as u64
    }

    pub(super) fn fit_room(&mut self, limit: u64) {
        let room = self.room_under(limit);
        if room != self.room {
            self.room = room;
            self.policy.set_capacity(room);
        }
    }

    #[inline]
    fn apply(&mut self, note: Note, limit: u64) {
        let (id, version, hash, weight, check_at, pinned) = match note {
            Note::Vacant(id) => return self.forget(id),
            Note::Holds {
                id,
                version,
                hash,
                weight,
                check_at,
                pinned,
            } => (id, version, hash, weight, check_at, pinned),
        };
        self.versions.set(id, version);
        if check_at != NEVER {
            self.timed = true;
            self.wheel.schedule(id, check_at);
        } else if self.timed {
            self.wheel.cancel(id);
        }
        let pinned_before = self.unpin(id);
        if pinned && (weight <= pinned_before || weight <= self.room_under(limit)) {
            self.policy.remove(id);
            self.pinned.insert(id, weight);
            self.pinned_weight += u128::from(weight);
        } else if weight == 0 {
            self.policy.remove(id);
        } else if weight > self.room_under(limit) {
            self.policy.remove(id);
            self.misfits.push((id, version));
        } else if self.policy.contains(id) {
            self.policy.update(id, weight);
        } else {
            self.policy.insert(id, hash, weight);
        }
    }

    /// Returns the weight that was pinned.
    #[inline]
    fn unpin(&mut self, id: EntryId) -> u64 {
        if self.pinned.is_empty() {
            return 0;
        }
        let weight = self.pinned.remove(&id).unwrap_or(0);
        self.pinned_weight -= u128::from(weight);
        weight
    }

    pub(super) fn forget(&mut self, id: EntryId) {
        self.policy.remove(id);
        self.wheel.cancel(id);
        self.unpin(id);
    }

    #[inline]
    pub(super) fn is_over_limit(&self) -> bool {
        self.policy.weight() > u128::from(self.room)
    }

    pub(super) fn clear(&mut self) {
        self.policy.clear();
        self.wheel.clear();
        self.versions = Column::default();
        self.pinned = HashMap::default();
        self.pinned_weight = 0;
    }
}

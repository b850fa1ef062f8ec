//! The writes that the policy has yet to hear of, in order, and the totals that they add up to.

use super::ids::Version;
use crate::clock::Nanos;
use crate::policy::EntryId;
use crate::sync::scaled;

/// A batch is a hundredth of the cache, so that the policy's late news costs no hits, and at most
/// this many writes, past which taking the policy lock is no longer a cost worth sharing.
const MAX_BATCH: u64 = 64;
const BATCHES_IN_CACHE: u64 = scaled(100, 2);

/// At this many batches behind, a writer waits for the policy.
const MAX_BACKLOG: u64 = 4;

/// The state of a slot after a write.
#[derive(Clone, Copy)]
pub(super) enum Note {
    Holds {
        id: EntryId,
        version: Version,
        hash: u32,
        weight: u64,
        check_at: Nanos,
        pinned: bool,
    },
    Vacant(EntryId),
}

/// What a writer has to do about the backlog, once it has let go of its shard.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Duty {
    /// It wrote nothing.
    #[default]
    None,
    /// See that the background task will come by.
    Schedule,
    /// Run a pass, unless one is running.
    Offer,
    /// Run a pass, waiting for its turn.
    Run,
}

/// A number of entries and their weight.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub(crate) struct Totals {
    pub(crate) count: u64,
    pub(crate) weight: u128,
}

impl Totals {
    #[inline]
    pub(super) fn add(&mut self, weight: u64) {
        self.count += 1;
        self.weight += u128::from(weight);
    }

    #[inline]
    pub(super) fn subtract(&mut self, gone: Self) {
        self.count -= gone.count;
        self.weight -= gone.weight;
    }
}

/// A note is added under its shard's write lock, so the notes on one slot are in the order of
/// its writes. `totals` is exact except while a pass runs, when it may be too high.
#[derive(Default)]
pub(super) struct Journal {
    pub(super) notes: Vec<Note>,
    /// By how much the notes raise the weight, removals aside.
    pub(super) growth: u64,
    pub(super) totals: Totals,
}

impl Journal {
    /// Adds `note`, about a slot that held an entry of `old_weight` or none.
    #[inline]
    pub(super) fn push(&mut self, note: Note, old_weight: Option<u64>, limit: u64) -> Duty {
        if let Some(weight) = old_weight {
            let weight = weight.into();
            self.totals.subtract(Totals { count: 1, weight });
        }
        if let Note::Holds { weight, .. } = note {
            self.totals.add(weight);
            let growth = weight.saturating_sub(old_weight.unwrap_or(0));
            self.growth = self.growth.saturating_add(growth);
        }
        self.notes.push(note);

        let notes = self.notes.len() as u64;
        let batch = (self.totals.count / BATCHES_IN_CACHE).clamp(1, MAX_BATCH);
        let batch_weight = limit / BATCHES_IN_CACHE;
        if notes >= MAX_BACKLOG * batch || self.growth > batch_weight.saturating_mul(MAX_BACKLOG) {
            Duty::Run
        } else if notes >= batch || self.growth > batch_weight {
            Duty::Offer
        } else {
            Duty::Schedule
        }
    }

    /// Exchanges the notes for the empty `spare`, and returns their growth.
    pub(super) fn drain_into(&mut self, spare: &mut Vec<Note>) -> u64 {
        // Only a change of time settings writes more than a backlog at once.
        spare.shrink_to(2 * (MAX_BACKLOG * MAX_BATCH) as usize);
        std::mem::swap(&mut self.notes, spare);
        std::mem::take(&mut self.growth)
    }
}

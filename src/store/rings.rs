//! Hits in their order, for the policies that need more than a counter.

use crate::policy::EntryId;
use crate::runtime::caller_index;
use crate::sync::{Mutex, Striped};

/// A ring this full asks for a pass.
const DRAIN_AT: usize = 64;

/// A ring this full drops reads, so that a reader never waits for the policy.
const CAPACITY: usize = 4 * DRAIN_AT;

/// Striped by task and not by thread, so that one task's reads keep their order when it moves.
pub(super) struct ReadRings(Striped<Mutex<Vec<EntryId>>>);

impl ReadRings {
    pub(super) fn new() -> Self {
        Self(Striped::new())
    }

    /// Returns whether the ring should be drained.
    pub(super) fn record(&self, id: EntryId) -> bool {
        let mut ring = self.0.get(caller_index()).lock();
        if ring.len() < CAPACITY {
            ring.push(id);
        }
        ring.len() >= DRAIN_AT
    }

    pub(super) fn drain_into(&self, reads: &mut Vec<EntryId>) {
        for ring in self.0.iter() {
            reads.append(&mut ring.lock());
        }
    }
}

//! Hits in their order, for the policies that need more than a counter.

use crate::policy::EntryId;
use crate::runtime::caller_index;
use crate::sync::{Mutex, Striped};

/// A stripe this full asks for a pass.
const DRAIN_AT: usize = 64;

/// A stripe this full drops reads, so that a reader never waits for the policy.
const CAPACITY: usize = 4 * DRAIN_AT;

/// Striped by task and not by thread, so that one task's reads keep their order when it moves.
pub(super) struct ReadBuffer(Striped<Mutex<Vec<EntryId>>>);

impl ReadBuffer {
    pub(super) fn new() -> Self {
        Self(Striped::new())
    }

    /// Returns whether the buffer should be drained.
    pub(super) fn record(&self, id: EntryId) -> bool {
        let mut stripe = self.0.get(caller_index()).lock();
        if stripe.len() < CAPACITY {
            stripe.push(id);
        }
        stripe.len() >= DRAIN_AT
    }

    pub(super) fn drain(&self, mut read: impl FnMut(EntryId)) {
        for stripe in self.0.iter() {
            stripe.lock().drain(..).for_each(&mut read);
        }
    }
}

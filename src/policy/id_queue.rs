//! A set of entries in the order in which they joined it.

use super::EntryId;
use super::lists::Lists;

/// Allocates nothing until an id is added.
#[derive(Default)]
pub(crate) struct IdQueue(Lists<(), 1>);

impl IdQueue {
    #[inline]
    pub(crate) fn contains(&self, id: EntryId) -> bool {
        self.0.contains(id)
    }

    #[inline]
    pub(crate) fn front(&self) -> Option<EntryId> {
        self.0.front(0)
    }

    /// Adds `id` at the back, unless it is here already.
    pub(crate) fn push(&mut self, id: EntryId) {
        if !self.contains(id) {
            self.0.push_back(0, id, ());
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, id: EntryId) {
        if self.contains(id) {
            self.0.unlink(id);
        }
    }

    pub(crate) fn rename(&mut self, from: EntryId, to: EntryId) {
        self.0.rename(from, to);
    }

    pub(crate) fn shrink(&mut self) {
        self.0.shrink();
    }
}

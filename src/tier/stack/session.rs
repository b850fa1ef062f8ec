//! Whether this cache hears of other instances' changes, and since when.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::RwLock;

use crate::tier::{
    format::{key::LONG, version::unique},
    watcher::Coverage,
};

/// The session of a cache without a shared tier. It has no message to miss, so it outlasts a restart.
const ALONE: u64 = 0;

/// Names a stretch of time in which no message about a covered key was missed. The local tier's
/// records carry the name, and those of another session are not trusted.
pub(crate) struct Session {
    id: AtomicU64,
    /// Set before the id, so whoever has seen an id sees its coverage or a later one.
    coverage: RwLock<Coverage>,
}

impl Session {
    pub(super) fn new(is_shared: bool) -> Self {
        let (id, coverage) = match is_shared {
            true => (new_id(), Coverage::None),
            false => (ALONE, Coverage::All),
        };
        Self {
            id: AtomicU64::new(id),
            coverage: RwLock::new(coverage),
        }
    }

    pub(crate) fn id(&self) -> u64 {
        self.id.load(SeqCst)
    }

    /// The id, and whether a change to this key on another instance would be heard of.
    pub(super) fn for_key(&self, name: &[u8]) -> (u64, bool) {
        let id = self.id();
        let is_covered = id == ALONE
            || match &*self.coverage.read() {
                // A key that has no name has no messages either.
                _ if name == LONG => false,
                Coverage::All => true,
                Coverage::Some(covers) => covers(name),
                Coverage::None => false,
            };
        (id, is_covered)
    }

    pub(super) fn is_connected(&self) -> bool {
        matches!(*self.coverage.read(), Coverage::All)
    }

    pub(crate) fn set_coverage(&self, coverage: Coverage) {
        *self.coverage.write() = coverage;
        self.renew();
    }

    /// Stops trusting all that the local tier holds, and all that is being read.
    pub(crate) fn renew(&self) {
        self.id.store(new_id(), SeqCst);
    }
}

fn new_id() -> u64 {
    unique().max(ALONE + 1)
}

//! The signal by which a purge reaches the fetches that began before it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Clones share one flag, which is only ever set.
#[derive(Clone, Debug, Default)]
pub(super) struct Revocation(Arc<AtomicBool>);

impl Revocation {
    pub(super) fn revoke(&self) {
        self.0.store(true, Ordering::SeqCst);
    }

    pub(super) fn has_happened(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

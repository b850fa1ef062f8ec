//! The signal by which a purge reaches the fetches that began before it.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Clones share one flag, which is only ever set, and only they are equal.
#[derive(Clone, Debug, Default)]
pub(super) struct Revocation(Arc<AtomicBool>);

impl Revocation {
    pub(super) fn revoke(&self) {
        self.0.store(true, Ordering::SeqCst);
    }

    pub(super) fn has_happened(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }
}

impl PartialEq for Revocation {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Revocation {}

impl Hash for Revocation {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

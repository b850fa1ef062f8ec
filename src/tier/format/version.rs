//! Random numbers that name a write, a lease or a session.

use std::hash::{BuildHasher, RandomState};

/// Tells one write of a key from another. It is the same in every tier and process, and has no order.
///
/// ```
/// use samovar::tier::{Record, Version};
///
/// /// Whether a stored record answers a claim.
/// fn answers(record: &Record, outdated: Option<Version>) -> bool {
///     outdated != Some(record.version())
/// }
/// let record = Record::from_bytes(vec![7; 64]);
/// assert!(answers(&record, None) && !answers(&record, Some(record.version())));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version(pub(super) u64);

impl Version {
    pub(crate) fn random() -> Self {
        Self(unique())
    }

    /// The version as a number, for a tier that compares versions on its server.
    pub fn to_u64(self) -> u64 {
        self.0
    }
}

/// A number that no other process will pick. The standard hasher is keyed by the operating system,
/// whereas `fastrand` starts from the time and a thread's id, which two replicas can share.
pub(crate) fn unique() -> u64 {
    RandomState::new().hash_one(())
}

//! What a pool reports of each member.

use super::roster::Member;
use std::sync::Arc;

/// One cache's part of a [`Pool`](super::Pool), at the moment of asking.
///
/// ```
/// let pool = samovar::Pool::new(1_000);
/// let users = samovar::CacheBuilder::new().name("users").pool(&pool).build()?;
/// users.insert(7, "Olga");
/// let shares = pool.shares();
/// assert_eq!((shares[0].name(), shares[0].weighted_size()), (Some("users"), 1));
/// # Ok::<(), samovar::BuildError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Share {
    name: Option<Arc<str>>,
    weighted_size: u64,
    entry_count: u64,
    min_weight: u64,
    max_weight: Option<u64>,
}

impl Share {
    pub(super) fn of(member: &Member) -> Self {
        Self {
            name: member.name.clone(),
            weighted_size: member.usage.weight,
            entry_count: member.usage.count,
            min_weight: member.floor,
            max_weight: Some(member.usage.ceiling).filter(|&ceiling| ceiling != u64::MAX),
        }
    }

    /// The cache's [`name`](crate::CacheBuilder::name), if it has one.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// The weight that it holds.
    pub fn weighted_size(&self) -> u64 {
        self.weighted_size
    }

    /// The entries that it holds.
    pub fn entry_count(&self) -> u64 {
        self.entry_count
    }

    /// Its floor, which is zero unless set, and less than was set if the pool has shrunk too far.
    pub fn min_weight(&self) -> u64 {
        self.min_weight
    }

    /// Its ceiling, if it has one.
    pub fn max_weight(&self) -> Option<u64> {
        self.max_weight
    }
}

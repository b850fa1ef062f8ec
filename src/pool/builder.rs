//! The settings of a pool.

use super::roster::Roster;
use super::{Pool, Shared};
use crate::sync::Mutex;
use crate::sync::atomic::AtomicU64;
use std::sync::Arc;

/// Which member of a full [`Pool`] gives up room. [`PoolBuilder`] has an example.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum GiveWay {
    /// The one that would lose the fewest hits for the weight freed, judged on recent traffic.
    #[default]
    FewestHits,
    /// The one that holds the most weight.
    Largest,
}

/// Collects the settings of a [`Pool`].
///
/// ```
/// use samovar::{CacheBuilder, GiveWay, Pool};
///
/// let pool = Pool::builder(100).strict().give_way(GiveWay::Largest).build();
/// let first = CacheBuilder::new().pool(&pool).build()?;
/// let second = CacheBuilder::new().pool(&pool).build()?;
/// (0..100).for_each(|n| first.insert(n, "tea"));
/// (0..30).for_each(|n| second.insert(n, 'c'));
/// assert_eq!((first.entry_count(), second.entry_count()), (70, 30));
/// # Ok::<(), samovar::BuildError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "a builder does nothing until it is built"]
pub struct PoolBuilder {
    max_weight: u64,
    strict: bool,
    give_way: GiveWay,
}

impl PoolBuilder {
    pub(super) fn new(max_weight: u64) -> Self {
        Self {
            max_weight,
            strict: false,
            give_way: GiveWay::default(),
        }
    }

    /// Makes room before each write, so that the total never exceeds the limit, nor a member its
    /// ceiling. Writes to all members then take turns. Reads are as before.
    pub fn strict(mut self) -> Self {
        self.strict = true;
        self
    }

    /// Chooses who gives up room when the pool is full.
    pub fn give_way(mut self, give_way: GiveWay) -> Self {
        self.give_way = give_way;
        self
    }

    /// Makes the pool, with no members yet.
    pub fn build(self) -> Pool {
        Pool(Arc::new(Shared {
            strict: self.strict,
            roster: Mutex::new(Roster::new(self.max_weight, self.give_way)),
            credit: AtomicU64::new(0),
            least_charge: AtomicU64::new(1),
        }))
    }
}

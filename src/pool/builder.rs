//! The settings of a pool, and those of a cache that joins one.

use super::roster::Roster;
use super::{Pool, Shared};
use crate::builder::CacheBuilder;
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

/// # Sharing a budget
impl<K, V, S> CacheBuilder<K, V, S> {
    /// Counts the cache's weight against `pool`, which has an example.
    ///
    /// Give every member a [`weigher`](Self::weigher) in the pool's unit; without one, an entry
    /// weighs one. [`max_weight`](Self::max_weight), or [`max_entries`](Self::max_entries) where
    /// there is no weigher, is then the cache's own ceiling.
    ///
    /// A value that cannot fit beside the pinned entries and the other members' floors evicts
    /// nothing and is reported as [`RemovalCause::Size`](crate::RemovalCause::Size). A caller that
    /// loaded it still gets it.
    pub fn pool(mut self, pool: &Pool) -> Self {
        self.settings.pool = Some(pool.clone());
        self
    }

    /// Sets a floor: the cache gives no room to others in its [`pool`](Self::pool) while it holds
    /// no more than this. They may use what it does not.
    ///
    /// Entries go whole, so the last one can take the cache below its floor. Building fails if the
    /// members' floors together would exceed the pool's limit.
    ///
    /// ```
    /// let pool = samovar::Pool::builder(100).strict().build();
    /// let sessions = samovar::CacheBuilder::new().pool(&pool).min_weight(80).build()?;
    /// let pages = samovar::CacheBuilder::new().pool(&pool).build()?;
    /// (0..80).for_each(|n| sessions.insert(n, ()));
    /// (0..1_000).for_each(|n| pages.insert(n, ()));
    /// assert_eq!((sessions.entry_count(), pages.entry_count()), (80, 20));
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn min_weight(mut self, weight: u64) -> Self {
        self.settings.min_weight = Some(weight);
        self
    }
}

//! One budget of weight for several caches.
//!
//! The pool keeps no totals of its own: it asks its members. Weight is added only during a turn
//! (`turn`), apart from a loose pool's margin, so a sum taken in a turn can only be too high.
//! The `roster` says who gives way, by quotas that follow the evidence of each member's `ghosts`.

mod builder;
mod ghosts;
mod membership;
mod roster;
mod share;
mod turn;

pub use builder::{GiveWay, PoolBuilder};
pub use share::Share;

use crate::sync::Mutex;
use crate::sync::atomic::AtomicU64;
use roster::Roster;
use std::fmt;
use std::sync::Arc;
use turn::PoolTurn;

/// A limit on weight that several caches share, whatever their keys and values.
///
/// A cache joins through [`CacheBuilder::pool`](crate::CacheBuilder::pool), and gives its share
/// back when it is dropped. When the pool is full, room goes to the caches that earn the most
/// hits with it. Clones are handles to one pool, which lasts as long as any of them or of its caches.
///
/// The total can pass the limit for a moment, by at most 2% of it plus one entry for each thread
/// that is writing. It is within the limit after `run_pending_tasks` on any member, and always in
/// a [strict](PoolBuilder::strict) pool.
///
/// ```
/// use samovar::{CacheBuilder, Pool};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), samovar::BuildError> {
/// let pool = Pool::new(10_000);
/// let names = CacheBuilder::new()
///     .pool(&pool)
///     .weigher(|_: &u64, name: &String| name.len() as u64)
///     .build()?;
/// let images = CacheBuilder::new()
///     .pool(&pool)
///     .weigher(|_: &String, image: &Vec<u8>| image.len() as u64)
///     .build()?;
/// for n in 0..1_000 {
///     names.insert(n, format!("user {n}"));
///     images.insert(format!("{n}.png"), vec![0; 100]);
/// }
/// names.run_pending_tasks().await;
/// assert!(names.weighted_size() + images.weighted_size() <= 10_000);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Pool(Arc<Shared>);

struct Shared {
    strict: bool,
    /// Whoever holds this has the turn.
    roster: Mutex<Roster>,
    /// The weight that may be written without a turn before the next one. Zero in a strict pool.
    credit: AtomicU64,
    /// The least that such a write takes from the credit.
    least_charge: AtomicU64,
}

impl Pool {
    /// A pool with a loose bound, in which the cache that would lose the fewest hits gives way.
    pub fn new(max_weight: u64) -> Self {
        Self::builder(max_weight).build()
    }

    /// Begins a pool with other settings. [`PoolBuilder`] has an example.
    pub fn builder(max_weight: u64) -> PoolBuilder {
        PoolBuilder::new(max_weight)
    }

    /// The limit in force.
    pub fn max_weight(&self) -> u64 {
        self.0.roster.lock().limit
    }

    /// Changes the limit, and evicts the excess before it returns.
    ///
    /// A large cut is made in steps, between which the caches carry on. If the floors no longer
    /// fit, they shrink in proportion. Pinned entries stay even if they alone exceed the limit.
    ///
    /// ```
    /// let pool = samovar::Pool::new(1_000);
    /// let cache = samovar::CacheBuilder::new().pool(&pool).build()?;
    /// (0..1_000).for_each(|n| cache.insert(n, n));
    /// pool.set_max_weight(100);
    /// assert_eq!(cache.entry_count(), 100);
    /// # Ok::<(), samovar::BuildError>(())
    /// ```
    pub fn set_max_weight(&self, max_weight: u64) {
        self.0.roster.lock().goal = max_weight;
        while !PoolTurn::take(&self.0, None).approach_goal() {}
    }

    /// The weight of all members together.
    ///
    /// While other threads write, prefer this to a sum of the caches' own sizes, which reads each
    /// at a different moment and so can count twice the room that passes from one to another.
    pub fn weighted_size(&self) -> u64 {
        let mut roster = self.0.roster.lock();
        roster.survey();
        u64::try_from(roster.weight()).unwrap_or(u64::MAX)
    }

    /// What each member holds, in the order in which they joined. [`Share`] has an example.
    pub fn shares(&self) -> Vec<Share> {
        let mut roster = self.0.roster.lock();
        roster.survey();
        roster.members.iter().map(Share::of).collect()
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool")
            .field("max_weight", &self.max_weight())
            .field("strict", &self.0.strict)
            .field("shares", &self.shares())
            .finish()
    }
}

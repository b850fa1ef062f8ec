//! What a cache and a budget that it shares with others ask of each other.

use std::sync::Arc;

/// The budget, as one cache sees it. Each method is called under no lock.
pub(crate) trait Budget: Send + Sync {
    /// Whether a value of this weight may be written without a turn.
    fn waves_through(&self, weight: u64) -> bool;

    /// Waits until no other writer under this budget has a turn.
    fn turn(&self) -> Box<dyn Turn + '_>;

    /// The weight that is free now.
    fn room(&self) -> u64;

    /// Hears of a lookup that found nothing.
    fn missed(&self, hash: u32);

    /// Evicts what the writes that were waved through have put over the budget.
    fn settle(&self);

    /// Hears that the cache is closed and empty.
    fn leave(&self);
}

/// The sole right to add weight. Dropping it reports what was evicted, so that runs user code.
pub(crate) trait Turn {
    /// Evicts from any cache, this one too, until `demand` fits. False if it cannot.
    fn make_room(&mut self, demand: Demand) -> bool;

    /// Lets the next writer have a turn.
    fn end(&mut self);
}

/// What a write asks for.
#[derive(Clone, Copy)]
pub(crate) struct Demand {
    /// Its weight, less that of the value it replaces.
    pub(crate) growth: u64,
    /// The part of its weight that is not pinned already.
    pub(crate) unpinned: u64,
}

/// A cache as its budget sees it, whatever its keys and values. Neither method calls a listener,
/// drops a key or a value, or spawns a task.
pub(crate) trait Consumer: Send + Sync {
    fn usage(&self) -> Usage;

    /// Frees at least `weight`, or all that is not pinned, and brings [`Consumer::usage`] up to
    /// date. Tells `evicted` the hash and the weight of each live entry that it evicts.
    fn shed(self: Arc<Self>, weight: u64, evicted: &mut dyn FnMut(u32, u64)) -> Notice;
}

/// Reports removals to their cache's listener when it is dropped, which must be under no lock.
pub(crate) type Notice = Box<dyn Send>;

/// What a cache holds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) count: u64,
    /// Never too low during a turn, but for writes that are waved through.
    pub(crate) weight: u64,
    /// As of the last pass.
    pub(crate) pinned: u64,
    /// The cache's own limit.
    pub(crate) ceiling: u64,
}

pub(crate) fn saturate(weight: u128) -> u64 {
    u64::try_from(weight).unwrap_or(u64::MAX)
}

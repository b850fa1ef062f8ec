//! Who stays in the cache. Nothing here knows of locks, async, the clock, keys or values.

mod classic;
mod cost;
mod eviction;
mod id_queue;
mod lists;
mod queues;
#[cfg(test)]
mod tests;
mod timer_wheel;
mod tinylfu;

pub(crate) use cost::LoadTime;
pub use cost::{MissCost, ParseMissCostError};
pub(crate) use eviction::PolicyKind;
pub use eviction::{Eviction, ParseEvictionError};
pub(crate) use id_queue::IdQueue;
pub(crate) use timer_wheel::TimerWheel;

/// Names an entry to the policy. Ids are dense and reused, so they index arrays.
pub(crate) type EntryId = u32;

/// The most hits an entry remembers between two visits of the policy.
pub(crate) const MAX_HITS: u8 = 3;

/// The most entries of one queue that an eviction passes over. Each costs a lock and a cache
/// miss, so this keeps an eviction to some microseconds when every entry has been hit.
const MAX_SECOND_CHANCES: u32 = 64;

/// A name as it is compared: in lower case, and with nothing between its words.
fn plain(name: &str) -> String {
    name.replace(['-', '_', ' '], "").to_ascii_lowercase()
}

/// The hit counters, which live in the entries so that a hit never touches the policy.
pub(crate) trait Hits {
    /// Returns the hits on `id` since the last call, at most [`MAX_HITS`], and resets them.
    fn take(&mut self, id: EntryId) -> u8;
}

/// An order of eviction over entries of non-zero weight.
pub(crate) trait Policy: Send {
    /// Sets the total weight that the policy divides among its queues. Takes constant time.
    fn set_capacity(&mut self, capacity: u64);

    /// Notes how long the value of `id` took to load. The next call about that entry inserts,
    /// updates or removes it. The time stays with it until it leaves or is loaded again.
    fn record_load(&mut self, _id: EntryId, _hash: u32, _time: LoadTime) {}

    /// Adds an entry that the policy does not hold. This is the entry's first access.
    fn insert(&mut self, id: EntryId, hash: u32, weight: u64);

    /// Notes that a held entry has this weight. That is no use of it.
    fn update(&mut self, id: EntryId, weight: u64);

    /// Forgets an entry, if held, that left for a reason other than eviction.
    fn remove(&mut self, id: EntryId);

    /// Gives the entry `from`, if held, the unused id `to`. Its place in the order stays.
    fn rename(&mut self, from: EntryId, to: EntryId);

    /// Frees the memory for ids above the highest one held.
    fn shrink(&mut self);

    /// Whether the policy holds `id`.
    fn contains(&self, id: EntryId) -> bool;

    /// Whether the policy learns of hits through [`Policy::record_read`], not through [`Hits`].
    fn needs_reads(&self) -> bool {
        false
    }

    /// Notes one hit, in order. `id` may no longer be held.
    fn record_read(&mut self, _id: EntryId) {}

    /// Notes that a caller has replaced a held entry's value. It also counts among the [`Hits`].
    fn record_write(&mut self, _id: EntryId) {}

    /// Takes `id`, if held, for the entry inserted last. Only for a policy that hears of inserts
    /// out of their order.
    fn spare(&mut self, _id: EntryId) {}

    /// Chooses one entry to evict, and forgets it. Returns `None` only when empty.
    ///
    /// The entry inserted last is chosen only when no other is held.
    fn evict(&mut self, hits: &mut dyn Hits) -> Option<EntryId>;

    /// The total weight held.
    fn weight(&self) -> u128;

    /// About how many of a held entry's recent [`Hits`] the policy has collected.
    fn collected_hits(&self, _id: EntryId) -> u8 {
        0
    }

    /// Up to `limit` entries, the one most worth keeping first.
    fn hottest(&self, limit: usize) -> Vec<EntryId>;

    /// Up to `limit` entries, the one least worth keeping first.
    fn coldest(&self, limit: usize) -> Vec<EntryId>;

    /// Forgets every entry and frees their memory.
    fn clear(&mut self);

    /// Panics if an internal invariant is broken.
    #[cfg(test)]
    fn validate(&self);
}

//! How the policy reaches the hit counters, which lie in the entries.

use super::ids::place;
use super::shard::Shard;
use super::{Shards, Store};
use crate::policy::{EntryId, Hits};
use crate::sync::WriteGuard;

type Locked<'a, K, V, C> = WriteGuard<'a, Shard<K, V, C>>;

/// Keeps the last shard locked, because the entry that it
/// looked at last is nearly always the one that it then evicts.
pub(super) struct Visit<'a, K, V, C> {
    shards: &'a Shards<K, V, C>,
    locked: Option<(usize, Locked<'a, K, V, C>)>,
}

impl<'a, K, V, C> Visit<'a, K, V, C> {
    pub(super) fn new<S>(store: &'a Store<K, V, S, C>) -> Self {
        Self {
            shards: &store.shards,
            locked: None,
        }
    }

    /// Hands over the lock of this shard, and keeps none.
    #[inline(always)]
    pub(super) fn leave_with(&mut self, index: usize) -> Locked<'a, K, V, C> {
        match self.locked.take().filter(|(locked, _)| *locked == index) {
            Some((_, shard)) => shard,
            None => self.shards[index].write(),
        }
    }
}

impl<K, V, C> Hits for Visit<'_, K, V, C> {
    #[inline]
    fn take(&mut self, id: EntryId) -> u8 {
        let (index, slot) = place(id);
        let shard = self.leave_with(index);
        let hits = shard.table.get(slot).map_or(0, |record| record.take_hits());
        self.locked = Some((index, shard));
        hits
    }
}

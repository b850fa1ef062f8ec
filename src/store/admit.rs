//! Getting a shared budget's leave for a write.

use super::budget::{Budget, Demand, Turn};
use super::claims::Standing;
use super::record::PINNED;
use super::shard::Shard;
use super::write::Appraisal;
use super::{Channel, Hashing, Key, KeyHash, Store, Value};
use crate::sync::WriteGuard;

/// Where a value is to go.
pub(super) enum WriteTo<'a, K> {
    Key(&'a K),
    /// To the key of the claim with this serial.
    Claim(u64),
}

/// A writer's leave from the budget: its turn, if it needed one.
pub(super) struct Permit<'a>(Option<Box<dyn Turn + 'a>>);

impl Permit<'_> {
    pub(super) fn end_turn(&mut self) {
        if let Some(turn) = &mut self.0 {
            turn.end();
        }
    }
}

/// In this order, so that the shard is released first if the two are bound by one pattern.
type Admission<'a, K, V, C> = (Option<Permit<'a>>, WriteGuard<'a, Shard<K, V, C>>);

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    /// Locks a shard for a write. Under a budget, first makes room for the value or marks it as
    /// not to be stored. Without a `target` there is no value.
    #[inline(always)]
    pub(super) fn lock_to_write(
        &self,
        hash: KeyHash,
        appraisal: &mut Appraisal,
        target: Option<WriteTo<'_, K>>,
    ) -> Admission<'_, K, V, C> {
        match self.tenancy.get() {
            None => (None, self.shards[hash.shard()].write()),
            Some(tenancy) => self.admit(&*tenancy.budget, hash, appraisal, target),
        }
    }

    #[inline(never)]
    fn admit<'a>(
        &'a self,
        budget: &'a dyn Budget,
        hash: KeyHash,
        appraisal: &mut Appraisal,
        target: Option<WriteTo<'_, K>>,
    ) -> Admission<'a, K, V, C> {
        let lock = &self.shards[hash.shard()];
        let Some(target) = target.filter(|_| appraisal.storable) else {
            return (None, lock.write());
        };
        if budget.waves_through(appraisal.weight) {
            return (Some(Permit(None)), lock.write());
        }
        let mut turn = budget.turn();
        let mut granted = None;
        // Making room may evict the value to be replaced, and then the write needs more.
        loop {
            let shard = lock.write();
            let demand = Self::demand(&shard, hash, &target, appraisal.weight);
            let demand = demand.filter(|demand| granted < Some(demand.growth));
            let Some(demand) = demand.filter(|_| appraisal.storable) else {
                return (Some(Permit(Some(turn))), shard);
            };
            drop(shard);
            appraisal.storable = turn.make_room(demand);
            granted = Some(demand.growth);
        }
    }

    fn demand(
        shard: &Shard<K, V, C>,
        hash: KeyHash,
        target: &WriteTo<'_, K>,
        weight: u64,
    ) -> Option<Demand> {
        let key = match *target {
            WriteTo::Key(key) => key,
            WriteTo::Claim(serial) => {
                let claim = shard.claims.get(hash.short(), serial);
                &claim.filter(|claim| claim.standing == Standing::Good)?.key
            }
        };
        let held = shard.table.find(hash.short(), key);
        let growth = weight.saturating_sub(held.map_or(0, |(slot, _)| shard.weight(slot)));
        let pinned = held.is_some_and(|(_, record)| record.has(PINNED));
        Some(Demand {
            growth,
            unpinned: if pinned { growth } else { weight },
        })
    }

    /// Reports what was evicted for a write, or sees to it that the budget is settled later.
    #[inline]
    pub(super) fn give_back(&self, permit: Option<Permit<'_>>) {
        if let Some(Permit(None)) = permit {
            self.scheduler.request(0);
        }
    }
}

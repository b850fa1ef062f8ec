//! Removing entries on request: one, those that match, or all. Each also revokes claims.

use super::claims::Standing;
use super::ids::{SHARDS, place};
use super::journal::{Note, Totals};
use super::shard::Shard;
use super::write::Aftermath;
use super::{Channel, Hashing, Key, KeyHash, Store, Value};
use crate::RemovalCause;
use std::borrow::Borrow;

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    pub(crate) fn invalidate<Q>(&self, hash: KeyHash, key: &Q)
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let mut aftermath = Aftermath::default();
        let mut shard = self.shards[hash.shard()].write();
        shard.claims.revoke(hash.short(), key);
        if let Some((slot, _)) = shard.table.find(hash.short(), key) {
            self.take(
                &mut shard,
                hash.shard(),
                slot,
                RemovalCause::Explicit,
                &mut aftermath,
            );
        }
        drop(shard);
        self.conclude(&mut aftermath);
    }

    /// Expired entries are tested too, since they might yet be served as stale answers.
    pub(crate) fn invalidate_if(&self, mut matches: impl FnMut(&K, &V) -> bool) {
        for index in 0..SHARDS {
            let slots = {
                let mut shard = self.shards[index].write();
                shard.claims.demote_all(Standing::Doubted);
                shard.table.slot_count()
            };
            for slot in 0..slots {
                self.invalidate_slot_if(index, slot, &mut matches);
            }
        }
    }

    fn invalidate_slot_if(
        &self,
        index: usize,
        slot: u32,
        matches: &mut impl FnMut(&K, &V) -> bool,
    ) {
        let lock = &self.shards[index];
        let seen = lock
            .read()
            .table
            .get(slot)
            .map(|r| (r.key.clone(), r.value.clone(), r.hash));
        let Some((key, _value, hash)) = seen.filter(|(key, value, _)| matches(key, value)) else {
            return;
        };
        // A value written since the test goes too: it may have been derived from the old one.
        let mut aftermath = Aftermath::default();
        let mut shard = lock.write();
        shard.claims.revoke(hash, &key);
        if let Some((slot, _)) = shard.table.find(hash, &key) {
            self.take(
                &mut shard,
                index,
                slot,
                RemovalCause::Explicit,
                &mut aftermath,
            );
        }
        drop(shard);
        self.conclude(&mut aftermath);
    }

    pub(crate) fn invalidate_all(&self) {
        let now = self.clock.now();
        for shard in self.take_all() {
            shard
                .into_removed(now)
                .for_each(|removed| self.report(removed));
        }
    }
}

impl<K, V, S, C> Store<K, V, S, C> {
    /// Drops every entry without a word to the listener: nobody can use the cache any more.
    pub(crate) fn close(&self) {
        let entries = self.take_all();
        self.leave_budget();
        // One by one, so that each weak value's tether goes before the value.
        for shard in entries {
            shard.into_removed(0).for_each(drop);
        }
    }

    fn take_all(&self) -> Vec<Shard<K, V, C>> {
        // While this is held the policy hears of no write, so all it knows is of what is taken.
        let mut ledger = self.ledger.lock();
        ledger.clear();
        let take = |index: usize| {
            let mut shard = self.shards[index].write();
            shard.claims.demote_all(Standing::Revoked);
            let taken = shard.take_entries();
            self.journal.lock().notes.retain(|note| {
                let (Note::Holds { id, .. } | Note::Vacant(id)) = *note;
                place(id).0 != index
            });
            drop(shard);
            taken
        };
        let taken: Vec<_> = (0..SHARDS).map(take).collect();
        let mut gone = Totals::default();
        for shard in &taken {
            let slots =
                (0..shard.table.slot_count()).filter(|&slot| shard.table.get(slot).is_some());
            slots.for_each(|slot| gone.add(shard.weight(slot)));
        }
        self.journal.lock().totals.subtract(gone);
        taken
    }
}

//! What an operator does to a running cache: change its settings, mark entries, look inside.

use super::deadlines::{OwnTimes, TimeRules};
use super::ids::{SHARDS, place};
use super::journal::Duty;
use super::record::{KEEP_FRESH, OWN_EXPIRY, PINNED, Record};
use super::{Channel, Hashing, Key, KeyHash, Store, Value};
use crate::hot_keys::{HotKey, HotKeys};
use crate::policy::EntryId;
use crate::sync::atomic::Ordering;
use std::borrow::Borrow;
use std::cmp::Reverse;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mark {
    Pinned,
    KeepFresh,
}

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    pub(crate) fn set_limit(&self, limit: u64) {
        self.limit.store(limit, Ordering::Relaxed);
        self.perform(Duty::Run);
    }

    /// Changes the time rules, for the entries held as well. None that has expired comes back.
    pub(crate) fn change_rules(&self, change: impl FnOnce(&mut TimeRules)) {
        {
            let mut rules = self.rules.lock();
            change(&mut rules);
            rules.timed = true;
        }
        self.scheduler.attach();
        for index in 0..SHARDS {
            let duty = self.update_shard_rules(index);
            self.perform(duty);
        }
    }

    fn update_shard_rules(&self, index: usize) -> Duty {
        let mut shard = self.shards[index].write();
        // Read under the shard's lock, so that racing changes leave every shard with the last.
        let new = *self.rules.lock();
        let old = std::mem::replace(&mut shard.deadlines.rules, new);
        let mut duty = Duty::None;
        if old == new {
            return duty;
        }
        let now = self.clock.now();
        for slot in 0..shard.table.slot_count() {
            if let Some(record) = shard.table.get(slot)
                && now < shard.deadlines.expires_at(slot)
            {
                let own = OwnTimes {
                    expiry: record.has(OWN_EXPIRY),
                    refresh: self.callbacks.refresh_on_write.is_some() || record.failures() > 0,
                };
                shard.deadlines.rebase(slot, &old, now, own);
                duty = self.note_change(&mut shard, index, slot);
            }
        }
        duty
    }

    /// Sets or clears a mark, and says whether `key` has a value to carry it.
    pub(crate) fn mark<Q>(&self, hash: KeyHash, key: &Q, mark: Mark, on: bool) -> bool
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let flag = match mark {
            Mark::Pinned => {
                // A value for which there is no room must go before a pin can save it.
                if on {
                    self.perform(Duty::Run);
                }
                PINNED
            }
            Mark::KeepFresh => {
                self.refreshes_ahead.fetch_or(on, Ordering::Relaxed);
                KEEP_FRESH
            }
        };
        let mut shard = self.shards[hash.shard()].write();
        let Some((slot, _)) = shard.table.find(hash.short(), key) else {
            return false;
        };
        // An entry kept past its expiry would pass its marks on, so they can still be taken off.
        let is_live = !shard.has_expired(slot, &self.clock);
        if let Some(record) = shard.table.get_mut(slot)
            && record.has(flag) != on
            && (is_live || !on)
        {
            record.set(flag, on);
            self.note_change(&mut shard, hash.shard(), slot);
            drop(shard);
            self.scheduler.attach();
            self.perform(Duty::Run);
        }
        is_live
    }

    /// Pinned entries first, then by the policy's order.
    pub(crate) fn hottest(&self, limit: usize) -> Vec<(K, V)> {
        self.pass(true);
        let ledger = self.ledger.lock();
        let pinned: Vec<_> = ledger.pinned.keys().copied().collect();
        let mut ids = ledger.policy.hottest(self.candidates(limit));
        drop(ledger);
        ids.sort_by_cached_key(|&id| Reverse(self.uncollected_hits(id)));
        self.entries(pinned.into_iter().chain(ids), limit)
    }

    pub(crate) fn coldest(&self, limit: usize) -> Vec<(K, V)> {
        self.pass(true);
        let mut ids = self.ledger.lock().policy.coldest(self.candidates(limit));
        ids.sort_by_cached_key(|&id| self.uncollected_hits(id));
        self.entries(ids.into_iter(), limit)
    }

    /// Hits that the policy has yet to collect can bring any entry to either end of its order.
    fn candidates(&self, limit: usize) -> usize {
        if self.eviction.collects_hits() {
            usize::MAX
        } else {
            limit
        }
    }

    fn uncollected_hits(&self, id: EntryId) -> u8 {
        let (index, slot) = place(id);
        let shard = self.shards[index].read();
        let record = shard
            .table
            .get(slot)
            .filter(|_| self.eviction.collects_hits());
        record.map_or(0, Record::hits)
    }

    fn entries(&self, ids: impl Iterator<Item = EntryId>, limit: usize) -> Vec<(K, V)> {
        let entry = |id| {
            let (index, slot) = place(id);
            let shard = self.shards[index].read();
            let record = shard.live(slot, &self.clock)?;
            Some((record.key.clone(), record.value.clone()))
        };
        ids.filter_map(entry).take(limit).collect()
    }

    /// Whether this request is one of the few whose key is to be passed to `record_hot_key`.
    #[inline]
    pub(crate) fn samples_request(&self) -> bool {
        self.hot_keys.as_ref().is_some_and(HotKeys::samples)
    }

    pub(crate) fn record_hot_key(&self, key: K) {
        if let Some(hot_keys) = &self.hot_keys {
            hot_keys.record(key, self.clock.now());
        }
    }

    pub(crate) fn hot_keys(&self) -> Vec<HotKey<K>> {
        let top = |hot_keys: &HotKeys<K>| hot_keys.top(self.clock.now());
        self.hot_keys.as_ref().map(top).unwrap_or_default()
    }
}

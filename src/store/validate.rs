//! The invariants that tie the shards, the journal and the ledger together.

use super::ids::{SHARDS, entry_id};
use super::journal::{Note, Totals};
use super::record::PINNED;
use super::{Channel, Hashing, Key, Store, Value};
use crate::clock::NEVER;
use std::collections::HashMap;

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    /// Works off the backlog, then panics if an invariant is broken. The cache must be quiet.
    pub(crate) fn validate(&self) {
        while self.pass(true).remains() {}
        let ledger = self.ledger.lock();
        ledger.policy.validate();
        ledger.wheel.validate();
        let (mut totals, mut evictable, mut pinned) = (Totals::default(), 0_u128, 0);
        for index in 0..SHARDS {
            let shard = self.shards[index].read();
            for slot in 0..shard.table.slot_count() {
                let id = entry_id(index, slot);
                let Some(record) = shard.table.get(slot) else {
                    assert!(
                        !ledger.policy.contains(id),
                        "the policy holds a vacant slot"
                    );
                    assert!(!ledger.wheel.contains(id), "the wheel holds a vacant slot");
                    assert_eq!(shard.deadlines.written(slot), None);
                    continue;
                };
                let found = shard.table.find(record.hash, &record.key);
                assert_eq!(found.map(|(slot, _)| slot), Some(slot));
                assert_eq!(record.version, ledger.version(id));
                let quiet_until = shard.deadlines.quiet_until(slot).max(self.clock.now());
                assert!(record.quiet_until <= quiet_until);
                let weight = shard.weight(slot);
                totals.add(weight);
                assert_eq!(
                    ledger.pinned.get(&id),
                    record.has(PINNED).then_some(&weight)
                );
                assert_eq!(
                    ledger.policy.contains(id),
                    weight > 0 && !record.has(PINNED)
                );
                if record.has(PINNED) {
                    pinned += 1;
                } else {
                    evictable += u128::from(weight);
                }
                let expires = shard.deadlines.discard_at(slot) != NEVER;
                assert!(
                    !expires || ledger.wheel.contains(id),
                    "an entry has lost its timer"
                );
            }
        }
        assert_eq!(self.totals(), totals);
        assert_eq!(ledger.pinned.len(), pinned);
        assert_eq!(ledger.policy.weight(), evictable);
        assert!(evictable == 0 || totals.weight <= u128::from(self.limit()));
    }

    /// The invariants that hold without a pass, which would do away with the backlog. Returns the
    /// number of notes in the journal. The cache must be quiet.
    #[cfg_attr(shuttle, allow(dead_code))]
    pub(crate) fn validate_backlog(&self) -> usize {
        let ledger = self.ledger.lock();
        ledger.policy.validate();
        ledger.wheel.validate();
        let notes = self.journal.lock().notes.clone();
        let last_notes: HashMap<_, _> = (notes.iter())
            .map(|note| match *note {
                Note::Holds { id, version, .. } => (id, Some(version)),
                Note::Vacant(id) => (id, None),
            })
            .collect();
        let mut totals = Totals::default();
        for index in 0..SHARDS {
            let shard = self.shards[index].read();
            for slot in 0..shard.table.slot_count() {
                let id = entry_id(index, slot);
                let version = shard.table.get(slot).map(|record| record.version);
                match (last_notes.get(&id), version) {
                    (Some(&noted), _) => assert_eq!(noted, version, "the last note is out of date"),
                    (None, Some(version)) => assert_eq!(version, ledger.version(id)),
                    (None, None) => assert!(!ledger.policy.contains(id)),
                }
                if version.is_some() {
                    totals.add(shard.weight(slot));
                }
            }
        }
        assert_eq!(self.totals(), totals);
        notes.len()
    }
}

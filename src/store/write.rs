//! Storing a value: what is worked out before the lock, done under it, and owed after it.

use super::admit::{Permit, WriteTo};
use super::deadlines::Lifetime;
use super::ids::entry_id;
use super::journal::{Duty, Note};
use super::read::remaining;
use super::record::{KEEP_FRESH, OWN_EXPIRY, PINNED};
use super::shard::{Removed, Shard};
use super::{Channel, Hashing, Key, KeyHash, Store, Value};
use crate::RemovalCause;
use crate::clock::{Nanos, nanos};
use crate::policy::EntryId;
use crate::trace::contain;
use std::time::Duration;

/// What the user's functions say of a value.
#[derive(Clone, Copy)]
pub(super) struct Appraisal {
    pub(super) weight: u64,
    lifetime: Lifetime,
    refresh: Option<Nanos>,
    /// False if one of them panicked, or a shared budget has no room.
    pub(super) storable: bool,
}

impl Appraisal {
    pub(super) const PLAIN: Self = Self {
        weight: 1,
        lifetime: Lifetime::Usual,
        refresh: None,
        storable: true,
    };
}

/// A value on its way into a shard.
pub(super) struct Incoming<K, V> {
    pub(super) hash: KeyHash,
    pub(super) key: K,
    pub(super) value: V,
    pub(super) appraisal: Appraisal,
    /// False for a refresh, which says nothing of how much the entry is wanted.
    pub(super) is_access: bool,
    /// True if the key is known to have no entry.
    pub(super) vacant: bool,
}

/// What a writer owes once it has released its shard.
#[must_use]
pub(super) struct Aftermath<K, V> {
    pub(super) displaced: Option<Removed<K, V>>,
    refused: Option<Removed<K, V>>,
    pub(super) duty: Duty,
    timed: bool,
    /// The entry, if its value is held weakly.
    tethered: Option<EntryId>,
}

impl<K, V> Default for Aftermath<K, V> {
    #[inline]
    fn default() -> Self {
        Self {
            displaced: None,
            refused: None,
            duty: Duty::None,
            timed: false,
            tethered: None,
        }
    }
}

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    pub(crate) fn insert(&self, key: K, value: V, lifetime: Option<Duration>) {
        let hash = self.hash(&key);
        let mut appraisal = self.appraise(hash, &key, &value, lifetime);
        let mut aftermath = Aftermath::default();
        let (mut permit, mut shard) =
            self.lock_to_write(hash, &mut appraisal, Some(WriteTo::Key(&key)));
        shard.claims.revoke(hash.short(), &key);
        let incoming = Incoming {
            hash,
            key,
            value,
            appraisal,
            is_access: true,
            vacant: false,
        };
        self.put(&mut shard, incoming, &mut aftermath);
        drop(shard);
        permit.iter_mut().for_each(Permit::end_turn);
        self.conclude(&mut aftermath);
        self.give_back(permit);
    }

    pub(super) fn appraise(
        &self,
        hash: KeyHash,
        key: &K,
        value: &V,
        given: Option<Duration>,
    ) -> Appraisal {
        let callbacks = &self.callbacks;
        let appraise = || Appraisal {
            weight: callbacks
                .weigher
                .as_ref()
                .map_or(1, |weigh| weigh(key, value)),
            lifetime: match given {
                Some(span) => Lifetime::Given(nanos(span)),
                None => self.compute_lifetime(hash, key, value),
            },
            refresh: callbacks
                .refresh_on_write
                .as_ref()
                .map(|when| nanos(when(key, value))),
            storable: true,
        };
        let what = "a weigher, expiry or refresh function panicked; the value is not stored";
        contain(&self.name, what, appraise).unwrap_or(Appraisal {
            storable: false,
            ..Appraisal::PLAIN
        })
    }

    fn compute_lifetime(&self, hash: KeyHash, key: &K, value: &V) -> Lifetime {
        if let Some(update) = &self.callbacks.expire_on_update
            && let Some(deadline) = self.live_deadline(hash, key)
        {
            let left = remaining(deadline, self.clock.now());
            return match update(key, value, left) {
                span if span == left => Lifetime::Unchanged(deadline),
                span => Lifetime::Computed(nanos(span)),
            };
        }
        match &self.callbacks.expire_on_create {
            Some(create) => Lifetime::Computed(nanos(create(key, value))),
            None => Lifetime::Usual,
        }
    }

    fn live_deadline(&self, hash: KeyHash, key: &K) -> Option<Nanos> {
        let shard = self.shards[hash.shard()].read();
        let (slot, _) = shard.table.find(hash.short(), key)?;
        (!shard.has_expired(slot, &self.clock)).then(|| shard.deadlines.lives_until(slot))
    }

    /// Stores a value in its locked shard, or refuses it. Either way the key's old value goes.
    #[inline]
    pub(super) fn put(
        &self,
        shard: &mut Shard<K, V, C>,
        incoming: Incoming<K, V>,
        aftermath: &mut Aftermath<K, V>,
    ) {
        let Incoming {
            hash,
            key,
            value,
            appraisal,
            is_access,
            vacant,
        } = incoming;
        let find = || shard.table.find(hash.short(), &key).map(|(slot, _)| slot);
        debug_assert!(!vacant || find().is_none());
        let held = if vacant { None } else { find() };
        let has_room = held.is_some() || !shard.table.is_full();
        if !(appraisal.storable && has_room && appraisal.weight <= self.limit()) {
            if let Some(slot) = held {
                self.take(shard, hash.shard(), slot, RemovalCause::Replaced, aftermath);
            }
            aftermath.refused = Some(Removed {
                key,
                value,
                cause: RemovalCause::Size,
            });
            return;
        }

        let own_expiry = !matches!(appraisal.lifetime, Lifetime::Usual);
        let timed = shard.deadlines.rules.timed || own_expiry;
        let was_timed = held.is_some_and(|slot| shard.deadlines.written(slot).is_some());
        let now = if timed || was_timed {
            self.clock.now()
        } else {
            0
        };
        let old_weight = held.map(|slot| shard.weight(slot));
        let slot = match held {
            Some(slot) => {
                aftermath.displaced = Self::replace(shard, slot, key, value, now, is_access);
                slot
            }
            None => shard.table.insert(hash.short(), key, value),
        };
        shard.set_weight(slot, appraisal.weight);
        if let Some(tether) = &self.callbacks.tether {
            shard.tether(slot, tether);
            aftermath.tethered = Some(entry_id(hash.shard(), slot));
        }
        if timed {
            // A refresh leaves a live entry's idle time running.
            if is_access || !was_timed || shard.deadlines.expires_at(slot) <= now {
                shard.deadlines.restart_idle(slot, now);
            }
            shard
                .deadlines
                .write(slot, now, appraisal.lifetime, appraisal.refresh);
            if let Some(record) = shard.table.get_mut(slot) {
                record.set(OWN_EXPIRY, own_expiry);
            }
        } else if was_timed {
            shard.deadlines.clear(slot);
        }
        aftermath.timed = timed;
        aftermath.duty = self.note(shard, hash.shard(), slot, old_weight);
    }

    fn replace(
        shard: &mut Shard<K, V, C>,
        slot: u32,
        key: K,
        value: V,
        now: Nanos,
        is_access: bool,
    ) -> Option<Removed<K, V>> {
        let cause = if shard.deadlines.expires_at(slot) <= now {
            RemovalCause::Expired
        } else if shard.tethers.is_abandoned(slot) {
            RemovalCause::Collected
        } else {
            RemovalCause::Replaced
        };
        // Marks end with their entry, whether or not a pass has swept it yet.
        let marks = if shard.deadlines.discard_at(slot) <= now || cause == RemovalCause::Collected {
            0
        } else {
            PINNED | KEEP_FRESH
        };
        let record = shard.table.get_mut(slot)?;
        record.keep_only(marks);
        if is_access {
            record.hit();
        }
        let value = std::mem::replace(&mut record.value, value);
        Some(Removed { key, value, cause })
    }

    /// Removes the entry in a slot of a locked shard.
    pub(super) fn take(
        &self,
        shard: &mut Shard<K, V, C>,
        shard_index: usize,
        slot: u32,
        cause: RemovalCause,
        aftermath: &mut Aftermath<K, V>,
    ) {
        if let Some((removed, weight)) = shard.remove(slot, cause, &self.clock) {
            let note = Note::Vacant(entry_id(shard_index, slot));
            aftermath.duty = self.journal.lock().push(note, Some(weight), self.limit());
            aftermath.displaced = Some(removed);
        }
    }

    /// Tells the journal of a change to an entry's marks or times.
    pub(super) fn note_change(
        &self,
        shard: &mut Shard<K, V, C>,
        shard_index: usize,
        slot: u32,
    ) -> Duty {
        let weight = shard.weight(slot);
        self.note(shard, shard_index, slot, Some(weight))
    }

    #[inline]
    fn note(
        &self,
        shard: &mut Shard<K, V, C>,
        shard_index: usize,
        slot: u32,
        old_weight: Option<u64>,
    ) -> Duty {
        if let Some(record) = shard.table.get_mut(slot) {
            record.quiet_until = shard.deadlines.quiet_until(slot);
            record.version = record.version.next();
        }
        let Some(record) = shard.table.get(slot) else {
            return Duty::None;
        };
        let note = Note::Holds {
            id: entry_id(shard_index, slot),
            version: record.version,
            hash: record.hash,
            weight: shard.weight(slot),
            check_at: shard.check_at(slot, record),
            pinned: record.has(PINNED),
        };
        self.journal.lock().push(note, old_weight, self.limit())
    }

    /// Reports what a write removed and does the writer's share of maintenance.
    #[inline]
    pub(super) fn conclude(&self, aftermath: &mut Aftermath<K, V>) {
        if aftermath.timed {
            self.scheduler.attach();
        }
        for removed in [&mut aftermath.displaced, &mut aftermath.refused] {
            if let Some(removed) = removed.take() {
                self.report(removed);
            }
        }
        self.perform(aftermath.duty);
        if let Some(id) = aftermath.tethered {
            self.collect_after_write(id);
        }
    }
}

//! Lookups: the short way of a plain hit, and the long way that serves every setting.

use super::ids::{SHARDS, Version, entry_id};
use super::journal::Duty;
use super::listener::nested_too_deep;
use super::record::{OWN_EXPIRY, Record};
use super::shard::Shard;
use super::{Channel, Hashing, Key, KeyHash, Store, Value};
use crate::Entry;
use crate::clock::{NEVER, Nanos, nanos};
use crate::stats::Counter;
use crate::trace::contain;
use std::borrow::Borrow;
use std::time::Duration;

pub(crate) enum Lookup<T> {
    Hit(T),
    /// A hit on an entry that should be refreshed, and that nobody is refreshing.
    Due(T),
    Miss,
}

/// A place in a walk over all slots. Entries never move, so the walk meets each stable one once.
#[derive(Default, Debug)]
pub(crate) struct Cursor {
    shard: usize,
    slot: u32,
}

/// What is left of the time until `deadline`, as the user's functions see it.
pub(super) fn remaining(deadline: Nanos, now: Nanos) -> Duration {
    match deadline {
        NEVER => Duration::MAX,
        _ => Duration::from_nanos(deadline.saturating_sub(now)),
    }
}

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    /// A `part` of the value of `key`, if this is the commonest kind of hit. Otherwise nothing has happened,
    /// and the request goes on to [`Store::get`].
    ///
    /// It is apart from that so that callers inline as little as can be: the fewer instructions a
    /// hit takes, the more of its cache misses overlap with those of the next.
    #[inline]
    pub(crate) fn get_quickly<Q, T>(
        &self,
        hash: KeyHash,
        key: &Q,
        part: impl FnOnce(&V) -> T,
    ) -> Option<T>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        if !self.plain_reads {
            return None;
        }
        let value = self.shards[hash.shard()].read_seated(|shard| {
            let (_, record) = shard.table.find(hash.short(), key)?;
            self.quiet_hit(shard, record).then(|| part(&record.value))
        })?;
        self.count(Counter::Hits, 1);
        Some(value)
    }

    /// Notes a hit, unless a deadline may have come.
    #[inline]
    fn quiet_hit(&self, shard: &Shard<K, V, C>, record: &Record<K, V>) -> bool {
        if !self.clock.is_surely_before(record.quiet_until) {
            return false;
        }
        record.hit();
        if shard.deadlines.rules.refresh_ahead {
            record.mark_used();
        }
        true
    }

    /// Looks `key` up as one request.
    #[inline]
    pub(crate) fn get<Q>(&self, hash: KeyHash, key: &Q) -> Lookup<V>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        if self.plain_reads {
            let shard = self.shards[hash.shard()].read();
            let Some((_, record)) = shard.table.find(hash.short(), key) else {
                drop(shard);
                self.count(Counter::Misses, 1);
                self.tell_budget_of_miss(hash);
                return Lookup::Miss;
            };
            if self.quiet_hit(&shard, record) {
                let value = record.value.clone();
                drop(shard);
                self.count(Counter::Hits, 1);
                return Lookup::Hit(value);
            }
        }
        match self.get_entry(hash, key) {
            Lookup::Hit(entry) => Lookup::Hit(entry.value),
            Lookup::Due(entry) => Lookup::Due(entry.value),
            Lookup::Miss => Lookup::Miss,
        }
    }

    /// As [`Store::get`], with the value's age.
    #[inline(never)]
    pub(crate) fn get_entry<Q>(&self, hash: KeyHash, key: &Q) -> Lookup<Entry<V>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let shard = self.shards[hash.shard()].read();
        let found = shard
            .table
            .find(hash.short(), key)
            .filter(|&(slot, _)| !shard.tethers.is_abandoned(slot))
            .and_then(|(slot, record)| {
                let now = shard
                    .deadlines
                    .written(slot)
                    .map_or(0, |_| self.clock.now());
                (now < shard.deadlines.expires_at(slot)).then_some((slot, record, now))
            });
        let Some((slot, record, now)) = found else {
            drop(shard);
            self.count(Counter::Misses, 1);
            self.tell_budget_of_miss(hash);
            return Lookup::Miss;
        };
        record.hit();
        if shard.deadlines.rules.refresh_ahead {
            record.mark_used();
        }
        shard
            .deadlines
            .extend_idle(slot, now, self.clock.idle_slack());
        let entry = Self::describe(&shard, slot, record, now);
        let due =
            shard.deadlines.refresh_at(slot) <= now && !shard.claims.is_held(hash.short(), key);
        let sampled = self.samples_request().then(|| record.key.clone());
        let reread = self.callbacks.expire_on_read.as_ref().map(|_| Reread {
            key: record.key.clone(),
            slot,
            version: record.version,
            written: shard.deadlines.written(slot),
            deadline: shard.deadlines.lives_until(slot),
            now,
        });
        drop(shard);

        self.count(Counter::Hits, 1);
        if entry.age.is_some() && !self.clock.is_settled() {
            self.scheduler.attach();
        }
        if let Some(key) = sampled {
            self.record_hot_key(key);
        }
        if let Some(reread) = reread {
            self.expire_on_read(hash.shard(), &reread, &entry.value);
        }
        if let Some(rings) = &self.rings
            && rings.record(entry_id(hash.shard(), slot))
            && !nested_too_deep()
        {
            self.try_pass();
        }
        if due {
            Lookup::Due(entry)
        } else {
            Lookup::Hit(entry)
        }
    }

    fn describe(shard: &Shard<K, V, C>, slot: u32, record: &Record<K, V>, now: Nanos) -> Entry<V> {
        let deadlines = &shard.deadlines;
        let age = deadlines
            .written(slot)
            .map(|written| now.saturating_sub(written));
        Entry {
            value: record.value.clone(),
            age: age.map(Duration::from_nanos),
            stale: record.failures() > 0
                || deadlines.refresh_at(slot).min(deadlines.expires_at(slot)) <= now,
        }
    }

    /// Lets the user's function move the deadline, unless the entry has changed meanwhile.
    fn expire_on_read(&self, shard_index: usize, read: &Reread<K>, value: &V) {
        let (Some(expire), Some(written)) = (&self.callbacks.expire_on_read, read.written) else {
            return;
        };
        let left = remaining(read.deadline, read.now);
        let wanted = contain(&self.name, "expire_on_read panicked", || {
            expire(&read.key, value, left)
        });
        let Some(wanted) = wanted.filter(|&wanted| wanted != left) else {
            return;
        };
        let deadline = read.now.saturating_add(nanos(wanted));
        let unchanged = |shard: &Shard<K, V, C>| {
            shard.table.get_at(read.slot, read.version).is_some()
                && shard.deadlines.written(read.slot) == read.written
        };
        let lock = &self.shards[shard_index];
        if wanted > left {
            let shard = lock.read();
            if unchanged(&shard) {
                let cap = written.saturating_add(shard.deadlines.rules.after_write);
                shard.deadlines.extend_life(read.slot, deadline.min(cap));
            }
            return;
        }
        let mut shard = lock.write();
        let mut duty = Duty::None;
        if unchanged(&shard) {
            shard.deadlines.shorten_life(read.slot, deadline);
            if let Some(record) = shard.table.get_mut(read.slot) {
                record.set(OWN_EXPIRY, true);
            }
            duty = self.note_change(&mut shard, shard_index, read.slot);
        }
        drop(shard);
        self.perform(duty);
    }

    /// The value of `key`, even if it has expired, within the grace. Not a request.
    pub(crate) fn get_stale<Q>(&self, hash: KeyHash, key: &Q) -> Option<Entry<V>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let shard = self.shards[hash.shard()].read();
        let (slot, record) = shard.table.find(hash.short(), key)?;
        let now = self.clock.now();
        (now < shard.deadlines.discard_at(slot) && !shard.tethers.is_abandoned(slot))
            .then(|| Self::describe(&shard, slot, record, now))
    }

    /// Whether `key` has a value. Not a request.
    pub(crate) fn contains<Q>(&self, hash: KeyHash, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let shard = self.shards[hash.shard()].read();
        let found = shard.table.find(hash.short(), key);
        found.is_some_and(|(slot, _)| !shard.has_expired(slot, &self.clock))
    }

    /// The next live entry at or after `cursor`. Not a request.
    pub(crate) fn next_entry(&self, cursor: &mut Cursor) -> Option<(K, V)> {
        while cursor.shard < SHARDS {
            let shard = self.shards[cursor.shard].read();
            while cursor.slot < shard.table.slot_count() {
                cursor.slot += 1;
                if let Some(record) = shard.live(cursor.slot - 1, &self.clock) {
                    return Some((record.key.clone(), record.value.clone()));
                }
            }
            *cursor = Cursor {
                shard: cursor.shard + 1,
                slot: 0,
            };
        }
        None
    }
}

/// An entry as a hit found it, for `expire_on_read` to judge once the lock is released.
struct Reread<K> {
    key: K,
    slot: u32,
    version: Version,
    written: Option<Nanos>,
    deadline: Nanos,
    now: Nanos,
}

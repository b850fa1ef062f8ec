//! Everything that one lock guards: some of the entries, their times, and the claims on their keys.

use super::claims::Claims;
use super::collect::Tethers;
use super::column::Column;
use super::deadlines::{Deadlines, TimeRules};
use super::record::{KEEP_FRESH, Record};
use super::table::Table;
use crate::RemovalCause;
use crate::clock::{NEVER, Nanos, Timekeeper};

/// The weight of an entry: one, unless a weigher says otherwise.
struct Weight(u64);

impl Default for Weight {
    fn default() -> Self {
        Self(1)
    }
}

/// A vacant slot has no times and the default weight.
#[repr(C)] // What a hit reads comes first, next to the lock.
pub(super) struct Shard<K, V, C> {
    pub(super) table: Table<K, V>,
    pub(super) deadlines: Deadlines,
    weights: Column<Weight>,
    pub(super) claims: Claims<K, C>,
    pub(super) tethers: Tethers,
}

/// An entry taken out of a shard, to be reported and dropped once no lock is held.
pub(super) struct Removed<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    pub(super) cause: RemovalCause,
}

impl<K, V, C> Shard<K, V, C> {
    pub(super) fn new(rules: TimeRules) -> Self {
        Self {
            table: Table::default(),
            deadlines: Deadlines::new(rules),
            weights: Column::default(),
            claims: Claims::default(),
            tethers: Tethers::default(),
        }
    }

    #[inline]
    pub(super) fn weight(&self, slot: u32) -> u64 {
        self.weights.get(slot).map_or(1, |weight| weight.0)
    }

    #[inline]
    pub(super) fn set_weight(&mut self, slot: u32, weight: u64) {
        match weight {
            1 => self.weights.reset(slot),
            _ => self.weights.set(slot, Weight(weight)),
        }
    }

    /// Whether the entry's time has run out, or its value is held weakly and by nobody else.
    #[inline]
    pub(super) fn has_expired(&self, slot: u32, clock: &Timekeeper) -> bool {
        self.deadlines.written(slot).is_some() && self.deadlines.expires_at(slot) <= clock.now()
            || self.tethers.is_abandoned(slot)
    }

    /// The entry in `slot`, if there is one that readers can see.
    pub(super) fn live(&self, slot: u32, clock: &Timekeeper) -> Option<&Record<K, V>> {
        self.table
            .get(slot)
            .filter(|_| !self.has_expired(slot, clock))
    }

    /// Whether the entry's refresh time belongs on the timer wheel.
    pub(super) fn may_refresh_ahead(&self, record: &Record<K, V>) -> bool {
        self.deadlines.rules.refresh_ahead || record.has(KEEP_FRESH)
    }

    /// When maintenance next has to look at the entry.
    #[inline]
    pub(super) fn check_at(&self, slot: u32, record: &Record<K, V>) -> Nanos {
        if self.deadlines.written(slot).is_none() {
            return NEVER;
        }
        let discard_at = self.deadlines.discard_at(slot);
        if self.may_refresh_ahead(record) {
            discard_at.min(self.deadlines.ahead_at(slot, record.failures()))
        } else {
            discard_at
        }
    }

    /// Takes an entry out, with its weight. If its time had run out, that is the cause.
    #[inline(always)]
    pub(super) fn remove(
        &mut self,
        slot: u32,
        cause: RemovalCause,
        clock: &Timekeeper,
    ) -> Option<(Removed<K, V>, u64)> {
        let cause = self.unless_expired(slot, cause, clock);
        let Record { key, value, .. } = self.table.remove(slot)?;
        let weight = self.weight(slot);
        self.weights.reset(slot);
        self.tethers.cut(slot);
        self.deadlines.clear(slot);
        Some((Removed { key, value, cause }, weight))
    }

    #[inline]
    fn unless_expired(&self, slot: u32, cause: RemovalCause, clock: &Timekeeper) -> RemovalCause {
        if self.tethers.is_abandoned(slot) {
            RemovalCause::Collected
        } else if cause != RemovalCause::Expired && self.has_expired(slot, clock) {
            RemovalCause::Expired
        } else {
            cause
        }
    }

    /// Takes all entries out in constant time. The claims stay, to be settled by their owners.
    pub(super) fn take_entries(&mut self) -> Self {
        let mut taken = std::mem::replace(self, Self::new(self.deadlines.rules));
        std::mem::swap(&mut self.claims, &mut taken.claims);
        taken
    }

    /// The entries, as invalidated at `now`.
    pub(super) fn into_removed(self, now: Nanos) -> impl Iterator<Item = Removed<K, V>> {
        let (deadlines, mut tethers) = (self.deadlines, self.tethers);
        self.table
            .into_records()
            .map(move |(slot, record)| Removed {
                key: record.key,
                value: record.value,
                cause: if tethers.cut(slot) {
                    RemovalCause::Collected
                } else if deadlines.expires_at(slot) <= now {
                    RemovalCause::Expired
                } else {
                    RemovalCause::Explicit
                },
            })
    }
}

//! Entries whose values are held weakly, and the sweep that removes those nobody else holds.
//!
//! Nothing tells the cache when a value's last other holder lets go, so it has to look.

use super::column::Column;
use super::ids::place;
use super::listener::nested_too_deep;
use super::shard::Shard;
use super::write::Aftermath;
use super::{Channel, Hashing, Key, Store, Value};
use crate::RemovalCause;
use crate::clock::Nanos;
use crate::policy::EntryId;

/// The slots that a writer looks at. The sweep then comes round before a quarter of the table
/// has been written, so dead entries cannot pile up.
const PER_WRITE: u32 = 4;
/// The slots looked at before other tasks get to run: about as long as a pass.
const PER_STEP: u32 = 512;
/// A background round looks at this many slots, some tenths of a millisecond of work...
const MIN_PER_ROUND: u32 = 16_384;
/// ...or at enough of a larger table to cover it in this many rounds.
const MAX_ROUNDS: u32 = 16;
/// The time between rounds in a cache that nobody writes to.
const ROUND_INTERVAL: Nanos = 1_000_000_000;

/// Lives as long as one entry holds one value. Neither its method nor its `Drop` runs user code.
pub(crate) trait Tether: Send + Sync {
    /// Whether the value is held by nothing but entries like this one.
    fn is_abandoned(&self) -> bool;
}

/// The tether of each slot of a shard.
#[derive(Default)]
pub(super) struct Tethers(Column<Option<Box<dyn Tether>>>);

impl Tethers {
    #[inline]
    pub(super) fn is_abandoned(&self, slot: u32) -> bool {
        matches!(self.0.get(slot), Some(Some(tether)) if tether.is_abandoned())
    }

    /// Drops the tether of a value that is leaving, and says whether it was abandoned.
    #[inline]
    pub(super) fn cut(&mut self, slot: u32) -> bool {
        let abandoned = self.is_abandoned(slot);
        self.0.reset(slot);
        abandoned
    }
}

impl<K, V, C> Shard<K, V, C> {
    pub(super) fn tether(&mut self, slot: u32, make: impl Fn(&K, &V) -> Box<dyn Tether>) {
        let record = self.table.get(slot);
        let tether = record.map(|record| make(&record.key, &record.value));
        self.tethers.0.set(slot, tether);
    }
}

/// A hand that goes round the entry ids below `end`.
#[derive(Default)]
pub(super) struct Sweep {
    next: EntryId,
    end: EntryId,
    /// How far maintenance has yet to move it.
    owed: u32,
}

impl Sweep {
    fn extend_to(&mut self, id: EntryId) {
        let more = (id + 1).saturating_sub(self.end);
        self.end += more;
        if self.owed > 0 {
            self.owed = self.owed.saturating_add(more).min(self.end);
        }
    }

    fn advance(&mut self, steps: u32) -> impl Iterator<Item = EntryId> + use<> {
        let (next, end, steps) = (self.next, self.end, steps.min(self.end));
        self.next = ((u64::from(next) + u64::from(steps)) % u64::from(end.max(1))) as EntryId;
        self.owed = self.owed.saturating_sub(steps);
        (next..end).chain(0..next).take(steps as usize)
    }
}

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    #[inline(never)]
    pub(super) fn collect_after_write(&self, id: EntryId) {
        self.sweep.lock().extend_to(id);
        self.scheduler.request(0);
        if !nested_too_deep() {
            self.collect_next(PER_WRITE);
        }
    }

    /// Makes the next steps of maintenance look at every entry.
    pub(crate) fn demand_full_sweep(&self) {
        let mut sweep = self.sweep.lock();
        sweep.owed = sweep.end;
    }

    /// Takes one step of a round, which `begins` with it or not. Says whether another is owed.
    pub(crate) fn collect(&self, begins: bool) -> bool {
        if self.callbacks.tether.is_none() {
            return false;
        }
        if begins {
            let mut sweep = self.sweep.lock();
            let round = MIN_PER_ROUND.max(sweep.end.div_ceil(MAX_ROUNDS));
            sweep.owed = sweep.owed.max(round.min(sweep.end));
        }
        self.collect_next(PER_STEP);
        if self.totals().count > 0 {
            let next_round = self.clock.now().saturating_add(ROUND_INTERVAL);
            self.scheduler.request(next_round);
        }
        self.sweep.lock().owed > 0
    }

    fn collect_next(&self, slots: u32) {
        // Begun first, so that `run_pending_tasks` waits for slots that another thread has taken.
        let _delivery = self.begin_delivery();
        let ids = self.sweep.lock().advance(slots);
        for (index, slot) in ids.map(place) {
            if !self.shards[index].read().tethers.is_abandoned(slot) {
                continue;
            }
            let mut aftermath = Aftermath::default();
            let mut shard = self.shards[index].write();
            if shard.tethers.is_abandoned(slot) {
                let cause = RemovalCause::Collected;
                self.take(&mut shard, index, slot, cause, &mut aftermath);
            }
            drop(shard);
            self.conclude(&mut aftermath);
        }
    }
}

//! One maintenance pass: apply the reads and the writes, expire, evict.

use super::ids::place;
use super::journal::{Duty, Totals};
use super::ledger::Ledger;
use super::listener::{Delivery, nested_too_deep};
use super::record::{KEEP_FRESH, USED};
use super::shard::{Removed, Shard};
use super::visit::Visit;
use super::{Channel, Hashing, Key, Store, Value};
use crate::RemovalCause;
use crate::clock::{NEVER, Nanos};
use crate::policy::EntryId;
use crate::sync::MutexGuard;

/// How many timers a pass looks at, and how many entries it evicts beyond making room for its
/// own writes: some tens of microseconds of work, and more than a full journal can add.
const BUDGET: usize = 512;

/// What a pass found, to be dealt with once the policy lock is released.
pub(super) struct Harvest<K, V> {
    pub(super) removed: Vec<Removed<K, V>>,
    pub(super) gone: Totals,
    due: Vec<K>,
}

/// Work that a pass left for another.
#[derive(Clone, Copy)]
pub(crate) struct Backlog {
    timers: bool,
    overweight: bool,
}

impl Backlog {
    pub(crate) fn remains(self) -> bool {
        self.timers || self.overweight
    }
}

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    #[inline]
    pub(super) fn perform(&self, duty: Duty) {
        match duty {
            Duty::None => {}
            Duty::Schedule if self.rings.is_none() => self.scheduler.request(0),
            _ => self.help(duty),
        }
    }

    fn help(&self, duty: Duty) {
        if nested_too_deep() {
            self.scheduler.request(0);
        } else if duty == Duty::Run || self.rings.is_some() {
            // A policy that goes by the order of reads hears of each write before the next read.
            self.pass(true);
        } else if !self.try_pass() {
            self.scheduler.request(0);
        }
        if self.publish_stats {
            self.scheduler.request(0);
        }
    }

    /// Runs a pass unless one is running, and says whether it did.
    pub(super) fn try_pass(&self) -> bool {
        self.ledger
            .try_lock()
            .map(|ledger| self.run_pass(ledger, true))
            .is_some()
    }

    /// Runs a pass. Without `advance` it only works off timers that were due before, so that a
    /// series of passes ends however fast time goes.
    pub(crate) fn pass(&self, advance: bool) -> Backlog {
        self.run_pass(self.ledger.lock(), advance)
    }

    fn run_pass(&self, mut guard: MutexGuard<'_, Ledger>, advance: bool) -> Backlog {
        let ledger = &mut *guard;
        let harvest = self.work(ledger, advance);
        let backlog = Backlog {
            timers: ledger.wheel.has_due(),
            overweight: ledger.is_over_limit(),
        };
        let next_pass = if backlog.remains() {
            Some(0)
        } else {
            ledger.wheel.next_wake()
        };
        let delivery = (!harvest.removed.is_empty()).then(|| self.begin_delivery());
        drop(guard);

        if backlog.remains() {
            // The task that is asked to do the rest may be on a runtime that stands idle.
            self.scheduler.attach();
        }
        self.hand_over(harvest, next_pass, delivery);
        backlog
    }

    /// The part of a pass under the policy lock.
    #[inline]
    pub(super) fn work(&self, ledger: &mut Ledger, advance: bool) -> Harvest<K, V> {
        let mut harvest = Harvest {
            removed: Vec::new(),
            gone: Totals::default(),
            due: Vec::new(),
        };
        if let Some(rings) = &self.rings {
            rings.drain_into(&mut ledger.reads);
        }
        let growth = self.journal.lock().drain_into(&mut ledger.notes);
        ledger.catch_up(self.limit());
        while let Some((id, version)) = ledger.misfits.pop() {
            if version == ledger.version(id) {
                self.evict_entry(ledger, &mut Visit::new(self), id, &mut harvest);
            }
        }
        if ledger.timed {
            self.expire(ledger, advance, &mut harvest);
            // A pinned entry that has expired leaves its room to the others.
            ledger.fit_room(self.limit());
        }
        if let Some(tenancy) = self.tenancy.get() {
            tenancy.review(ledger);
        }
        self.evict(ledger, growth, &mut harvest);

        if harvest.gone.count > 0 {
            self.journal.lock().totals.subtract(harvest.gone);
        }
        harvest
    }

    /// The part of a pass under no lock.
    #[inline]
    pub(super) fn hand_over(
        &self,
        harvest: Harvest<K, V>,
        next_pass: Option<Nanos>,
        delivery: Option<Delivery<'_>>,
    ) {
        if let Some(moment) = next_pass {
            self.scheduler.request(moment);
        }
        harvest
            .removed
            .into_iter()
            .for_each(|removed| self.report(removed));
        drop(delivery);
        if let Some(hook) = self.on_due.get() {
            harvest.due.iter().for_each(hook);
        }
    }

    fn expire(&self, ledger: &mut Ledger, advance: bool, harvest: &mut Harvest<K, V>) {
        let now = self.clock.now();
        if advance {
            ledger.wheel.advance(now);
        }
        for _ in 0..BUDGET {
            let Some(id) = ledger.wheel.pop_due() else {
                return;
            };
            let (index, slot) = place(id);
            let mut shard = self.shards[index].write();
            // At another version, a note in the journal will put the entry back on the wheel.
            if shard.table.get_at(slot, ledger.version(id)).is_none() {
                continue;
            }
            if shard.deadlines.discard_at(slot) <= now {
                self.reap(&mut shard, slot, RemovalCause::Expired, harvest);
                ledger.forget(id);
                continue;
            }
            match Self::next_check(&shard, slot, now, &mut harvest.due) {
                NEVER => {}
                moment => ledger.wheel.schedule(id, moment),
            }
        }
    }

    /// When to look at a live entry again. Adds its key to `due` if it is to be refreshed ahead.
    fn next_check(shard: &Shard<K, V, C>, slot: u32, now: Nanos, due: &mut Vec<K>) -> Nanos {
        let Some(record) = shard.table.get(slot) else {
            return NEVER;
        };
        let check_at = shard.check_at(slot, record);
        if now < check_at {
            return check_at;
        }
        let discard_at = shard.deadlines.discard_at(slot);
        if !record.has(KEEP_FRESH | USED) {
            // It may yet be hit in the last part of its interval.
            let refresh_at = shard.deadlines.refresh_at(slot);
            return discard_at.min(if now < refresh_at { refresh_at } else { NEVER });
        }
        due.push(record.key.clone());
        // A reload that lands sets a new timer. This one is for a reload that does not.
        discard_at.min(now.saturating_add(shard.deadlines.retry_delay(slot, 0)))
    }

    fn evict(&self, ledger: &mut Ledger, growth: u64, harvest: &mut Harvest<K, V>) {
        let target = ledger.policy.weight().saturating_sub(growth.into());
        let (mut visit, mut evicted) = (Visit::new(self), 0);
        while ledger.is_over_limit() && (evicted < BUDGET || ledger.policy.weight() > target) {
            let Some(id) = ledger.policy.evict(&mut visit) else {
                return;
            };
            self.evict_entry(ledger, &mut visit, id, harvest);
            evicted += 1;
        }
    }

    /// Removes an entry that the policy no longer holds. If it has just been written, it stays,
    /// and its note in the journal brings it back to the policy.
    #[inline(always)]
    fn evict_entry(
        &self,
        ledger: &mut Ledger,
        visit: &mut Visit<'_, K, V, C>,
        id: EntryId,
        harvest: &mut Harvest<K, V>,
    ) {
        let (index, slot) = place(id);
        let version = ledger.version(id);
        let mut shard = visit.leave_with(index);
        if shard.table.get_at(slot, version).is_some() {
            self.reap(&mut shard, slot, RemovalCause::Size, harvest);
            drop(shard);
            if ledger.timed {
                ledger.wheel.cancel(id);
            }
        }
    }

    #[inline(always)]
    pub(super) fn reap(
        &self,
        shard: &mut Shard<K, V, C>,
        slot: u32,
        cause: RemovalCause,
        harvest: &mut Harvest<K, V>,
    ) {
        let hash = shard.table.get(slot).map_or(0, |record| record.hash);
        if let Some((removed, weight)) = shard.remove(slot, cause, &self.clock) {
            // A reload would bring the entry back, in place of one that is wanted more.
            if removed.cause == RemovalCause::Size {
                shard.claims.revoke_refresh(hash, &removed.key);
            }
            harvest.gone.add(weight);
            if self.is_worth_reporting() {
                harvest.removed.push(removed);
            }
        }
    }

    /// False if nobody listens or counts, and no `Drop` would run.
    #[inline]
    fn is_worth_reporting(&self) -> bool {
        std::mem::needs_drop::<(K, V)>()
            || self.callbacks.listener.is_some()
            || self.counters.is_some()
    }
}

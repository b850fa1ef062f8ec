//! A store under a budget that it shares with others: what it asks of it, and giving up room.

use super::ids::place;
use super::journal::Totals;
use super::ledger::Ledger;
use super::pass::Harvest;
use super::visit::Visit;
use super::{Channel, Hashing, Key, KeyHash, Store, Value};
use crate::RemovalCause;
use crate::clock::Nanos;
use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A policy's capacity follows a share that has grown at a distance of one part in this many.
/// Each rise admits entries without a contest, so a share that only wavers must cause none.
const CAPACITY_PLAY: u128 = 32;

/// What a store asks of the budget it is under. Each method is called under no lock.
pub(crate) trait Budget: Send + Sync {
    /// Whether a value of this weight may be written without a turn.
    fn waves_through(&self, weight: u64) -> bool;

    /// Waits until no other writer under this budget has a turn.
    fn turn(&self) -> Box<dyn Turn + '_>;

    /// Hears of a lookup that found nothing.
    fn missed(&self, hash: u32);

    /// Evicts what the writes that were waved through have put over the budget.
    fn settle(&self);

    /// Hears that the store is closed and empty.
    fn leave(&self);
}

/// The sole right to add weight. Dropping it reports what was evicted, so that runs user code.
pub(crate) trait Turn {
    /// Evicts from any store, this one too, until `demand` fits. False if it cannot.
    fn make_room(&mut self, demand: Demand) -> bool;

    /// Lets the next writer have a turn.
    fn end(&mut self);
}

/// What a write asks for.
#[derive(Clone, Copy)]
pub(crate) struct Demand {
    /// Its weight, less that of the value it replaces.
    pub(crate) growth: u64,
    /// The part of its weight that is not pinned already.
    pub(crate) unpinned: u64,
}

/// What a store holds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) count: u64,
    /// Never too low.
    pub(crate) weight: u64,
    /// As of the last pass.
    pub(crate) pinned: u64,
    /// The store's own limit.
    pub(crate) ceiling: u64,
}

/// A store's side of its budget. The atomics are written under the policy lock.
pub(super) struct Tenancy {
    pub(super) budget: Box<dyn Budget>,
    pinned: AtomicU64,
    /// What the policy divides among its queues: about the share that the store is being held to.
    capacity: AtomicU64,
}

impl Tenancy {
    /// Called in each pass, once the ledger is up to date.
    pub(super) fn review(&self, ledger: &mut Ledger) {
        self.pinned.store(saturate(ledger.pinned_weight), Relaxed);
        if ledger.is_over_limit() {
            self.capacity.store(ledger.room, Relaxed);
        }
        let capacity = self.capacity.load(Relaxed).min(ledger.room);
        ledger.policy.set_capacity(capacity);
    }

    fn shrink_to(&self, ledger: &mut Ledger, share: u128) {
        let capacity = u128::from(self.capacity.load(Relaxed));
        let capacity = saturate(capacity.clamp(share - share / CAPACITY_PLAY, share));
        self.capacity.store(capacity, Relaxed);
        ledger.policy.set_capacity(capacity);
    }
}

/// What [`Store::shed`] took out, to be passed to [`Store::report_shed`] under no lock.
pub(crate) struct Shed<K, V> {
    harvest: Harvest<K, V>,
    next_pass: Option<Nanos>,
    delivery: u64,
}

fn saturate(weight: u128) -> u64 {
    u64::try_from(weight).unwrap_or(u64::MAX)
}

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    /// Must precede the first write.
    pub(crate) fn set_budget(&self, budget: Box<dyn Budget>) {
        self.tenancy.get_or_init(|| {
            Box::new(Tenancy {
                budget,
                pinned: AtomicU64::new(0),
                capacity: AtomicU64::new(u64::MAX),
            })
        });
    }

    #[inline]
    pub(super) fn tell_budget_of_miss(&self, hash: KeyHash) {
        if let Some(tenancy) = self.tenancy.get() {
            tenancy.budget.missed(hash.short());
        }
    }

    pub(crate) fn settle_budget(&self) {
        if let Some(tenancy) = self.tenancy.get() {
            tenancy.budget.settle();
        }
    }

    pub(crate) fn usage(&self) -> Usage {
        let Totals { count, weight } = self.totals();
        Usage {
            count,
            weight: saturate(weight),
            pinned: self.tenancy.get().map_or(0, |t| t.pinned.load(Relaxed)),
            ceiling: self.limit(),
        }
    }

    /// Runs a pass that frees at least `weight`, or all that is not pinned. Tells `evicted` the
    /// hash and weight of each live entry that goes. Runs no user code but the clock.
    pub(crate) fn shed(&self, weight: u64, evicted: &mut dyn FnMut(u32, u64)) -> Shed<K, V> {
        let mut guard = self.ledger.lock();
        let ledger = &mut *guard;
        let mut harvest = self.work(ledger, true);
        let wanted = u128::from(weight).saturating_sub(harvest.gone.weight);
        let share = ledger.policy.weight().saturating_sub(wanted);
        if let Some(tenancy) = self.tenancy.get().filter(|_| wanted > 0) {
            tenancy.shrink_to(ledger, share);
        }
        harvest.gone = Totals::default();
        let mut visit = Visit::new(self);
        while ledger.policy.weight() > share
            && let Some(id) = ledger.policy.evict(&mut visit)
        {
            let (index, slot) = place(id);
            let mut shard = visit.leave_with(index);
            if let Some(record) = shard.table.get_at(slot, ledger.version(id)) {
                evicted(record.hash, shard.weight(slot));
                self.reap(&mut shard, slot, RemovalCause::Size, &mut harvest);
                ledger.forget(id);
            }
        }
        drop(visit);
        self.journal.lock().totals.subtract(harvest.gone);
        let behind = ledger.wheel.has_due() || ledger.is_over_limit();
        Shed {
            harvest,
            next_pass: behind.then_some(0).or_else(|| ledger.wheel.next_wake()),
            delivery: self.open_delivery(),
        }
    }

    pub(crate) fn report_shed(&self, shed: Shed<K, V>) {
        let delivery = self.resume_delivery(shed.delivery);
        self.hand_over(shed.harvest, shed.next_pass, Some(delivery));
    }
}

impl<K, V, S, C> Store<K, V, S, C> {
    pub(super) fn leave_budget(&self) {
        if let Some(tenancy) = self.tenancy.get() {
            tenancy.budget.leave();
        }
    }
}

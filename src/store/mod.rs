//! The concurrent table, the record of reads and writes, and the maintenance pass.
//!
//! Entries live in shards, each behind its own lock. One policy orders them all. A hit only bumps
//! a counter in its entry; a write leaves a note in the journal; a pass, run by a writer or by the
//! background task, tells the policy of the notes and removes what has expired or must go.

mod admin;
mod admit;
mod budget;
mod callbacks;
mod claiming;
mod claims;
mod collect;
mod column;
mod deadlines;
mod ids;
mod invalidate;
mod journal;
mod ledger;
mod listener;
mod pass;
mod read;
mod record;
mod rings;
mod shard;
mod table;
#[cfg(test)]
mod validate;
mod visit;
mod write;

pub(crate) use admin::Mark;
pub(crate) use budget::{Budget, Demand, Shed, Turn, Usage};
pub(crate) use callbacks::Callbacks;
pub(crate) use claiming::{Claimed, Fill, Reload, Ticket, Waiting};
pub(crate) use claims::Purpose;
pub(crate) use collect::Tether;
pub(crate) use deadlines::TimeRules;
pub(crate) use ids::KeyHash;
pub(crate) use journal::Totals;
pub(crate) use read::{Cursor, Lookup};

use crate::clock::{Nanos, Timekeeper};
use crate::hot_keys::HotKeys;
use crate::policy::Eviction;
use crate::stats::{Counter, Counters, Stats};
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use crate::sync::{BiasedLock, Mutex};
use budget::Tenancy;
use collect::Sweep;
use crossbeam_utils::CachePadded;
use ids::SHARDS;
use journal::Journal;
use ledger::Ledger;
use listener::{Deliveries, Postponed};
use rings::ReadRings;
use shard::Shard;
use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, OnceLock};

/// What keys must be.
pub(crate) trait Key: Hash + Eq + Clone + Send + Sync + 'static {}
impl<T: Hash + Eq + Clone + Send + Sync + 'static> Key for T {}

/// What values must be.
pub(crate) trait Value: Clone + Send + Sync + 'static {}
impl<T: Clone + Send + Sync + 'static> Value for T {}

/// What hashers must be.
pub(crate) trait Hashing: BuildHasher + Send + Sync + 'static {}
impl<T: BuildHasher + Send + Sync + 'static> Hashing for T {}

/// What the owner of a claim shares with its waiters. The store only hands it round.
pub(crate) trait Channel: Clone + Default + Send + Sync + 'static {}
impl<T: Clone + Default + Send + Sync + 'static> Channel for T {}

/// Sees to it that passes run when nobody is writing. Called under no lock.
pub(crate) trait Scheduler: Send + Sync {
    /// Asks for a pass at about `moment`. Zero means soon.
    fn request(&self, moment: Nanos);

    /// Takes note of the caller's runtime, on which timers may have to run.
    fn attach(&self);
}

/// Takes the keys that are due for a refresh ahead. Called under no lock.
pub(crate) type DueHook<K> = Box<dyn Fn(&K) + Send + Sync>;

pub(crate) struct StoreSettings<K, V, S> {
    pub(crate) name: Arc<str>,
    pub(crate) hasher: S,
    pub(crate) limit: u64,
    pub(crate) eviction: Eviction,
    pub(crate) rules: TimeRules,
    pub(crate) callbacks: Callbacks<K, V>,
    pub(crate) record_stats: bool,
    /// Whether each change of a statistic asks for a pass, after which it is published.
    pub(crate) publish_stats: bool,
    pub(crate) hot_keys: Option<usize>,
}

type Shards<K, V, C> = [CachePadded<BiasedLock<Shard<K, V, C>>>; SHARDS];

pub(crate) struct Store<K, V, S, C> {
    hasher: S,
    /// Whether a hit involves no more than its entry and the statistics.
    plain_reads: bool,
    publish_stats: bool,
    counters: Option<Counters>,
    clock: Arc<Timekeeper>,
    limit: AtomicU64,
    /// Whether any refresh time is on the timer wheel.
    refreshes_ahead: AtomicBool,
    name: Arc<str>,
    eviction: Eviction,
    callbacks: Callbacks<K, V>,
    scheduler: Arc<dyn Scheduler>,
    on_due: OnceLock<DueHook<K>>,
    tenancy: OnceLock<Box<Tenancy>>,
    postponed: Postponed<K, V>,
    sweep: Mutex<Sweep>,
    rings: Option<ReadRings>,
    hot_keys: Option<HotKeys<K>>,
    /// The rules that the shards have, or are being brought to.
    rules: Mutex<TimeRules>,
    deliveries: CachePadded<Deliveries>,
    journal: CachePadded<Mutex<Journal>>,
    ledger: CachePadded<Mutex<Ledger>>,
    shards: Shards<K, V, C>,
}

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    pub(crate) fn new(
        settings: StoreSettings<K, V, S>,
        clock: Arc<Timekeeper>,
        scheduler: Arc<dyn Scheduler>,
    ) -> Self {
        let limit = settings.limit;
        let policy = settings.eviction.build(limit);
        let rings = policy.needs_reads().then(ReadRings::new);
        let hot_keys = settings
            .hot_keys
            .map(|count| HotKeys::new(count, clock.now()));
        Self {
            hasher: settings.hasher,
            plain_reads: rings.is_none()
                && hot_keys.is_none()
                && settings.callbacks.tether.is_none()
                && settings.callbacks.expire_on_read.is_none(),
            publish_stats: settings.publish_stats,
            counters: settings.record_stats.then(Counters::new),
            limit: AtomicU64::new(limit),
            refreshes_ahead: AtomicBool::new(settings.rules.refresh_ahead),
            name: settings.name,
            eviction: settings.eviction,
            callbacks: settings.callbacks,
            scheduler,
            on_due: OnceLock::new(),
            tenancy: OnceLock::new(),
            postponed: Postponed::default(),
            sweep: Mutex::default(),
            rings,
            hot_keys,
            rules: Mutex::new(settings.rules),
            deliveries: CachePadded::default(),
            journal: CachePadded::default(),
            ledger: CachePadded::new(Mutex::new(Ledger::new(policy, limit, clock.now()))),
            shards: std::array::from_fn(|_| {
                CachePadded::new(BiasedLock::new(Shard::new(settings.rules)))
            }),
            clock,
        }
    }

    #[inline]
    pub(crate) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        KeyHash::mix(self.hasher.hash_one(key))
    }

    pub(crate) fn set_due_hook(&self, hook: DueHook<K>) {
        self.on_due.get_or_init(|| hook);
    }
}

impl<K, V, S, C> Store<K, V, S, C> {
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn limit(&self) -> u64 {
        self.limit.load(Ordering::Relaxed)
    }

    pub(crate) fn totals(&self) -> Totals {
        self.journal.lock().totals
    }

    pub(crate) fn refreshes_ahead(&self) -> bool {
        self.refreshes_ahead.load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn count(&self, counter: Counter, amount: u64) {
        if let Some(counters) = &self.counters {
            counters.add(counter, amount);
            if cfg!(feature = "metrics") && self.publish_stats {
                self.scheduler.request(0);
            }
        }
    }

    /// The time, if statistics are kept: for measuring how long a load takes.
    #[inline]
    pub(crate) fn stopwatch(&self) -> Option<Nanos> {
        self.counters.as_ref().map(|_| self.clock.now())
    }

    pub(crate) fn stats(&self) -> Stats {
        self.counters
            .as_ref()
            .map(Counters::snapshot)
            .unwrap_or_default()
    }
}

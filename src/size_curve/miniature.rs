//! A cache of one size, reduced to its policy and its deadlines.

use crate::clock::{NEVER, Nanos};
use crate::column::Column;
use crate::policy::{EntryId, Hits, LoadTime, MAX_HITS, Policy, PolicyKind, TimerWheel};

/// What the real cache has found out about a key's value.
#[derive(Clone, Copy)]
pub(crate) struct Profile {
    pub(crate) weight: u64,
    pub(crate) load_time: Option<LoadTime>,
    /// How long the value may be kept after its write, and after its last use.
    pub(crate) lifetime: Nanos,
    pub(crate) idle_time: Nanos,
}

impl Profile {
    pub(super) const PLAIN: Self = Self {
        weight: 1,
        load_time: None,
        lifetime: NEVER,
        idle_time: NEVER,
    };

    pub(super) fn expires(&self) -> bool {
        self.lifetime.min(self.idle_time) != NEVER
    }
}

#[derive(Default)]
struct Counters(Column<u8>);

impl Hits for Counters {
    fn take(&mut self, id: EntryId) -> u8 {
        let hits = self.0.get(id).copied().unwrap_or(0);
        self.0.reset(id);
        hits
    }
}

#[derive(Clone, Copy, Default)]
struct Deadlines {
    /// The one that reads do not move.
    written: Nanos,
    earliest: Nanos,
}

/// An entry has deadlines only while it is on the wheel.
pub(super) struct Miniature {
    policy: Box<dyn Policy>,
    counters: Counters,
    wheel: TimerWheel,
    deadlines: Column<Deadlines>,
    /// The limit of the cache that it stands for, and its own.
    limit: u64,
    capacity: u64,
}

/// In a sample, no entry takes more of a miniature than one part in this many. One that is small
/// beside the real limit could otherwise flush it.
const MIN_ENTRIES: u64 = 16;

impl Miniature {
    pub(super) fn new(kind: PolicyKind) -> Self {
        Self {
            policy: kind.build(u64::MAX),
            counters: Counters::default(),
            wheel: TimerWheel::new(0),
            deadlines: Column::default(),
            limit: u64::MAX,
            capacity: u64::MAX,
        }
    }

    /// Stands for a cache of `limit`, of whose keys it sees the share `rate`.
    pub(super) fn scale(&mut self, limit: u64, rate: f64) {
        (self.limit, self.capacity) = (limit, (limit as f64 * rate).round() as u64);
        self.policy.set_capacity(self.capacity);
    }

    pub(super) fn holds(&self, id: EntryId) -> bool {
        self.policy.contains(id)
    }

    /// Uses an entry that it holds.
    pub(super) fn hit(&mut self, id: EntryId, profile: &Profile, now: Nanos) {
        let hits = self.counters.take(id);
        self.counters.0.set(id, MAX_HITS.min(hits + 1));
        self.policy.record_read(id);
        if profile.idle_time != NEVER
            && let Some(&Deadlines { written, .. }) = self.deadlines.get(id)
        {
            let earliest = written.min(now.saturating_add(profile.idle_time));
            self.deadlines.set(id, Deadlines { written, earliest });
        }
    }

    /// Stores a new value, unless it is too heavy.
    pub(super) fn write(&mut self, id: EntryId, hash: u32, profile: &Profile, now: Nanos) {
        if profile.weight > self.limit {
            return self.remove(id);
        }
        let share = profile.weight as f64 / self.limit as f64;
        let most = (self.capacity / MIN_ENTRIES).max((share * self.capacity as f64).ceil() as u64);
        let weight = profile.weight.min(most).max(1);
        if let Some(time) = profile.load_time {
            self.policy.record_load(id, hash, time);
        }
        if self.holds(id) {
            self.policy.update(id, weight);
        } else {
            self.counters.take(id);
            self.policy.insert(id, hash, weight);
        }
        self.wheel.cancel(id);
        if profile.expires() {
            let written = now.saturating_add(profile.lifetime);
            let earliest = written.min(now.saturating_add(profile.idle_time));
            self.deadlines.set(id, Deadlines { written, earliest });
            self.wheel.schedule(id, earliest);
        }
    }

    pub(super) fn remove(&mut self, id: EntryId) {
        self.policy.remove(id);
        self.wheel.cancel(id);
    }

    /// Removes one entry, if it is over its capacity.
    pub(super) fn evict(&mut self) -> Option<EntryId> {
        if self.policy.weight() <= self.capacity.into() {
            return None;
        }
        let id = self.policy.evict(&mut self.counters)?;
        self.wheel.cancel(id);
        Some(id)
    }

    /// Removes the entries whose time is up, and adds them to `expired`.
    pub(super) fn expire(&mut self, now: Nanos, expired: &mut Vec<EntryId>) {
        self.wheel.advance(now);
        while let Some(id) = self.wheel.pop_due() {
            match self.deadlines.get(id).map_or(0, |it| it.earliest) {
                deadline if now < deadline => self.wheel.schedule(id, deadline),
                _ => {
                    self.policy.remove(id);
                    expired.push(id);
                }
            }
        }
    }
}

//! The reference for what a cache holds: a map, with each entry's times written out.
//!
//! It does not say which entry is evicted or when an expired one is swept. It hears of those from
//! the listener, and checks that they were allowed.

use super::case::{Key, Millis, NEVER, Settings};
use super::events::{Seen, Value};
use crate::RemovalCause::{self, Expired, Explicit, Replaced, Size};
use std::collections::{BTreeMap, HashMap};

#[derive(Clone, Copy, Debug)]
pub(super) struct Held {
    pub(super) value: Value,
    pub(super) weight: u64,
    /// `None` if no time setting applies.
    written: Option<Millis>,
    deadline: Millis,
    own_deadline: bool,
    idle_until: Millis,
    refresh_at: Millis,
    failed_refreshes: u32,
    read: bool,
    pub(super) pinned: bool,
    pub(super) keep_fresh: bool,
}

impl Held {
    fn expires_at(&self) -> Millis {
        self.deadline.min(self.idle_until)
    }

    pub(super) fn is_evictable(&self) -> bool {
        !self.pinned && self.weight > 0
    }

    /// The earliest time for a refresh that no read has asked for.
    fn ahead_at(&self) -> Millis {
        match (self.refresh_at, self.written) {
            (at, Some(written)) if at != NEVER && self.failed_refreshes == 0 => {
                at - (at - written) / 5
            }
            (at, _) => at,
        }
    }
}

pub(super) struct Entries {
    pub(super) settings: Settings,
    pub(super) now: Millis,
    timed: bool,
    pub(super) held: BTreeMap<Key, Held>,
    /// The removals that the listener must hear of before the step is over.
    pub(super) owed: Vec<(Key, Value, RemovalCause)>,
    /// Set for a step that the reference takes at once and the cache in parts, with passes between.
    pub(super) in_parts: bool,
    pub(super) hits: u64,
    pub(super) misses: u64,
    pub(super) removals: HashMap<RemovalCause, u64>,
}

impl Entries {
    pub(super) fn new(s: Settings) -> Self {
        Self {
            settings: s,
            now: 0,
            timed: [s.after_write, s.after_access, s.refresh] != [NEVER; 3]
                || [s.on_create, s.on_update, s.on_read, s.own_refresh].contains(&true),
            held: BTreeMap::new(),
            owed: Vec::new(),
            in_parts: false,
            hits: 0,
            misses: 0,
            removals: HashMap::new(),
        }
    }

    fn after(&self, span: Millis) -> Millis {
        self.now.saturating_add(span)
    }

    pub(super) fn discard_at(&self, held: &Held) -> Millis {
        let grace = self.settings.grace.unwrap_or(0);
        held.expires_at().saturating_add(grace)
    }

    pub(super) fn weight(&self) -> u128 {
        self.held.values().map(|held| u128::from(held.weight)).sum()
    }

    pub(super) fn all_live(&self) -> impl Iterator<Item = (Key, Held)> {
        let all = self.held.iter().map(|(&key, &held)| (key, held));
        all.filter(|(_, held)| self.now < held.expires_at())
    }

    pub(super) fn live(&mut self, key: Key) -> Option<&mut Held> {
        let held = self.held.get_mut(&key);
        held.filter(|held| self.now < held.expires_at())
    }

    /// Says whether `key` is live. Only then can a mark be set, but it can always be taken off.
    pub(super) fn mark(&mut self, key: Key, on: bool, flag: fn(&mut Held) -> &mut bool) -> bool {
        let is_live = self.live(key).is_some();
        if let Some(held) = self.held.get_mut(&key).filter(|_| is_live || !on) {
            *flag(held) = on;
        }
        is_live
    }

    /// The value of `key`, live or within its grace.
    pub(super) fn peek(&self, key: Key) -> Option<Seen> {
        let held = self.held.get(&key)?;
        let age = held.written.map(|written| self.now - written);
        let stale = held.failed_refreshes > 0 || held.refresh_at.min(held.expires_at()) <= self.now;
        (self.now < self.discard_at(held)).then_some((held.value, age, stale))
    }

    /// A lookup: what it finds, and whether that is due for a refresh.
    pub(super) fn read(&mut self, key: Key) -> Option<(Seen, bool)> {
        let (s, now, seen) = (self.settings, self.now, self.peek(key));
        let Some(held) = self.live(key) else {
            self.misses += 1;
            return None;
        };
        held.read = true;
        held.idle_until = now.saturating_add(s.after_access);
        if let Some(span) = held.value.traits.on_read.filter(|_| s.on_read) {
            let wanted = now.saturating_add(span);
            let cap = held.written?.saturating_add(s.after_write);
            held.own_deadline |= wanted < held.deadline;
            held.deadline = wanted.min(cap.max(held.deadline));
        }
        let due = held.refresh_at <= now;
        self.hits += 1;
        Some((seen?, due))
    }

    pub(super) fn remove(&mut self, key: Key, cause: RemovalCause) -> Option<Held> {
        let held = self.held.remove(&key)?;
        let expired = held.expires_at() <= self.now;
        self.owed
            .push((key, held.value, if expired { Expired } else { cause }));
        Some(held)
    }

    pub(super) fn clear(&mut self) {
        while let Some(&key) = self.held.keys().next() {
            self.remove(key, Explicit);
        }
    }

    pub(super) fn write(&mut self, key: Key, value: Value, ttl: Option<Millis>, is_refresh: bool) {
        let (s, traits) = (self.settings, value.traits);
        let live = self.live(key).copied();
        let old = self.remove(key, Replaced);
        let marks = old.filter(|old| self.now < self.discard_at(old));
        let weight = if s.weighted { traits.weight } else { 1 };
        if weight > s.limit {
            return self.owed.push((key, value, Size));
        }
        let computed = match live.filter(|_| s.on_update) {
            Some(old) => Some(
                traits
                    .on_update
                    .map_or(old.deadline, |span| self.after(span)),
            ),
            None => s.on_create.then(|| self.after(traits.lifetime)),
        };
        let usual = self.after(s.after_write).min(computed.unwrap_or(NEVER));
        let own_refresh = if s.own_refresh { traits.refresh } else { NEVER };
        let held = Held {
            value,
            weight,
            written: (self.timed || ttl.is_some()).then_some(self.now),
            deadline: ttl.map_or(usual, |ttl| self.after(ttl)),
            own_deadline: ttl.or(computed).is_some(),
            idle_until: live
                .filter(|_| is_refresh)
                .map_or(self.after(s.after_access), |old| old.idle_until),
            refresh_at: self.after(s.refresh.min(own_refresh)),
            failed_refreshes: 0,
            read: false,
            pinned: marks.is_some_and(|old| old.pinned),
            keep_fresh: marks.is_some_and(|old| old.keep_fresh),
        };
        self.held.insert(key, held);
    }

    /// After a failed refresh the next waits a second, then two, and so on.
    pub(super) fn back_off(&mut self, key: Key) {
        if let Some(held) = self.held.get_mut(&key)
            && held.ahead_at() <= self.now
        {
            let retry_at = self.now + (1_000 << held.failed_refreshes.min(6));
            held.refresh_at = held.refresh_at.max(retry_at);
            held.failed_refreshes += 1;
            held.read = false;
        }
    }

    pub(super) fn may_refresh_ahead(&self, held: &Held) -> bool {
        let wanted = held.keep_fresh || (self.settings.refresh_ahead && held.read);
        wanted && (held.ahead_at() <= self.now || held.expires_at() <= self.now)
    }

    pub(super) fn change_times(&mut self, change: impl FnOnce(&mut Settings)) {
        let (old, now) = (self.settings, self.now);
        change(&mut self.settings);
        let new = self.settings;
        (self.timed, self.in_parts) = (true, true);
        for held in self
            .held
            .values_mut()
            .filter(|held| now < held.expires_at())
        {
            let written = *held.written.get_or_insert(now);
            if !held.own_deadline {
                held.deadline = written.saturating_add(new.after_write);
            }
            let accessed = match held.idle_until {
                NEVER => now,
                moment => moment - old.after_access,
            };
            held.idle_until = accessed.saturating_add(new.after_access);
            if !new.own_refresh && held.failed_refreshes == 0 {
                held.refresh_at = written.saturating_add(new.refresh);
            }
        }
    }

    /// Takes in a call of the listener.
    pub(super) fn hear(&mut self, key: Key, value: Value, cause: RemovalCause) {
        *self.removals.entry(cause).or_default() += 1;
        if let Some(index) = self.owed.iter().position(|owed| owed.1 == value) {
            return assert_eq!((key, value, cause), self.owed.remove(index));
        }
        let overweight = self.weight() > u128::from(self.settings.limit) || self.in_parts;
        let pinned = self.held.values().filter(|held| held.pinned);
        let pinned: u128 = pinned.map(|held| u128::from(held.weight)).sum();
        let held = self.held.remove(&key).filter(|held| held.value == value);
        let held = held.expect("reported twice, or never stored");
        let outgrown = held.pinned && pinned > u128::from(self.settings.limit);
        let evicted = overweight && held.is_evictable() || outgrown;
        let allowed = match cause {
            Size => evicted && (self.now < held.expires_at() || self.in_parts),
            Expired if evicted => held.expires_at() <= self.now,
            Expired => self.discard_at(&held) <= self.now,
            _ => false,
        };
        assert!(allowed, "{held:?} left as {cause:?} at {}", self.now);
    }
}

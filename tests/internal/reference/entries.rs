//! The reference for what a cache holds: a map, with each entry's times written out.
//!
//! It does not say which entry is evicted or when an expired one is swept. It hears of those from
//! the listener, and checks that they were allowed.

use super::case::{Key, MILLI, NEVER, Nanos, SECOND, Settings};
use super::events::{Seen, Value};
use crate::RemovalCause::{self, Expired, Explicit, Replaced, Size};
use std::collections::{BTreeMap, HashMap};

/// How long after its time upkeep may notice that an entry has expired.
pub(super) const SWEEP_DELAY: Nanos = SECOND;

/// Who set an entry's deadline.
#[derive(Clone, Copy, Debug, PartialEq)]
enum SetBy {
    Settings,
    Function,
    Insert(Nanos),
}

#[derive(Clone, Copy)]
pub(super) enum Write {
    /// With the lifetime that it brings, if any.
    Insert(Option<Nanos>),
    /// From this entry.
    Compute(Held),
    Reload,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Held {
    pub(super) value: Value,
    pub(super) weight: u64,
    /// `None` if no time setting applies.
    written: Option<Nanos>,
    deadline: Nanos,
    set_by: SetBy,
    idle_until: Nanos,
    refresh_at: Nanos,
    failed_refreshes: u32,
    retry_at: Nanos,
    read: bool,
    /// Rises with each use of any entry.
    pub(super) last_use: u64,
    pub(super) pinned: bool,
    pub(super) keep_fresh: bool,
}

impl Held {
    fn expires_at(&self) -> Nanos {
        self.deadline.min(self.idle_until)
    }

    pub(super) fn is_evictable(&self) -> bool {
        !self.pinned && self.weight > 0
    }

    fn interval(&self) -> Nanos {
        self.refresh_at - self.written.unwrap_or(0)
    }

    /// The earliest time for a refresh that no read has asked for.
    pub(super) fn ahead_at(&self) -> Nanos {
        match self.refresh_at {
            NEVER => NEVER,
            at => (at - self.interval() / 5).max(self.retry_at),
        }
    }
}

/// The lifetime and the refresh interval that the cache has drawn for a value, if it holds that.
pub(super) type Draws = Box<dyn Fn(Key, Value) -> Option<[Nanos; 2]>>;

pub(super) struct Entries {
    pub(super) settings: Settings,
    pub(super) now: Nanos,
    timed: bool,
    draws: Draws,
    pub(super) held: BTreeMap<Key, Held>,
    /// The removals that the listener must hear of before the step is over.
    pub(super) owed: Vec<(Key, Value, RemovalCause)>,
    /// Set for a step that the reference takes at once and the cache in parts, with passes between.
    pub(super) in_parts: bool,
    /// Counts what may change the order of eviction: uses, changes of weight, and evictions.
    pub(super) moves: u64,
    pub(super) hits: u64,
    pub(super) misses: u64,
    pub(super) removals: HashMap<RemovalCause, u64>,
}

impl Entries {
    pub(super) fn new(s: Settings, draws: Draws) -> Self {
        Self {
            settings: s,
            now: 0,
            timed: [s.after_write, s.after_access, s.refresh] != [NEVER; 3]
                || [s.on_create, s.on_update, s.on_read, s.own_refresh].contains(&true),
            draws,
            moves: 0,
            held: BTreeMap::new(),
            owed: Vec::new(),
            in_parts: false,
            hits: 0,
            misses: 0,
            removals: HashMap::new(),
        }
    }

    fn after(&self, span: Nanos) -> Nanos {
        self.now.saturating_add(span)
    }

    pub(super) fn discard_at(&self, held: &Held) -> Nanos {
        let grace = self.settings.grace.unwrap_or(0);
        held.expires_at().saturating_add(grace)
    }

    /// Whether a reload that lands now renews the entry of `key`.
    pub(super) fn is_renewable(&self, key: Key) -> bool {
        let held = self.held.get(&key);
        held.is_some_and(|held| self.now < self.discard_at(held).min(held.idle_until))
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
            let was_evictable = held.is_evictable();
            *flag(held) = on;
            if held.is_evictable() != was_evictable {
                self.moves += 1;
                held.last_use = self.moves;
            }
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
        let seen = self.peek(key);
        let Some(held) = self.access(key) else {
            self.misses += 1;
            return None;
        };
        self.hits += 1;
        Some((seen?, held.refresh_at.max(held.retry_at) <= self.now))
    }

    /// A use of the live entry of `key`, by a lookup or a compute.
    pub(super) fn access(&mut self, key: Key) -> Option<Held> {
        let (s, now) = (self.settings, self.now);
        let held = self.held.get_mut(&key).filter(|h| now < h.expires_at())?;
        self.moves += 1;
        (held.read, held.last_use) = (true, self.moves);
        held.idle_until = now.saturating_add(s.after_access);
        if let Some(span) = held.value.traits.on_read.filter(|_| s.on_read) {
            let wanted = now.saturating_add(span);
            let cap = held.written?.saturating_add(s.after_write);
            if wanted < held.deadline && held.set_by == SetBy::Settings {
                held.set_by = SetBy::Function;
            }
            held.deadline = wanted.min(cap.max(held.deadline));
        }
        Some(*held)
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

    /// Shortens a value's lifetime and refresh interval, where given, as the cache did.
    fn jitter(&self, key: Key, value: Value, spans: [Option<Nanos>; 2]) -> [Option<Nanos>; 2] {
        let drawn = (self.draws)(key, value);
        let shorten = |index: usize| match spans[index]? {
            span if span == NEVER || !self.settings.jitter => Some(span),
            span => {
                let drawn = drawn.map_or(span / 2, |drawn| drawn[index]);
                assert!((span / 2..=span).contains(&drawn), "{span} became {drawn}");
                Some(drawn)
            }
        };
        let shortened = [shorten(0), shorten(1)];
        let comes_in_time = |[lifetime, interval]: [Option<Nanos>; 2]| interval <= lifetime;
        assert!(comes_in_time(shortened) || !comes_in_time(spans));
        shortened
    }

    /// Who sets the deadline of a new value, and to what: a fixed moment, or a span with jitter.
    fn lifetime(&mut self, key: Key, value: Value, how: Write) -> (SetBy, Result<Nanos, Nanos>) {
        let (s, traits, now) = (self.settings, value.traits, self.now);
        let live = self.live(key).copied().filter(|_| s.on_update);
        let old = self.held.get(&key).copied();
        let before = match how {
            Write::Insert(Some(ttl)) => return (SetBy::Insert(ttl), Ok(self.after(ttl))),
            Write::Insert(None) => None,
            Write::Compute(source) => old.or(Some(source)),
            Write::Reload => old.filter(|old| old.set_by != SetBy::Function || now < old.deadline),
        };
        let changed = live.and_then(|old| {
            let span = traits.on_update?;
            (self.after(span) != old.deadline).then_some(span)
        });
        let longest = self.after(s.after_write);
        match (changed, live, before.map(|old| (old.set_by, old.deadline))) {
            (Some(span), ..) => (SetBy::Function, Err(span.min(s.after_write))),
            (_, None, Some((by @ SetBy::Insert(ttl), _))) if matches!(how, Write::Reload) => {
                (by, Ok(self.after(ttl)))
            }
            (_, _, Some((by @ SetBy::Insert(_), deadline))) => (by, Ok(deadline)),
            (_, Some(old), _) => (SetBy::Function, Ok(old.deadline.min(longest))),
            _ if s.on_create => (SetBy::Function, Err(traits.lifetime.min(s.after_write))),
            (_, _, Some((SetBy::Function, at))) => (SetBy::Function, Ok(at.min(longest))),
            _ => (SetBy::Settings, Err(s.after_write)),
        }
    }

    pub(super) fn write(&mut self, key: Key, value: Value, how: Write) {
        let (s, traits) = (self.settings, value.traits);
        let (set_by, deadline) = self.lifetime(key, value, how);
        let old = self.remove(key, Replaced);
        let marks = old.filter(|old| self.now < self.discard_at(old));
        let weight = if s.weighted { traits.weight } else { 1 };
        if weight > s.limit && !old.is_some_and(|old| old.pinned && weight <= old.weight) {
            return self.owed.push((key, value, Size));
        }
        let own_refresh = if s.own_refresh { traits.refresh } else { NEVER };
        let spans = [deadline.err(), Some(s.refresh.min(own_refresh))];
        let [lifetime, interval] = self.jitter(key, value, spans).map(|s| s.unwrap_or(NEVER));
        let in_place = old.filter(|_| !matches!(how, Write::Insert(_)));
        self.moves += u64::from(in_place.is_none_or(|old| old.weight != weight || old.pinned));
        let held = Held {
            value,
            weight,
            written: (self.timed || set_by != SetBy::Settings).then_some(self.now),
            deadline: deadline.unwrap_or(self.after(lifetime)),
            set_by,
            idle_until: match (how, old) {
                (Write::Reload, Some(old)) => old.idle_until,
                _ => self.after(s.after_access),
            },
            refresh_at: self.after(interval),
            failed_refreshes: 0,
            retry_at: 0,
            read: false,
            last_use: (in_place.filter(Held::is_evictable)).map_or(self.moves, |old| old.last_use),
            pinned: marks.is_some_and(|old| old.pinned),
            keep_fresh: marks.is_some_and(|old| old.keep_fresh),
        };
        self.held.insert(key, held);
    }

    /// After a failed refresh the next waits a second or an interval, then twice that, and so on.
    pub(super) fn back_off(&mut self, key: Key) {
        if let Some(held) = self.held.get_mut(&key)
            && held.ahead_at() <= self.now
        {
            let first = held.interval().clamp(10 * MILLI, SECOND);
            held.retry_at = self.now + (first << held.failed_refreshes.min(6));
            held.failed_refreshes += 1;
            held.read = false;
        }
    }

    pub(super) fn may_refresh_ahead(&self, key: Key, held: &Held) -> bool {
        let wanted = held.keep_fresh || (self.settings.refresh_ahead && held.read);
        wanted && held.ahead_at() <= self.now && self.is_renewable(key)
    }

    pub(super) fn change_times(&mut self, change: impl FnOnce(&mut Settings)) {
        let (old, now) = (self.settings, self.now);
        change(&mut self.settings);
        let new = self.settings;
        (self.timed, self.in_parts) = (true, true);
        for (key, mut held) in Vec::from_iter(self.all_live()) {
            let written = *held.written.get_or_insert(now);
            let spans = [
                (held.set_by == SetBy::Settings).then_some(new.after_write),
                (!new.own_refresh).then_some(new.refresh),
            ];
            let moment = |span: Option<Nanos>| Some(written.saturating_add(span?));
            let [deadline, refresh_at] = self.jitter(key, held.value, spans).map(moment);
            held.deadline =
                (deadline.filter(|_| old.after_write != new.after_write)).unwrap_or(held.deadline);
            held.refresh_at = refresh_at.unwrap_or(held.refresh_at);
            let accessed = match held.idle_until {
                NEVER => now,
                moment => moment - old.after_access,
            };
            held.idle_until = accessed.saturating_add(new.after_access);
            self.held.insert(key, held);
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
        self.moves += u64::from(evicted);
        let had_room = u128::from(held.weight) + pinned <= u128::from(self.settings.limit);
        if cause == Size && had_room && self.settings.validate_each_step && !self.in_parts {
            let is_long_expired = |other: &&Held| {
                let noticed_by = other.expires_at().saturating_add(SWEEP_DELAY);
                other.is_evictable() && other.written != Some(self.now) && noticed_by <= self.now
            };
            let spared = self.held.values().find(is_long_expired);
            assert!(spared.is_none(), "{held:?} went before {spared:?}");
        }
    }
}

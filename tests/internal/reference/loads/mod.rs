//! The reference for who loads, who waits, what is stored and what each caller is told.

mod callers;
mod flights;

use super::case::{Call, Key, Nanos, SECOND};
use super::entries::{Entries, Held, Write};
use super::events::{Event, Failure, Seen, Value};
use crate::RemovalCause::{Explicit, Size};
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Load,
    /// A reload that nobody has asked for.
    Reload,
    Refresh,
    Compute,
}

/// The work on one key.
#[derive(Debug)]
struct Flight {
    key: Key,
    kind: Kind,
    old: Option<Held>,
    leader: Option<usize>,
    launched: Nanos,
    deadline: Nanos,
    /// The number of the loader's call, once it is made.
    call: Option<u32>,
    /// A write or an invalidation of the key came by.
    overtaken: bool,
    /// An invalidation by predicate came by.
    doubted: bool,
    /// The tags that have been invalidated since it began, and who has joined it after that.
    dead_tags: Vec<u8>,
    latecomers: Vec<usize>,
    over: bool,
    /// Once it is over, `None` means that it was dropped.
    result: Option<Result<Option<Value>, Failure>>,
}

impl Flight {
    fn is_reload(&self) -> bool {
        matches!(self.kind, Kind::Reload | Kind::Refresh)
    }

    fn may_store(&self) -> bool {
        !(self.overtaken || self.doubted)
    }
}

#[derive(Clone)]
struct Caller {
    call: Call,
    deadline: Nanos,
    parts: Vec<(Key, Part)>,
}

/// How far a caller has come with one key.
#[derive(Clone, Copy, Debug)]
enum Part {
    New,
    Missed,
    Waiting(usize),
    Done(Result<Option<Seen>, Failure>),
}

pub(super) struct Reference {
    pub(super) entries: Entries,
    flights: Vec<Flight>,
    /// Those who have no answer yet, in order of arrival.
    callers: BTreeMap<usize, Caller>,
    failures: BTreeMap<Key, (Failure, Nanos)>,
    /// When the last compute of each key began and ended.
    compute_times: BTreeMap<Key, (Nanos, Nanos)>,
    /// When a step was last taken or a call last ended.
    pub(super) undisturbed_since: Nanos,
}

impl Reference {
    pub(super) fn new(entries: Entries) -> Self {
        Self {
            entries,
            flights: Vec::new(),
            callers: BTreeMap::new(),
            failures: BTreeMap::new(),
            compute_times: BTreeMap::new(),
            undisturbed_since: 0,
        }
    }

    /// The load or the compute that a newcomer would wait for.
    fn holder(&self, key: Key) -> Option<usize> {
        self.flights.iter().position(|flight| {
            let counts = flight.kind == Kind::Compute || flight.may_store();
            flight.key == key && !flight.over && !flight.is_reload() && counts
        })
    }

    fn reload(&self, key: Key) -> Option<usize> {
        let is_it = |f: &Flight| f.key == key && !f.over && f.is_reload() && f.may_store();
        self.flights.iter().position(is_it)
    }

    fn is_awaited(&self, index: usize) -> bool {
        let mut parts = self.callers.values().flat_map(|caller| &caller.parts);
        parts.any(|(_, part)| matches!(*part, Part::Waiting(flight) if flight == index))
    }

    fn launch(&mut self, key: Key, kind: Kind, leader: Option<usize>) -> usize {
        let now = self.entries.now;
        let deadline = match leader.filter(|_| kind != Kind::Refresh) {
            Some(caller) => self.callers[&caller].deadline,
            None => now.saturating_add(self.entries.settings.timeout),
        };
        self.flights.push(Flight {
            key,
            kind,
            old: match kind {
                Kind::Load => None,
                Kind::Reload | Kind::Refresh => self.entries.held.get(&key).copied(),
                Kind::Compute => self.entries.access(key),
            },
            leader,
            launched: now,
            deadline,
            call: None,
            overtaken: false,
            doubted: false,
            dead_tags: Vec::new(),
            latecomers: Vec::new(),
            over: false,
            result: None,
        });
        self.flights.len() - 1
    }

    fn overtake(&mut self, key: Key) {
        let flights = self.flights.iter_mut().filter(|flight| flight.key == key);
        flights.for_each(|flight| flight.overtaken = true);
    }

    fn overtake_reload(&mut self, key: Key) {
        if let Some(index) = self.reload(key) {
            self.flights[index].overtaken = true;
        }
    }

    pub(super) fn write(&mut self, key: Key, value: Value, how: Write) {
        self.overtake(key);
        self.failures.remove(&key);
        self.entries.write(key, value, how);
    }

    pub(super) fn invalidate(&mut self, key: Key) {
        self.overtake(key);
        self.failures.remove(&key);
        self.entries.remove(key, Explicit);
    }

    pub(super) fn invalidate_all(&mut self) {
        self.flights.iter_mut().for_each(|f| f.overtaken = true);
        self.failures.clear();
        self.entries.clear();
    }

    pub(super) fn invalidate_tag(&mut self, tag: u8) {
        if self.entries.settings.tagged {
            self.flights.iter_mut().for_each(|f| f.dead_tags.push(tag));
            let held = self.entries.held.iter();
            let tagged = held.filter(|(_, held)| held.value.traits.tag == Some(tag));
            for key in Vec::from_iter(tagged.map(|(&key, _)| key)) {
                self.overtake(key);
                self.entries.remove(key, Explicit);
            }
        }
    }

    /// The start of `invalidate_if`, whose matches follow as events.
    pub(super) fn doubt_all(&mut self) {
        self.flights.iter_mut().for_each(|f| f.doubted = true);
        self.failures.clear();
    }

    pub(super) fn read(&mut self, key: Key) -> Option<Seen> {
        let (seen, due) = self.entries.read(key)?;
        if due && self.holder(key).or(self.reload(key)).is_none() {
            self.launch(key, Kind::Reload, None);
        }
        Some(seen)
    }

    pub(super) fn arrive(&mut self, caller: usize, call: Call, keys: &[Key]) {
        let is_first = |&(index, key): &(usize, &Key)| !keys[..index].contains(key);
        let distinct = keys.iter().enumerate().filter(is_first);
        let parts = distinct.map(|(_, &key)| (key, Part::New)).collect();
        let deadline = (self.entries.now).saturating_add(self.entries.settings.timeout);
        self.callers.insert(
            caller,
            Caller {
                call,
                deadline,
                parts,
            },
        );
    }

    /// Drops a caller. Only a load that borrows from it goes with it.
    pub(super) fn cancel(&mut self, caller: usize) {
        if self
            .callers
            .remove(&caller)
            .is_some_and(|c| c.call == Call::GetOrLoad)
        {
            let own = self.flights.iter_mut().filter(|f| f.leader == Some(caller));
            own.for_each(|flight| flight.over = true);
        }
    }

    pub(super) fn follow(&mut self, event: Event) {
        match event {
            Event::Polled(caller) => drop(self.advance(caller)),
            Event::Answered(caller, answer) => {
                assert_eq!(Some(answer), self.advance(caller), "caller {caller}");
                self.callers.remove(&caller);
            }
            Event::Began(number, keys, old) => {
                keys.into_iter()
                    .for_each(|key| self.begin(number, key, old));
            }
            Event::Ended(number, ending) => self.end(number, &ending),
            Event::Matched(key) => self.invalidate(key),
            Event::Removed(key, value, cause) => {
                self.entries.hear(key, value, cause);
                if cause == Size {
                    self.overtake_reload(key);
                }
            }
        }
    }

    /// Asserts that nothing is left undone which needs no further step.
    pub(super) fn assert_quiet(&mut self) {
        let now = self.entries.now;
        for index in 0..self.flights.len() {
            let flight = &self.flights[index];
            if !flight.over && flight.call.is_none() {
                // The read that found it due may have run a pass that removed its entry.
                let gone = flight.overtaken || !self.entries.held.contains_key(&flight.key);
                assert!(gone && flight.kind == Kind::Reload, "{flight:?} is lost");
                self.flights[index].over = true;
            } else if !flight.over {
                assert!(now < flight.deadline, "{flight:?} has outlived its time");
                let mut in_call =
                    (0..self.flights.len()).filter(|&i| self.flights[i].call == flight.call);
                assert!(
                    !in_call.all(|i| self.is_useless(i)),
                    "{flight:?} is of no use"
                );
            }
        }
        for caller in Vec::from_iter(self.callers.keys().copied()) {
            let flights = self.flights.len();
            assert_eq!(self.advance(caller), None, "caller {caller} hangs");
            assert_eq!(self.flights.len(), flights, "caller {caller} should lead");
        }
        for (&key, held) in &self.entries.held {
            let due_since = held.ahead_at().max(self.undisturbed_since);
            let is_overdue = self.entries.settings.background_task
                && due_since.saturating_add(2 * SECOND) <= now
                && self.entries.may_refresh_ahead(key, held);
            let is_held = self.holder(key).or(self.reload(key)).is_some();
            assert!(is_held || !is_overdue, "{held:?} is not refreshed ahead");
        }
    }

    /// Whether the result of a flight can neither be stored nor be served.
    fn is_useless(&self, index: usize) -> bool {
        let flight = &self.flights[index];
        let has_lost_entry = flight.is_reload() && !self.entries.held.contains_key(&flight.key);
        let is_spoiled = !flight.may_store() || has_lost_entry;
        is_spoiled && flight.kind != Kind::Compute && !self.is_awaited(index)
    }
}

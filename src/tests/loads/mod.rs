//! The reference for who loads, who waits, what is stored and what each caller is told.

mod callers;
mod flights;

use super::case::{Call, Key, Millis};
use super::entries::Entries;
use super::events::{Event, Failure, Seen, Value};
use crate::RemovalCause::{Explicit, Size};
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Load,
    Refresh,
    Compute,
}

/// The work on one key.
#[derive(Debug)]
struct Flight {
    key: Key,
    kind: Kind,
    old: Option<Value>,
    leader: Option<usize>,
    /// The number of the loader's call, once it is made, and its time.
    began: Option<(u32, Millis)>,
    /// A write or an invalidation of the key came by.
    overtaken: bool,
    /// An invalidation by predicate came by.
    doubted: bool,
    /// A caller has waited for it, so it is run even if it is overtaken while queued.
    awaited: bool,
    over: bool,
    /// Once it is over, `None` means that its leader gave up.
    result: Option<Result<Option<Value>, Failure>>,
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
    callers: BTreeMap<usize, (Call, Vec<(Key, Part)>)>,
    failures: BTreeMap<Key, (Failure, Millis)>,
}

impl Reference {
    pub(super) fn new(entries: Entries) -> Self {
        Self {
            entries,
            flights: Vec::new(),
            callers: BTreeMap::new(),
            failures: BTreeMap::new(),
        }
    }

    /// The flight that a newcomer would wait for.
    fn holder(&self, key: Key) -> Option<usize> {
        self.flights.iter().position(|flight| {
            let counts = flight.kind == Kind::Compute || !(flight.overtaken || flight.doubted);
            flight.key == key && !flight.over && counts
        })
    }

    fn launch(&mut self, key: Key, kind: Kind, old: Option<Value>, leader: Option<usize>) -> usize {
        self.overtake(key);
        self.flights.push(Flight {
            key,
            kind,
            old,
            leader,
            began: None,
            overtaken: false,
            doubted: false,
            awaited: false,
            over: false,
            result: None,
        });
        self.flights.len() - 1
    }

    fn overtake(&mut self, key: Key) {
        if let Some(index) = self.holder(key) {
            let flight = &mut self.flights[index];
            flight.overtaken = true;
            flight.over = flight.began.is_none() && !flight.awaited;
        }
    }

    pub(super) fn insert(&mut self, key: Key, value: Value, ttl: Option<Millis>) {
        self.overtake(key);
        self.failures.remove(&key);
        self.entries.write(key, value, ttl, false);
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

    /// The start of `invalidate_if`, whose matches follow as events.
    pub(super) fn doubt_all(&mut self) {
        self.flights.iter_mut().for_each(|f| f.doubted = true);
        self.failures.clear();
    }

    pub(super) fn read(&mut self, key: Key) -> Option<Seen> {
        let (seen, due) = self.entries.read(key)?;
        if due && self.holder(key).is_none() {
            self.launch(key, Kind::Refresh, Some(seen.0), None);
        }
        Some(seen)
    }

    pub(super) fn arrive(&mut self, caller: usize, call: Call, keys: &[Key]) {
        let is_first = |&(index, key): &(usize, &Key)| !keys[..index].contains(key);
        let distinct = keys.iter().enumerate().filter(is_first);
        let parts = distinct.map(|(_, &key)| (key, Part::New)).collect();
        self.callers.insert(caller, (call, parts));
    }

    /// Drops a caller. Only a load that borrows from it goes with it.
    pub(super) fn cancel(&mut self, caller: usize) {
        if let Some((Call::GetOrLoad, _)) = self.callers.remove(&caller) {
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
                let holder = self.holder(key).map(|index| self.flights[index].kind);
                if cause == Size && holder == Some(Kind::Refresh) {
                    self.overtake(key);
                }
            }
        }
    }

    /// Asserts that nothing is left undone which needs no further step.
    pub(super) fn assert_quiet(&mut self) {
        let (now, timeout) = (self.entries.now, self.entries.settings.timeout);
        for flight in self.flights.iter_mut().filter(|flight| !flight.over) {
            match flight.began {
                Some((_, at)) => assert!(now - at < timeout, "{flight:?} has outlived its time"),
                None => {
                    // The read that found it due may have run a pass that evicted it.
                    let gone = !self.entries.held.contains_key(&flight.key);
                    assert!(gone && flight.kind == Kind::Refresh, "{flight:?} is lost");
                    flight.over = true;
                }
            }
        }
        for caller in Vec::from_iter(self.callers.keys().copied()) {
            let flights = self.flights.len();
            assert_eq!(self.advance(caller), None, "caller {caller} hangs");
            assert_eq!(self.flights.len(), flights, "caller {caller} should lead");
        }
    }
}

//! A caller's way to its answer.

use super::{Caller, Kind, Part, Reference};
use crate::reference::case::{Call, Key};
use crate::reference::events::{Answer, Failure, Value};
use std::collections::BTreeMap;

fn just_loaded(value: Option<Value>) -> Part {
    Part::Done(Ok(value.map(|value| (value, Some(0), false))))
}

impl Reference {
    /// Takes a caller as far as it can go now, and returns its answer if it has one.
    pub(super) fn advance(&mut self, caller: usize) -> Option<Answer> {
        let Caller {
            call,
            deadline,
            mut parts,
        } = self.callers[&caller].clone();
        let is_read = !matches!(call, Call::Refresh | Call::Compute);
        for (key, part) in &mut parts {
            if let Part::New = part {
                let hit = is_read.then(|| self.read(*key)).flatten();
                *part = hit.map_or(Part::Missed, |seen| Part::Done(Ok(Some(seen))));
            }
        }
        for (key, part) in &mut parts {
            if let Part::Missed = part {
                *part = self.enter(caller, call, *key);
            }
        }
        let mut answer = Some(Ok(BTreeMap::new()));
        for (key, part) in &mut parts {
            if let Part::Waiting(index) = *part
                && self.flights[index].over
            {
                let flight = &self.flights[index];
                let is_for_caller = flight.leader == Some(caller)
                    || (flight.kind != Kind::Compute && call != Call::Compute);
                *part = match flight.result.filter(|_| is_for_caller) {
                    Some(Ok(_)) if flight.latecomers.contains(&caller) => {
                        self.enter(caller, call, *key)
                    }
                    Some(Ok(value)) => just_loaded(value),
                    Some(Err(failure)) if is_read => self.fail(*key, failure),
                    Some(Err(failure)) => Part::Done(Err(failure)),
                    None => self.enter(caller, call, *key),
                };
            }
            if deadline <= self.entries.now && !self.is_kept_waiting(caller, *part) {
                *part = self.time_out(call, *key);
            }
            match (*part, &mut answer) {
                (Part::Done(Err(Failure::NotFound)), _) if call == Call::GetAll => {}
                (Part::Done(Err(failure)), _) => {
                    answer = Some(Err(failure));
                    break;
                }
                (Part::Done(Ok(seen)), Some(Ok(all))) => all.extend(seen.map(|seen| (*key, seen))),
                _ => answer = None,
            }
        }
        self.callers.insert(
            caller,
            Caller {
                call,
                deadline,
                parts,
            },
        );
        let blank = |seen @ (value, _, _)| match call {
            Call::GetEntry => seen,
            _ => (value, None, false),
        };
        Some(answer?.map(|all| all.into_values().map(blank).collect()))
    }

    /// Whether a caller whose time is up has its answer, or leaves it to a call that ends now too.
    fn is_kept_waiting(&self, caller: usize, part: Part) -> bool {
        let Part::Waiting(index) = part else {
            return matches!(part, Part::Done(_));
        };
        let flight = &self.flights[index];
        match flight.kind {
            Kind::Compute => flight.leader == Some(caller),
            _ => flight.deadline <= self.entries.now,
        }
    }

    fn time_out(&self, call: Call, key: Key) -> Part {
        match call {
            Call::Refresh | Call::Compute => Part::Done(Err(Failure::TimedOut)),
            _ => self.fail(key, Failure::TimedOut),
        }
    }

    /// Joins the work on `key`, or starts some.
    fn enter(&mut self, caller: usize, call: Call, key: Key) -> Part {
        let live = self.entries.live(key).map(|held| held.value);
        let kind = match (call, live) {
            (Call::Compute, _) if !self.has_turn(caller, key) => return Part::Missed,
            (Call::Compute, _) => Kind::Compute,
            (Call::Refresh, Some(_)) => Kind::Refresh,
            (Call::Refresh, None) => Kind::Load,
            _ => match (self.recall(key), live) {
                (Some(failure), _) => return self.fail(key, failure),
                (None, Some(_)) => return just_loaded(live),
                (None, None) => Kind::Load,
            },
        };
        if let Some(index) = self.holder(key) {
            return self.join(caller, index);
        }
        // Only a refresh waits for a reload.
        if let Some(index) = self.reload(key).filter(|_| kind == Kind::Refresh) {
            self.flights[index].kind = Kind::Refresh;
            return self.join(caller, index);
        }
        if live.is_none() {
            self.overtake_reload(key);
        }
        let left = (self.callers[&caller].deadline).saturating_sub(self.entries.now);
        let requested = self.callers[&caller].deadline - self.entries.settings.timeout;
        let last = self
            .compute_times
            .get(&key)
            .filter(|_| kind == Kind::Compute);
        if left == 0
            || last.is_some_and(|&(began, ended)| requested < ended && left < ended - began)
        {
            return self.time_out(call, key);
        }
        Part::Waiting(self.launch(key, kind, Some(caller)))
    }

    fn join(&mut self, caller: usize, index: usize) -> Part {
        let flight = &mut self.flights[index];
        if !flight.dead_tags.is_empty() {
            flight.latecomers.push(caller);
        }
        Part::Waiting(index)
    }

    /// Whether every earlier compute of `key` is over.
    fn has_turn(&self, caller: usize, key: Key) -> bool {
        let has_begun = |other| self.flights.iter().any(|f| f.leader == Some(other));
        let queued = self.callers.range(..caller).any(|(&number, other)| {
            other.call == Call::Compute && other.parts[0].0 == key && !has_begun(number)
        });
        let holder = self.holder(key).map(|index| self.flights[index].kind);
        !queued && holder != Some(Kind::Compute)
    }

    pub(super) fn recall(&self, key: Key) -> Option<Failure> {
        let &(failure, until) = self.failures.get(&key)?;
        (self.entries.now < until).then_some(failure)
    }

    fn fail(&self, key: Key, failure: Failure) -> Part {
        let may_be_stale = self.entries.settings.grace.is_some() && failure != Failure::NotFound;
        let stale = self.entries.peek(key).filter(|_| may_be_stale);
        Part::Done(stale.map(Some).ok_or(failure))
    }
}

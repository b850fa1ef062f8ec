//! The start and the end of a loader's call.

use super::{Flight, Kind, Reference};
use crate::RemovalCause::Explicit;
use crate::tests::case::Key;
use crate::tests::events::{Ending, Failure, Value};

impl Reference {
    pub(super) fn begin(&mut self, number: u32, key: Key, old: Option<Value>) {
        let index = self.next_to_begin(key).unwrap_or_else(|| {
            // Nobody asked, so it must be a refresh ahead, of an entry that a pass may since have evicted.
            let entries = &self.entries;
            let allowed = entries.held.get(&key).is_none_or(|held| {
                Some(held.value) == old && (entries.may_refresh_ahead(held) || entries.in_parts)
            });
            assert!(allowed && old.is_some(), "a needless load of {key}");
            self.launch(key, Kind::Refresh, old, None)
        });
        let flight = &mut self.flights[index];
        assert_eq!(flight.began, None, "a second load of {key}");
        assert_eq!(flight.old, old);
        flight.began = Some((number, self.entries.now));
    }

    /// A load or a compute begins as it takes its key. Refreshes queue, and begin in order.
    fn next_to_begin(&self, key: Key) -> Option<usize> {
        let unbegun = self.flights.iter().enumerate().filter(|(_, flight)| {
            let will_run = flight.awaited || !(flight.overtaken || flight.doubted);
            flight.key == key && flight.began.is_none() && !flight.over && will_run
        });
        let next = unbegun.min_by_key(|(_, flight)| flight.kind == Kind::Refresh);
        next.map(|(index, _)| index).or(self.holder(key))
    }

    pub(super) fn end(&mut self, number: u32, ending: &Ending) {
        // A not-found error for several keys does not say which is missing.
        let in_call = |flight: &&Flight| flight.began.is_some_and(|at| at.0 == number);
        let ending = match ending {
            Err(Failure::NotFound) if self.flights.iter().filter(in_call).count() > 1 => {
                &Err(Failure::Failed)
            }
            other => other,
        };
        let mut position = 0;
        for index in 0..self.flights.len() {
            let flight = &self.flights[index];
            let Some((_, began)) = flight.began.filter(|at| at.0 == number && !flight.over) else {
                continue;
            };
            if *ending == Err(Failure::TimedOut) {
                let lasted = self.entries.now - began;
                assert_eq!(lasted, self.entries.settings.timeout, "{flight:?} dropped");
            }
            let result = ending.clone().map(|values| values.get(position).copied());
            self.entries.in_parts |= position > 0;
            position += 1;
            self.flights[index].over = true;
            self.flights[index].result = Some(match self.flights[index].kind {
                Kind::Compute => self.end_compute(index, result),
                Kind::Load | Kind::Refresh => self.end_load(index, result),
            });
        }
    }

    fn end_load(&mut self, index: usize, result: Outcome) -> Outcome {
        let flight = &self.flights[index];
        let (key, is_refresh) = (flight.key, flight.kind == Kind::Refresh);
        match result {
            _ if flight.overtaken || flight.doubted => {}
            Ok(value) => {
                self.failures.remove(&key);
                self.entries.write(key, value.unwrap(), None, is_refresh);
            }
            Err(Failure::NotFound) => {
                self.entries.remove(key, Explicit);
                self.remember(key, Failure::NotFound, self.entries.settings.not_found);
            }
            Err(_) if is_refresh => self.entries.back_off(key),
            Err(failure) => self.remember(key, failure, self.entries.settings.errors),
        }
        result
    }

    fn remember(&mut self, key: Key, failure: Failure, span: u64) {
        if self.recall(key).is_none() {
            let until = self.entries.now.saturating_add(span);
            self.failures.insert(key, (failure, until));
        }
    }

    fn end_compute(&mut self, index: usize, result: Outcome) -> Outcome {
        let flight = &self.flights[index];
        match result {
            Ok(None) => return Ok(flight.old),
            Err(Failure::Failed) => return result,
            _ if flight.overtaken => {}
            Ok(Some(value)) if !flight.doubted => {
                self.entries.write(flight.key, value, None, false)
            }
            _ => _ = self.entries.remove(flight.key, Explicit),
        }
        self.failures.remove(&flight.key);
        match result {
            Err(Failure::NotFound) => Ok(None),
            other => other,
        }
    }
}

type Outcome = Result<Option<Value>, Failure>;

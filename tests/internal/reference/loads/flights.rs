//! The start and the end of a loader's call.

use super::{Flight, Kind, Reference};
use crate::RemovalCause::Explicit;
use crate::reference::case::{Key, Nanos};
use crate::reference::entries::Write;
use crate::reference::events::{Ending, Failure, Value};

impl Reference {
    pub(super) fn begin(&mut self, number: u32, key: Key, old: Option<Value>) {
        let is_it = |flight: &Flight| {
            let has_old = flight.old.map(|held| held.value) == old;
            flight.key == key && flight.call.is_none() && !flight.over && has_old
        };
        let index = self.flights.iter().rposition(is_it).unwrap_or_else(|| {
            // Nobody asked, so it must be a refresh ahead.
            let entries = &self.entries;
            let allowed = entries.held.get(&key).is_some_and(|held| {
                Some(held.value) == old
                    && (entries.may_refresh_ahead(key, held) || entries.in_parts)
            });
            assert!(allowed, "a needless load of {key}");
            // The pass that finds an entry expired gives up on its reload, and may start another.
            let may_replace = self.entries.live(key).is_none();
            assert!(self.reload(key).is_none() || may_replace, "a second reload");
            self.overtake_reload(key);
            self.launch(key, Kind::Reload, None)
        });
        self.flights[index].call = Some(number);
        if old.is_none() {
            let (entries, launched) = (&self.entries, self.flights[index].launched);
            let is_spent = |held| entries.discard_at(held) <= launched;
            let is_owed = entries.owed.iter().any(|owed| owed.0 == key);
            assert!(
                !is_owed && !entries.held.get(&key).is_some_and(is_spent),
                "{key} is loaded before its removal is reported"
            );
        }
    }

    pub(super) fn end(&mut self, number: u32, ending: &Ending) {
        self.undisturbed_since = self.entries.now;
        let mut position = 0;
        for index in 0..self.flights.len() {
            let flight = &self.flights[index];
            if flight.call != Some(number) || flight.over {
                continue;
            }
            let (key, timed_out) = (flight.key, flight.deadline == self.entries.now);
            if *ending == Err(Failure::TimedOut) {
                let has_expired = flight.is_reload() && self.entries.live(key).is_none();
                let may_drop = self.is_useless(index) || has_expired && !self.is_awaited(index);
                assert!(timed_out || may_drop, "{:?} dropped", self.flights[index]);
                if may_drop {
                    self.flights[index].over = true;
                    continue;
                }
            }
            let result = ending.clone().map(|values| values.get(position).copied());
            self.entries.in_parts |= position > 0;
            position += 1;
            if let Ok(Some(Value { traits, .. })) = result {
                let flight = &mut self.flights[index];
                flight.doubted |= traits
                    .tag
                    .is_some_and(|tag| flight.dead_tags.contains(&tag));
            }
            self.flights[index].over = true;
            self.flights[index].result = Some(match self.flights[index].kind {
                Kind::Compute => self.end_compute(index, result),
                Kind::Load | Kind::Reload | Kind::Refresh => self.end_load(index, result),
            });
        }
    }

    fn end_load(&mut self, index: usize, result: Outcome) -> Outcome {
        let (flight, settings) = (&self.flights[index], self.entries.settings);
        let (key, is_reload) = (flight.key, flight.is_reload());
        let had_fair_try = flight.deadline - flight.launched >= settings.timeout / 8 * 7;
        match result {
            _ if !flight.may_store() => {}
            Ok(value) => {
                self.failures.remove(&key);
                if is_reload && self.entries.is_renewable(key) {
                    self.entries.write(key, value.unwrap(), Write::Reload);
                } else if flight.kind != Kind::Reload {
                    self.entries.write(key, value.unwrap(), Write::Insert(None));
                }
            }
            Err(Failure::NotFound) => {
                self.entries.remove(key, Explicit);
                self.remember(key, Failure::NotFound, settings.not_found);
            }
            Err(_) if is_reload => self.entries.back_off(key),
            Err(Failure::TimedOut) if !had_fair_try => {}
            Err(failure) => self.remember(key, failure, settings.errors),
        }
        result
    }

    fn remember(&mut self, key: Key, failure: Failure, span: Nanos) {
        let until = self.entries.now.saturating_add(span);
        self.failures.insert(key, (failure, until));
    }

    fn end_compute(&mut self, index: usize, result: Outcome) -> Outcome {
        let flight = &self.flights[index];
        let (key, old, overtaken) = (flight.key, flight.old, flight.overtaken);
        (self.compute_times).insert(key, (flight.launched, self.entries.now));
        match result {
            Ok(None) => return Ok(old.map(|held| held.value)),
            Err(Failure::Failed) => return result,
            _ if overtaken => {}
            Ok(Some(value)) if !flight.doubted => {
                let how = old.map_or(Write::Insert(None), Write::Compute);
                self.entries.write(key, value, how);
            }
            _ => _ = self.entries.remove(key, Explicit),
        }
        self.overtake_reload(key);
        self.failures.remove(&key);
        match result {
            Err(Failure::NotFound) => Ok(None),
            other => other,
        }
    }
}

type Outcome = Result<Option<Value>, Failure>;

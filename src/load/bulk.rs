//! Many keys at once: claim those that nobody is loading, and load them together.

use super::Loads;
use super::flight::Flight;
use super::miss::{Answer, Pending, Role, Step};
use super::scheduler::Terms;
use super::scheduler::batch::Member;
use super::source::Work;
use super::wait::Joined;
use crate::bounds::{Hashing, Key, Value};
use crate::error::LoadError;
use crate::table::claims::Channel;
use crate::table::ids::KeyHash;
use futures_util::future::try_join_all;
use std::collections::{HashMap, HashSet};

/// A key that `get_all` did not find, and how far its load has come.
type Miss<K, V, E> = (KeyHash, K, Step<Answer<V, E>, V>);

impl<K: Key, V: Value, S: Hashing> Loads<K, V, S> {
    pub(crate) async fn get_all<E: Send + Sync + 'static>(
        &self,
        keys: Vec<K>,
    ) -> Result<HashMap<K, V>, LoadError<E>> {
        let store = self.store();
        let mut found = HashMap::with_capacity(keys.len());
        let (mut missing, mut seen) = (Vec::new(), HashSet::new());
        for key in keys {
            if found.contains_key(&key) || seen.contains(&key) {
                continue;
            }
            let hash = store.hash(&key);
            match self.hit(hash, &key, store.get(hash, &key)) {
                Some(value) => drop(found.insert(key, value)),
                None => {
                    seen.insert(key.clone());
                    missing.push((hash, key));
                }
            }
        }
        drop(seen);
        if missing.is_empty() {
            return Ok(found);
        }

        let terms = self.terms();
        let follow = async |(hash, key, step): Miss<K, V, E>| {
            let work = || Work::Key(key.clone(), None);
            match self.follow(hash, &key, terms, work, step).await {
                Ok(entry) => Ok(Some((key, entry.value))),
                Err(LoadError::NotFound) => Ok(None),
                Err(error) => Err(error),
            }
        };
        let mut loads = Vec::with_capacity(missing.len());
        for miss in self.begin_all(missing, &terms) {
            loads.push(follow(miss));
        }
        found.extend(try_join_all(loads).await?.into_iter().flatten());
        Ok(found)
    }

    /// Starts or joins a load of each key.
    fn begin_all<E: Send + Sync + 'static>(
        &self,
        missing: Vec<(KeyHash, K)>,
        terms: &Terms,
    ) -> Vec<Miss<K, V, E>> {
        let mut members = Vec::new();
        let mut begin = |hash, key: &K| {
            if !self.scheduler.loads_in_bulk() {
                return self.begin(hash, key, terms, &mut || Work::Key(key.clone(), None));
            }
            match self.enter(hash, key, terms) {
                Role::Other(step) => step,
                Role::Leader(claim) => {
                    let ticket = claim.ticket();
                    let waiter = self.store().channel(ticket, Flight::join);
                    members.push(Member {
                        key: key.clone(),
                        claim: claim.into_owned(),
                        flight: waiter.flight().clone(),
                    });
                    Step::Pending(Pending::Flight(Joined::own(ticket, waiter)))
                }
            }
        };
        let misses = missing.into_iter().map(|(hash, key)| {
            let step = begin(hash, &key);
            (hash, key, step)
        });
        let misses = misses.collect();
        self.scheduler.start_all(members, terms);
        misses
    }
}

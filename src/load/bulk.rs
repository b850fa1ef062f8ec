//! Many keys at once: claim those that nobody is loading, and load them with one call.

use super::flight::{Driver, Lease};
use super::single_flight::{Answer, Pending, Role};
use super::{Loads, Request, Round, Step, unique_number};
use crate::LoadError;
use crate::store::{Hashing, Key, KeyHash, Value};
use crate::trace::Span;
use futures_util::future::try_join_all;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

/// A key that `get_all` did not find, and how far its load has come.
type Miss<K, V, E> = (KeyHash, K, Step<Answer<V, E>, V>);

impl<K: Key, V: Value, S: Hashing> Loads<K, V, S> {
    pub(crate) async fn get_all<E: Send + Sync + 'static>(
        self: &Arc<Self>,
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

        let (misses, driver) = self.begin_all::<E>(missing);
        if let Some(driver) = driver {
            driver.await;
        }
        let loads = misses.into_iter().map(|(hash, key, step)| async move {
            let fetch = |direct| self.fetch(Request::load(key.clone()), direct);
            match self.follow(hash, &key, step, fetch).await {
                Ok(entry) => Ok(Some((key, entry.value))),
                Err(LoadError::NotFound) => Ok(None),
                Err(error) => Err(error),
            }
        });
        found.extend(
            try_join_all(loads.collect::<Vec<_>>())
                .await?
                .into_iter()
                .flatten(),
        );
        Ok(found)
    }

    /// Starts or joins a load of each key. Also returns the bulk load, if no task can drive it.
    fn begin_all<E: Send + Sync + 'static>(
        self: &Arc<Self>,
        missing: Vec<(KeyHash, K)>,
    ) -> (Vec<Miss<K, V, E>>, Option<Driver>) {
        let owner = unique_number();
        let mut leases = Vec::new();
        let mut begin = |hash, key: &K| {
            if !self.loads_in_bulk() {
                let fetch = |direct| self.fetch(Request::load(key.clone()), direct);
                return self.begin(hash, key, Round::First, fetch);
            }
            match self.enter(hash, key, Some(owner), Round::First) {
                Role::Other(step) => step,
                Role::Leader(lease) => {
                    let waiting = self.store().watch(lease.ticket);
                    leases.push((key.clone(), lease.into_owned()));
                    Step::Pending(Pending::own(waiting, None))
                }
            }
        };
        let misses = missing.into_iter().map(|(hash, key)| {
            let step = begin(hash, &key);
            (hash, key, step)
        });
        (misses.collect(), self.load_together(leases))
    }

    fn load_together(
        self: &Arc<Self>,
        mut leases: Vec<(K, Lease<'static, K, V, S>)>,
    ) -> Option<Driver> {
        // The leases have one owner, so any of them can name the load and count its time.
        let mut attempt = leases
            .first_mut()?
            .1
            .attempt(Span::load(self.store().name(), "load_all"));
        attempt.span.outlive_caller();
        let keys = leases.iter().map(|(key, _)| key.clone()).collect();
        let (loads, direct) = (Arc::clone(self), self.is_called_by_loader());
        self.detach(false, async move {
            let mut values = attempt.run(|| loads.fetch_all(keys, direct)).await;
            for (key, lease) in leases {
                lease.finish(&match &mut values {
                    Ok(values) => values.remove(&key).ok_or(LoadError::NotFound),
                    Err(failure) => Err(failure.clone()),
                });
            }
        })
    }
}

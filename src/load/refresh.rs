//! Starting reloads: when a hit finds its entry due, and on request.

use super::flight::Lease;
use super::refresh_queue::Work;
use super::single_flight::Pending;
use super::{Failure, Loads, Request, Round, Step};
use crate::LoadError;
use crate::runtime::Runtime;
use crate::store::{Claimed, Hashing, Key, KeyHash, Lookup, Purpose, Reload, Value};
use std::borrow::Borrow;
use std::sync::Arc;

impl<K: Key, V: Value, S: Hashing> Loads<K, V, S> {
    /// The value that a lookup found, with its refresh started if it is due.
    #[inline]
    pub(crate) fn hit<Q, T>(
        self: &Arc<Self>,
        hash: KeyHash,
        key: &Q,
        lookup: Lookup<T>,
    ) -> Option<T>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        match lookup {
            Lookup::Hit(found) => Some(found),
            Lookup::Due(found) => {
                self.refresh_due(hash, key);
                Some(found)
            }
            Lookup::Miss => None,
        }
    }

    /// Starts the refresh of an entry that is due, unless that has just been done.
    #[cold]
    pub(super) fn refresh_due<Q>(self: &Arc<Self>, hash: KeyHash, key: &Q)
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        if let Some(Reload { ticket, key, old }) = self.claim_due(hash, key) {
            self.enqueue(
                ticket,
                Work::Reload(Request {
                    key,
                    old: Some(old),
                }),
            );
        }
    }

    /// As [`Loads::refresh_due`], with `load` in place of the cache's loader.
    #[cfg(feature = "tower")]
    pub(crate) fn refresh_due_with<Q>(
        self: &Arc<Self>,
        hash: KeyHash,
        key: &Q,
        load: impl FnOnce() -> super::Loading<V>,
    ) where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        if let Some(Reload { ticket, .. }) = self.claim_due(hash, key) {
            let attempt = super::attempt::Attempt::new(
                self.load_id(ticket.owner),
                crate::trace::Span::refresh(self.store().name()),
                self.timeout,
            );
            let loading = attempt.enter(load);
            self.enqueue(ticket, Work::Given(Box::pin(async { loading?.await })));
        }
    }

    fn claim_due<Q>(&self, hash: KeyHash, key: &Q) -> Option<Reload<K, V>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        Runtime::current()?;
        self.check_refresh_room().ok()?;
        self.store().claim_due(hash, key)
    }

    /// Starts a refresh on request, due or not, or joins the load or reload in flight.
    pub(crate) fn begin_refresh(
        self: &Arc<Self>,
        key: &K,
        round: Round,
    ) -> Step<Result<V, Failure>, V> {
        if self.closed.initialized() {
            return Step::Ready(Err(LoadError::Cancelled));
        }
        let store = self.store();
        let (lease, old) = match store.claim(store.hash(key), key, Purpose::Refresh, None) {
            Claimed::Granted(ticket, old) => (Lease::new(self, ticket), old),
            Claimed::Held(waiting) => return Step::Pending(Pending::joined(waiting)),
            Claimed::Present(value) => return Step::Ready(Ok(value)),
        };
        let can_queue =
            round != Round::Inline && Runtime::current().is_some() && !self.is_called_by_loader();
        let request = Request {
            key: key.clone(),
            old,
        };
        if request.old.is_none() || !can_queue {
            return self.start(lease, round, |direct| self.fetch(request, direct));
        }
        if let Err(full) = self.check_refresh_room() {
            return Step::Ready(Err(full));
        }
        let waiting = store.watch(lease.ticket);
        self.enqueue(lease.into_ticket(), Work::Reload(request));
        Step::Pending(Pending::own(waiting, None))
    }

    /// Sees a requested refresh through to its result.
    pub(crate) async fn follow_refresh<E: Send + Sync + 'static>(
        self: Arc<Self>,
        key: K,
        mut step: Step<Result<V, Failure>, V>,
    ) -> Result<V, LoadError<E>> {
        loop {
            let (outcome, round) = match step {
                Step::Ready(result) => (Some(result), Round::Again),
                Step::Pending(pending) => {
                    let round = pending.if_dropped;
                    (self.await_outcome(pending).await, round)
                }
            };
            match outcome {
                Some(Ok(value)) => return Ok(value),
                Some(Err(failure)) => {
                    if let Some(error) = failure.convert(|error| error.downcast().ok()) {
                        return Err(error);
                    }
                }
                None => {}
            }
            step = self.begin_refresh(&key, round);
        }
    }
}

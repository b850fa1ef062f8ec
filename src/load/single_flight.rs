//! The way of a miss: lead the key's load or join it, and start over if its owner gives up.

use super::flight::{Driver, Lease, Outcome};
use super::{Failure, Flight, Loading, Loads, recursion};
use crate::runtime::within;
use crate::stats::Counter;
use crate::store::{Claimed, Hashing, Key, KeyHash, Purpose, Value, Waiting};
use crate::trace::Span;
use crate::{Entry, LoadError};
use std::borrow::Borrow;
use std::hash::Hash;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

pub(crate) type Answer<V, E> = Result<Entry<V>, LoadError<E>>;

/// Which time round a caller is trying.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Round {
    First,
    Again,
    /// The task of its own load was dropped, so it drives the next one itself.
    Inline,
}

/// A load that a caller has to wait for.
pub(crate) struct Pending<V> {
    pub(super) waiting: Waiting<Flight<V>>,
    /// The load itself, if no task is driving it.
    pub(super) driver: Option<Driver>,
    pub(super) if_dropped: Round,
}

impl<V> Pending<V> {
    pub(super) fn joined(waiting: Waiting<Flight<V>>) -> Self {
        Self {
            waiting,
            driver: None,
            if_dropped: Round::Again,
        }
    }

    pub(super) fn own(waiting: Waiting<Flight<V>>, driver: Option<Driver>) -> Self {
        Self {
            waiting,
            driver,
            if_dropped: Round::Inline,
        }
    }
}

/// How far a caller got without waiting.
pub(crate) enum Step<T, V> {
    Ready(T),
    Pending(Pending<V>),
}

pub(super) enum Role<'a, K: Key, V: Value, S: Hashing, E> {
    Leader(Lease<'a, K, V, S>),
    Other(Step<Answer<V, E>, V>),
}

impl<K: Key, V: Value, S: Hashing> Loads<K, V, S> {
    /// Finds out who is to load `key`, after a miss.
    #[inline]
    pub(super) fn enter<Q, E>(
        self: &Arc<Self>,
        hash: KeyHash,
        key: &Q,
        owner: Option<u64>,
        round: Round,
    ) -> Role<'_, K, V, S, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        let store = self.store();
        if round == Round::First && store.samples_request() {
            store.record_hot_key(key.to_owned());
        }
        if let Some(failure) = self
            .failures
            .as_ref()
            .and_then(|failures| failures.recall(key))
            && let Some(answer) = self.answer(hash, key, Err(failure))
        {
            return Role::Other(Step::Ready(answer));
        }
        let step = match store.claim(hash, key, Purpose::Load, owner) {
            Claimed::Granted(ticket, _) => return Role::Leader(Lease::new(self, ticket)),
            Claimed::Present(value) => Step::Ready(Ok(Entry::just_loaded(value))),
            Claimed::Held(waiting) => Step::Pending(Pending::joined(waiting)),
        };
        if round == Round::First {
            store.count(Counter::JoinedLoads, 1);
        }
        Role::Other(step)
    }

    /// Joins the load of `key`, or starts one with `fetch`.
    #[inline]
    pub(crate) fn begin<Q, E>(
        self: &Arc<Self>,
        hash: KeyHash,
        key: &Q,
        round: Round,
        fetch: impl FnOnce(bool) -> Loading<V>,
    ) -> Step<Answer<V, E>, V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        match self.enter(hash, key, None, round) {
            Role::Other(step) => step,
            Role::Leader(lease) => match self.start(lease, round, fetch) {
                Step::Ready(Ok(value)) => Step::Ready(Ok(Entry::just_loaded(value))),
                Step::Ready(result) => Step::Ready(self.own_answer(hash, key, result)),
                Step::Pending(pending) => Step::Pending(pending),
            },
        }
    }

    /// Polls a new load once, which is all that many need, and moves it to a task if it is pending.
    #[inline]
    pub(super) fn start(
        self: &Arc<Self>,
        mut lease: Lease<'_, K, V, S>,
        round: Round,
        fetch: impl FnOnce(bool) -> Loading<V>,
    ) -> Step<Result<V, Failure>, V> {
        let (nested, direct) = (recursion::current().is_some(), self.is_called_by_loader());
        let mut attempt = lease.attempt(Span::load(self.store().name(), "load"));
        let mut cx = Context::from_waker(Waker::noop());
        // Kept out here, so that a future that has panicked is not dropped during the unwinding.
        let mut loading = None;
        let first = attempt.poll(&mut cx, |cx| {
            let future = loading.insert(fetch(direct));
            // Polled in place, a long chain of loaders that ask for other keys would overflow the stack.
            if nested {
                return Poll::Pending;
            }
            let result = ready!(future.as_mut().poll(cx));
            drop(loading.take());
            Poll::Ready(result)
        });
        let result = match (first, loading) {
            (Poll::Ready(result), None) => result,
            (Poll::Ready(result), loading) => attempt.enter(|| drop(loading)).and(result),
            // Cannot happen: only a future that is ready is taken out.
            (Poll::Pending, None) => Err(LoadError::Cancelled),
            (Poll::Pending, Some(loading)) => {
                let waiting = self.store().watch(lease.ticket);
                let lease = lease.into_owned();
                attempt.span.outlive_caller();
                let work = async move { lease.finish(&attempt.finish(loading).await) };
                return Step::Pending(Pending::own(
                    waiting,
                    self.detach(round == Round::Inline, work),
                ));
            }
        };
        lease.finish(&result);
        Step::Ready(result)
    }

    /// Sees a miss through to its answer.
    pub(crate) async fn follow<Q, E>(
        self: &Arc<Self>,
        hash: KeyHash,
        key: &Q,
        mut step: Step<Answer<V, E>, V>,
        mut fetch: impl FnMut(bool) -> Loading<V>,
    ) -> Answer<V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        loop {
            let pending = match step {
                Step::Ready(answer) => return answer,
                Step::Pending(pending) => pending,
            };
            let round = pending.if_dropped;
            step = match self.await_answer(hash, key, pending).await {
                Some(answer) => Step::Ready(answer),
                None => self.begin(hash, key, round, &mut fetch),
            };
        }
    }

    /// The answer that one load gives; `None` if the caller has to try again.
    pub(super) async fn await_answer<Q, E>(
        &self,
        hash: KeyHash,
        key: &Q,
        pending: Pending<V>,
    ) -> Option<Answer<V, E>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
        E: Send + Sync + 'static,
    {
        let patience = self.stale_if_slow.filter(|_| pending.driver.is_none());
        let mut outcome = pin!(self.await_outcome(pending));
        if let Some(patience) = patience {
            if let Some(outcome) = within(patience, &mut outcome).await {
                return self.answer(hash, key, outcome?);
            }
            if let Some(entry) = self.serve_stale(hash, key) {
                return Some(Ok(entry));
            }
        }
        self.answer(hash, key, outcome.await?)
    }

    pub(super) async fn await_outcome(&self, pending: Pending<V>) -> Outcome<V> {
        let Pending {
            waiting, driver, ..
        } = pending;
        let Some(driver) = driver else {
            return self
                .wait(waiting)
                .await
                .unwrap_or_else(|recursive| Some(Err(recursive)));
        };
        let _edge = match recursion::wait_for(self.load_id(waiting.ticket.owner)) {
            Ok(edge) => edge,
            Err(recursive) => return Some(Err(recursive)),
        };
        driver.await;
        // With no task to blame, there is no point in another round.
        Some(
            waiting
                .channel
                .get()
                .cloned()
                .flatten()
                .unwrap_or(Err(LoadError::Cancelled)),
        )
    }

    /// What a caller with error type `E` makes of a result; `None` for an error of another type.
    #[inline]
    fn answer<Q, E>(
        &self,
        hash: KeyHash,
        key: &Q,
        result: Result<V, Failure>,
    ) -> Option<Answer<V, E>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
        E: Send + Sync + 'static,
    {
        let failure = match result {
            Ok(value) => return Some(Ok(Entry::just_loaded(value))),
            Err(failure) => failure,
        };
        if self.stale_if_error
            && !matches!(failure, LoadError::NotFound)
            && let Some(entry) = self.serve_stale(hash, key)
        {
            return Some(Ok(entry));
        }
        failure.convert(|error| error.downcast().ok()).map(Err)
    }

    /// As [`Loads::answer`], for the caller's own load, whose error can only be an `E`.
    #[inline]
    pub(super) fn own_answer<Q, E>(
        &self,
        hash: KeyHash,
        key: &Q,
        result: Result<V, Failure>,
    ) -> Answer<V, E>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
        E: Send + Sync + 'static,
    {
        self.answer(hash, key, result)
            .unwrap_or(Err(LoadError::Cancelled))
    }

    /// Looked up only now, so that an invalidation during the load takes the old value away too.
    fn serve_stale<Q>(&self, hash: KeyHash, key: &Q) -> Option<Entry<V>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let entry = self.store().get_stale(hash, key)?;
        self.store().count(Counter::StaleServed, entry.stale.into());
        Some(entry)
    }
}

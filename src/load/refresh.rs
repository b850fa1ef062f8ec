//! Reloads: a queue of claimed keys, and a bounded number of tasks that work it off.

use super::flight::Lease;
use super::single_flight::Pending;
use super::{Failure, Loading, Loads, Request, Round, Step};
use crate::LoadError;
use crate::runtime::Runtime;
use crate::store::{Claimed, Hashing, Key, KeyHash, Lookup, Purpose, Reload, Ticket, Value};
use crate::sync::Mutex;
use crate::trace::{Span, contain};
use std::borrow::Borrow;
use std::collections::VecDeque;
use std::sync::Arc;

enum Work<K, V> {
    Reload(Request<K, V>),
    /// A load that the reader brought along.
    #[cfg_attr(not(feature = "tower"), expect(dead_code))]
    Given(Loading<V>),
}

/// Holds a claim, which whoever takes the job must settle.
struct Job<K, V> {
    ticket: Ticket,
    work: Work<K, V>,
    span: Span,
}

pub(super) struct RefreshQueue<K, V> {
    max_workers: usize,
    state: Mutex<State<K, V>>,
}

/// There are jobs only while there are workers.
struct State<K, V> {
    jobs: VecDeque<Job<K, V>>,
    workers: usize,
}

impl<K, V> RefreshQueue<K, V> {
    pub(super) fn new(max_workers: usize) -> Self {
        Self {
            max_workers,
            state: Mutex::new(State {
                jobs: VecDeque::new(),
                workers: 0,
            }),
        }
    }
}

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
        load: impl FnOnce() -> Loading<V>,
    ) where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        if let Some(Reload { ticket, .. }) = self.claim_due(hash, key) {
            let attempt = super::attempt::Attempt::new(
                self.load_id(ticket.owner),
                Span::refresh(self.store().name()),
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

    /// The queue has room for every entry once. Only reloads that hang can fill it.
    fn check_refresh_room(&self) -> Result<(), Failure> {
        let queued = self.refreshes.state.lock().jobs.len();
        if queued > 0 && queued as u64 > self.store().totals().count {
            return Err(LoadError::Overloaded {
                running: self.refreshes.max_workers,
                queued,
            });
        }
        Ok(())
    }

    fn enqueue(self: &Arc<Self>, ticket: Ticket, work: Work<K, V>) {
        let job = Job {
            ticket,
            work,
            span: Span::refresh(self.store().name()),
        };
        let mut state = self.refreshes.state.lock();
        state.jobs.push_back(job);
        if state.workers < self.refreshes.max_workers {
            state.workers += 1;
            drop(state);
            let worker = Worker {
                loads: Arc::clone(self),
                retired: false,
            };
            drop(self.detach(false, worker.run()));
        }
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

/// Counted in [`State::workers`] until it has `retired` or is dropped.
struct Worker<K: Key, V: Value, S: Hashing> {
    loads: Arc<Loads<K, V, S>>,
    retired: bool,
}

impl<K: Key, V: Value, S: Hashing> Worker<K, V, S> {
    async fn run(mut self) {
        while let Some(Job { ticket, work, span }) = self.next_job() {
            let loads = &self.loads;
            let mut lease = Lease::new(loads, ticket);
            if loads.store().is_wanted(ticket) {
                let start = || match work {
                    Work::Reload(request) => loads.fetch(request, false),
                    Work::Given(loading) => loading,
                };
                let result = lease.attempt(span).run(start).await;
                lease.finish(&result);
            } else {
                drop(lease);
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    fn next_job(&mut self) -> Option<Job<K, V>> {
        let mut state = self.loads.refreshes.state.lock();
        let job = state.jobs.pop_front();
        if job.is_none() {
            state.jobs.shrink_to_fit();
            state.workers -= 1;
            self.retired = true;
        }
        job
    }
}

impl<K: Key, V: Value, S: Hashing> Drop for Worker<K, V, S> {
    /// The last worker to die with its runtime gives the queued claims back.
    fn drop(&mut self) {
        if self.retired {
            return;
        }
        let mut state = self.loads.refreshes.state.lock();
        state.workers -= 1;
        let orphans = if state.workers == 0 {
            std::mem::take(&mut state.jobs)
        } else {
            VecDeque::new()
        };
        drop(state);
        for job in orphans {
            drop(Lease::new(&self.loads, job.ticket));
            contain(self.loads.store().name(), "a destructor panicked", || {
                drop(job)
            });
        }
    }
}

//! A queue of keys claimed for a reload, and a bounded number of tasks that work it off.

use super::flight::Lease;
use super::{Failure, Loading, Loads, Request};
use crate::LoadError;
use crate::runtime::until;
use crate::store::{Hashing, Key, Ticket, Value};
use crate::sync::{Mutex, rt};
use crate::trace::{Span, contain, warn};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;

/// How long jobs wait before a running reload is first checked for being of use. It then doubles.
const FIRST_CHECK: Duration = Duration::from_secs(1);

/// Room in the queue however few the entries: a job stays there after a write has overtaken it.
const MIN_QUEUE_ROOM: u64 = 1024;

pub(super) enum Work<K, V> {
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
    /// Signalled when [`State::crowded`] is set.
    crowded: Notify,
}

/// There are jobs only while there are workers.
struct State<K, V> {
    jobs: VecDeque<Job<K, V>>,
    workers: usize,
    /// Whether some job has found every worker busy, since the queue was last empty.
    crowded: bool,
}

impl<K, V> RefreshQueue<K, V> {
    pub(super) fn new(max_workers: usize) -> Self {
        Self {
            max_workers,
            state: Mutex::new(State {
                jobs: VecDeque::new(),
                workers: 0,
                crowded: false,
            }),
            crowded: Notify::new(),
        }
    }
}

impl<K: Key, V: Value, S: Hashing> Loads<K, V, S> {
    /// The queue has room for every entry once. Only reloads that hang can fill it.
    pub(super) fn check_refresh_room(&self) -> Result<(), Failure> {
        let queued = self.refreshes.state.lock().jobs.len();
        if queued as u64 > MIN_QUEUE_ROOM && queued as u64 > self.store().totals().count {
            return Err(LoadError::Overloaded {
                running: self.refreshes.max_workers,
                queued,
            });
        }
        Ok(())
    }

    pub(super) fn enqueue(self: &Arc<Self>, ticket: Ticket, work: Work<K, V>) {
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
        } else if !std::mem::replace(&mut state.crowded, true) {
            drop(state);
            self.refreshes.crowded.notify_waiters();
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
                let mut attempt = lease.attempt(span);
                match until(self.in_the_way(ticket), attempt.run(start)).await {
                    Some(result) => lease.finish(&result),
                    None => warn(
                        loads.store().name(),
                        "a reload outlasted its entry and held up others; set `load_timeout`",
                        "dropped",
                    ),
                }
            } else {
                drop(lease);
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Ends when jobs are waiting and the running reload is of no use, so that reloads which hang
    /// do not end all refreshing. It holds a timer only while jobs wait.
    async fn in_the_way(&self, ticket: Ticket) {
        let queue = &self.loads.refreshes;
        let is_crowded = || queue.state.lock().crowded;
        let mut pause = FIRST_CHECK;
        loop {
            let crowded = queue.crowded.notified();
            if !is_crowded() {
                crowded.await;
                pause = FIRST_CHECK;
            }
            rt::sleep(pause).await;
            if is_crowded() && self.loads.store().has_outlasted_entry(ticket) {
                return;
            }
            pause = pause.saturating_mul(2);
        }
    }

    fn next_job(&mut self) -> Option<Job<K, V>> {
        let mut state = self.loads.refreshes.state.lock();
        let job = state.jobs.pop_front();
        state.crowded &= !state.jobs.is_empty();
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

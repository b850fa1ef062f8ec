//! The two ends of a load in flight: the lease that its owner settles, and the waiters' wait.

use super::attempt::Attempt;
use super::{Failure, Loads, recursion};
use crate::LoadError;
use crate::clock::Nanos;
use crate::runtime::{Runtime, until, within};
use crate::stats::Counter;
use crate::store::{Fill, Hashing, Key, Purpose, Ticket, Value, Waiting};
use crate::sync::rt;
use crate::trace::{Span, warn};
use futures_util::future::BoxFuture;
use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::SetOnce;

/// A waiter gives a load's own timeout this head start, and steps in only if nobody polls the load.
const TIMEOUT_HEAD_START: Duration = Duration::from_millis(10);

/// What the owner tells all waiters, once. `None` means that it gave up: try again.
pub(crate) type Flight<V> = Arc<SetOnce<Outcome<V>>>;
pub(crate) type Outcome<V> = Option<Result<V, Failure>>;

/// A load that has no task, for its caller to await.
pub(super) type Driver = BoxFuture<'static, ()>;

/// A claim that is settled exactly once: by its owner, or by being dropped. So no waiter hangs,
/// whether the owner is cancelled, panics or dies with its runtime.
pub(super) struct Lease<'a, K: Key, V: Value, S: Hashing> {
    /// Borrowed until the load outlives its caller, to keep a shared count off the miss path.
    loads: Cow<'a, Arc<Loads<K, V, S>>>,
    pub(super) ticket: Ticket,
    started: Option<Nanos>,
    settled: bool,
}

impl<'a, K: Key, V: Value, S: Hashing> Lease<'a, K, V, S> {
    #[inline]
    pub(super) fn new(loads: &'a Arc<Loads<K, V, S>>, ticket: Ticket) -> Self {
        Self {
            loads: Cow::Borrowed(loads),
            ticket,
            started: None,
            settled: false,
        }
    }

    pub(super) fn into_owned(mut self) -> Lease<'static, K, V, S> {
        self.settled = true;
        let loads = Cow::Owned(Arc::clone(&self.loads));
        Lease {
            loads,
            ticket: self.ticket,
            started: self.started,
            settled: false,
        }
    }

    /// Passes on the duty to settle.
    pub(super) fn into_ticket(mut self) -> Ticket {
        self.settled = true;
        self.ticket
    }

    /// Begins the work, and the count of its time.
    #[inline]
    pub(super) fn attempt(&mut self, span: Span) -> Attempt {
        self.started = self.loads.store().stopwatch();
        Attempt::new(
            self.loads.load_id(self.ticket.owner),
            span,
            self.loads.timeout,
        )
    }

    /// Stores the result of a load or a reload, if that is still right, and tells the waiters.
    #[inline]
    pub(super) fn finish(self, result: &Result<V, Failure>) {
        if matches!(result, Err(LoadError::Cancelled)) {
            return;
        }
        let is_refresh = self.ticket.purpose == Purpose::Refresh;
        self.count(result.is_ok(), is_refresh);
        let fill = match result {
            Ok(value) => Fill::Value(value.clone()),
            Err(LoadError::NotFound) => Fill::Remove,
            Err(failure) if is_refresh => {
                warn(
                    self.loads.store().name(),
                    "a refresh failed; the old value stays",
                    failure.label(),
                );
                Fill::BackOff
            }
            Err(_) => Fill::Nothing,
        };
        if let Some(failures) = &self.loads.failures {
            let key = || self.loads.store().claimed_key(self.ticket);
            match result {
                Err(_) if matches!(fill, Fill::BackOff) => {}
                Err(failure) => failures.remember(key, failure),
                Ok(_) => key().iter().for_each(|key| failures.forget(key)),
            }
        }
        self.settle(fill, || Some(result.clone()));
    }

    #[inline]
    fn count(&self, succeeded: bool, is_refresh: bool) {
        let store = self.loads.store();
        let counter = match (is_refresh, succeeded) {
            (false, true) => Counter::LoadSuccesses,
            (false, false) => Counter::LoadFailures,
            (true, true) => Counter::Refreshes,
            (true, false) => Counter::RefreshFailures,
        };
        store.count(counter, 1);
        if let Some(started) = self.started {
            store.count(
                Counter::LoadNanos,
                store.stopwatch().unwrap_or(0).saturating_sub(started),
            );
        }
    }

    #[inline]
    pub(super) fn settle(mut self, fill: Fill<V>, outcome: impl FnOnce() -> Outcome<V>) {
        self.loads.store().settle(self.ticket, fill, |flight| {
            let retry_on_panic = Announcement(flight);
            let _ = retry_on_panic.0.set(outcome());
        });
        self.settled = true;
    }
}

/// Tells waiters to try again, if they have been told nothing else.
struct Announcement<V>(Flight<V>);

impl<V> Drop for Announcement<V> {
    fn drop(&mut self) {
        let _ = self.0.set(None);
    }
}

impl<K: Key, V: Value, S: Hashing> Drop for Lease<'_, K, V, S> {
    #[inline]
    fn drop(&mut self) {
        if !self.settled {
            // A compute cut short may or may not have changed the source.
            let fill = match self.ticket.purpose {
                Purpose::Compute => Fill::Remove,
                Purpose::Load | Purpose::Refresh => Fill::Nothing,
            };
            self.loads
                .store()
                .settle(self.ticket, fill, |flight| drop(Announcement(flight)));
        }
    }
}

impl<K: Key, V: Value, S: Hashing> Loads<K, V, S> {
    /// Waits for the owner of a claim. Fails, without waiting, only if that would be recursive.
    pub(super) async fn wait(&self, waiting: Waiting<Flight<V>>) -> Result<Outcome<V>, Failure> {
        let Waiting { ticket, channel } = waiting;
        let _edge = recursion::wait_for(self.load_id(ticket.owner))?;
        let limit = match ticket.purpose {
            Purpose::Load => self.timeout.saturating_add(TIMEOUT_HEAD_START),
            Purpose::Refresh | Purpose::Compute => Duration::MAX,
        };
        Ok(within(limit, channel.wait())
            .await
            .cloned()
            .unwrap_or_else(|| {
                self.store().revoke(ticket);
                Some(Err(LoadError::TimedOut(self.timeout)))
            }))
    }

    /// Runs `work` on a task of its own, for as long as the cache lives. Outside a runtime, or if
    /// asked to keep it `inline`, returns it for the caller to drive.
    pub(super) fn detach(
        self: &Arc<Self>,
        inline: bool,
        work: impl Future<Output = ()> + Send + 'static,
    ) -> Option<Driver> {
        if inline || Runtime::current().is_none() {
            return Some(Box::pin(work));
        }
        let loads = Arc::clone(self);
        rt::spawn(async move { until(loads.closed.wait(), work).await });
        None
    }
}

//! The common miss: its caller starts the load and polls it, and no task is spawned.
//!
//! Between polls the load is parked in its flight. Once someone joins, or the caller is dropped, it
//! moves to a task, and the caller is a waiter like any other.

use super::Loads;
use super::call::Failure;
use super::flight::{Load, Waiter};
use super::miss::{Answer, Pending, Role, Step};
use super::results::{ClaimGuard, Ending};
use super::scheduler::{Polled, Terms};
use super::source::Work;
use super::wait::Joined;
use crate::bounds::{Hashing, Key, Query, Value};
use crate::error::LoadError;
use crate::runtime;
use crate::store::claim::Ticket;
use crate::table::ids::KeyHash;
use std::task::{Context, Poll};

/// A miss that has to go on through [`Loads::follow`]. Boxed, to keep a plain result in registers.
pub(crate) type Rest<V, E> = Box<(Terms, Step<Answer<V, E>, V>)>;

/// A caller's hold on the load that it is polling. If it is dropped, the load goes on without it.
pub(crate) struct Lead<'a, K: Key, V: Value, S: Hashing> {
    loads: &'a Loads<K, V, S>,
    parked: Option<(Waiter<V>, Ticket, Terms)>,
}

impl<'a, K: Key, V: Value, S: Hashing> Lead<'a, K, V, S> {
    #[inline]
    pub(crate) fn new(loads: &'a Loads<K, V, S>) -> Self {
        let parked = None;
        Self { loads, parked }
    }

    /// Takes a miss as far as its caller can by itself.
    #[inline]
    pub(crate) fn poll<Q: Query<K> + ?Sized, E: Send + Sync + 'static>(
        &mut self,
        hash: KeyHash,
        key: &Q,
        work: &mut impl FnMut() -> Work<K, V>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<V, Rest<V, E>>> {
        match self.parked {
            None => self.begin(hash, key, work, cx),
            Some(_) => self.resume(key, cx),
        }
    }

    #[inline(never)]
    fn begin<Q: Query<K> + ?Sized, E: Send + Sync + 'static>(
        &mut self,
        hash: KeyHash,
        key: &Q,
        work: &mut impl FnMut() -> Work<K, V>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<V, Rest<V, E>>> {
        let (loads, terms) = (self.loads, self.loads.terms());
        let rest = |step| Poll::Ready(Err(Box::new((terms, step))));
        if !loads.lets_caller_lead() {
            return rest(loads.begin(hash, key, &terms, work));
        }
        let claim = match loads.enter(hash, key, &terms) {
            Role::Leader(claim) => claim,
            Role::Other(step) => return rest(step),
        };
        match loads
            .scheduler
            .poll_first(claim, work, &terms, true, None, cx)
        {
            Polled::Ended(Ok(value)) => Poll::Ready(Ok(value)),
            Polled::Ended(failed) => rest(Step::Ready(loads.own_answer(hash, key, failed))),
            Polled::Waiting(load, _) => self.park(load, terms, cx),
        }
    }

    #[inline(always)]
    fn park<E>(
        &mut self,
        load: Load<V>,
        terms: Terms,
        cx: &Context<'_>,
    ) -> Poll<Result<V, Rest<V, E>>> {
        let (loads, ticket) = (self.loads, load.ticket);
        let waiter = Waiter::leading(load, cx.waker());
        // Someone has joined or overtaken it during its first poll.
        if !loads.store().attach(ticket, waiter.flight())
            && let Some(load) = waiter.take_load()
        {
            return as_waiter(loads.scheduler.detach(load, None), ticket, terms);
        }
        self.parked = Some((waiter, ticket, terms));
        Poll::Pending
    }

    #[inline(never)]
    fn resume<Q: Query<K> + ?Sized, E: Send + Sync + 'static>(
        &mut self,
        key: &Q,
        cx: &mut Context<'_>,
    ) -> Poll<Result<V, Rest<V, E>>> {
        let loads = self.loads;
        let Some((waiter, ..)) = &self.parked else {
            return Poll::Pending;
        };
        let mut failure: Option<Failure> = None;
        if let Some(mut load) = waiter.take_load() {
            if let Poll::Ready(result) = load.poll(cx) {
                let ending = Ending {
                    holds_flight: true,
                    ..Ending::of(&result, true, loads.results.count_time(load.started))
                };
                ClaimGuard::new(&loads.results, load.ticket).finish(&result, ending);
                match result {
                    Ok(value) => {
                        self.parked = None;
                        return Poll::Ready(Ok(value));
                    }
                    // The flight has ended with no outcome, so as a waiter the caller tries again.
                    Err(LoadError::Cancelled) => {}
                    Err(other) => failure = Some(other),
                }
            } else {
                match waiter.park(load, cx, || runtime::handle().is_some()) {
                    None => return Poll::Pending,
                    Some(joined) => loads.scheduler.take_over(joined, waiter.flight()),
                }
            }
        }
        let Some((waiter, ticket, terms)) = self.parked.take() else {
            return Poll::Pending;
        };
        let Some(failure) = failure else {
            return as_waiter(waiter, ticket, terms);
        };
        let answer = loads.own_answer(ticket.hash(), key, Err(failure));
        Poll::Ready(Err(Box::new((terms, Step::Ready(answer)))))
    }

    #[cold]
    fn leave(&mut self) {
        if let Some((waiter, ..)) = &self.parked
            && let Some(load) = waiter.take_load()
        {
            self.loads.scheduler.take_over(load, waiter.flight());
        }
    }
}

#[cold]
fn as_waiter<V, E>(waiter: Waiter<V>, ticket: Ticket, terms: Terms) -> Poll<Result<V, Rest<V, E>>> {
    let step = Step::Pending(Pending::Flight(Joined::own(ticket, waiter)));
    Poll::Ready(Err(Box::new((terms, step))))
}

impl<K: Key, V: Value, S: Hashing> Drop for Lead<'_, K, V, S> {
    #[inline]
    fn drop(&mut self) {
        if self.parked.is_some() {
            self.leave();
        }
    }
}

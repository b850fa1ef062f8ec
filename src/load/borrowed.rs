//! A load whose future borrows from its caller, and so can only be driven by that caller.

use super::single_flight::{Answer, Role};
use super::{Loads, Round, Step, erase, recursion};
use crate::store::{Hashing, Key, KeyHash, Value};
use crate::trace::Span;
use std::borrow::Borrow;
use std::future::poll_fn;
use std::hash::Hash;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, ready};

impl<K: Key, V: Value, S: Hashing> Loads<K, V, S> {
    /// Answers a miss, taking and calling `load` if this caller comes to lead. If it is dropped
    /// meanwhile, its lease wakes the waiters, one of which leads next.
    pub(crate) async fn load_borrowed<Q, E, Fut>(
        self: &Arc<Self>,
        hash: KeyHash,
        key: &Q,
        load: &mut Option<impl FnOnce() -> Fut>,
    ) -> Answer<V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        Fut: Future<Output = Result<V, E>>,
        E: Send + Sync + 'static,
    {
        let mut round = Round::First;
        let mut lease = loop {
            let pending = match self.enter(hash, key, None, round) {
                Role::Leader(lease) => break lease,
                Role::Other(Step::Ready(answer)) => return answer,
                Role::Other(Step::Pending(pending)) => pending,
            };
            if let Some(answer) = Box::pin(self.await_answer(hash, key, pending)).await {
                return answer;
            }
            round = Round::Again;
        };

        // A load that has only just begun waits for nothing, so this edge closes no cycle.
        let _edge = recursion::wait_for(self.load_id(lease.ticket.owner)).ok();
        let limiter = self
            .limiter
            .as_ref()
            .filter(|_| !self.is_called_by_loader());
        let mut admission = limiter.map(|limiter| Box::pin(Arc::clone(limiter).admit()));
        let mut permit = None;
        let mut attempt = lease.attempt(Span::load(self.store().name(), "load"));
        // The future is made in its final place, so that this one holds it only once.
        let mut future = pin!(None);
        let result = poll_fn(|cx| {
            attempt.poll(cx, |cx| {
                if let Some(admit) = &mut admission {
                    permit = Some(ready!(admit.as_mut().poll(cx))?);
                    admission = None;
                }
                if let Some(load) = load.take() {
                    future.set(Some(load()));
                }
                let poll = future.as_mut().as_pin_mut().map(|future| future.poll(cx));
                poll.unwrap_or(Poll::Pending).map_err(erase)
            })
        })
        .await;
        let result = attempt.enter(|| future.set(None)).and(result);
        drop((admission, permit));
        lease.finish(&result);
        self.own_answer(hash, key, result)
    }
}

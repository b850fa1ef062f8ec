//! Read-modify-write: one at a time for each key, in order of arrival, and never cut in half.

use super::flight::Lease;
use super::{Failure, Loads, erase, recursion};
use crate::runtime::Runtime;
use crate::store::{Claimed, Fill, Hashing, Key, Purpose, Value};
use crate::sync::rt;
use crate::trace::Span;
use crate::{Change, LoadError};
use dashmap::DashMap;
use futures_util::{FutureExt, TryFutureExt};
use std::sync::Arc;
use tokio::sync::{Mutex, OwnedMutexGuard};

/// A queue for each key that has computes, with the number of them. The key's claim alone would
/// keep them apart, but it wakes all its waiters at once and in no order.
pub(super) type Turnstiles<K> = DashMap<Arc<K>, (Arc<Mutex<()>>, usize)>;

/// A place in a key's queue. The key is shared so that it is never dropped under the map's lock.
struct Turn<K: Key> {
    turnstiles: Arc<Turnstiles<K>>,
    key: Arc<K>,
    guard: Option<OwnedMutexGuard<()>>,
}

impl<K: Key> Turn<K> {
    async fn take(turnstiles: Arc<Turnstiles<K>>, key: Arc<K>) -> Self {
        let queue = {
            let mut turnstile = turnstiles.entry(Arc::clone(&key)).or_default();
            turnstile.1 += 1;
            Arc::clone(&turnstile.0)
        };
        let mut turn = Self {
            turnstiles,
            key,
            guard: None,
        };
        turn.guard = Some(queue.lock_owned().await);
        turn
    }
}

impl<K: Key> Drop for Turn<K> {
    fn drop(&mut self) {
        self.turnstiles
            .remove_if_mut(&self.key, |_, (_, computes)| {
                *computes -= 1;
                *computes == 0
            });
    }
}

impl<K: Key, V: Value, S: Hashing> Loads<K, V, S> {
    pub(crate) async fn compute<E, F, Fut>(
        self: &Arc<Self>,
        key: K,
        compute: F,
    ) -> Result<Option<V>, Failure>
    where
        F: FnOnce(Option<V>) -> Fut + Send + 'static,
        Fut: Future<Output = Result<Change<V>, E>> + Send + 'static,
        E: Send + Sync + 'static,
    {
        let (store, key) = (self.store(), Arc::new(key));
        // A loader does not queue: it waits only for claims, where recursion is noticed.
        let nested = recursion::current().is_some();
        let mut turn = None;
        if !nested {
            let turnstiles = Arc::clone(self.turnstiles.get_or_init(Arc::default));
            turn = Some(Turn::take(turnstiles, Arc::clone(&key)).await);
        }
        let hash = store.hash(&*key);
        let (mut lease, old) = loop {
            match store.claim::<K>(hash, &key, Purpose::Compute, None) {
                Claimed::Granted(ticket, old) => {
                    break (Lease::new(self, ticket).into_owned(), old);
                }
                Claimed::Held(waiting) => drop(self.wait(waiting).await?),
                Claimed::Present(_) => {}
            }
        };

        let _edge = recursion::wait_for(self.load_id(lease.ticket.owner));
        let mut attempt = lease.attempt(Span::load(store.name(), "compute"));
        attempt.span.outlive_caller();
        let loads = Arc::clone(self);
        let mut work = Box::pin(async move {
            let _turn = turn;
            let given = old.clone();
            let (fill, result) = match attempt
                .run(|| Box::pin(compute(given).map_err(erase)))
                .await
            {
                Ok(Change::Put(value)) => (Fill::Value(value.clone()), Ok(Some(value))),
                Ok(Change::Remove) => (Fill::Remove, Ok(None)),
                Ok(Change::Keep) => (Fill::Nothing, Ok(old)),
                Err(refused @ LoadError::Failed(_)) => (Fill::Nothing, Err(refused)),
                // Nobody knows whether the source has changed.
                Err(cut_short) => (Fill::Remove, Err(cut_short)),
            };
            if !matches!(fill, Fill::Nothing) {
                loads.forget_failure::<K>(&key);
            }
            lease.settle(fill, || None);
            result
        });
        if Runtime::current().is_none() {
            return work.await;
        }
        if !nested && let Some(result) = work.as_mut().now_or_never() {
            return result;
        }
        rt::spawn(work).await.unwrap_or(Err(LoadError::Cancelled))
    }
}

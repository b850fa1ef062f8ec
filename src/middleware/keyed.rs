//! A request to a service as the load of its own key.

use std::any::Any;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use parking_lot::Mutex;
use tower_service::Service;

use super::upstream::Upstream;
use crate::cache::AsyncLoadingCache;
use crate::error::LoadError;

type KeyOf<R, K> = Arc<dyn Fn(&R) -> Option<K> + Send + Sync>;

/// What a layer shares with every service that it makes.
pub(super) struct Keyed<R, K, V, H> {
    pub(super) cache: AsyncLoadingCache<K, V, Unkept, H>,
    pub(super) key_of: KeyOf<R, K>,
    pub(super) keep: Arc<dyn Fn(&V) -> bool + Send + Sync>,
}

/// What a caller gets.
pub(super) enum Answer<V, M> {
    /// A value that is fit for the cache.
    Shared(V),
    /// The response to its own request, which is for nobody else.
    Own(M),
}

/// Why a call put nothing in the cache.
pub(super) enum Unkept {
    /// The service's error. One layer may wrap services whose errors differ in type.
    Failed(Arc<dyn Any + Send + Sync>),
    Refused,
}

/// What a caller and its load, which may run on another task, hand to each other.
struct Handover<S, M> {
    /// The capacity that the caller reserved, for a load that starts at once.
    reserved: Mutex<Option<Upstream<S>>>,
    /// The response, if it is not to be shared.
    own: Mutex<Option<M>>,
}

impl<R, K, V, H> Keyed<R, K, V, H>
where
    R: Send + 'static,
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    H: BuildHasher + Send + Sync + 'static,
{
    /// Answers `request` from the cache, from another's call, or from a call of its own, whose
    /// response `sort` finds fit to share or not.
    pub(super) fn call<S, M, F, Sorting>(
        &self,
        key: K,
        reserved: Upstream<S>,
        request: R,
        sort: F,
    ) -> impl Future<Output = Result<Answer<V, M>, LoadError<S::Error>>>
    + Send
    + use<R, K, V, H, S, M, F, Sorting>
    where
        S: Service<R, Response = M, Future: Send, Error: Send + Sync + 'static>
            + Clone
            + Send
            + 'static,
        M: Send + 'static,
        F: FnOnce(M) -> Sorting + Send + 'static,
        Sorting: Future<Output = Answer<V, M>> + Send + 'static,
    {
        let cache = self.cache.clone();
        async move {
            let mut unsent = Some((reserved.unreserved(), request));
            let handover = Arc::new(Handover {
                reserved: Mutex::new(Some(reserved)),
                own: Mutex::new(None),
            });
            let result = {
                let load = || load(unsent.take(), sort, handover.clone());
                let mut getting = pin!(cache.get_with(&key, load));
                poll_fn(|cx| {
                    let poll = getting.as_mut().poll(cx);
                    // A hit, a waiter or a queued refresh must not sit on capacity.
                    let unused = handover.reserved.lock().take();
                    drop(unused);
                    poll
                })
                .await
            };
            let own_error = |unkept: Arc<Unkept>| match &*unkept {
                Unkept::Failed(error) => error.clone().downcast().ok(),
                Unkept::Refused => None,
            };
            match result.map_err(|error| error.convert(own_error)) {
                Ok(value) => return Ok(Answer::Shared(value)),
                Err(Some(error)) => return Err(error),
                Err(None) => {}
            }
            let own = handover.own.lock().take();
            match unsent {
                Some((upstream, request)) => upstream.call(request).await.map_err(failed),
                None => own.ok_or(LoadError::Cancelled),
            }
            .map(Answer::Own)
        }
    }
}

async fn load<S, R, V, M, Sorting>(
    unsent: Option<(Upstream<S>, R)>,
    sort: impl FnOnce(M) -> Sorting,
    handover: Arc<Handover<S, M>>,
) -> Result<V, Unkept>
where
    S: Service<R, Response = M, Error: Send + Sync + 'static> + Clone,
    Sorting: Future<Output = Answer<V, M>>,
{
    let (unreserved, request) = unsent.ok_or(Unkept::Refused)?;
    let reserved = handover.reserved.lock().take();
    let response = reserved.unwrap_or(unreserved).call(request).await;
    let response = response.map_err(|error| Unkept::Failed(Arc::new(error)))?;
    match sort(response).await {
        Answer::Shared(value) => Ok(value),
        Answer::Own(response) => {
            *handover.own.lock() = Some(response);
            Err(Unkept::Refused)
        }
    }
}

pub(super) fn failed<E>(error: E) -> LoadError<E> {
    LoadError::Failed(Arc::new(error))
}

impl<R, K, V, H> Clone for Keyed<R, K, V, H> {
    fn clone(&self) -> Self {
        Self {
            cache: self.cache.clone(),
            key_of: self.key_of.clone(),
            keep: self.keep.clone(),
        }
    }
}

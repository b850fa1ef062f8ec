//! The layer that leaves a service's response and error types as they are.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::resume_unwind;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tower_layer::Layer;
use tower_service::Service;

use super::keyed::{Answer, Keyed};
use super::upstream::Upstream;
use crate::cache::AsyncCache;
use crate::error::LoadError;
use crate::hasher::DefaultHashBuilder;

/// A [`CacheLayer`](super::CacheLayer) that stores a value `V` for each response `M`, and whose
/// service has the response and error types of the one that it wraps. Clones share one cache.
///
/// [`for_rpc`](super::CacheLayer::for_rpc) makes one and has an example, and so does `for_routes`.
///
/// The service's error must be `Clone`. Since no other error can be returned, a call that panics,
/// waits for itself, or dies with its runtime is a panic for all who shared it.
pub struct TransparentLayer<R, K, V, M, H = DefaultHashBuilder> {
    keyed: Keyed<R, K, V, H>,
    conversion: Arc<Conversion<V, M>>,
}

/// The service `S` behind a [`TransparentLayer`]. It is ready when `S` is.
pub struct TransparentService<S, R, K, V, M, H = DefaultHashBuilder> {
    layer: TransparentLayer<R, K, V, M, H>,
    inner: S,
}

/// The response of a [`TransparentService`].
#[must_use = "futures do nothing unless polled"]
pub struct TransparentFuture<M, E>(BoxFuture<'static, Result<M, E>>);

/// Gives the response back if it cannot be stored.
type ToValue<V, M> = dyn Fn(M) -> BoxFuture<'static, Result<V, M>> + Send + Sync;

/// The way from a response to what is stored, and back.
pub(super) struct Conversion<V, M> {
    pub(super) to_value: Box<ToValue<V, M>>,
    pub(super) to_response: Box<dyn Fn(V) -> M + Send + Sync>,
    /// Without it, the cache has no `load_timeout`.
    pub(super) timed_out: Option<fn() -> M>,
}

impl<R, K, V, M, H> TransparentLayer<R, K, V, M, H> {
    pub(super) fn new(keyed: Keyed<R, K, V, H>, conversion: Conversion<V, M>) -> Self {
        let conversion = Arc::new(conversion);
        Self { keyed, conversion }
    }

    /// The cache, for invalidation and statistics. Clone it to keep a handle.
    pub fn cache(&self) -> &AsyncCache<K, V, H> {
        &self.keyed.cache
    }
}

impl<S, R, K, V, M, H> Layer<S> for TransparentLayer<R, K, V, M, H> {
    type Service = TransparentService<S, R, K, V, M, H>;

    fn layer(&self, inner: S) -> Self::Service {
        let layer = self.clone();
        TransparentService { layer, inner }
    }
}

impl<S, R, K, V, M, H> Service<R> for TransparentService<S, R, K, V, M, H>
where
    S: Service<R, Response = M> + Clone + Send + 'static,
    S::Future: Send + 'static,
    S::Error: Clone + Send + Sync + 'static,
    R: Send + 'static,
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    M: Send + 'static,
    H: BuildHasher + Send + Sync + 'static,
{
    type Response = M;
    type Error = S::Error;
    type Future = TransparentFuture<M, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let TransparentLayer { keyed, conversion } = &self.layer;
        let Some(key) = (keyed.key_of)(&request) else {
            return TransparentFuture(self.inner.call(request).boxed());
        };
        let (keep, convert) = (keyed.keep.clone(), conversion.clone());
        let sort = move |response| async move {
            match (convert.to_value)(response).await {
                Ok(value) if keep(&value) => Answer::Shared(value),
                Ok(value) => Answer::Own((convert.to_response)(value)),
                Err(response) => Answer::Own(response),
            }
        };
        let answer = keyed.call(key, Upstream::take(&mut self.inner), request, sort);
        let conversion = conversion.clone();
        TransparentFuture(answer.map(move |answer| conversion.respond(answer)).boxed())
    }
}

impl<V, M> Conversion<V, M> {
    fn respond<E: Clone>(&self, answer: Result<Answer<V, M>, LoadError<E>>) -> Result<M, E> {
        match (answer, self.timed_out) {
            (Ok(Answer::Shared(value)), _) => Ok((self.to_response)(value)),
            (Ok(Answer::Own(response)), _) => Ok(response),
            (Err(LoadError::Failed(error)), _) => Err(Arc::unwrap_or_clone(error)),
            (Err(LoadError::TimedOut(_)), Some(timed_out)) => Ok(timed_out()),
            // The hook has already reported it.
            (Err(LoadError::Panicked(message)), _) => resume_unwind(Box::new(message.to_string())),
            (Err(other), _) => panic!("the cached service's call ended in {}", other.label()),
        }
    }
}

impl<R, K, V, M, H> Clone for TransparentLayer<R, K, V, M, H> {
    fn clone(&self) -> Self {
        Self {
            keyed: self.keyed.clone(),
            conversion: self.conversion.clone(),
        }
    }
}

impl<S: Clone, R, K, V, M, H> Clone for TransparentService<S, R, K, V, M, H> {
    fn clone(&self) -> Self {
        self.layer.layer(self.inner.clone())
    }
}

impl<R, K, V, M, H> fmt::Debug for TransparentLayer<R, K, V, M, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransparentLayer").finish_non_exhaustive()
    }
}

impl<S: fmt::Debug, R, K, V, M, H> fmt::Debug for TransparentService<S, R, K, V, M, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransparentService")
            .field("inner", &self.inner)
            .finish_non_exhaustive()
    }
}

impl<M, E> Future for TransparentFuture<M, E> {
    type Output = Result<M, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_unpin(cx)
    }
}

impl<M, E> fmt::Debug for TransparentFuture<M, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransparentFuture").finish_non_exhaustive()
    }
}

//! The service that `CacheLayer` makes.

use std::fmt;
use std::future::ready;
use std::hash::{BuildHasher, Hash};
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use tower_service::Service;

use super::keyed::{Answer, Keyed, failed};
use super::upstream::Upstream;
use crate::error::LoadError;
use crate::hasher::DefaultHashBuilder;

/// The service `S` behind a [`CacheLayer`](super::CacheLayer). It is ready when `S` is.
///
/// Its error is a [`LoadError`], so that all who shared a call can share an error that is not `Clone`.
///
/// ```
/// use samovar::{CacheBuilder, middleware::CacheLayer};
/// use tower::{Layer, ServiceExt, service_fn};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), samovar::BuildError> {
/// let layer = CacheLayer::new(CacheBuilder::new().max_entries(100), |text: &String| Some(text.clone()))?;
/// let service = layer.layer(service_fn(async |text: String| text.parse::<u8>()));
/// let error = service.oneshot("300".to_owned()).await.unwrap_err();
/// assert_eq!(error.loader_error().unwrap().kind(), &std::num::IntErrorKind::PosOverflow);
/// # Ok(()) }
/// ```
pub struct CacheService<S, R, K, V, H = DefaultHashBuilder> {
    keyed: Keyed<R, K, V, H>,
    inner: S,
}

/// The response of a [`CacheService`].
#[must_use = "futures do nothing unless polled"]
pub struct CacheFuture<V, E>(BoxFuture<'static, Result<V, LoadError<E>>>);

impl<S, R, K, V, H> CacheService<S, R, K, V, H> {
    pub(super) fn new(keyed: Keyed<R, K, V, H>, inner: S) -> Self {
        Self { keyed, inner }
    }
}

impl<S, R, K, V, H> Service<R> for CacheService<S, R, K, V, H>
where
    S: Service<R, Response = V> + Clone + Send + 'static,
    S::Future: Send + 'static,
    S::Error: Send + Sync + 'static,
    R: Send + 'static,
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    H: BuildHasher + Send + Sync + 'static,
{
    type Response = V;
    type Error = LoadError<S::Error>;
    type Future = CacheFuture<V, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.inner.poll_ready(cx).map_err(failed)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let Some(key) = (self.keyed.key_of)(&request) else {
            return CacheFuture(self.inner.call(request).map_err(failed).boxed());
        };
        let keep = self.keyed.keep.clone();
        let sort = move |response: V| {
            ready(match keep(&response) {
                true => Answer::Shared(response),
                false => Answer::Own(response),
            })
        };
        let answer = (self.keyed).call(key, Upstream::take(&mut self.inner), request, sort);
        CacheFuture(
            answer
                .map_ok(|(Answer::Shared(v) | Answer::Own(v))| v)
                .boxed(),
        )
    }
}

impl<S: Clone, R, K, V, H> Clone for CacheService<S, R, K, V, H> {
    fn clone(&self) -> Self {
        Self::new(self.keyed.clone(), self.inner.clone())
    }
}

impl<S: fmt::Debug, R, K, V, H> fmt::Debug for CacheService<S, R, K, V, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheService")
            .field("inner", &self.inner)
            .finish_non_exhaustive()
    }
}

impl<V, E> Future for CacheFuture<V, E> {
    type Output = Result<V, LoadError<E>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_unpin(cx)
    }
}

impl<V, E> fmt::Debug for CacheFuture<V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheFuture").finish_non_exhaustive()
    }
}

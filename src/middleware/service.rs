//! The service that [`CacheLayer`] makes: each request is the load of its own key.

use std::any::Any;
use std::fmt;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use parking_lot::Mutex;
use tower_service::Service;

use super::CacheLayer;
use super::layer::Keep;
use super::upstream::Upstream;
use crate::{AsyncLoadingCache, DefaultHashBuilder, LoadError};

/// The service `S` behind a [`CacheLayer`]. It is ready when `S` is.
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
    layer: CacheLayer<R, K, V, H>,
    inner: S,
}

/// The response of a [`CacheService`].
#[must_use = "futures do nothing unless polled"]
pub struct CacheFuture<V, E>(BoxFuture<'static, Result<V, LoadError<E>>>);

/// Why a call put nothing in the cache.
pub(super) enum Unkept {
    /// The service's error. One layer may wrap services whose errors differ in type.
    Failed(Arc<dyn Any + Send + Sync>),
    Refused,
}

/// What a caller and its load, which may run on another task, hand to each other.
struct Handover<S, V> {
    /// The capacity that the caller reserved, for a load that starts at once.
    reserved: Mutex<Option<Upstream<S>>>,
    /// The response, if the rule refused it.
    refused: Mutex<Option<V>>,
}

impl<S, R, K, V, H> CacheService<S, R, K, V, H> {
    pub(super) fn new(layer: CacheLayer<R, K, V, H>, inner: S) -> Self {
        Self { layer, inner }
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
        let Some(key) = (self.layer.key_of)(&request) else {
            return CacheFuture(self.inner.call(request).map_err(failed).boxed());
        };
        let (cache, keep) = (self.layer.cache.clone(), self.layer.keep.clone());
        CacheFuture(get(cache, keep, key, Upstream::take(&mut self.inner), request).boxed())
    }
}

async fn get<S, R, K, V, H>(
    cache: AsyncLoadingCache<K, V, Unkept, H>,
    keep: Keep<V>,
    key: K,
    reserved: Upstream<S>,
    request: R,
) -> Result<V, LoadError<S::Error>>
where
    S: Service<R, Response = V, Future: Send, Error: Send + Sync + 'static>
        + Clone
        + Send
        + 'static,
    R: Send + 'static,
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    H: BuildHasher + Send + Sync + 'static,
{
    let mut unsent = Some((reserved.unreserved(), request));
    let handover = Arc::new(Handover {
        reserved: Mutex::new(Some(reserved)),
        refused: Mutex::new(None),
    });
    let result = {
        let mut getting =
            pin!(cache.get_with(&key, || load(unsent.take(), keep, handover.clone())));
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
    if let Some(result) = result.map_or_else(
        |error| error.convert(own_error).map(Err),
        |value| Some(Ok(value)),
    ) {
        return result;
    }
    let refused = handover.refused.lock().take();
    match unsent {
        Some((upstream, request)) => upstream.call(request).await.map_err(failed),
        None => refused.ok_or(LoadError::Cancelled),
    }
}

async fn load<S, R, V>(
    unsent: Option<(Upstream<S>, R)>,
    keep: Keep<V>,
    handover: Arc<Handover<S, V>>,
) -> Result<V, Unkept>
where
    S: Service<R, Response = V, Error: Send + Sync + 'static> + Clone,
{
    let (unreserved, request) = unsent.ok_or(Unkept::Refused)?;
    let reserved = handover.reserved.lock().take();
    let response = reserved.unwrap_or(unreserved).call(request).await;
    let response = response.map_err(|error| Unkept::Failed(Arc::new(error)))?;
    if keep(&response) {
        return Ok(response);
    }
    *handover.refused.lock() = Some(response);
    Err(Unkept::Refused)
}

fn failed<E>(error: E) -> LoadError<E> {
    LoadError::Failed(Arc::new(error))
}

impl<S: Clone, R, K, V, H> Clone for CacheService<S, R, K, V, H> {
    fn clone(&self) -> Self {
        Self::new(self.layer.clone(), self.inner.clone())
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

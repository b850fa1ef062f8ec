//! The service that the layer makes: it sorts requests, and answers a fresh hit on the spot.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::{BoxFuture, Either, Ready, ready};
use futures_util::{FutureExt, TryFutureExt};
use http::header::TRANSFER_ENCODING;
use http::{Method, Request, Response};
use http_body::Body;
use tower_service::Service;

use super::change::PendingChange;
use super::lookup::Lookup;
use super::rules::cache_status::{CacheStatus, Forward};
use super::rules::directives::Directives;
use super::rules::reuse::{self, Reuse};
use super::rules::target::Target;
use super::stats::Event;
use super::{BoxError, CacheBody, HttpCache, now};
use crate::middleware::upstream::Upstream;

/// The service `S` behind an [`HttpCache`]. It is ready when `S` is, and has the errors of `S`.
///
/// ```
/// use bytes::Bytes;
/// use http_body_util::Empty;
/// use hyper_util::{client::legacy::Client, rt::TokioExecutor};
/// use samovar::middleware::http::{HttpCache, HttpCacheService};
/// use tower::Layer;
///
/// let client = Client::builder(TokioExecutor::new()).build_http::<Empty<Bytes>>();
/// let client: HttpCacheService<_> = HttpCache::builder().build()?.layer(client);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct HttpCacheService<S> {
    cache: HttpCache,
    inner: S,
}

/// A hit is not boxed.
type NowOrLater<T> = Either<Ready<T>, BoxFuture<'static, T>>;
type Answer<B, E> = Result<Response<CacheBody<B>>, E>;

/// The response of an [`HttpCacheService`], with the body `B` and the error `E` of its inner service.
#[must_use = "futures do nothing unless polled"]
pub struct HttpCacheFuture<B, E>(NowOrLater<Answer<B, E>>);

impl<S> HttpCacheService<S> {
    pub(super) fn new(cache: HttpCache, inner: S) -> Self {
        Self { cache, inner }
    }
}

impl<S, In, Out> Service<Request<In>> for HttpCacheService<S>
where
    S: Service<Request<In>, Response = Response<Out>> + Clone + Send + 'static,
    S::Future: Send + 'static,
    S::Error: Send + 'static,
    In: Body + Send + 'static,
    Out: Body + Send + 'static,
    Out::Error: Into<BoxError>,
{
    type Response = Response<CacheBody<Out>>;
    type Error = S::Error;
    type Future = HttpCacheFuture<Out, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        let shared = &self.cache.0;
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        let target = match Target::of(&request) {
            Some(target)
                if is_read && is_cacheable(&request, &target, shared.options.allow_cookie) =>
            {
                target
            }
            target => {
                shared.counters.count(Event::Bypass);
                let change = PendingChange::new(
                    shared.clone(),
                    target.filter(|_| !request.method().is_safe()),
                );
                let status = CacheStatus::forwarded(if is_read {
                    Forward::Bypass
                } else {
                    Forward::Method
                });
                let shared = shared.clone();
                let label = move |response: Response<Out>| {
                    shared.label(response.map(CacheBody::direct), status)
                };
                return HttpCacheFuture(Either::Right(
                    change
                        .settle(self.inner.call(request))
                        .map_ok(label)
                        .boxed(),
                ));
            }
        };

        let upstream = Upstream::take(&mut self.inner);
        let directives = if shared.options.ignore_request_directives {
            Directives::default()
        } else {
            Directives::of_request(request.headers())
        };
        let known = shared.store.peek(target.as_str());
        if let Some(variant) = known
            .as_ref()
            .and_then(|resource| resource.select(request.headers()))
        {
            let now = now();
            if reuse::reuse(&variant.head, &directives, now) == Reuse::Yes {
                shared.counters.count(Event::Hit);
                let asked = (request.method(), request.headers());
                return HttpCacheFuture(Either::Left(ready(Ok(shared.serve(
                    variant,
                    asked,
                    CacheStatus::default(),
                    now,
                )))));
            }
        }
        let lookup = Lookup::new(shared.clone(), target, &request, directives);
        HttpCacheFuture(Either::Right(lookup.run(known, upstream, request).boxed()))
    }
}

/// Whether the URL and fields of a GET or HEAD say all that its response can depend on.
fn is_cacheable<B: Body>(request: &Request<B>, target: &Target, allow_cookie: bool) -> bool {
    let (body, headers) = (request.body(), request.headers());
    let is_empty = body.is_end_stream() || body.size_hint().upper() == Some(0);
    is_empty
        && !headers.contains_key(TRANSFER_ENCODING)
        && !reuse::bypasses(headers, allow_cookie)
        && !target.is_ambiguous(request)
}

impl<B, E> Future for HttpCacheFuture<B, E> {
    type Output = Result<Response<CacheBody<B>>, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_unpin(cx)
    }
}

impl<B, E> fmt::Debug for HttpCacheFuture<B, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpCacheFuture").finish_non_exhaustive()
    }
}

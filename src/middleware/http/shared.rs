//! The state that every clone of a cache, and every request in it, shares.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::header::AGE;
use http::{HeaderMap, Method, Response};

use super::flights::Flights;
use super::resource::Bounds;
use super::rules::Timestamp;
use super::rules::cache_status::CacheStatus;
use super::rules::head::Settings;
use super::rules::target::Target;
use super::stats::{Counters, Event};
use super::store::Store;
use super::uncacheable::Uncacheable;
use super::variant::Variant;
use super::{CacheBody, PurgeError};

pub(super) struct Shared {
    pub(super) options: Options,
    pub(super) store: Store,
    pub(super) flights: Arc<Flights>,
    pub(super) uncacheable: Uncacheable,
    pub(super) counters: Counters,
}

#[derive(Debug)]
pub(super) struct Options {
    pub(super) name: String,
    pub(super) settings: Settings,
    pub(super) allow_cookie: bool,
    pub(super) ignore_request_directives: bool,
    pub(super) max_body_size: u64,
    pub(super) max_wait: Duration,
    pub(super) bounds: Bounds,
}

impl Shared {
    /// Starts every removal in its first poll, and reports the first failure.
    pub(super) async fn invalidate(&self, targets: Vec<Target>) -> Result<(), PurgeError> {
        let removals = targets
            .iter()
            .map(|target| self.remove(Some(target.as_str())));
        join_all(removals).await.into_iter().collect()
    }

    /// Removes `url`, or every URL, and what is in flight for it.
    pub(super) async fn remove(&self, url: Option<&str>) -> Result<(), PurgeError> {
        self.flights.revoke(url);
        let removed = self.store.remove(url).await;
        // A leader that began in between may have read the old response, and would share it.
        self.flights.revoke(url);
        removed
    }

    /// Answers from a stored response that the origin has not just validated.
    pub(super) fn serve<B>(
        &self,
        variant: &Variant,
        (method, request): (&Method, &HeaderMap),
        mut status: CacheStatus,
        now: Timestamp,
    ) -> Response<CacheBody<B>> {
        let freshness = &variant.head.freshness;
        if freshness.staleness(now).is_some() {
            self.counters.count(Event::Stale);
        }
        let mut headers = variant.head.headers.clone();
        headers.insert(AGE, freshness.age(now).as_secs().into());
        status.ttl = Some(freshness.ttl(now));
        self.label(variant.answer(method, request, headers), status)
    }

    pub(super) fn label<B>(&self, mut response: Response<B>, status: CacheStatus) -> Response<B> {
        status.append_to(response.headers_mut(), &self.options.name);
        response
    }
}

//! A GET or HEAD that memory had no fresh response for: it waits for another request, reads the
//! tiers, or goes to the origin.

use std::sync::Arc;
use std::time::Duration;

use http::header::{AUTHORIZATION, RANGE};
use http::{HeaderMap, Method, Request, Response, StatusCode};
use tokio::time::{Instant, timeout_at};

use super::fetch::Fetch;
use super::flights::{Group, Leader, Outcome, Ticket};
use super::origin::Origin;
use super::resource::Resource;
use super::rules::cache_status::{CacheStatus, Forward};
use super::rules::directives::Directives;
use super::rules::reuse::{self, Reuse};
use super::rules::target::Target;
use super::rules::{Timestamp, validation, vary};
use super::shared::Shared;
use super::stats::Event;
use super::store::Effort;
use super::variant::Variant;
use super::{CacheBody, now};
use crate::middleware::upstream::Upstream;

/// A request as its client sent it, and what has become of it so far.
pub(super) struct Lookup {
    pub(super) shared: Arc<Shared>,
    pub(super) target: Target,
    pub(super) method: Method,
    pub(super) headers: HeaderMap,
    pub(super) directives: Directives,
    pub(super) status: CacheStatus,
    arrived: Timestamp,
}

/// What a request does after waiting for another.
enum Next {
    /// Looks at this, or else at the store, and may wait again.
    Retry(Option<Resource>),
    GoAlone,
    /// Serves a stale response if it may, and else goes alone.
    Cover,
}

impl Lookup {
    pub(super) fn new<B>(
        shared: Arc<Shared>,
        target: Target,
        request: &Request<B>,
        directives: Directives,
    ) -> Self {
        let (method, headers) = (request.method().clone(), request.headers().clone());
        Self {
            shared,
            target,
            method,
            headers,
            directives,
            status: CacheStatus::default(),
            arrived: now(),
        }
    }

    pub(super) async fn run<S: Origin<In>, In: Send + 'static>(
        mut self,
        mut known: Option<Resource>,
        mut upstream: Upstream<S>,
        request: Request<In>,
    ) -> Result<Response<CacheBody<S::Body>>, S::Error> {
        let shared = self.shared.clone();
        let deadline = Instant::now() + shared.options.max_wait;
        let mut alone = !self.may_wait();
        loop {
            let now = now();
            let selected = self.select(known.as_ref());
            if let Some(variant) = &selected
                && let reuse @ (Reuse::Yes | Reuse::WhileRevalidating) = self.reuse(variant, now)
            {
                let response = self.serve(variant, now);
                if reuse == Reuse::WhileRevalidating {
                    self.revalidate_in_background(variant, upstream, request);
                }
                return Ok(response);
            }

            let uncacheable = shared
                .uncacheable
                .contains(self.url(), self.is_authorized());
            let ticket = if alone || uncacheable {
                shared.flights.alone(self.url())
            } else {
                let newest = selected
                    .as_ref()
                    .or(known.as_ref().and_then(|resource| resource.0.first()));
                match shared.flights.enter(
                    self.url(),
                    self.group(newest),
                    self.may_lead(selected.as_deref()),
                ) {
                    Ok(ticket) => ticket,
                    Err(leader) => {
                        // A waiter must not sit on capacity.
                        upstream = upstream.unreserved();
                        self.status.forward =
                            Some(self.reason(known.as_ref(), selected.as_deref()));
                        self.status.collapsed = Some(false);
                        let next = self.wait(leader, deadline).await;
                        alone = !matches!(next, Next::Retry(_));
                        known = shared.store.peek(self.url());
                        match next {
                            Next::Retry(Some(offered)) => known = Some(offered),
                            Next::Cover => {
                                if let Some(stale) =
                                    self.select(known.as_ref()).filter(|v| self.covers_error(v))
                                {
                                    return Ok(self.serve(&stale, super::now()));
                                }
                            }
                            Next::Retry(None) | Next::GoAlone => {}
                        }
                        continue;
                    }
                }
            };

            // Read again now that the ticket is held: a leader may have finished since the last look.
            let effort = self.effort(&ticket, uncacheable && selected.is_none(), deadline);
            let (latest, permit) = shared
                .store
                .claim(self.url(), effort, |r| self.usable(r).is_some())
                .await;
            if let Some(variant) = latest.as_ref().and_then(|resource| self.usable(resource)) {
                ticket.finish(Outcome::Shared {
                    variant,
                    current: true,
                });
                known = latest;
                continue;
            }
            shared.counters.count(Event::Miss);
            if self.directives.only_if_cached {
                let mut response = Response::new(CacheBody::default());
                *response.status_mut() = StatusCode::GATEWAY_TIMEOUT;
                return Ok(response);
            }
            let stored = self.select(latest.as_ref());
            self.status.forward = Some(self.reason(latest.as_ref(), stored.as_deref()));
            return Fetch {
                lookup: self,
                stored,
                ticket,
                permit,
            }
            .run(upstream, request)
            .await;
        }
    }

    /// Waits for `leader`, whose response this request takes only if it passes the checks of a hit.
    async fn wait(&self, leader: Leader, deadline: Instant) -> Next {
        let Ok(outcome) = timeout_at(deadline, leader.outcome()).await else {
            self.mark_uncacheable(true);
            return Next::GoAlone;
        };
        match outcome {
            None => Next::Retry(None),
            Some(Outcome::Unshareable) => Next::GoAlone,
            Some(Outcome::Failed) => Next::Cover,
            // A change may have finished between the leader's request and this one.
            Some(Outcome::Shared {
                variant,
                current: false,
            }) if variant.head.freshness.timing.requested < self.arrived => Next::Retry(None),
            Some(Outcome::Shared { variant, .. }) => {
                let offered = Resource([variant].into());
                match offered.select(&self.headers) {
                    Some(variant) if self.reuse(variant, now()) == Reuse::No => Next::GoAlone,
                    // If it is another variant, it at least tells which group to join next.
                    _ => Next::Retry(Some(offered)),
                }
            }
        }
    }

    fn serve<B>(&self, variant: &Variant, now: Timestamp) -> Response<CacheBody<B>> {
        let waited = self.status.collapsed.is_some();
        self.shared
            .counters
            .count(if waited { Event::Collapsed } else { Event::Hit });
        let status = CacheStatus {
            collapsed: waited.then_some(true),
            ..self.status
        };
        self.shared
            .serve(variant, (&self.method, &self.headers), status, now)
    }

    pub(super) fn url(&self) -> &str {
        self.target.as_str()
    }

    pub(super) fn is_authorized(&self) -> bool {
        self.headers.contains_key(AUTHORIZATION)
    }

    pub(super) fn mark_uncacheable(&self, uncacheable: bool) {
        self.shared
            .uncacheable
            .set(self.url(), self.is_authorized(), uncacheable);
    }

    pub(super) fn covers_error(&self, variant: &Variant) -> bool {
        reuse::covers_error(&variant.head, &self.directives, now())
    }

    pub(super) fn select(&self, resource: Option<&Resource>) -> Option<Arc<Variant>> {
        resource?.select(&self.headers).cloned()
    }

    fn reuse(&self, variant: &Variant, now: Timestamp) -> Reuse {
        reuse::reuse(&variant.head, &self.directives, now)
    }

    fn usable(&self, resource: &Resource) -> Option<Arc<Variant>> {
        self.select(Some(resource))
            .filter(|variant| self.reuse(variant, now()) != Reuse::No)
    }

    /// Whether another request's response could be of any use.
    fn may_wait(&self) -> bool {
        let Directives {
            no_cache,
            only_if_cached,
            max_age,
            ..
        } = self.directives;
        !no_cache && !only_if_cached && max_age.is_none_or(|limit| !limit.get().is_zero())
    }

    /// Whether the origin's answer to this request will be a whole response, or will renew one.
    fn may_lead(&self, stored: Option<&Variant>) -> bool {
        let validates = stored.is_some_and(|variant| variant.head.has_validator());
        self.method == Method::GET
            && !self.directives.no_store
            && !self.headers.contains_key(RANGE)
            && (validates || !validation::is_conditional(&self.headers))
    }

    pub(super) fn group(&self, like: Option<&Arc<Variant>>) -> Group {
        let names = like.map_or(&[][..], |variant| &variant.head.selector.names);
        Group {
            authorized: self.is_authorized(),
            digest: vary::digest(names, &self.headers),
        }
    }

    fn effort(&self, ticket: &Ticket, hopeless: bool, deadline: Instant) -> Effort {
        if self.directives.no_store || self.directives.only_if_cached {
            Effort::Read
        } else if hopeless {
            Effort::MemoryOnly
        } else if ticket.leads() {
            Effort::Lease {
                wait: deadline.saturating_duration_since(Instant::now()),
            }
        } else {
            Effort::Lease {
                wait: Duration::ZERO,
            }
        }
    }

    fn reason(&self, resource: Option<&Resource>, selected: Option<&Variant>) -> Forward {
        match (resource, selected) {
            (None, _) => Forward::UriMiss,
            (_, None) => Forward::VaryMiss,
            (_, Some(v)) if reuse::reuse(&v.head, &Directives::default(), now()) == Reuse::Yes => {
                Forward::Request
            }
            _ => Forward::Stale,
        }
    }
}

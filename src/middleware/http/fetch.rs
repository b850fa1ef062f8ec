//! One request to the origin, and what its answer does to the store.

use std::sync::Arc;

use http::{HeaderMap, Method, Request, Response, StatusCode};
use http_body::Body;

use super::flights::{Outcome, Ticket};
use super::lookup::Lookup;
use super::origin::Origin;
use super::resource::Edit;
use super::rules::cache_status::CacheStatus;
use super::rules::directives::Directives;
use super::rules::freshness::Timing;
use super::rules::head::{Head, Refusal};
use super::rules::reuse::{self, Reuse};
use super::rules::{syntax, validation};
use super::stats::Event;
use super::store::Permit;
use super::variant::Variant;
use super::{CacheBody, fill, now};
use crate::middleware::upstream::Upstream;

/// Ends in one of `keep`, `refuse` and `fail`, or by being dropped. Each releases the waiters.
pub(super) struct Fetch {
    pub(super) lookup: Lookup,
    /// What the request would have been given, had it been fresh enough.
    pub(super) stored: Option<Arc<Variant>>,
    pub(super) ticket: Ticket,
    pub(super) permit: Option<Permit>,
}

impl Fetch {
    pub(super) async fn run<S: Origin<In>, In>(
        self,
        upstream: Upstream<S>,
        mut request: Request<In>,
    ) -> Result<Response<CacheBody<S::Body>>, S::Error> {
        let may_store = !self.lookup.directives.no_store;
        let validating = self
            .stored
            .clone()
            .filter(|stored| may_store && stored.head.has_validator());
        if let Some(stored) = &validating {
            validation::ask_about(&stored.head.headers, request.headers_mut());
        }
        let requested = now();
        let response = match upstream.call(request).await {
            Ok(response) => response,
            Err(error) => return self.fail(None).ok_or(error),
        };
        let timing = Timing {
            requested,
            received: now(),
        };

        let (shared, mut status) = (self.lookup.shared.clone(), self.lookup.status);
        let code = response.status();
        if reuse::is_error(code) && self.stand_in().is_some() {
            let stale = self.fail(Some(code));
            return Ok(
                stale.unwrap_or_else(|| shared.label(response.map(CacheBody::direct), status))
            );
        }
        let (mut parts, body) = response.into_parts();
        if let (StatusCode::NOT_MODIFIED, Some(stored)) = (code, &validating) {
            return Ok(self.not_modified(stored, parts.headers, timing).await);
        }

        // The origin did not see the client's own conditions, so they are judged here.
        let client_has_it = validating.is_some()
            && validation::is_not_modified(&self.lookup.headers, code, &parts.headers);
        let mut body = if !may_store {
            CacheBody::direct(body)
        } else if self.lookup.method == Method::HEAD {
            self.head_answered(code, &parts.headers, timing).await;
            CacheBody::direct(body)
        } else {
            let declared = syntax::content_length(&parts.headers)
                .unwrap_or(0)
                .max(body.size_hint().lower());
            let fits = |head| {
                if declared > shared.options.max_body_size {
                    Err(Refusal::TooLarge)
                } else {
                    Ok(head)
                }
            };
            match self.admit(code, &parts.headers, timing).and_then(fits) {
                Ok(head) => {
                    status.stored = self.permit.is_some();
                    status.ttl = Some(head.freshness.ttl(timing.received));
                    fill::start(self, head, body)
                }
                Err(refusal) => {
                    status.refusal = Some(refusal);
                    self.refuse(code).await;
                    CacheBody::direct(body)
                }
            }
        };
        if client_has_it {
            validation::strip_for_not_modified(&mut parts.headers);
            (status.forward_status, parts.status, body) =
                (Some(code), StatusCode::NOT_MODIFIED, CacheBody::default());
        }
        Ok(shared.label(Response::from_parts(parts, body), status))
    }

    /// The origin says that `stored` is still good (RFC 9111, section 4.3.4).
    async fn not_modified<B>(
        self,
        stored: &Arc<Variant>,
        update: HeaderMap,
        timing: Timing,
    ) -> Response<CacheBody<B>> {
        let Lookup {
            shared,
            method,
            headers: request,
            status,
            ..
        } = &self.lookup;
        let shared = shared.clone();
        let mut status = CacheStatus {
            forward_status: Some(StatusCode::NOT_MODIFIED),
            ..*status
        };
        shared.counters.count(Event::Revalidated);
        if !validation::confirms(&update, &stored.head.headers) {
            // It accepted our validator but names another, so the next request starts afresh.
            let response = shared.serve(stored, (method, request), status, timing.received);
            self.discard().await;
            return response;
        }
        // This client gets all the new fields, a cookie among them, whatever is stored.
        let headers = validation::updated(&stored.head.headers, &update, timing.received);
        let response = stored.answer(method, request, headers.clone());
        match self.admit(stored.head.status, &headers, timing) {
            Ok(head) => {
                status.ttl = Some(head.freshness.ttl(timing.received));
                status.stored = self.freshen(stored, head).await;
            }
            Err(refusal) => {
                status.refusal = Some(refusal);
                self.refuse(stored.head.status).await;
            }
        }
        shared.label(response, status)
    }

    /// A 200 to a HEAD renews the stored response, or shows that it has changed (section 4.3.5).
    async fn head_answered(self, code: StatusCode, update: &HeaderMap, timing: Timing) {
        let Some(stored) = self.stored.clone().filter(|_| code == StatusCode::OK) else {
            return;
        };
        let unchanged = stored.head.status == code
            && validation::confirms(update, &stored.head.headers)
            && syntax::content_length(update)
                .is_none_or(|length| length == stored.body.len() as u64);
        // With no validator, an equal length says too little to renew a body on.
        if unchanged && validation::has_validator(update) {
            let headers = validation::updated(&stored.head.headers, update, timing.received);
            if let Ok(head) = self.admit(code, &headers, timing) {
                self.freshen(&stored, head).await;
                return;
            }
        }
        self.discard().await;
    }

    fn admit(
        &self,
        code: StatusCode,
        headers: &HeaderMap,
        timing: Timing,
    ) -> Result<Head, Refusal> {
        Head::admit(
            &self.lookup.shared.options.settings,
            &self.lookup.headers,
            code,
            headers,
            timing,
        )
    }

    async fn freshen(self, old: &Arc<Variant>, head: Head) -> bool {
        let new = Variant::new(head, old.body.clone(), old.trailers.clone());
        self.keep(
            new.clone(),
            Edit::Freshen {
                new,
                old: old.clone(),
            },
        )
        .await
    }

    /// Stores `variant` by `edit`, and offers it to the waiters. Returns whether it was in time.
    pub(super) async fn keep(mut self, variant: Arc<Variant>, edit: Edit) -> bool {
        let current = self.commit(edit).await;
        let shareable = reuse::reuse(&variant.head, &Directives::default(), now()) != Reuse::No;
        self.lookup.mark_uncacheable(!shareable);
        self.ticket.finish(Outcome::Shared { variant, current });
        current
    }

    /// The origin's answer, of this status, is not stored.
    pub(super) async fn refuse(mut self, code: StatusCode) {
        if code.is_server_error() || code == StatusCode::TOO_MANY_REQUESTS {
            // Trouble passes, and says nothing of the URL or of what is stored.
            return self.ticket.finish(if reuse::is_error(code) {
                Outcome::Failed
            } else {
                Outcome::Unshareable
            });
        }
        if !matches!(code.as_u16(), 206 | 304 | 416) {
            self.lookup.mark_uncacheable(true);
            // It supersedes the stored one, unless it is only one user's view.
            if let Some(old) = self.stored.take().filter(|_| !self.lookup.is_authorized()) {
                self.commit(Edit::Remove(old)).await;
            }
        }
        self.ticket.finish(Outcome::Unshareable);
    }

    /// Removes the stored response, and leaves the waiters to find a new leader.
    async fn discard(mut self) {
        if let Some(old) = self.stored.take() {
            self.commit(Edit::Remove(old)).await;
        }
    }

    /// The origin failed. Returns the stale response that stands in for it, if one may.
    pub(super) fn fail<B>(self, code: Option<StatusCode>) -> Option<Response<CacheBody<B>>> {
        let Lookup {
            shared,
            method,
            headers,
            status,
            ..
        } = &self.lookup;
        let status = CacheStatus {
            forward_status: code,
            ..*status
        };
        let response = self
            .stand_in()
            .map(|stale| shared.serve(stale, (method, headers), status, now()));
        self.ticket.finish(Outcome::Failed);
        response
    }

    fn stand_in(&self) -> Option<&Arc<Variant>> {
        self.stored
            .as_ref()
            .filter(|stale| !self.ticket.is_revoked() && self.lookup.covers_error(stale))
    }

    async fn commit(&mut self, edit: Edit) -> bool {
        let Some(permit) = self.permit.take() else {
            return false;
        };
        permit
            .commit(
                self.lookup.url(),
                &self.ticket,
                edit,
                self.lookup.shared.options.bounds,
            )
            .await
    }
}

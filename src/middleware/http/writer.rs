//! What an answer from the origin does to the store, the hints and the requests that wait for it.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};

use super::client::ClientRequest;
use super::clock::now;
use super::flights::{Outcome, Ticket};
use super::hints::Hint;
use super::rules::freshness::Timing;
use super::rules::head::{Head, Refusal};
use super::rules::reuse::{self, Reuse};
use super::rules::{supersede, syntax, validation, vary};
use super::store::Permit;
use super::store::resource::{Edit, Resource};
use super::store::variant::Variant;

/// One fetch's right to change the store. Each way that it ends releases the waiters.
pub(super) struct Writer {
    pub(super) request: ClientRequest,
    /// What the request would have been given, had it been fresh enough.
    pub(super) stored: Option<Arc<Variant>>,
    /// What a GET would have been given, which for a HEAD may be another.
    whole: Option<Arc<Variant>>,
    pub(super) ticket: Ticket,
    permit: Option<Permit>,
}

impl Writer {
    pub(super) fn new(
        request: ClientRequest,
        resource: Option<Resource>,
        ticket: Ticket,
        permit: Option<Permit>,
    ) -> Self {
        let whole = resource
            .as_ref()
            .and_then(|resource| resource.select(&Method::GET, request.presented()).cloned());
        Self {
            stored: request.select(resource.as_ref()),
            whole,
            request,
            ticket,
            permit,
        }
    }

    pub(super) fn can_store(&self) -> bool {
        self.permit.is_some()
    }

    /// The head to store for an answer, if it may be shared and may take the stored one's place.
    pub(super) fn admit(
        &self,
        code: StatusCode,
        headers: &HeaderMap,
        timing: Timing,
    ) -> Result<Head, Refusal> {
        let head = self.request.admit(code, headers, timing)?;
        match &self.stored {
            Some(old) if !supersede::replaces(code, &old.head, now()) => Err(Refusal::Status),
            _ => Ok(head),
        }
    }

    /// Stores a whole response, and offers it to the waiters.
    pub(super) async fn keep(&mut self, new: Arc<Variant>) {
        let edit = Edit {
            old: self.stored.take(),
            renewed: None,
            new: Some(new.clone()),
        };
        self.share(new, edit).await;
    }

    /// Gives `old` the fields that a validation has brought up to date, or removes it if they end
    /// its sharing. Returns its seconds of freshness, and whether it was stored in time.
    pub(super) async fn renew(
        &mut self,
        old: Arc<Variant>,
        headers: &HeaderMap,
        timing: Timing,
    ) -> Result<(i64, bool), Refusal> {
        match self.request.admit(old.head.status, headers, timing) {
            Ok(head) => {
                let (ttl, renewed) = (head.freshness.ttl(timing.received), old.renewed(head));
                let edit = Edit {
                    old: Some(old),
                    renewed: Some(renewed.clone()),
                    new: None,
                };
                Ok((ttl, self.share(renewed, edit).await))
            }
            Err(refusal) => {
                // That says only that this user's copy is not for others.
                if refusal != Refusal::Authorization {
                    self.remove(old).await;
                }
                self.give_up(Hint::Unshareable, headers);
                Err(refusal)
            }
        }
    }

    /// The answer to a HEAD renews the stored response or shows that it has changed (RFC 9111,
    /// section 4.3.5). Unless it renews it, it is stored beside it, for other HEADs.
    pub(super) async fn keep_head(
        &mut self,
        code: StatusCode,
        headers: &HeaderMap,
        timing: Timing,
    ) -> Result<(i64, bool), Refusal> {
        let mut edit = Edit::default();
        if let Some(whole) = self.whole.take().filter(|_| code == StatusCode::OK) {
            let is_unchanged = whole.head.status == code
                && validation::confirms(headers, &whole.head.headers)
                && syntax::content_length(headers).is_none_or(|n| n == whole.body.len() as u64);
            // With no validator, an equal length says too little to renew a body on.
            if is_unchanged && validation::has_validator(headers) {
                let merged = validation::updated(&whole.head.headers, headers, timing.received);
                return self.renew(whole, &merged, timing).await;
            }
            let admitted = self.request.admit(code, headers, timing);
            let is_withdrawn = matches!(admitted, Err(Refusal::NoStore | Refusal::Private));
            let speaks_for_all = admitted.is_ok() || self.is_outdated_by(code, &whole);
            if speaks_for_all && (is_withdrawn || !is_unchanged) {
                // A HEAD brings no body to take its place, so it can still stand in for an error.
                let rules = &self.request.shared.options.settings.stale;
                let stands_in = !is_withdrawn && whole.head.stale_if_error(rules).is_some();
                edit.renewed = stands_in.then(|| whole.expired(now()));
                edit.old = Some(whole);
            }
        }
        match self.admit(code, headers, timing) {
            Ok(head) => {
                let (ttl, new) = (
                    head.freshness.ttl(timing.received),
                    Variant::without_body(head),
                );
                edit.new = Some(new.clone());
                Ok((ttl, self.share(new, edit).await))
            }
            Err(refusal) => {
                if edit.old.is_some() {
                    self.commit(edit).await;
                }
                self.refuse(code, headers, refusal).await;
                Err(refusal)
            }
        }
    }

    /// The origin's answer is not stored.
    pub(super) async fn refuse(&mut self, code: StatusCode, headers: &HeaderMap, why: Refusal) {
        if supersede::is_trouble(code) {
            self.back_off(syntax::retry_after(headers, now()));
            let is_error = reuse::is_error(code);
            let outcome = if is_error {
                Outcome::Failed
            } else {
                Outcome::Unshareable
            };
            return self.ticket.release(outcome);
        }
        let is_head = self.request.method == Method::HEAD;
        let outdated = (self.stored.clone())
            .filter(|old| (old.head_only || !is_head) && self.is_outdated_by(code, old));
        if let Some(old) = outdated {
            self.remove(old).await;
        }
        match why {
            Refusal::BuffersFull => self.ticket.release(Outcome::Unshareable),
            _ if supersede::is_one_off(code) => self.ticket.release(Outcome::Unshareable),
            Refusal::TooLarge => self.give_up(Hint::TooLarge, headers),
            _ => self.give_up(Hint::Unshareable, headers),
        }
    }

    /// Lets the waiters go without a response, and remembers why for those who come later.
    pub(super) fn give_up(&mut self, hint: Hint, response: &HeaderMap) {
        let names = vary::names(response).unwrap_or_default();
        self.request.learn_vary(&names);
        self.request.set_hint(Some(hint));
        self.ticket.release(Outcome::Unshareable);
    }

    /// The origin failed. Returns the stale response that stands in for it, if one may.
    pub(super) fn fail(&mut self, retry_after: Option<Duration>) -> Option<Arc<Variant>> {
        self.back_off(retry_after);
        self.ticket.release(Outcome::Failed);
        self.stand_in().cloned()
    }

    pub(super) fn stand_in(&self) -> Option<&Arc<Variant>> {
        let is_purged = |stale: &Variant| self.ticket.purges().cover(&stale.head);
        (self.stored.as_ref()).filter(|stale| !is_purged(stale) && self.request.covers_error(stale))
    }

    pub(super) async fn remove(&mut self, old: Arc<Variant>) {
        let edit = Edit {
            old: Some(old),
            ..Edit::default()
        };
        self.commit(edit).await;
    }

    /// Failures count only once a response is stale, or anyone's reloads could run up its pause.
    fn back_off(&self, retry_after: Option<Duration>) {
        if let Some(stored) = &self.stored
            && stored.head.freshness.staleness(now()).is_some()
        {
            let backoff = &self.request.shared.backoff;
            backoff.fail(self.request.url(), stored, retry_after);
        }
    }

    fn is_outdated_by(&self, code: StatusCode, old: &Variant) -> bool {
        supersede::removes(code, &old.head, &self.request.headers, now())
    }

    /// Makes the edit, and offers `variant` to the waiters. Returns whether it was in time.
    async fn share(&mut self, variant: Arc<Variant>, edit: Edit) -> bool {
        let current = self.commit(edit).await;
        if self.request.is_reusable(&variant.head) == Reuse::No {
            self.give_up(Hint::Unshareable, &variant.head.headers);
        } else {
            self.request.set_hint(None);
            self.ticket.release(Outcome::Shared { variant, current });
        }
        current
    }

    async fn commit(&mut self, edit: Edit) -> bool {
        let Some(permit) = self.permit.take() else {
            return false;
        };
        let (url, bounds) = (self.request.url(), self.request.shared.options.bounds());
        permit.commit(url, self.ticket.purges(), edit, bounds).await
    }
}

//! The revalidation of `stale-while-revalidate` (RFC 5861).

use std::sync::Arc;
use std::time::Duration;

use http::header::{IF_RANGE, RANGE};
use http::{HeaderMap, Request};
use tokio::time::timeout;

use super::fetch::Fetch;
use super::lookup::Lookup;
use super::now;
use super::origin::Origin;
use super::resource::Resource;
use super::rules::validation;
use super::store::Effort;
use super::variant::Variant;
use crate::middleware::upstream::Upstream;

/// How long the origin has to answer a request that no client is waiting for.
pub(super) const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(60);

impl Lookup {
    /// Sends the client's request on, without its range and conditions, unless another is on its way.
    ///
    /// A HEAD stays a HEAD: inside a router, this service may be the one that answers only HEAD.
    pub(super) fn revalidate_in_background<S: Origin<In>, In: Send + 'static>(
        mut self,
        stale: &Arc<Variant>,
        upstream: Upstream<S>,
        mut request: Request<In>,
    ) {
        if self.directives.no_store || self.directives.only_if_cached {
            return;
        }
        let Ok(ticket) = self
            .shared
            .flights
            .enter(self.url(), self.group(Some(stale)), true)
        else {
            return;
        };
        validation::ask_about(&HeaderMap::new(), &mut self.headers);
        self.headers.remove(RANGE);
        self.headers.remove(IF_RANGE);
        request.headers_mut().clone_from(&self.headers);
        tokio::spawn(timeout(BACKGROUND_TIMEOUT, async move {
            let is_fresh = |resource: &Resource| {
                resource
                    .select(&self.headers)
                    .is_some_and(|v| v.head.freshness.staleness(now()).is_none())
            };
            let (latest, permit) = self
                .shared
                .store
                .claim(
                    self.url(),
                    Effort::Lease {
                        wait: Duration::ZERO,
                    },
                    is_fresh,
                )
                .await;
            if permit.is_none() || latest.as_ref().is_some_and(is_fresh) {
                return;
            }
            let (shared, stored) = (self.shared.clone(), self.select(latest.as_ref()));
            if (Fetch {
                lookup: self,
                stored,
                ticket,
                permit,
            })
            .run(upstream, request)
            .await
            .is_err()
            {
                tracing::warn!(target: "samovar", cache = shared.options.name, "a revalidation in the background failed");
            }
        }));
    }
}

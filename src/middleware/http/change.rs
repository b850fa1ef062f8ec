//! Requests with unsafe methods, which invalidate what they may have changed (RFC 9111, section 4.4).

use std::sync::Arc;

use futures_util::FutureExt;
use http::{HeaderMap, Response};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::rules::target::Target;
use super::shared::Shared;

/// A change on its way to the origin. Dropped unanswered, it invalidates its URL all the same,
/// since the origin may have acted on it.
pub(super) struct PendingChange {
    shared: Arc<Shared>,
    target: Option<Target>,
}

impl PendingChange {
    pub(super) fn new(shared: Arc<Shared>, target: Option<Target>) -> Self {
        Self { shared, target }
    }

    /// Invalidates before the client hears of the change, so that its next request sees it.
    pub(super) async fn settle<B, E>(
        mut self,
        answer: impl Future<Output = Result<Response<B>, E>>,
    ) -> Result<Response<B>, E> {
        let answer = answer.await;
        let Some(target) = self.target.take() else {
            return answer;
        };
        let ignored = &self.shared.options.ignored.parameters;
        let changed = match &answer {
            Ok(response) if response.status().as_u16() >= 400 => return answer,
            Ok(response) => target.changed(response.headers(), ignored),
            Err(_) => target.changed(&HeaderMap::new(), ignored),
        };
        if let Some(unfinished) = invalidate(self.shared.clone(), changed) {
            // It fails only if the runtime is shutting down.
            let _ = unfinished.await;
        }
        answer
    }
}

/// Clears memory at once. What the tiers cannot do at once goes on in the task that is returned,
/// whatever becomes of the request.
fn invalidate(shared: Arc<Shared>, targets: Vec<Target>) -> Option<JoinHandle<()>> {
    let mut work = Box::pin(async move {
        if let Err(error) = shared.invalidate(targets).await {
            let error: &dyn std::error::Error = &error;
            tracing::warn!(target: "samovar", cache = shared.options.name, error, "a tier may still hold a response that has changed");
        }
    });
    match (&mut work).now_or_never() {
        Some(()) => None,
        None => Some(Handle::try_current().ok()?.spawn(work)),
    }
}

impl Drop for PendingChange {
    fn drop(&mut self) {
        if let Some(target) = self.target.take() {
            let changed =
                target.changed(&HeaderMap::new(), &self.shared.options.ignored.parameters);
            invalidate(self.shared.clone(), changed);
        }
    }
}

//! Requests with unsafe methods, which invalidate what they may have changed (RFC 9111, section 4.4).

use std::sync::Arc;

use futures_util::FutureExt;
use http::Response;

use super::cache::Shared;
use super::rules::target::Target;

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
        let mut changed = match &answer {
            Ok(response) if response.status().as_u16() >= 400 => return answer,
            Ok(response) => target.also_changed(response.headers()),
            Err(_) => Vec::new(),
        };
        changed.push(target);
        invalidate(&self.shared, changed).await;
        answer
    }
}

async fn invalidate(shared: &Shared, targets: Vec<Target>) {
    if let Err(error) = shared.invalidate(targets).await {
        let error: &dyn std::error::Error = &error;
        tracing::warn!(target: "samovar", cache = shared.options.name, error, "a tier may still hold a response that has changed");
    }
}

impl Drop for PendingChange {
    fn drop(&mut self) {
        if let Some(target) = self.target.take() {
            // One poll is enough: a removal that has begun runs to its end.
            invalidate(&self.shared, vec![target]).now_or_never();
        }
    }
}

//! The inner service, as one request holds it.

use std::future::poll_fn;

use tower_service::Service;

/// A service, and whether it has reserved capacity for this request through `poll_ready`.
///
/// Dropping it gives the capacity back, so a request that the cache answers uses none.
pub(super) struct Upstream<S> {
    service: S,
    reserved: bool,
}

impl<S: Clone> Upstream<S> {
    /// Takes a service that has reported ready, and leaves a clone that has not.
    pub(super) fn take(ready: &mut S) -> Self {
        let clone = ready.clone();
        Self {
            service: std::mem::replace(ready, clone),
            reserved: true,
        }
    }

    /// A clone that holds no capacity, and waits for some when it is called.
    pub(super) fn unreserved(&self) -> Self {
        Self {
            service: self.service.clone(),
            reserved: false,
        }
    }

    pub(super) async fn call<R>(mut self, request: R) -> Result<S::Response, S::Error>
    where
        S: Service<R>,
    {
        if !self.reserved {
            poll_fn(|cx| self.service.poll_ready(cx)).await?;
        }
        self.service.call(request).await
    }
}

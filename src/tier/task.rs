//! Seeing a change through when its caller goes away, and waiting for another's.

use std::{pin::Pin, task::Poll, time::Duration};

use super::error::TierError;

/// Runs a change that must not stop half-way, whatever becomes of its caller. Its first poll is the
/// caller's, so it takes its place in the queue before any change that the caller begins later.
pub(crate) async fn run_to_end<T: Send + 'static>(
    change: impl Future<Output = Result<T, TierError>> + Send + 'static,
) -> Result<T, TierError> {
    let mut change = Box::pin(change);
    match std::future::poll_fn(|context| Poll::Ready(Pin::new(&mut change).poll(context))).await {
        Poll::Ready(outcome) => outcome,
        Poll::Pending => tokio::spawn(change).await.unwrap_or_else(|error| {
            Err(TierError::unavailable(format!(
                "a change to the tiers was cut short: {error}"
            )))
        }),
    }
}

/// As [`run_to_end`], for a caller that cannot wait. Returns false outside a runtime.
pub(crate) fn detach(work: impl Future<Output = ()> + Send + 'static) -> bool {
    let Ok(runtime) = tokio::runtime::Handle::try_current() else {
        return false;
    };
    let mut work = Box::pin(work);
    if futures_util::FutureExt::now_or_never(&mut work).is_none() {
        runtime.spawn(work);
    }
    true
}

/// Cleans up after a change that a panic, or the end of its runtime, may cut short.
pub(crate) struct OnDrop<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> OnDrop<F> {
    pub(crate) fn new(clean_up: F) -> Self {
        Self(Some(clean_up))
    }

    pub(crate) fn disarm(mut self) {
        self.0 = None;
    }
}

impl<F: FnOnce()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        if let Some(clean_up) = self.0.take() {
            clean_up();
        }
    }
}

/// The pauses between claims on a key that is busy: short at first, then the longest.
#[derive(Default)]
pub(crate) struct Backoff(Duration);

impl Backoff {
    pub(crate) fn next(&mut self) -> Duration {
        self.0 = (self.0 * 2).clamp(Duration::from_millis(2), Duration::from_millis(50));
        self.0
    }
}

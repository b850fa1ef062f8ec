//! A fetch belongs to the cache: it goes on in the background when its client leaves.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot};
use tracing::{Instrument, Span};

/// The most fetches that wait for the origin with no client of their own.
const MAX_FETCHES: usize = 10_000;

pub(super) struct Background(Arc<Semaphore>);

/// Tells a fetch when it has no client any more.
pub(super) struct Departure(Option<oneshot::Receiver<()>>);

/// A fetch that its client polls, so that the handler keeps the client's task and span. If it is
/// dropped unfinished, a task of its own takes over.
pub(super) struct Attended<F: Future + Send + 'static> {
    /// Absent during a poll, so that a fetch that has panicked is not polled again.
    fetch: Option<Pin<Box<F>>>,
    places: Arc<Semaphore>,
    span: Span,
    _presence: oneshot::Sender<()>,
}

impl Background {
    pub(super) fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_FETCHES)))
    }

    pub(super) fn attend<F: Future + Send + 'static>(
        &self,
        fetch: impl FnOnce(Departure) -> F,
    ) -> Attended<F> {
        let (presence, departure) = oneshot::channel();
        Attended {
            fetch: Some(Box::pin(fetch(Departure(Some(departure))))),
            places: self.0.clone(),
            span: Span::current(),
            _presence: presence,
        }
    }

    /// Starts a fetch that has no client from the start.
    pub(super) fn spawn<F: Future + Send + 'static>(&self, fetch: impl FnOnce(Departure) -> F) {
        drop(self.attend(fetch));
    }
}

impl Departure {
    /// For a fetch that is dropped with its client.
    pub(super) fn never() -> Self {
        Self(None)
    }

    pub(super) async fn happened(self) {
        match self.0 {
            Some(presence) => drop(presence.await),
            None => std::future::pending().await,
        }
    }
}

impl<F: Future + Send + 'static> Future for Attended<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let mut fetch = self.fetch.take().expect("polled after it finished");
        let polled = fetch.as_mut().poll(cx);
        self.fetch = polled.is_pending().then_some(fetch);
        polled
    }
}

impl<F: Future + Send + 'static> Drop for Attended<F> {
    fn drop(&mut self) {
        if let Some(fetch) = self.fetch.take()
            && let Ok(runtime) = Handle::try_current()
            && let Ok(place) = self.places.clone().try_acquire_owned()
        {
            let task = async move {
                drop(fetch.await);
                drop(place);
            };
            runtime.spawn(task.instrument(self.span.clone()));
        }
    }
}

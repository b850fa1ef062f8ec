//! Running user code that may panic, hang or call back: every poll of a loader goes through here.

use super::recursion::{self, LoadId};
use super::{Failure, Loading};
use crate::LoadError;
use crate::runtime::timer;
use crate::sync::rt::Sleep;
use crate::trace::Span;
use std::any::Any;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

pub(super) struct Attempt {
    id: LoadId,
    pub(super) span: Span,
    timeout: Duration,
    /// Started at the first `Pending`, so that a loader that is ready at once costs no timer.
    timer: Option<Pin<Box<Sleep>>>,
}

impl Attempt {
    #[inline]
    pub(super) fn new(id: LoadId, span: Span, timeout: Duration) -> Self {
        Self {
            id,
            span,
            timeout,
            timer: None,
        }
    }

    /// Calls `run` in the load's span and under its name, and turns a panic into a failure.
    #[inline]
    pub(super) fn enter<T>(&self, run: impl FnOnce() -> T) -> Result<T, Failure> {
        recursion::as_part_of(self.id, || {
            catch_unwind(AssertUnwindSafe(|| self.span.in_scope(run)))
        })
        .map_err(panicked)
    }

    /// Polls the loader once through `step`, and then the timeout.
    #[inline]
    pub(super) fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        step: impl FnOnce(&mut Context<'_>) -> Poll<Result<T, Failure>>,
    ) -> Poll<Result<T, Failure>> {
        match self.enter(|| step(cx))? {
            Poll::Pending if self.timeout != Duration::MAX => self.poll_timeout(cx).map(Err),
            poll => poll,
        }
    }

    fn poll_timeout(&mut self, cx: &mut Context<'_>) -> Poll<Failure> {
        // tokio panics on a runtime without timers, and its message says what to do.
        let poll = catch_unwind(AssertUnwindSafe(|| {
            if self.timer.is_none() {
                self.timer = timer(self.timeout).map(Box::pin);
            }
            self.timer
                .as_mut()
                .map_or(Poll::Pending, |timer| timer.as_mut().poll(cx))
        }));
        match poll {
            Ok(poll) => poll.map(|()| LoadError::TimedOut(self.timeout)),
            Err(panic) => Poll::Ready(panicked(panic)),
        }
    }

    /// Drives `loading` to its end, and drops it before anyone hears of the result.
    pub(super) async fn finish<T>(&mut self, mut loading: Loading<T>) -> Result<T, Failure> {
        let result = poll_fn(|cx| self.poll(cx, |cx| loading.as_mut().poll(cx))).await;
        self.enter(|| drop(loading)).and(result)
    }

    /// Starts a loader and drives it to its end.
    pub(super) async fn run<T>(
        &mut self,
        start: impl FnOnce() -> Loading<T>,
    ) -> Result<T, Failure> {
        let loading = self.enter(start)?;
        self.finish(loading).await
    }
}

#[cold]
fn panicked(panic: Box<dyn Any + Send>) -> Failure {
    let message = panic.downcast_ref::<&str>().copied();
    let message = message.or_else(|| panic.downcast_ref::<String>().map(String::as_str));
    LoadError::Panicked(message.unwrap_or("(no message)").into())
}

//! What the cache needs to know of the tokio runtime that its caller is on.

use crate::sync::rt::{Handle, Sleep, sleep};
use std::cell::Cell;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;
use tokio::runtime::RuntimeFlavor;
use tokio::task;

#[derive(Clone, Copy)]
pub(crate) struct Runtime {
    /// Tells this runtime from the others alive.
    pub(crate) id: u64,
    /// tokio can pause time only on a current-thread runtime.
    pub(crate) can_pause: bool,
}

impl Runtime {
    pub(crate) fn current() -> Option<Self> {
        // A `Handle` is an `Arc` that all workers share, so ask once a task.
        thread_local! {
            static LAST: Cell<Option<(task::Id, Runtime)>> = const { Cell::new(None) };
        }
        let task = task::try_id();
        if let Some((last_task, runtime)) = LAST.get()
            && task == Some(last_task)
        {
            return Some(runtime);
        }
        let handle = Handle::try_current().ok()?;
        let runtime = Self {
            id: number(handle.id()),
            can_pause: handle.runtime_flavor() == RuntimeFlavor::CurrentThread,
        };
        LAST.set(task.map(|task| (task, runtime)));
        Some(runtime)
    }
}

fn number(id: impl Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(id)
}

/// A number that stays with the calling task when it moves between threads.
pub(crate) fn caller_index() -> usize {
    task::try_id().map_or_else(crate::sync::thread_index, |id| number(id) as usize)
}

/// A timer for `duration`; `None` for a wait that never ends, and outside a runtime.
pub(crate) fn timer(duration: Duration) -> Option<Sleep> {
    const FOREVER: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);
    (duration < FOREVER && Runtime::current().is_some()).then(|| sleep(duration))
}

/// Awaits `future`, or gives up with `None` after `duration`, as far as [`timer`] can tell.
pub(crate) async fn within<F: Future>(duration: Duration, future: F) -> Option<F::Output> {
    match timer(duration) {
        Some(timer) => until(timer, future).await,
        None => Some(future.await),
    }
}

/// Awaits `future`, or gives up with `None` when `stop` ends first.
pub(crate) async fn until<F: Future>(stop: impl Future, future: F) -> Option<F::Output> {
    use futures_util::future::{Either, select};
    match select(std::pin::pin!(future), std::pin::pin!(stop)).await {
        Either::Left((output, _)) => Some(output),
        Either::Right(_) => None,
    }
}

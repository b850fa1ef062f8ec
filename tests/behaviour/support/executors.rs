//! Running one test body on each kind of executor, and failing it if it hangs.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::oneshot;

/// Only a hang takes this long, however busy the machine.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Executor {
    /// A current-thread runtime whose clock is paused.
    Paused,
    CurrentThread,
    MultiThread,
    /// Plain threads, outside any runtime.
    None,
}

impl Executor {
    pub(crate) const ALL: [Self; 3] = [Self::CurrentThread, Self::MultiThread, Self::None];
    pub(crate) const TOKIO: [Self; 2] = [Self::CurrentThread, Self::MultiThread];

    pub(crate) fn runtime(self) -> Option<Runtime> {
        let mut builder = match self {
            Self::Paused | Self::CurrentThread => Builder::new_current_thread(),
            Self::MultiThread => Builder::new_multi_thread(),
            Self::None => return None,
        };
        builder.worker_threads(2).enable_time();
        Some(builder.start_paused(self == Self::Paused).build().unwrap())
    }

    /// Runs `test` on a new executor of this kind, which is gone on return.
    pub(crate) fn run(self, test: impl AsyncFnOnce() + Send + 'static) {
        println!("on {self:?}");
        finishes(move || match self.runtime() {
            Some(runtime) => runtime.block_on(test()),
            None => block_on(test()),
        });
    }
}

/// Runs `test` on a thread of its own, so that a deadlock is a failure.
pub(crate) fn finishes(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let name = thread::current().name().unwrap_or("test").to_owned();
    let thread = thread::Builder::new().name(name).spawn(move || {
        let _running = running;
        test();
    });
    let end = ended.recv_timeout(PATIENCE);
    assert_ne!(end, Err(mpsc::RecvTimeoutError::Timeout), "the test hangs");
    if let Err(panic) = thread.unwrap().join() {
        std::panic::resume_unwind(panic);
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Drives `future` without a runtime.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut future = std::pin::pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}

/// Polls `future` once, so that it has begun or joined its load on return, and leaves the rest to
/// a task, or outside a runtime to a thread.
pub(crate) fn start<T: Send + 'static>(
    future: impl Future<Output = T> + Send + 'static,
) -> BoxFuture<'static, T> {
    let mut future = future.boxed();
    if let Some(output) = future.as_mut().now_or_never() {
        return std::future::ready(output).boxed();
    }
    let (sender, receiver) = oneshot::channel();
    let rest = async move { drop(sender.send(future.await)) };
    match Handle::try_current() {
        Ok(runtime) => drop(runtime.spawn(rest)),
        Err(_) => drop(thread::spawn(|| block_on(rest))),
    }
    receiver
        .map(|output| output.expect("the caller died"))
        .boxed()
}

/// On a paused runtime, lets `time` go by while every task and timer gets its turn.
pub(crate) async fn pass(time: Duration) {
    tokio::time::sleep(time).await;
}

/// On a paused runtime, waits until no task can run. It takes a millisecond of that clock.
pub(crate) async fn settle() {
    pass(Duration::from_millis(1)).await;
}

/// Waits, on a runtime's real clock, for something that another task does unannounced.
pub(crate) async fn eventually(mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < PATIENCE / 2, "it never happened");
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

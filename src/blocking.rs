//! Running one of the cache's futures on a thread that has no runtime, timers included.

use crate::sync::rt;
use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

/// The poll that [`block_on`] is making.
#[derive(Clone, Copy)]
struct Polling {
    /// The address behind its waker. The future may run another executor, whose timers are not ours.
    waker: usize,
    wake_at: Option<Instant>,
}

thread_local! {
    static POLLING: Cell<Option<Polling>> = const { Cell::new(None) };
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    struct Restore(Option<Polling>);
    impl Drop for Restore {
        fn drop(&mut self) {
            POLLING.set(self.0);
        }
    }
    let (_outer, mut future) = (Restore(POLLING.get()), pin!(future));
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        POLLING.set(Some(Polling {
            waker: waker.data().addr(),
            wake_at: None,
        }));
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        match POLLING.get().and_then(|polling| polling.wake_at) {
            Some(moment) => thread::park_timeout(moment.saturating_duration_since(rt::now())),
            None => thread::park(),
        }
    }
}

pub(crate) fn is_blocking() -> bool {
    POLLING.get().is_some()
}

/// If `cx` is that of [`block_on`], has it poll again at `moment`, and says so.
pub(crate) fn wake_at(moment: Instant, cx: &Context<'_>) -> bool {
    let own = (POLLING.get()).filter(|polling| polling.waker == cx.waker().data().addr());
    if let Some(polling) = own {
        let wake_at = Some(polling.wake_at.map_or(moment, |other| other.min(moment)));
        POLLING.set(Some(Polling { wake_at, ..polling }));
    }
    own.is_some()
}

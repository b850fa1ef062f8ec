//! The tasks and timers of an ordinary build: tokio's. `shuttle/rt.rs` has the same names.

use std::time::Instant;
pub(crate) use tokio::runtime::Handle;
pub(crate) use tokio::spawn;
pub(crate) use tokio::sync::Notify;
pub(crate) use tokio::time::{Sleep, sleep};

/// The time on the caller's runtime, which a test may have paused.
#[inline]
pub(crate) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

/// The kernel's time.
pub(crate) fn unpaused_now() -> Instant {
    Instant::now()
}

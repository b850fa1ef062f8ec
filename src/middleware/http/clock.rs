//! The time that responses age by.

use std::sync::LazyLock;
use std::time::{Instant, UNIX_EPOCH};

use super::rules::Timestamp;

/// The wall clock, or tokio's paused clock once a test has advanced that beyond the real one.
pub(super) fn now() -> Timestamp {
    // The two are matched once. Matched at each reading, a thread that was preempted in between
    // would see a later time than the next reading does.
    static START: LazyLock<(Instant, Timestamp)> = LazyLock::new(|| (Instant::now(), wall()));

    let tokio = tokio::time::Instant::now().into_std();
    if tokio <= Instant::now() {
        return wall();
    }
    let (instant, time) = *START;
    time + tokio.saturating_duration_since(instant)
}

fn wall() -> Timestamp {
    UNIX_EPOCH.elapsed().unwrap_or_default()
}

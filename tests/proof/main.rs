//! Checks on real threads and a real clock. docs/testing.md says how to run them for longer.

mod census;
mod history;
mod soak;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::runtime::{Builder, Runtime};

/// How long a test goes on at least, after its fixed amount of work.
fn requested_time() -> Duration {
    let seconds = std::env::var("SAMOVAR_SECONDS").map_or(0, |text| {
        text.parse().expect("SAMOVAR_SECONDS must be a number")
    });
    Duration::from_secs(seconds)
}

/// The soak measures the whole process's heap, so the tests take turns.
fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn two_threads() -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(2).enable_time().build().unwrap()
}

//! Model checks: the real cache, on threads whose every switch shuttle chooses.
//!
//! `.ci/steps/model.sh` builds and runs them; docs/testing.md says what each one catches.

mod biased;
mod compute;
mod eviction;
mod failures;
mod pool;
mod scheduler;
mod single_flight;
mod source;
mod wake_up;
mod writes;

use crate::sync::{forget_locals, rt};
use shuttle::rand::Rng;
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, Runner};
use std::time::Duration;

/// Runs `model` under many schedules: half of them switch at random, and half seldom, which
/// finds the races that need one thread to stand still for long.
///
/// The model must join its threads and drop its caches, upon which every task must end.
pub(crate) fn check(model: impl Fn() + Clone + Send + Sync + 'static) {
    const SEED: u64 = 1;
    const FORCED_SWITCHES: usize = 3;
    let schedules: usize = std::env::var("SAMOVAR_SCHEDULES").map_or(1_000, |count| {
        count.parse().expect("SAMOVAR_SCHEDULES must be a number")
    });
    let run = move || {
        forget_locals();
        rt::reset();
        model();
        assert_eq!(rt::settle(), 0, "a task has outlived its cache");
    };
    let mut config = Config::new();
    config.silence_warnings = true;
    // Unwinding would run the cache's destructors, whose panics bury the first.
    config
        .ungraceful_shutdown_config
        .immediately_return_on_panic = true;
    let often = RandomScheduler::new_from_seed(SEED, schedules / 2);
    Runner::new(often, config.clone()).run(run.clone());
    let seldom = PctScheduler::new_from_seed(SEED, FORCED_SWITCHES, schedules / 2);
    Runner::new(seldom, config).run(run);
}

/// One of `options`, as part of the schedule.
pub(crate) fn choose<T: Copy>(options: &[T]) -> T {
    options[shuttle::rand::thread_rng().gen_range(0..options.len())]
}

/// Gives the other threads a start of any length, which a random schedule seldom would.
pub(crate) fn dawdle() {
    for _ in 0..choose(&[0, 5, 10, 20, 30, 45]) {
        rt::preempt();
    }
}

/// Leaves the caches to their tasks for a while.
pub(crate) fn idle_for(seconds: u32) {
    rt::settle();
    for _ in 0..seconds {
        rt::advance(Duration::from_secs(1));
        rt::settle();
    }
}

/// Runs `work` on a new thread with a clone of `shared`. Call the result to join the thread.
pub(crate) fn fork<S, T, F>(shared: &S, work: F) -> impl FnOnce() -> T + use<S, T, F>
where
    S: Clone + Send + 'static,
    T: Send + 'static,
    F: AsyncFnOnce(S) -> T + Send + 'static,
{
    let shared = shared.clone();
    let thread = shuttle::thread::spawn(move || shuttle::future::block_on(work(shared)));
    || thread.join().expect("a panic ends the run")
}

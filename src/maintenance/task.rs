//! The background task: sleep until a pass is wanted, run it, and again.

use super::{Maintained, Pacer};
use crate::clock::NEVER;
use crate::runtime::{timer, until};
use crate::sync::atomic::Ordering::SeqCst;
use crate::sync::rt;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Rounds are at least this far apart, so that wake-ups close together are merged.
const REST: Duration = Duration::from_millis(500);

/// The same where entries are refreshed ahead, which is of no use if it comes late.
const PUNCTUAL_REST: Duration = Duration::from_millis(10);

/// A user's clock may jump without notice, so a sleep for one of its deadlines is cut to this.
const CUSTOM_CLOCK_SLEEP: Duration = Duration::from_secs(1);

pub(super) fn spawn(pacer: Arc<Pacer>, runtime: u64) {
    let task = Task {
        pacer,
        runtime,
        lacks_timers: false,
    };
    rt::spawn(task.run());
}

/// Detaches when dropped, which is also how it learns that its runtime has shut down.
struct Task {
    pacer: Arc<Pacer>,
    runtime: u64,
    /// Set while a timer is made, which panics on a runtime that has none.
    lacks_timers: bool,
}

impl Drop for Task {
    fn drop(&mut self) {
        // A successor on such a runtime would only panic again.
        if !self.lacks_timers {
            self.pacer.detach(self.runtime);
        }
    }
}

impl Task {
    async fn run(mut self) {
        let mut last_round = None;
        while self.wait(last_round).await.is_some() {
            self.pacer.wanted_at.store(NEVER, SeqCst);
            let mut advance = true;
            while self.maintain(std::mem::take(&mut advance)) {
                tokio::task::yield_now().await;
            }
            last_round = Some(rt::now());
        }
    }

    fn target(&self) -> Option<Arc<dyn Maintained>> {
        self.pacer.target.as_ref()?.upgrade()
    }

    fn maintain(&self, advance: bool) -> bool {
        self.target().is_some_and(|target| target.maintain(advance))
    }

    /// Waits until a round is wanted and allowed; `None` once the cache is gone.
    async fn wait(&mut self, last_round: Option<Instant>) -> Option<()> {
        let pacer = &self.pacer;
        loop {
            // Made first: it hears every `notify_waiters` from here on.
            let changed = pacer.changed.notified();
            if pacer.closed.load(SeqCst) {
                return None;
            }
            let sleep = match pacer.wanted_at.load(SeqCst) {
                NEVER => Duration::MAX,
                moment => {
                    let rest = if self.target()?.is_punctual() {
                        PUNCTUAL_REST
                    } else {
                        REST
                    };
                    let rest =
                        last_round.map_or(Duration::ZERO, |at| rest.saturating_sub(rt::now() - at));
                    let sleep = rest.max(Duration::from_nanos(
                        moment.saturating_sub(pacer.clock.now()),
                    ));
                    if pacer.clock.is_custom() {
                        sleep.min(CUSTOM_CLOCK_SLEEP)
                    } else {
                        sleep
                    }
                }
            };
            if sleep.is_zero() {
                return Some(());
            }
            self.lacks_timers = true;
            let alarm = timer(sleep);
            self.lacks_timers = false;
            match alarm {
                Some(alarm) => _ = until(alarm, changed).await,
                None => changed.await,
            }
        }
    }
}

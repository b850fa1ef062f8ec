//! A tier in its place, with its counters and its log.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::tier::{contract::Tier, error::TierError, format::record::Record, stats::Counters};

/// A tier that is down fails on every call, so it gets one line of the log this often.
const LOG_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Level {
    pub(crate) tier: Box<dyn Tier>,
    pub(crate) counters: Counters,
    name: &'static str,
    last_logged: Mutex<Option<Instant>>,
}

impl Level {
    pub(crate) fn new(name: &'static str, tier: Box<dyn Tier>) -> Self {
        Self {
            tier,
            counters: Counters::default(),
            name,
            last_logged: Mutex::new(None),
        }
    }

    /// Counts and logs a failure.
    pub(crate) fn check<T>(&self, outcome: Result<T, TierError>) -> Result<T, TierError> {
        outcome.inspect_err(|error| {
            self.counters.failures.add();
            self.log("a tier failed", error);
        })
    }

    pub(crate) fn note_damage(&self, why: impl Display) {
        self.counters.damaged.add();
        self.log("a stored entry is damaged, and counts as a miss", &why);
    }

    pub(crate) fn note_skipped(&self, why: impl Display) {
        self.counters.skipped_writes.add();
        self.log("a value was not written to a tier", &why);
    }

    fn log(&self, what: &str, cause: &dyn Display) {
        let mut last = self.last_logged.lock();
        if last.is_none_or(|last| last.elapsed() >= LOG_INTERVAL) {
            *last = Some(Instant::now());
            drop(last);
            tracing::warn!(tier = self.name, %cause, "{what}");
        }
    }

    /// Stores a record, or with `None` removes it. If storing fails it removes the old record instead.
    pub(crate) async fn replace(&self, key: &[u8], record: Option<Record>) -> Replaced {
        let stored = match record {
            Some(record) => match self.check(self.tier.put(key, record).await) {
                Ok(()) => {
                    return Replaced {
                        outcome: Ok(()),
                        old_is_gone: true,
                    };
                }
                failed => failed,
            },
            None => Ok(()),
        };
        let removed = self.check(self.tier.remove(key).await);
        Replaced {
            old_is_gone: removed.is_ok(),
            outcome: stored.and(removed),
        }
    }
}

pub(crate) struct Replaced {
    pub(crate) outcome: Result<(), TierError>,
    pub(crate) old_is_gone: bool,
}

//! The pause between attempts to revalidate a stored response while the origin fails.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::quality::RandomState;
use tokio::time::Instant;

use super::hints::short_memory;
use super::store::variant::Variant;
use crate::cache::AsyncCache;
use crate::error::BuildError;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(60);

/// Failures are kept by stored response, so one that is renewed or replaced starts with none.
pub(super) struct Backoff {
    failures: AsyncCache<u64, Failures>,
    hasher: RandomState,
}

#[derive(Clone, Copy)]
struct Failures {
    count: u32,
    retry_at: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Sound,
    /// The last attempt failed, and the next is due.
    Retrying,
    Paused,
}

impl Backoff {
    pub(super) fn new() -> Result<Self, BuildError> {
        Ok(Self {
            failures: short_memory()?,
            hasher: RandomState::default(),
        })
    }

    pub(super) fn health(&self, url: &str, stored: &Variant) -> Health {
        match self.failures.get_if_present(&self.key(url, stored)) {
            None => Health::Sound,
            Some(failures) if failures.retry_at > Instant::now() => Health::Paused,
            Some(_) => Health::Retrying,
        }
    }

    /// One failure may be chance, and is followed by no pause unless the origin asks for one.
    pub(super) fn fail(&self, url: &str, stored: &Variant, retry_after: Option<Duration>) {
        let key = self.key(url, stored);
        let earlier = self.failures.get_if_present(&key).map_or(0, |f| f.count);
        let pause = earlier.checked_sub(1).map_or(Duration::ZERO, |doublings| {
            let full = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(doublings));
            // So that the responses that one outage met are not all retried together.
            full.min(LONGEST_PAUSE).mul_f64(1.0 - fastrand::f64() / 4.0)
        });
        let asked = retry_after.unwrap_or_default().min(LONGEST_RETRY_AFTER);
        let failures = Failures {
            count: earlier.saturating_add(1),
            retry_at: Instant::now() + pause.max(asked),
        };
        self.failures.insert(key, failures);
    }

    fn key(&self, url: &str, stored: &Variant) -> u64 {
        let exchange = stored.head.freshness.timing.requested;
        (self.hasher).hash_one((url, exchange, stored.head.selector.digest))
    }
}

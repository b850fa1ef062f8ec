//! Deadlines that mean the same in another tier, process or run: moments of the wall clock.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use super::record::{NEVER, Stamp, Version};
use crate::{Clock, runtime::Runtime};

/// A value as memory holds it.
#[derive(Clone)]
pub(super) struct Held<V> {
    pub(super) value: V,
    pub(super) stamp: Stamp,
}

/// The wall clock, moved by as much as the cache's clock is ahead of real time or behind it, so
/// that the tiers follow a paused runtime or a test's [`Clock`] just as memory does.
#[derive(Clone)]
pub(super) struct WallClock(pub(super) Option<Arc<dyn Clock>>);

impl WallClock {
    fn since_epoch(&self) -> Duration {
        let wall = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        if self.0.is_none() && !Runtime::current().is_some_and(|runtime| runtime.can_pause) {
            return wall;
        }
        let before = Instant::now();
        let own = self
            .0
            .as_ref()
            .map_or_else(|| tokio::time::Instant::now().into_std(), Clock::now);
        let ahead = own.saturating_duration_since(Instant::now());
        wall.saturating_add(ahead)
            .saturating_sub(before.saturating_duration_since(own))
    }

    pub(super) fn now(&self) -> u64 {
        millis(self.since_epoch())
    }

    pub(super) fn until(&self, moment: u64) -> Duration {
        match moment {
            NEVER => Duration::MAX,
            _ => Duration::from_millis(moment).saturating_sub(self.since_epoch()),
        }
    }
}

type PerEntry<K, V> = Box<dyn Fn(&K, &V) -> Duration + Send + Sync>;

/// A span for the whole cache, and one for each entry that may shorten it.
pub(super) struct Span<K, V> {
    pub(super) longest: Option<Duration>,
    pub(super) per_entry: Option<PerEntry<K, V>>,
}

impl<K, V> Span<K, V> {
    pub(super) fn is_set(&self) -> bool {
        self.longest.is_some() || self.per_entry.is_some()
    }

    fn of(&self, key: &K, value: &V, jitter: f64) -> Duration {
        let own = self.per_entry.as_ref().map(|span| span(key, value));
        match own.into_iter().chain(self.longest).min() {
            None | Some(Duration::MAX) => Duration::MAX,
            Some(span) => {
                let cut =
                    Duration::try_from_secs_f64(span.as_secs_f64() * jitter * fastrand::f64());
                span.saturating_sub(cut.unwrap_or_default())
            }
        }
    }
}

/// The builder's time settings. They are applied once, when a value is first written.
pub(super) struct Lifetimes<K, V> {
    pub(super) clock: WallClock,
    pub(super) expiry: Span<K, V>,
    pub(super) refresh: Span<K, V>,
    pub(super) jitter: f64,
}

impl<K, V> Lifetimes<K, V> {
    pub(super) fn stamp(&self, key: &K, value: V, ttl: Option<Duration>) -> Held<V> {
        let written = self.clock.now();
        let ttl = ttl.unwrap_or_else(|| self.expiry.of(key, &value, self.jitter));
        let stamp = Stamp {
            version: Version::random(),
            written,
            refresh: after(written, self.refresh.of(key, &value, self.jitter)),
            expires: after(written, ttl),
        };
        Held { value, stamp }
    }

    /// A cache that refreshes also refreshes what was written by one that does not.
    pub(super) fn adopt(&self, stamp: Stamp) -> Stamp {
        let latest = self
            .refresh
            .longest
            .map_or(NEVER, |span| after(stamp.written, span));
        Stamp {
            refresh: stamp.refresh.min(latest),
            ..stamp
        }
    }

    /// Whether `new` was written after `old`, and is not due.
    pub(super) fn is_refresh_of(&self, new: Stamp, old: Stamp) -> bool {
        new.version != old.version && new.written >= old.written && new.refresh > self.clock.now()
    }

    /// Whether every instance is about to refresh the value anyway. The last quarter of the
    /// interval counts, since `refresh_ahead` acts within it.
    pub(super) fn is_nearly_due(&self, stamp: Stamp) -> bool {
        self.clock.now() >= stamp.refresh - stamp.refresh.saturating_sub(stamp.written) / 4
    }
}

pub(super) fn after(moment: u64, span: Duration) -> u64 {
    moment.saturating_add(millis(span))
}

fn millis(span: Duration) -> u64 {
    span.as_millis().try_into().unwrap_or(NEVER)
}

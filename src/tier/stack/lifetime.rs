//! Deadlines that mean the same in another tier, process or run: moments of the wall clock.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use crate::{
    clock::Clock,
    entry::Entry,
    runtime::Runtime,
    tier::format::{
        record::{NEVER, Stamp},
        version::Version,
    },
};

/// A value as memory holds it.
#[derive(Clone)]
pub(crate) struct Stamped<V> {
    pub(crate) value: V,
    /// Behind a pointer, since a hit does not read it and small entries fit the processor's caches.
    pub(crate) stamp: Arc<Stamp>,
}

impl<V> Stamped<V> {
    /// Brings the deadline forward to `moment`, if it is later.
    pub(crate) fn expire_by(&mut self, moment: u64) {
        if moment < self.stamp.expires {
            Arc::make_mut(&mut self.stamp).expires = moment;
        }
    }
}

/// The wall clock, moved by as much as the cache's clock is ahead of real time or behind it, so
/// that the tiers follow a paused runtime or a test's [`Clock`] just as memory does.
#[derive(Clone)]
pub(crate) struct WallClock(pub(crate) Option<Arc<dyn Clock>>);

impl WallClock {
    fn since_epoch(&self) -> Duration {
        let wall = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        if self.0.is_none() && !Runtime::current().is_some_and(|runtime| runtime.is_current_thread)
        {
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

    pub(crate) fn now(&self) -> u64 {
        millis(self.since_epoch())
    }

    pub(crate) fn until(&self, moment: u64) -> Duration {
        match moment {
            NEVER => Duration::MAX,
            _ => Duration::from_millis(moment).saturating_sub(self.since_epoch()),
        }
    }
}

type PerEntry<K, V> = Box<dyn Fn(&K, &V) -> Duration + Send + Sync>;

/// A span for the whole cache, and one for each entry that may shorten it.
pub(crate) struct Span<K, V> {
    pub(crate) longest: Option<Duration>,
    pub(crate) per_entry: Option<PerEntry<K, V>>,
}

impl<K, V> Span<K, V> {
    pub(crate) fn is_set(&self) -> bool {
        self.longest.is_some() || self.per_entry.is_some()
    }

    /// Shortened by the share `cut`.
    fn of(&self, key: &K, value: &V, cut: f64) -> Duration {
        let own = self.per_entry.as_ref().map(|span| span(key, value));
        match own.into_iter().chain(self.longest).min() {
            None | Some(Duration::MAX) => Duration::MAX,
            Some(span) => {
                let cut = Duration::try_from_secs_f64(span.as_secs_f64() * cut);
                span.saturating_sub(cut.unwrap_or_default())
            }
        }
    }
}

/// The builder's time settings. They are applied once, when a value is first written.
pub(crate) struct Lifetimes<K, V> {
    pub(crate) clock: WallClock,
    pub(crate) expiry: Span<K, V>,
    pub(crate) refresh: Span<K, V>,
    pub(crate) jitter: f64,
}

impl<K, V> Lifetimes<K, V> {
    pub(crate) fn stamp(&self, key: &K, value: V, ttl: Option<Duration>) -> Stamped<V> {
        let written = self.clock.now();
        let has_own_ttl = ttl.is_some();
        // One draw for both spans, so that jitter never changes which ends first.
        let cut = self.jitter * fastrand::f64();
        let ttl = ttl.unwrap_or_else(|| self.expiry.of(key, &value, cut));
        let stamp = Stamp {
            version: Version::random(),
            written,
            refresh: after(written, self.refresh.of(key, &value, cut)),
            expires: after(written, ttl),
            has_own_ttl,
        };
        Stamped {
            value,
            stamp: Arc::new(stamp),
        }
    }

    /// As [`stamp`](Self::stamp), for a value that is changed in place: a deadline that its writer
    /// chose stays.
    pub(crate) fn restamp(&self, key: &K, value: V, old: Option<Stamp>) -> Stamped<V> {
        let mut new = self.stamp(key, value, None);
        if let Some(old) = old.filter(|old| old.has_own_ttl) {
            let stamp = Arc::make_mut(&mut new.stamp);
            (stamp.expires, stamp.has_own_ttl) = (old.expires, true);
        }
        new
    }

    /// Memory's entry, with its age counted from the first write on any instance.
    pub(crate) fn entry(&self, entry: Entry<Stamped<V>>) -> Entry<V> {
        let (Stamped { value, stamp }, now) = (entry.value, self.clock.now());
        Entry {
            value,
            age: Some(Duration::from_millis(now.saturating_sub(stamp.written))),
            stale: entry.stale || (self.refresh.is_set() && stamp.refresh < now),
        }
    }

    /// A cache that refreshes also refreshes what was written by one that does not.
    pub(crate) fn adopt(&self, stamp: Stamp) -> Stamp {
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
    pub(crate) fn is_refresh_of(&self, new: Stamp, old: Stamp) -> bool {
        new.version != old.version && new.written >= old.written && new.refresh > self.clock.now()
    }

    /// Whether every instance is about to refresh the value anyway. The last quarter of the
    /// interval counts, since `refresh_ahead` acts within it.
    pub(crate) fn is_nearly_due(&self, stamp: Stamp) -> bool {
        self.clock.now() >= stamp.refresh - stamp.refresh.saturating_sub(stamp.written) / 4
    }
}

pub(crate) fn after(moment: u64, span: Duration) -> u64 {
    moment.saturating_add(millis(span))
}

fn millis(span: Duration) -> u64 {
    span.as_millis().try_into().unwrap_or(NEVER)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jitter_never_puts_expiry_before_refresh() {
        let span = |seconds| Span {
            longest: Some(Duration::from_secs(seconds)),
            per_entry: None,
        };
        let lifetimes = Lifetimes {
            clock: WallClock(None),
            expiry: span(60),
            refresh: span(50),
            jitter: 0.5,
        };
        let stamps = [(); 200].map(|()| *lifetimes.stamp(&(), (), None).stamp);
        assert!(stamps.iter().all(|stamp| stamp.refresh < stamp.expires));
        assert!(
            stamps
                .iter()
                .any(|stamp| stamp.expires - stamp.written < 45_000)
        );
    }
}

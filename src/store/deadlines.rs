//! When each entry of a shard expires and comes due for refresh.

use super::column::Column;
use crate::clock::{NEVER, Nanos};
use crate::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The shortest and the longest wait before a failed refresh is first tried again. Between
/// them it is the entry's refresh interval.
const FIRST_RETRY: (Nanos, Nanos) = (10_000_000, 1_000_000_000);

/// The wait doubles with each further failure, this many times: to about a minute at most.
const MAX_DOUBLINGS: u8 = 6;

/// The time settings of a whole cache. Each shard has a copy, which changes together with the
/// deadlines of its entries.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct TimeRules {
    pub(crate) after_write: Nanos,
    pub(crate) after_access: Nanos,
    pub(crate) refresh: Nanos,
    /// How long an expired entry is kept, unseen, to answer for a failed load.
    pub(crate) grace: Nanos,
    pub(crate) jitter: f64,
    pub(crate) refresh_ahead: bool,
    /// Whether every entry is stamped with its time of writing.
    pub(crate) timed: bool,
}

impl TimeRules {
    pub(crate) const NONE: Self = Self {
        after_write: NEVER,
        after_access: NEVER,
        refresh: NEVER,
        grace: 0,
        jitter: 0.0,
        refresh_ahead: false,
        timed: false,
    };

    fn jittered(&self, span: Nanos) -> Nanos {
        if self.jitter == 0.0 || span == NEVER {
            return span;
        }
        span.saturating_sub((span as f64 * self.jitter * fastrand::f64()) as Nanos)
    }
}

/// How long a value about to be written may live.
#[derive(Clone, Copy, Default)]
pub(super) enum Lifetime {
    /// As the cache's rules say.
    #[default]
    Usual,
    /// For this long, but no longer than the rules say.
    Computed(Nanos),
    /// For this long, whatever the rules say.
    Given(Nanos),
    /// Until the deadline of the value it replaces.
    Unchanged(Nanos),
}

/// A moment that a reader may move. [`NEVER`] by default.
struct Deadline(AtomicU64);

impl Default for Deadline {
    fn default() -> Self {
        Self::at(NEVER)
    }
}

impl Deadline {
    fn at(moment: Nanos) -> Self {
        Self(AtomicU64::new(moment))
    }

    #[inline]
    fn get(&self) -> Nanos {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
struct Stamp {
    /// Zero for an entry without times.
    written: Nanos,
    expires: Deadline,
}

/// An entry has the other two columns only if it has a stamp.
pub(super) struct Deadlines {
    stamps: Column<Stamp>,
    /// Zero where the refresh time is the usual one, counted from the stamp.
    refresh_at: Column<Nanos>,
    idle_until: Column<Deadline>,
    pub(super) rules: TimeRules,
}

impl Deadlines {
    pub(super) fn new(rules: TimeRules) -> Self {
        Self {
            stamps: Column::default(),
            refresh_at: Column::default(),
            idle_until: Column::default(),
            rules,
        }
    }

    #[inline]
    fn stamp(&self, slot: u32) -> Option<&Stamp> {
        self.stamps.get(slot).filter(|stamp| stamp.written != 0)
    }

    #[inline]
    pub(super) fn written(&self, slot: u32) -> Option<Nanos> {
        self.stamp(slot).map(|stamp| stamp.written)
    }

    /// Until when a hit need do nothing but return the value.
    #[inline]
    pub(super) fn quiet_until(&self, slot: u32) -> Nanos {
        match self.stamp(slot) {
            None => NEVER,
            Some(_) if self.rules.after_access != NEVER => 0,
            Some(stamp) => stamp.expires.get().min(self.refresh_at(slot)),
        }
    }

    /// The deadline that reads do not move by themselves.
    pub(super) fn lives_until(&self, slot: u32) -> Nanos {
        self.stamp(slot).map_or(NEVER, |stamp| stamp.expires.get())
    }

    pub(super) fn expires_at(&self, slot: u32) -> Nanos {
        self.lives_until(slot).min(self.idle_until(slot))
    }

    #[inline]
    pub(super) fn idle_until(&self, slot: u32) -> Nanos {
        self.idle_until.get(slot).map_or(NEVER, Deadline::get)
    }

    /// When the entry is of no more use, even as a stale answer.
    pub(super) fn discard_at(&self, slot: u32) -> Nanos {
        self.expires_at(slot).saturating_add(self.rules.grace)
    }

    #[inline]
    pub(super) fn refresh_at(&self, slot: u32) -> Nanos {
        match (self.refresh_at.get(slot), self.written(slot)) {
            (Some(&moment), _) if moment != 0 => moment,
            (_, Some(written)) => written.saturating_add(self.rules.refresh),
            (_, None) => NEVER,
        }
    }

    fn refresh_interval(&self, slot: u32) -> Nanos {
        self.refresh_at(slot)
            .saturating_sub(self.written(slot).unwrap_or(0))
    }

    /// When to refresh ahead: with a fifth of the interval left for the reload to land in.
    pub(super) fn ahead_at(&self, slot: u32, failures: u8) -> Nanos {
        match self.refresh_at(slot) {
            moment if moment == NEVER || failures > 0 => moment,
            moment => moment - self.refresh_interval(slot) / 5,
        }
    }

    /// How long to wait after `failures` failed refreshes in a row.
    pub(super) fn retry_delay(&self, slot: u32, failures: u8) -> Nanos {
        let interval = self.rules.refresh.min(self.refresh_interval(slot));
        interval.clamp(FIRST_RETRY.0, FIRST_RETRY.1)
            << failures.saturating_sub(1).min(MAX_DOUBLINGS)
    }

    pub(super) fn postpone_refresh(&mut self, slot: u32, until: Nanos) {
        self.refresh_at.set(slot, self.refresh_at(slot).max(until));
    }

    /// Sets the times of a value written at `written`, but for its idle deadline.
    pub(super) fn write(
        &mut self,
        slot: u32,
        written: Nanos,
        life: Lifetime,
        refresh: Option<Nanos>,
    ) {
        let rules = self.rules;
        let after = |span| written.saturating_add(rules.jittered(span));
        let expires = Deadline::at(match life {
            Lifetime::Usual => after(rules.after_write),
            Lifetime::Computed(span) => after(span.min(rules.after_write)),
            Lifetime::Given(span) => written.saturating_add(span),
            Lifetime::Unchanged(moment) => moment.min(written.saturating_add(rules.after_write)),
        });
        self.stamps.set(slot, Stamp { written, expires });
        self.plan_refresh(slot, written, refresh);
    }

    fn plan_refresh(&mut self, slot: u32, written: Nanos, own: Option<Nanos>) {
        let span = self
            .rules
            .jittered(self.rules.refresh.min(own.unwrap_or(NEVER)));
        // A time of its own is written out even if it is the usual one, which may change.
        if own.is_none() && span == self.rules.refresh {
            self.refresh_at.reset(slot);
        } else {
            self.refresh_at.set(slot, written.saturating_add(span));
        }
    }

    /// Starts the entry's idle time afresh.
    pub(super) fn restart_idle(&mut self, slot: u32, now: Nanos) {
        match now.saturating_add(self.rules.after_access) {
            NEVER => self.idle_until.reset(slot),
            moment => self.idle_until.set(slot, Deadline::at(moment)),
        }
    }

    /// As [`Deadlines::restart_idle`], for a reader. The wheel finds out at the old deadline.
    pub(super) fn extend_idle(&self, slot: u32, now: Nanos, slack: Nanos) {
        let moment = now.saturating_add(self.rules.after_access);
        if let Some(deadline) = self.idle_until.get(slot)
            && deadline.get() < moment
        {
            deadline.0.fetch_max(moment.saturating_add(slack), Relaxed);
        }
    }

    /// Moves the deadline later, under a read lock. The wheel finds out at the old deadline.
    pub(super) fn extend_life(&self, slot: u32, moment: Nanos) {
        if let Some(stamp) = self.stamp(slot) {
            stamp.expires.0.fetch_max(moment, Relaxed);
        }
    }

    pub(super) fn shorten_life(&mut self, slot: u32, moment: Nanos) {
        if let Some(stamp) = self.stamp(slot) {
            stamp.expires.0.fetch_min(moment, Relaxed);
        }
    }

    #[inline]
    pub(super) fn clear(&mut self, slot: u32) {
        self.stamps.reset(slot);
        self.refresh_at.reset(slot);
        self.idle_until.reset(slot);
    }

    /// Brings a live entry from the `old` rules to the present ones. What it has of its own stays.
    pub(super) fn rebase(&mut self, slot: u32, old: &TimeRules, now: Nanos, own: OwnTimes) {
        let Some(written) = self.written(slot) else {
            self.write(slot, now, Lifetime::Usual, None);
            return self.restart_idle(slot, now);
        };
        if old.after_write != self.rules.after_write && !own.expiry {
            let span = self.rules.jittered(self.rules.after_write);
            let expires = Deadline::at(written.saturating_add(span));
            self.stamps.set(slot, Stamp { written, expires });
        }
        if old.after_access != self.rules.after_access {
            let idle_until = self.idle_until.get(slot).map(Deadline::get);
            let accessed = idle_until
                .filter(|&moment| moment != NEVER)
                .map_or(now, |moment| moment.saturating_sub(old.after_access));
            self.restart_idle(slot, accessed);
        }
        if old.refresh != self.rules.refresh && !own.refresh {
            self.plan_refresh(slot, written, None);
        }
    }
}

/// Which of an entry's times were set for it alone.
#[derive(Clone, Copy)]
pub(super) struct OwnTimes {
    pub(super) expiry: bool,
    pub(super) refresh: bool,
}

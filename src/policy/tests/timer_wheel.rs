//! The wheel misses no deadline, whatever the clock does.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::seeded;
use crate::policy::{EntryId, TimerWheel};

const TICK: u64 = 1 << 20;
const HOUR: u64 = 3_600_000_000_000;
const START: u64 = (1 << 60) + 12_345;

/// A wheel with the deadlines that its caller keeps.
struct Timers {
    wheel: TimerWheel,
    deadlines: BTreeMap<EntryId, u64>,
    now: u64,
}

impl Timers {
    fn new(now: u64) -> Self {
        Self {
            wheel: TimerWheel::new(now),
            deadlines: BTreeMap::new(),
            now,
        }
    }

    fn schedule(&mut self, id: EntryId, deadline: u64) {
        self.wheel.schedule(id, deadline);
        self.deadlines.insert(id, deadline);
    }

    /// Expires what is due, and returns how many ids it had to look at.
    fn advance(&mut self, now: u64) -> usize {
        self.now = now;
        self.wheel.advance(now);
        self.wheel.validate();
        let mut seen = Vec::new();
        while let Some(id) = self.wheel.pop_due() {
            assert!(!seen.contains(&id), "{id} came due twice in one advance");
            seen.push(id);
            let deadline = self.deadlines.remove(&id).expect("the id was scheduled");
            if deadline > now {
                self.schedule(id, deadline);
            }
        }
        assert!(
            self.deadlines.values().all(|&deadline| deadline > now),
            "a deadline was missed"
        );
        assert!(
            self.wheel.next_wake().is_none_or(|wake| wake > now),
            "the pacer would spin"
        );
        seen.len()
    }

    fn check(&self) {
        self.wheel.validate();
        assert!(self.deadlines.keys().all(|&id| self.wheel.contains(id)));
        let latest = self
            .deadlines
            .values()
            .min()
            .map(|first| first.saturating_add(TICK));
        assert_eq!(self.wheel.next_wake().is_some(), latest.is_some());
        assert!(self.wheel.next_wake() <= latest);
    }
}

/// Spans of every magnitude.
fn spans() -> impl Strategy<Value = u64> {
    (any::<u64>(), prop_oneof![0..64_u32, 30..48_u32]).prop_map(|(bits, shift)| bits >> shift)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_deadline_is_missed(
        start in prop_oneof![Just(0), Just(1 << 60), Just(u64::MAX - HOUR), any::<u64>()],
        steps in prop::collection::vec((0..10_u8, 0..20_u32, spans()), 0..80),
    ) {
        let mut timers = Timers::new(start);
        for (action, id, span) in steps {
            let now = timers.now;
            match action {
                0..4 => timers.schedule(id, now.saturating_add(span)),
                4 => timers.schedule(id, now.saturating_sub(span)),
                5 => {
                    timers.wheel.cancel(id);
                    timers.deadlines.remove(&id);
                    prop_assert!(!timers.wheel.contains(id));
                }
                6 => _ = timers.advance(now.saturating_add(span)),
                7 => _ = timers.advance(now.saturating_sub(span)),
                _ => _ = timers.advance(timers.wheel.next_wake().unwrap_or(now)),
            }
            timers.check();
        }
    }

    #[test]
    fn a_deadline_is_reached_in_one_wake_a_level(span in spans()) {
        let mut timers = Timers::new(START);
        timers.schedule(0, START.saturating_add(span));
        for _ in 0..8 {
            timers.advance(timers.wheel.next_wake().unwrap_or(timers.now));
        }
        prop_assert_eq!(timers.wheel.next_wake(), None);
    }
}

#[test]
fn distant_deadlines_are_left_alone_by_a_clock_that_wavers() {
    let mut timers = Timers::new(START);
    timers.schedule(0, START + HOUR);
    timers.schedule(1, START + 100 * TICK);
    for now in [START + TICK, START - 3 * TICK, START - 4 * TICK] {
        assert_eq!(timers.advance(now), 0);
        timers.check();
    }
    timers.advance(START + 100 * TICK);
    assert!(timers.wheel.contains(0) && !timers.wheel.contains(1));
}

#[test]
fn everything_comes_due_when_the_clock_goes_far_back() {
    let mut timers = Timers::new(START);
    (0..10).for_each(|id| timers.schedule(id, START + (TICK << (3 * id))));
    assert_eq!(timers.advance(START - 5 * HOUR), 10);
    timers.check();
}

#[test]
fn due_ids_wait_until_popped_cancelled_or_cleared() {
    let mut wheel = TimerWheel::new(START);
    (0..3).for_each(|id| wheel.schedule(id, START + 1));
    assert!(!wheel.has_due());
    wheel.advance(START + 1);
    wheel.advance(START + HOUR);
    wheel.cancel(0);
    assert_eq!(wheel.pop_due(), Some(1));
    assert!(wheel.has_due());
    assert_eq!(wheel.next_wake(), Some(START + HOUR));
    wheel.clear();
    assert_eq!((wheel.pop_due(), wheel.next_wake()), (None, None));
}

//! A server's clock, as seen from here.

use std::time::Instant;

use parking_lot::Mutex;

/// Never ahead of the server's own clock. So once a moment has passed here, the time that this gave
/// for it has passed there, and a script with that deadline can no longer run.
pub(super) struct ServerClock(Mutex<Reading>);

/// The server's clock showed at least `millis` at the moment `received`.
#[derive(Clone, Copy)]
struct Reading {
    received: Instant,
    millis: u64,
}

impl Reading {
    /// Allows for a server whose clock runs a thousandth slower than ours.
    fn at(self, moment: Instant) -> u64 {
        let since = moment.saturating_duration_since(self.received).as_millis() as u64;
        self.millis.saturating_add(since - since / 1000)
    }
}

impl ServerClock {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Reading {
            received: Instant::now(),
            millis: 0,
        }))
    }

    /// In milliseconds since the Unix epoch.
    pub(super) fn at(&self, moment: Instant) -> u64 {
        self.0.lock().at(moment)
    }

    /// Notes the time that the server gave between `sent` and `received`. A reply that was held up
    /// says less than an earlier one, unless it shows that the clock has been set back.
    pub(super) fn observe(&self, sent: Instant, received: Instant, millis: u64) {
        let mut best = self.0.lock();
        if millis > best.at(received) || millis.saturating_add(1) < best.at(sent) {
            *best = Reading { received, millis };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_slow_reply_does_not_set_the_estimate_back_but_a_clock_that_steps_does() {
        let (clock, start) = (ServerClock::new(), Instant::now());
        let after = |millis| start + Duration::from_millis(millis);
        clock.observe(after(0), after(2), 50_001);
        clock.observe(after(100), after(400), 50_101);
        assert_eq!(clock.at(after(500)), 50_499);
        clock.observe(after(500), after(502), 20_000);
        assert_eq!(clock.at(after(600)), 20_098);
    }
}

//! The window's share of the capacity, learned from the keys that come back.

use super::age::{TICKS_PER_TURNOVER, Ticks};
use super::ghosts::{Exit, Ghost};

/// A window soon grows when it should, while one that starts large has already lost entries.
const INITIAL_SHARE: f64 = 0.01;
/// Some main space always remains, so that its worth can still be seen.
const MAX_SHARE: f64 = 0.95;
/// A ghost this shallow, about 5% of the cache, tells what a little more room would have earned.
const NEAR: Ticks = 4;
/// The entries by which a ghost moves the boundary: the one that was missed, and one to gain on
/// the traffic.
const STEP: f64 = 2.0;
/// Ghosts that all agree are no accident once there are this many...
const MIN_STREAK: usize = 32;
/// ...and one more for this many entries, since a larger cache sees longer bursts.
const ENTRIES_PER_STREAK: usize = 32;

/// Moves the boundary between window and main space towards the side that loses more hits.
///
/// Near ghosts of the two exits pull against each other, and balance where one more entry is worth
/// the same on both sides. They are blind to a gain that needs a large move, so deeper ghosts
/// count too while nothing contradicts them.
pub(super) struct WindowShare {
    share: f64,
    /// Whether the latest ghosts called for a larger window, and how many in a row did the same.
    growing: bool,
    streak: usize,
}

impl Default for WindowShare {
    fn default() -> Self {
        Self {
            share: INITIAL_SHARE,
            growing: false,
            streak: 0,
        }
    }
}

impl WindowShare {
    /// The window's part of `capacity`.
    #[inline]
    pub(super) fn of(&self, capacity: u64) -> u64 {
        (capacity as f64 * self.share) as u64
    }

    /// Learns from a key that came back to a cache of `entries`. Returns whether the share moved.
    #[inline]
    pub(super) fn observe(&mut self, ghost: Ghost, entries: usize) -> bool {
        let near = ghost.depth < NEAR;
        // A key that no window would have kept can only be served by the main space.
        let in_reach = f64::from(ghost.depth) < (1.0 - self.share) * f64::from(TICKS_PER_TURNOVER);
        let growing = ghost.exit == Exit::Refused && (near || in_reach);
        let agreeing = if growing == self.growing {
            self.streak
        } else {
            0
        };
        self.streak = agreeing.saturating_add(1);
        self.growing = growing;

        let moves = near || self.streak > MIN_STREAK + entries / ENTRIES_PER_STREAK;
        if moves {
            let step = if growing { STEP } else { -STEP };
            self.share = (self.share + step / entries.max(1) as f64).clamp(0.0, MAX_SHARE);
        }
        moves
    }
}

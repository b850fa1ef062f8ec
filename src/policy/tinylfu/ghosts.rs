//! What is remembered of the keys that left lately.

use super::age::{Odometer, Pace, Ticks};
use super::slot_of;

/// How a key left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exit {
    /// From the window, without entering the main space.
    Refused,
    /// From the main space.
    Evicted,
}

/// A key that has come back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Ghost {
    pub(super) exit: Exit,
    /// How many keys have left by the same exit since: the room that would have kept this one.
    pub(super) depth: Ticks,
    /// The time since the key was last used.
    pub(super) gap: Ticks,
}

// A slot holds, from its lowest bit: the time of last use, the exit's odometer, the exit, and a
// fingerprint. The times wrap after 16 and 8 turnovers, which one ghost in 3,000 outlives.
const USED_BITS: u32 = 10;
const DEPTH_BITS: u32 = 9;
const EXIT_SHIFT: u32 = USED_BITS + DEPTH_BITS;
const FINGERPRINT_SHIFT: u32 = EXIT_SHIFT + 1;
const USED_MASK: Ticks = (1 << USED_BITS) - 1;
const DEPTH_MASK: Ticks = (1 << DEPTH_BITS) - 1;
/// Longer idle times are stored as this, which leaves the rest of the range for the ghost's life.
const MAX_IDLE: Ticks = USED_MASK / 2;
const VACANT: u32 = 0;

/// One slot of four bytes for each entry of the cache. A key that leaves overwrites whatever has
/// its slot, so ghosts fade with no bookkeeping, after one turnover on average.
#[derive(Default)]
pub(super) struct Ghosts {
    slots: Vec<u32>,
    pace: Pace,
    time: Odometer,
    exits: [Odometer; 2],
}

/// The low bits of the hash, since the high ones choose the slot. Never that of a vacant slot.
#[inline]
fn fingerprint(hash: u32) -> u32 {
    (hash & (u32::MAX >> FINGERPRINT_SHIFT)).max(1)
}

impl Ghosts {
    /// Follows a cache of `entries`, starting afresh if that is far from the size of the table.
    /// Must precede [`Ghosts::add`].
    pub(super) fn fit(&mut self, entries: usize) {
        self.pace = Pace::new(entries);
        if !(entries / 2 + 1..=entries + entries / 2).contains(&self.slots.len()) {
            self.slots = vec![VACANT; entries.max(1)];
        }
    }

    /// The policy's time.
    #[inline]
    pub(super) fn time(&self) -> Odometer {
        self.time
    }

    /// Moves the time on by one entry.
    #[inline]
    pub(super) fn advance(&mut self) {
        self.time.advance(self.pace);
    }

    /// Remembers a key that leaves now, and was last used at `used`.
    #[inline]
    pub(super) fn add(&mut self, hash: u32, exit: Exit, used: Ticks) {
        let idle = self.time.since(used).min(MAX_IDLE);
        let used = self.time.now().wrapping_sub(idle);
        let odometer = &mut self.exits[exit as usize];
        odometer.advance(self.pace);
        let slot = slot_of(hash, self.slots.len());
        self.slots[slot] = fingerprint(hash) << FINGERPRINT_SHIFT
            | (exit as u32) << EXIT_SHIFT
            | u32::from(odometer.now() & DEPTH_MASK) << USED_BITS
            | u32::from(used & USED_MASK);
    }

    /// Forgets a key, and returns what was known of it.
    #[inline]
    pub(super) fn take(&mut self, hash: u32) -> Option<Ghost> {
        let index = slot_of(hash, self.slots.len());
        let slot = self.slots.get_mut(index)?;
        if *slot >> FINGERPRINT_SHIFT != fingerprint(hash) {
            return None;
        }
        let bits = std::mem::replace(slot, VACANT);
        let exit = [Exit::Refused, Exit::Evicted][(bits >> EXIT_SHIFT & 1) as usize];
        Some(Ghost {
            exit,
            depth: self.exits[exit as usize].since((bits >> USED_BITS) as Ticks) & DEPTH_MASK,
            gap: self.time.since(bits as Ticks) & USED_MASK,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::tests::hash;

    /// With 64 entries a tick is one eviction.
    fn ghosts() -> Ghosts {
        let mut ghosts = Ghosts::default();
        ghosts.fit(64);
        ghosts
    }

    /// Lets keys leave that all fall in the first slot.
    fn pass(ghosts: &mut Ghosts, exit: Exit, keys: usize) {
        for _ in 0..keys {
            ghosts.add(1, exit, 0);
            ghosts.advance();
        }
    }

    #[test]
    fn a_ghost_knows_its_exit_depth_and_gap_even_as_the_times_wrap() {
        let mut ghosts = ghosts();
        for exit in [Exit::Refused, Exit::Evicted].repeat(2000) {
            let used = ghosts.time().now();
            pass(&mut ghosts, Exit::Refused, 5);
            ghosts.add(u32::MAX, exit, used);
            ghosts.advance();
            pass(&mut ghosts, Exit::Refused, 10);
            pass(&mut ghosts, Exit::Evicted, 3);
            let depth = if exit == Exit::Refused { 10 } else { 3 };
            assert_eq!(
                ghosts.take(u32::MAX),
                Some(Ghost {
                    exit,
                    depth,
                    gap: 19
                })
            );
            assert_eq!(ghosts.take(u32::MAX), None);
        }
    }

    #[test]
    fn a_long_idle_time_does_not_wrap_to_a_short_one() {
        let mut ghosts = ghosts();
        pass(&mut ghosts, Exit::Refused, 1030);
        ghosts.add(u32::MAX, Exit::Evicted, 0);
        ghosts.advance();
        assert!(
            ghosts
                .take(u32::MAX)
                .is_some_and(|ghost| ghost.gap > MAX_IDLE)
        );
    }

    #[test]
    fn strangers_are_seldom_taken_for_ghosts() {
        assert_eq!(Ghosts::default().take(0), None);
        let mut ghosts = ghosts();
        assert_eq!(ghosts.take(0), None);
        (0..1000).for_each(|key| ghosts.add(hash(key), Exit::Refused, 0));
        let mistaken = (1000..11_000).filter_map(|key| ghosts.take(hash(key)));
        assert!(mistaken.count() < 10);
    }
}

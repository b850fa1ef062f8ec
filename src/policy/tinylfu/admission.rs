//! The admission rule: whether the window's candidate may replace the main space's victim, and,
//! where entries differ in value, which entry is the victim.

use super::age::{TICKS_PER_TURNOVER, Ticks};
use crate::policy::EntryId;

/// No value keeps an entry that has gone unused for longer than this. Its cost may have been an
/// accident, and an entry that is used so seldom saves little whatever it costs.
const MAX_IDLE: Ticks = 32 * TICKS_PER_TURNOVER;

/// The entry that must leave the window.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub(super) frequency: u8,
    /// The time from the key's previous use to the miss that brought it in, if known.
    pub(super) gap: Option<Ticks>,
}

/// The entry that the main space would give up.
#[derive(Clone, Copy)]
pub(super) struct Victim {
    pub(super) id: EntryId,
    pub(super) frequency: u8,
    /// The time for which it has gone unused.
    pub(super) idle: Ticks,
}

impl Victim {
    /// Whether it was used too lately for the clock to tell when. It may be used at any rate, however
    /// high, so its value says nothing of its worth.
    #[inline]
    fn is_in_use(self) -> bool {
        self.idle <= 1
    }

    /// What keeping it is likely to save, if it has this `value`. Frequency and recency each say
    /// how often it is used. The victim is the entry for which this is least.
    #[inline]
    pub(super) fn worth(self, value: f32) -> f32 {
        match self.idle {
            _ if self.is_in_use() => f32::INFINITY,
            ..=MAX_IDLE => value * (f32::from(self.frequency) + 0.5) / f32::from(self.idle),
            _ => 0.0,
        }
    }
}

/// A candidate gets in by winning on either frequency or recency. Ties go to the victim.
#[inline]
pub(super) fn admits(candidate: Candidate, victim: Victim) -> bool {
    wins_on_frequency(candidate, victim) || wins_on_recency(candidate, victim)
}

/// Whether the candidate was used more often, leaving out the miss that brought it in. A candidate
/// has always just been used and a victim has not, so counting that miss would favour the
/// candidate among keys that are equally popular.
#[inline]
fn wins_on_frequency(candidate: Candidate, victim: Victim) -> bool {
    candidate.frequency > victim.frequency + 1
}

/// Whether the candidate came back in less time than the victim has gone unused, as in Jiang and
/// Zhang's LIRS. So a victim whose frequency is high only from the past, or from keys that collide
/// with it, cannot keep the rest out.
///
/// In a loop the two spans are about equal, and admitting would evict each entry just before its
/// turn. So the gap is taken as an eighth longer, and a tick more for rounding.
#[inline]
fn wins_on_recency(candidate: Candidate, victim: Victim) -> bool {
    let gap = candidate.gap;
    gap.is_some_and(|gap| gap + gap / 8 + 1 < victim.idle)
}

/// The same two tests for a candidate that has `ratio` times the victim's value, so that each of
/// its uses counts as `ratio` uses. With a ratio of one, they decide as [`admits`] does.
///
/// The margins are placed so that no ratio can make them decisive. A key that was never used before
/// has half a use, and can win by its value. One that came back at once wins however low that is.
#[inline]
pub(super) fn admits_by_value(candidate: Candidate, victim: Victim, ratio: f32) -> bool {
    if victim.is_in_use() {
        return admits(candidate, victim);
    }
    let uses = (f32::from(candidate.frequency) - 0.5) * ratio;
    let idle = (f32::from(victim.idle) - 1.0) * ratio;
    uses > f32::from(victim.frequency) + 0.5
        || (candidate.gap).is_some_and(|gap| f32::from(gap + gap / 8) < idle)
        || victim.idle > MAX_IDLE
}

#[cfg(test)]
mod tests {
    use super::*;

    const VICTIM: Victim = Victim {
        id: 0,
        frequency: 5,
        idle: 80,
    };

    #[test]
    fn a_lead_of_one_miss_is_not_enough() {
        let candidate = |frequency| Candidate {
            frequency,
            gap: None,
        };
        assert!(!admits(candidate(6), VICTIM));
        assert!(admits(candidate(7), VICTIM));
    }

    #[test]
    fn a_clearly_shorter_gap_beats_any_frequency() {
        let candidate = |gap| Candidate {
            frequency: 1,
            gap: Some(gap),
        };
        assert!(admits(candidate(60), VICTIM));
        assert!(!admits(candidate(78), VICTIM));
    }

    #[test]
    fn equal_values_change_no_decision() {
        for (frequency, idle) in (0..=15).flat_map(|f| (0..100).map(move |idle| (f, idle))) {
            for gap in (0..100).map(Some).chain([None]) {
                let (candidate, victim) = (Candidate { frequency, gap }, Victim { idle, ..VICTIM });
                let by_value = admits_by_value(candidate, victim, 1.0);
                assert_eq!(by_value, admits(candidate, victim));
            }
        }
    }

    const STRANGER: Candidate = Candidate {
        frequency: 1,
        gap: None,
    };

    #[test]
    fn value_lets_a_stranger_in_unless_the_victim_is_in_use() {
        assert!(!admits_by_value(STRANGER, VICTIM, 10.0));
        assert!(admits_by_value(STRANGER, VICTIM, 12.0));
        assert!(!admits_by_value(
            STRANGER,
            Victim { idle: 1, ..VICTIM },
            1e9
        ));
    }

    #[test]
    fn no_value_keeps_out_a_key_that_came_back_at_once() {
        let candidate = |gap| Candidate { gap, ..STRANGER };
        assert!(admits_by_value(candidate(Some(0)), VICTIM, 1e-9));
        assert!(!admits_by_value(candidate(Some(1)), VICTIM, 1e-9));
    }

    #[test]
    fn no_value_keeps_an_entry_that_is_never_used() {
        let idle = MAX_IDLE + 1;
        assert!(Victim { idle, ..VICTIM }.worth(1e9) < VICTIM.worth(1e-9));
        assert!(admits_by_value(STRANGER, Victim { idle, ..VICTIM }, 1e-9));
    }
}

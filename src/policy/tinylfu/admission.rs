//! The admission rule: whether the window's candidate may replace the main space's victim.

use super::age::Ticks;
use crate::policy::EntryId;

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
}

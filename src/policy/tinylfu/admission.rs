//! The admission rule: whether the window's candidate may replace the main space's victim.

use super::age::Ticks;

/// Whether the gap between the candidate's last two uses is shorter than the time the victim has
/// gone unused, as in Jiang and Zhang's LIRS. This lets a new working set replace an old one
/// whose frequencies are still high.
///
/// In a loop the two spans are about equal, and admitting would evict each entry just before its
/// turn. So the gap is taken as an eighth longer, and a tick more for rounding.
#[inline]
pub(super) fn wins_on_recency(candidate_gap: Option<Ticks>, victim_idle: Ticks) -> bool {
    candidate_gap.is_some_and(|gap| gap + gap / 8 + 1 < victim_idle)
}

/// Whether the candidate was used more often than the victim, leaving out the miss that brought
/// it in. A candidate has always just been used and a victim never, so counting that miss would
/// favour the candidate among keys that are equally popular.
#[inline]
pub(super) fn wins_on_frequency(candidate: u8, victim: impl FnOnce() -> u8) -> bool {
    let earlier = candidate.saturating_sub(1);
    earlier > 0 && earlier > victim()
}

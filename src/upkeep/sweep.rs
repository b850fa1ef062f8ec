//! Which slots to look at next for weakly held values that nobody else holds.
//!
//! Nothing tells the cache when a value's last other holder lets go, so it has to look.

use crate::clock::Nanos;
use crate::policy::EntryId;
use crate::sync::Mutex;

/// The slots that a writer looks at. The sweep then comes round before a quarter of the table
/// has been written, so dead entries cannot pile up.
pub(crate) const PER_WRITE: u32 = 4;
/// The slots looked at before other tasks get to run: about as long as a pass.
pub(crate) const PER_STEP: u32 = 512;
/// The time between rounds in a cache that nobody writes to.
pub(crate) const ROUND_INTERVAL: Nanos = 1_000_000_000;
/// A background round looks at this many slots, some tenths of a millisecond of work...
const MIN_PER_ROUND: u32 = 16_384;
/// ...or at enough of a larger table to cover it in this many rounds.
const MAX_ROUNDS: u32 = 16;

#[derive(Default)]
pub(crate) struct Sweep(Mutex<Hand>);

/// Goes round the entry ids below `end`.
#[derive(Default)]
struct Hand {
    next: EntryId,
    end: EntryId,
    /// How far upkeep has yet to move it.
    owed: u32,
}

impl Sweep {
    pub(crate) fn include(&self, id: EntryId) {
        let mut hand = self.0.lock();
        let more = (id + 1).saturating_sub(hand.end);
        hand.end += more;
        if hand.owed > 0 {
            hand.owed = hand.owed.saturating_add(more).min(hand.end);
        }
    }

    /// Begins a round, which looks at every slot if it is to be `whole`.
    pub(crate) fn begin_round(&self, whole: bool) {
        let mut hand = self.0.lock();
        let part = MIN_PER_ROUND.max(hand.end.div_ceil(MAX_ROUNDS));
        let round = if whole { hand.end } else { part.min(hand.end) };
        hand.owed = hand.owed.max(round);
    }

    pub(crate) fn is_mid_round(&self) -> bool {
        self.0.lock().owed > 0
    }

    pub(crate) fn advance(&self, steps: u32) -> impl Iterator<Item = EntryId> + use<> {
        let mut hand = self.0.lock();
        let (next, end, steps) = (hand.next, hand.end, steps.min(hand.end));
        hand.next = ((u64::from(next) + u64::from(steps)) % u64::from(end.max(1))) as EntryId;
        hand.owed = hand.owed.saturating_sub(steps);
        (next..end).chain(0..next).take(steps as usize)
    }
}

//! When a shard gives back the slots that it no longer needs.

use crate::clock::{NEVER, Nanos};

/// A shard has to stay sparse for this long, so that a load that comes in waves does not make it
/// shrink and grow by turns.
const PATIENCE: Nanos = 10_000_000_000;

/// So few vacant slots are not worth a thought.
const SLACK: u32 = 8;

/// How far one shard is on the way to being compacted.
#[derive(Clone, Copy, Default, PartialEq, Debug)]
pub(super) enum Shrink {
    #[default]
    Unneeded,
    /// More than a third of its slots have been vacant at each look. It is due at this moment.
    Due(Nanos),
    Begun,
}

impl Shrink {
    /// The state after a look at a shard of `entries` in `slots`. If `hurried`, it does not wait.
    #[inline]
    pub(super) fn review(
        self,
        entries: u32,
        slots: u32,
        hurried: bool,
        now: impl FnOnce() -> Nanos,
    ) -> Self {
        match self {
            Self::Begun => self,
            _ if slots - entries <= entries / 2 + SLACK => Self::Unneeded,
            _ if hurried => Self::Begun,
            Self::Unneeded => Self::postponed(now()),
            Self::Due(moment) => match now() {
                now if moment <= now => Self::Begun,
                // The clock of another runtime may stand far before that of the last.
                now => Self::Due(moment.min(now + PATIENCE)),
            },
        }
    }

    /// When a pass is wanted for it.
    pub(super) fn wanted_at(self) -> Nanos {
        match self {
            Self::Unneeded => NEVER,
            Self::Due(moment) => moment,
            Self::Begun => 0,
        }
    }

    pub(super) fn postponed(now: Nanos) -> Self {
        Self::Due(now + PATIENCE)
    }

    /// Whether compaction has gone far enough. Writers may keep a few slots vacant.
    pub(super) fn is_done(entries: u32, slots: u32) -> bool {
        slots - entries <= entries / 16
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_shrinks_only_if_it_stays_sparse() {
        let look = |state: Shrink, entries, now| state.review(entries, 900, false, || now);
        let due = look(Shrink::Unneeded, 100, 5);
        assert_eq!(look(due, 100, PATIENCE), due);
        assert_eq!(look(due, 100, PATIENCE + 5), Shrink::Begun);
        assert_eq!(look(due, 600, PATIENCE + 5), Shrink::Unneeded);
    }
}

//! What W-TinyLFU knows of an entry that it holds.

use super::age::Ticks;

/// The queue of new entries.
pub(super) const WINDOW: usize = 0;

/// The queue of a class's admitted entries that have yet to be hit, or have cooled.
pub(super) const fn probation(class: usize) -> usize {
    1 + 2 * class
}

/// The queue of a class's entries that were hit in probation.
pub(super) const fn protected(class: usize) -> usize {
    2 + 2 * class
}

/// How many queues there are with this many classes.
pub(super) const fn queues(classes: usize) -> usize {
    1 + 2 * classes
}

const QUEUE_MASK: u8 = 0x7f;
const UNCOUNTED: u8 = 0x80;
const UNKNOWN_GAP: u8 = u8::MAX;

/// Eight bytes beside an entry's links.
#[derive(Clone, Copy, Default)]
pub(super) struct Record {
    pub(super) hash: u32,
    /// When the entry was inserted, or last found to have been hit.
    pub(super) used: Ticks,
    gap: u8,
    /// The queue, and whether the sketch has yet to count the miss that brought the entry in.
    state: u8,
}

impl Record {
    /// A new entry of the window, whose key was last used `gap` ago if that is known.
    #[inline]
    pub(super) fn new(hash: u32, now: Ticks, gap: Option<Ticks>) -> Self {
        let gap = gap.and_then(|gap| u8::try_from(gap).ok());
        Self {
            hash,
            used: now,
            gap: gap.unwrap_or(UNKNOWN_GAP),
            state: WINDOW as u8 | UNCOUNTED,
        }
    }

    /// The time from the key's previous use to its insertion, if known.
    #[inline]
    pub(super) fn gap(self) -> Option<Ticks> {
        (self.gap != UNKNOWN_GAP).then_some(self.gap.into())
    }

    #[inline]
    pub(super) fn queue(self) -> usize {
        usize::from(self.state & QUEUE_MASK)
    }

    #[inline]
    pub(super) fn in_queue(self, queue: usize) -> Self {
        let state = self.state & !QUEUE_MASK | queue as u8;
        Self { state, ..self }
    }

    /// Whether the miss that brought the entry in has yet to be counted.
    #[inline]
    pub(super) fn has_miss(self) -> bool {
        self.state & UNCOUNTED != 0
    }

    /// As [`Record::has_miss`], but true only once.
    #[inline]
    pub(super) fn take_miss(&mut self) -> bool {
        let uncounted = self.has_miss();
        self.state &= !UNCOUNTED;
        uncounted
    }
}

const _: () = assert!(size_of::<Record>() == 8);

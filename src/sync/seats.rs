//! One cache line for each thread, in which it announces the lock that it is reading.

use super::atomic::{AtomicBool, AtomicUsize, Ordering};
use super::primitives::statics;
use super::{scaled, thread_local};
use crossbeam_utils::CachePadded;
use std::cell::Cell;

/// Threads beyond this many read through the ordinary lock.
const SEAT_COUNT: usize = scaled(256, 3);
const NO_SEAT: usize = SEAT_COUNT;
const UNASSIGNED: usize = usize::MAX;

/// Only the thread that has `taken` a seat writes to its `reading`.
pub(super) struct Seat {
    taken: AtomicBool,
    /// The address of the lock being read, or zero.
    pub(super) reading: AtomicUsize,
}

statics! {
    static SEATS: [CachePadded<Seat>; SEAT_COUNT] = [const {
        CachePadded::new(Seat {
            taken: AtomicBool::new(false),
            reading: AtomicUsize::new(0),
        })
    }; SEAT_COUNT];

    /// No seat at or above this index has ever been taken.
    static HIGH_WATER: AtomicUsize = AtomicUsize::new(0);
}

thread_local! {
    static INDEX: Cell<usize> = const { Cell::new(UNASSIGNED) };
    /// The seat at `INDEX`, once it has been asked for, to spare a hit the arithmetic.
    static OWN: Cell<Option<&'static Seat>> = const { Cell::new(None) };
    static LEAVE_ON_EXIT: Leave = const { Leave };
}

struct Leave;

impl Drop for Leave {
    fn drop(&mut self) {
        OWN.set(None);
        if let Some(seat) = SEATS.get(INDEX.replace(NO_SEAT)) {
            seat.taken.store(false, Ordering::Release);
        }
    }
}

/// A small number that tells this thread from the others alive, while seats last.
#[inline]
pub(crate) fn thread_index() -> usize {
    match INDEX.get() {
        UNASSIGNED => take_seat(),
        index => index,
    }
}

#[cold]
fn take_seat() -> usize {
    // A thread that is already exiting could not give a seat back.
    let free = LEAVE_ON_EXIT.try_with(|_| {
        SEATS
            .iter()
            .position(|seat| !seat.taken.swap(true, Ordering::Acquire))
    });
    let index = free.ok().flatten().unwrap_or(NO_SEAT);
    HIGH_WATER.fetch_max((index + 1).min(SEAT_COUNT), Ordering::SeqCst);
    INDEX.set(index);
    index
}

#[inline]
pub(super) fn own() -> Option<&'static Seat> {
    OWN.get().or_else(find_own)
}

#[cold]
fn find_own() -> Option<&'static Seat> {
    OWN.set(SEATS.get(thread_index()).map(|seat| &**seat));
    OWN.get()
}

/// Every seat that a thread may be using.
#[inline]
pub(super) fn in_use() -> &'static [CachePadded<Seat>] {
    &SEATS[..HIGH_WATER.load(Ordering::SeqCst)]
}

//! What is alive in this process: bytes on the heap, and keys and values.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

struct Heap(AtomicUsize);

#[global_allocator]
static HEAP: Heap = Heap(AtomicUsize::new(0));

// SAFETY: every call goes unchanged to the system's allocator.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.fetch_add(layout.size(), Relaxed);
        // SAFETY: as above.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.0.fetch_sub(layout.size(), Relaxed);
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) }
    }
}

pub(crate) fn heap_bytes() -> usize {
    HEAP.0.load(Relaxed)
}

static MADE: AtomicU64 = AtomicU64::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);
/// The marks of all that are alive, combined by xor, so that a leak cannot hide a double drop.
static MARKS: AtomicU64 = AtomicU64::new(0);

/// A number of which every copy is counted.
#[derive(Debug)]
pub(crate) struct Counted {
    number: u64,
    mark: u64,
}

impl Counted {
    pub(crate) fn new(number: u64) -> Self {
        let mark = fastrand::Rng::with_seed(MADE.fetch_add(1, Relaxed)).u64(..);
        MARKS.fetch_xor(mark, Relaxed);
        Self { number, mark }
    }

    /// How many have been made and not dropped.
    pub(crate) fn alive() -> u64 {
        MADE.load(Relaxed).wrapping_sub(DROPPED.load(Relaxed))
    }

    /// Asserts that each one made was dropped exactly once, and returns their number.
    pub(crate) fn assert_all_dropped() -> u64 {
        assert_eq!((Self::alive(), MARKS.load(Relaxed)), (0, 0));
        MADE.load(Relaxed)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        MARKS.fetch_xor(self.mark, Relaxed);
        DROPPED.fetch_add(1, Relaxed);
    }
}

impl Clone for Counted {
    fn clone(&self) -> Self {
        Self::new(self.number)
    }
}

impl PartialEq for Counted {
    fn eq(&self, other: &Self) -> bool {
        self.number == other.number
    }
}

impl Eq for Counted {}

impl Hash for Counted {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.number.hash(state);
    }
}

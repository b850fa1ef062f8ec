//! Counts what each thread allocates, so that tests running side by side do not disturb each other.
#![expect(unsafe_code, reason = "an allocator is an unsafe trait")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
    static FREED: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every request goes to the system allocator unchanged, and counting never allocates.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get().wrapping_add(layout.size()));
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        FREED.set(FREED.get().wrapping_add(layout.size()));
        // SAFETY: `block` came from `System`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The bytes that this thread has allocated since [`Meter::start`].
pub(crate) struct Meter {
    allocated: usize,
    freed: usize,
}

impl Meter {
    pub(crate) fn start() -> Self {
        Self {
            allocated: ALLOCATED.get(),
            freed: FREED.get(),
        }
    }

    pub(crate) fn allocated(&self) -> usize {
        ALLOCATED.get().wrapping_sub(self.allocated)
    }

    /// Those that it has not freed again.
    pub(crate) fn retained(&self) -> usize {
        self.allocated()
            .saturating_sub(FREED.get().wrapping_sub(self.freed))
    }
}

//! The one allowance of memory that all bodies on their way into the store draw on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A body up to this size may use the part of the budget that larger ones must leave.
const SMALL: u64 = 64 << 10;

/// `used` is the sum of the live reservations, and never exceeds `total`.
#[derive(Debug)]
pub(crate) struct Budget {
    total: u64,
    max_body_size: u64,
    used: AtomicU64,
}

/// Bytes of the budget, which go back when it is dropped.
#[derive(Debug)]
pub(crate) struct Reservation {
    budget: Arc<Budget>,
    bytes: u64,
    /// Whether the body will probably turn out too large to store.
    is_doubtful: bool,
}

impl Budget {
    pub(crate) fn new(total: u64, max_body_size: u64) -> Arc<Self> {
        Arc::new(Self {
            total,
            max_body_size,
            used: AtomicU64::new(0),
        })
    }

    /// A reservation of no bytes yet.
    pub(crate) fn reserve(self: &Arc<Self>, is_doubtful: bool) -> Reservation {
        Reservation {
            budget: self.clone(),
            bytes: 0,
            is_doubtful,
        }
    }
}

impl Reservation {
    /// Returns false, and changes nothing, if the budget has no room for the growth.
    ///
    /// Large bodies leave an eighth, and doubtful ones three quarters, so that clients who stall on
    /// downloads do not stop pages from being stored.
    pub(crate) fn resize(&mut self, bytes: u64) -> bool {
        let Budget {
            total,
            max_body_size,
            ref used,
        } = *self.budget;
        let Some(growth) = bytes.checked_sub(self.bytes).filter(|&growth| growth > 0) else {
            used.fetch_sub(self.bytes - bytes, Relaxed);
            self.bytes = bytes;
            return true;
        };
        let share = match bytes {
            _ if self.is_doubtful => total / 4,
            ..=SMALL => total,
            _ => total - total / 8,
        };
        let limit = share.max(max_body_size).min(total);
        let grow = |used: u64| used.checked_add(growth).filter(|&sum| sum <= limit);
        let is_granted = used.try_update(Relaxed, Relaxed, grow).is_ok();
        if is_granted {
            self.bytes = bytes;
        }
        is_granted
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_and_doubtful_bodies_leave_room_for_small_ones() {
        let budget = Budget::new(16 * SMALL, 2 * SMALL);
        let mut held = Vec::new();
        let mut granted = |is_doubtful, bytes| {
            let before = held.len();
            let reserve = || Some(budget.reserve(is_doubtful));
            let grow = |mut new: Reservation| new.resize(bytes).then_some(new);
            held.extend(std::iter::from_fn(reserve).map_while(grow));
            held.len() - before
        };
        assert_eq!(granted(true, SMALL), 4);
        assert_eq!(granted(false, 2 * SMALL), 5);
        assert_eq!(granted(false, SMALL), 2);
        drop(held);
        assert_eq!(budget.used.load(Relaxed), 0);
    }
}

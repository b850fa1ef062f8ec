//! A read-write lock whose readers write to no shared cache line while writes are rare.
//!
//! After Dice and Kogan, "BRAVO: Biased Locking for Reader-Writer Locks" (USENIX ATC 2019).
//! While the lock is *biased*, a reader announces itself in its own thread's seat. A writer
//! ends the bias and waits for the seats to clear. Readers then use the ordinary lock underneath,
//! until a long enough run of reads restores the bias.
//!
//! This is the crate's only unsafe code. The `throughput` benchmark pays for it: with an
//! ordinary lock, most of a hit on two threads is spent moving the lock between cores.
#![allow(unsafe_code)]

use super::atomic::{AtomicBool, AtomicU32, Ordering};
use super::primitives::{RwLock, RwLockReadGuard, RwLockWriteGuard, wait_while};
use super::seats::{self, Seat};
use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};

/// Ending the bias costs a writer one cache miss a seat. The bias returns only after this many
/// reads a seat without a write, which bounds that cost to a small share of the work done.
const READS_PER_SEAT: usize = 8;

/// `biased` becomes true only under a read lock and false only under the write lock, so it is
/// false for as long as a `WriteGuard` exists.
#[repr(C)] // The lock shares its cache line with the head of the value.
pub(crate) struct BiasedLock<T> {
    lock: RwLock<()>,
    biased: AtomicBool,
    reads_since_write: AtomicU32,
    value: UnsafeCell<T>,
}

// SAFETY: the guards give out `&T` to many threads or `&mut T` to one, as any read-write lock does.
unsafe impl<T: Send + Sync> Sync for BiasedLock<T> {}

impl<T> BiasedLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            lock: RwLock::new(()),
            biased: AtomicBool::new(false),
            reads_since_write: AtomicU32::new(0),
            value: UnsafeCell::new(value),
        }
    }

    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline]
    pub(crate) fn read(&self) -> ReadGuard<'_, T> {
        let hold = match self.take_seat() {
            Some(seated) => Hold::Seat { _seated: seated },
            None => Hold::Lock {
                _guard: self.lock_shared(),
            },
        };
        ReadGuard {
            lock: self,
            _hold: hold,
        }
    }

    /// Calls `read` under the lock if that needs no more than a seat.
    #[inline]
    pub(crate) fn read_biased<R>(&self, read: impl FnOnce(&T) -> Option<R>) -> Option<R> {
        let _seated = self.take_seat()?;
        // SAFETY: as for a `ReadGuard` that holds a seat.
        read(unsafe { &*self.value.get() })
    }

    #[inline]
    fn take_seat(&self) -> Option<Seated> {
        if !self.biased.load(Ordering::Relaxed) {
            return None;
        }
        // The seat is occupied when a value's `Clone` reads another cache.
        let seat = seats::own().filter(|seat| seat.reading.load(Ordering::Relaxed) == 0)?;
        // Announce, then look; a writer does the reverse. All four steps are sequentially
        // consistent, so at least one side sees the other.
        seat.reading.store(self.address(), Ordering::SeqCst);
        let seated = Seated(seat);
        self.biased.load(Ordering::SeqCst).then_some(seated)
    }

    #[inline]
    fn lock_shared(&self) -> RwLockReadGuard<'_, ()> {
        let guard = self.lock.read();
        // Readers may lose each other's counts, which only delays the bias.
        let reads = self.reads_since_write.load(Ordering::Relaxed);
        if (reads as usize) < READS_PER_SEAT * (seats::count() + 2) {
            self.reads_since_write.store(reads + 1, Ordering::Relaxed);
        } else {
            self.biased.store(true, Ordering::SeqCst);
        }
        guard
    }

    #[inline]
    pub(crate) fn write(&self) -> WriteGuard<'_, T> {
        let guard = self.lock.write();
        self.reads_since_write.store(0, Ordering::Relaxed);
        if self.biased.load(Ordering::Relaxed) {
            self.end_bias();
        }
        WriteGuard {
            lock: self,
            _guard: guard,
        }
    }

    #[cold]
    fn end_bias(&self) {
        self.biased.store(false, Ordering::SeqCst);
        for seat in seats::in_use() {
            wait_while(|| seat.reading.load(Ordering::SeqCst) == self.address());
        }
    }
}

struct Seated(&'static Seat);

impl Drop for Seated {
    #[inline]
    fn drop(&mut self) {
        self.0.reading.store(0, Ordering::Release);
    }
}

enum Hold<'a> {
    Seat { _seated: Seated },
    Lock { _guard: RwLockReadGuard<'a, ()> },
}

pub(crate) struct ReadGuard<'a, T> {
    lock: &'a BiasedLock<T>,
    _hold: Hold<'a>,
}

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this guard holds the read lock, or a seat taken while the lock was biased.
        // A writer waits for both before it makes a `WriteGuard`.
        unsafe { &*self.lock.value.get() }
    }
}

pub(crate) struct WriteGuard<'a, T> {
    lock: &'a BiasedLock<T>,
    _guard: RwLockWriteGuard<'a, ()>,
}

impl<T> Deref for WriteGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: as in `deref_mut`.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the write lock, the seats have cleared, and the bias cannot
        // return without the read lock, so no other guard exists.
        unsafe { &mut *self.lock.value.get() }
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use super::*;
    use std::sync::mpsc;
    use std::thread;

    fn bias<T>(lock: &BiasedLock<T>) {
        while !lock.biased.load(Ordering::SeqCst) {
            drop(lock.read());
        }
    }

    #[test]
    fn writer_waits_for_a_seated_reader() {
        let lock = BiasedLock::new(0);
        bias(&lock);
        let reader = lock.read();
        assert!(matches!(reader._hold, Hold::Seat { .. }));
        let (wrote, written) = mpsc::channel();
        thread::scope(|scope| {
            scope.spawn(|| {
                *lock.write() = 1;
                wrote.send(()).unwrap();
            });
            while lock.biased.load(Ordering::SeqCst) {
                thread::yield_now();
            }
            let patience = std::time::Duration::from_millis(20);
            assert!(written.recv_timeout(patience).is_err());
            assert_eq!(*reader, 0);
            drop(reader);
        });
        assert_eq!(*lock.read(), 1);
    }

    #[test]
    fn threads_that_have_ended_do_not_delay_the_bias() {
        const BURST: usize = 200;
        let (lock, barrier) = (BiasedLock::new(()), std::sync::Barrier::new(BURST + 1));
        let take_a_seat = || {
            seats::own();
            barrier.wait();
            barrier.wait();
        };
        thread::scope(|scope| {
            let burst: Vec<_> = (0..BURST).map(|_| scope.spawn(take_a_seat)).collect();
            barrier.wait();
            // This thread stays, in a seat above all of theirs.
            seats::own();
            barrier.wait();
            burst.into_iter().for_each(|thread| thread.join().unwrap());
        });
        let is_slow = |_: &usize| {
            drop(lock.read());
            !lock.biased.load(Ordering::SeqCst)
        };
        assert!((0..).take_while(is_slow).count() < READS_PER_SEAT * BURST);
        assert!(seats::in_use().count() < BURST);
    }

    #[test]
    fn nested_read_leaves_the_outer_seat_alone() {
        let (outer, inner) = (BiasedLock::new(()), BiasedLock::new(()));
        bias(&outer);
        bias(&inner);
        let _outer = outer.read();
        drop(inner.read());
        let seat = seats::own().unwrap();
        assert_eq!(seat.reading.load(Ordering::SeqCst), outer.address());
    }

    #[test]
    fn readers_never_see_half_a_write() {
        let lock = BiasedLock::new([0_u64; 32]);
        thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    for step in 0..60_000 {
                        if step % 600 == 0 {
                            lock.write().iter_mut().for_each(|cell| *cell += 1);
                        }
                        let cells = lock.read();
                        assert!(cells.iter().all(|cell| *cell == cells[0]));
                    }
                });
            }
        });
        assert_eq!(lock.read()[31], 300);
    }
}

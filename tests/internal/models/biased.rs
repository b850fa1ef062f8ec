//! The biased lock: a writer excludes every reader, whether seated or not.

use super::{check, choose, fork};
use crate::sync::BiasedLock;
use crate::sync::rt::preempt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Atomic only so that a broken lock fails an assertion, where it would be undefined behaviour.
type Lock = Arc<BiasedLock<AtomicU32>>;

/// A lock that is biased, or about to be, or far from it.
fn warmed() -> Lock {
    let lock = Lock::new(BiasedLock::new(AtomicU32::new(0)));
    for _ in 0..choose(&[0, 15, 16, 17, 17, 17]) {
        drop(lock.read());
    }
    lock
}

fn write(lock: &Lock) {
    let count = lock.write();
    let before = count.fetch_add(1, Relaxed);
    preempt();
    assert_eq!(count.fetch_add(1, Relaxed), before + 1, "two writers");
}

fn read(lock: &Lock, meanwhile: impl FnOnce()) {
    let count = lock.read();
    let before = count.load(Relaxed);
    assert!(before.is_multiple_of(2), "a reader came in during a write");
    meanwhile();
    preempt();
    assert_eq!(
        count.load(Relaxed),
        before,
        "a writer came in during a read"
    );
}

/// There are more threads than seats, and those that end hand theirs on.
#[test]
fn writer_excludes_readers() {
    check(|| {
        let lock = warmed();
        let readers = [(); 4].map(|()| fork(&lock, async |lock| read(&lock, || ())));
        let writer = fork(&lock, async |lock| write(&lock));
        write(&lock);
        writer();
        readers.into_iter().for_each(|join| join());
        assert_eq!(lock.read().load(Relaxed), 4);
    });
}

#[test]
fn nested_read_keeps_the_outer_lock() {
    check(|| {
        let (outer, inner) = (warmed(), warmed());
        let writer = fork(&outer, async |outer| write(&outer));
        read(&outer, || read(&inner, || ()));
        writer();
    });
}

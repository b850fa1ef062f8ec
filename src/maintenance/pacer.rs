//! When the next background pass is wanted, and on which runtimes a task waits for it.

use super::{Maintained, task};
use crate::clock::{NEVER, Nanos, Timekeeper};
use crate::runtime::Runtime;
use crate::store::Scheduler;
use crate::sync::Mutex;
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use crate::sync::rt::Notify;
use std::sync::{Arc, Weak};

const NO_RUNTIME: u64 = 0;

/// A task resets `wanted_at` before its pass, and a writer lowers it after its write, so a write
/// is either seen by the pass or asks for another.
///
/// Each runtime that uses the cache gets a task, because any one of them may end or stand idle.
pub(crate) struct Pacer {
    this: Weak<Self>,
    /// `None` if the user wants no background task.
    pub(super) target: Option<Weak<dyn Maintained>>,
    pub(super) clock: Arc<Timekeeper>,
    pub(super) wanted_at: AtomicU64,
    /// Signalled when `wanted_at` falls, and on closing.
    pub(super) changed: Notify,
    pub(super) closed: AtomicBool,
    runtimes: Mutex<Vec<u64>>,
    /// One of `runtimes`, to spare most callers the lock.
    last_runtime: AtomicU64,
}

impl Pacer {
    pub(super) fn new(target: Option<Weak<dyn Maintained>>, clock: Arc<Timekeeper>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            target,
            clock,
            wanted_at: AtomicU64::new(NEVER),
            changed: Notify::new(),
            closed: AtomicBool::new(false),
            runtimes: Mutex::default(),
            last_runtime: AtomicU64::new(NO_RUNTIME),
        })
    }

    pub(super) fn close(&self) {
        self.closed.store(true, SeqCst);
        self.changed.notify_waiters();
    }

    /// Notes that the task on `runtime` is gone, so that the next caller starts another.
    pub(super) fn detach(&self, runtime: u64) {
        let mut runtimes = self.runtimes.lock();
        runtimes.retain(|&other| other != runtime);
        self.last_runtime.store(NO_RUNTIME, SeqCst);
        // This sends the next reader the long way, where it attaches its runtime.
        self.clock.unsettle();
    }

    #[cold]
    fn start_on(&self, runtime: u64) {
        let mut runtimes = self.runtimes.lock();
        self.last_runtime.store(runtime, SeqCst);
        if runtimes.contains(&runtime) {
            return;
        }
        runtimes.push(runtime);
        drop(runtimes);
        if let Some(pacer) = self.this.upgrade() {
            task::spawn(pacer, runtime);
        }
    }
}

impl Scheduler for Pacer {
    fn request(&self, moment: Nanos) {
        if self.target.is_none() {
            return;
        }
        if moment < self.wanted_at.load(SeqCst) && moment < self.wanted_at.fetch_min(moment, SeqCst)
        {
            self.changed.notify_waiters();
            self.attach();
        } else if self.last_runtime.load(SeqCst) == NO_RUNTIME {
            self.attach();
        }
    }

    fn attach(&self) {
        let Some(runtime) = Runtime::current() else {
            return;
        };
        self.clock.settle(runtime);
        if self.target.is_some() && self.last_runtime.load(SeqCst) != runtime.id {
            self.start_on(runtime.id);
        }
    }
}

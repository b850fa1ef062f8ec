//! Waiting for removals that another thread is reporting: those of one key, or of whole passes.

use crate::runtime::unconstrained;
use crate::sync::Mutex;
use crate::sync::rt::Notify;
use crossbeam_utils::CachePadded;
use foldhash::HashMap;
use std::collections::BTreeSet;
use std::sync::Arc;

const STRIPES: usize = 8;

/// A table of more hashes than this is freed once it is empty.
const KEPT_CAPACITY: usize = 64;

/// A state that tasks can wait on. The flag says whether any does.
struct Watched<T> {
    state: Mutex<(T, bool)>,
    changed: Notify,
}

impl<T: Default> Default for Watched<T> {
    fn default() -> Self {
        Self {
            state: Mutex::default(),
            changed: Notify::new(),
        }
    }
}

impl<T> Watched<T> {
    fn change(&self, change: impl FnOnce(&mut T)) {
        let mut state = self.state.lock();
        change(&mut state.0);
        if std::mem::take(&mut state.1) {
            drop(state);
            self.changed.notify_waiters();
        }
    }

    async fn until(&self, is_done: impl Fn(&T) -> bool) {
        loop {
            let changed = self.changed.notified();
            {
                let mut state = self.state.lock();
                if is_done(&state.0) {
                    return;
                }
                state.1 = true;
            }
            unconstrained(changed).await;
        }
    }
}

/// How many removals are owed for each hash. Keys that share a hash wait for each other's.
#[derive(Default)]
pub(super) struct Owed([CachePadded<Watched<HashMap<u32, u32>>>; STRIPES]);

/// One removal that is owed, until dropped.
pub(crate) struct Debt(Arc<Owed>, u32);

impl Owed {
    fn stripe(&self, hash: u32) -> &Watched<HashMap<u32, u32>> {
        &self.0[hash as usize % STRIPES]
    }

    pub(super) fn add(self: &Arc<Self>, hash: u32) -> Debt {
        *self.stripe(hash).state.lock().0.entry(hash).or_default() += 1;
        Debt(Arc::clone(self), hash)
    }

    pub(super) fn contains(&self, hash: u32) -> bool {
        self.stripe(hash).state.lock().0.contains_key(&hash)
    }

    pub(super) async fn paid(&self, hash: u32) {
        let is_paid = |counts: &HashMap<_, _>| !counts.contains_key(&hash);
        self.stripe(hash).until(is_paid).await;
    }
}

impl Drop for Debt {
    fn drop(&mut self) {
        let Self(owed, hash) = self;
        owed.stripe(*hash).change(|counts| {
            match counts.get_mut(hash) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = counts.remove(hash),
            }
            if counts.is_empty() && counts.capacity() > KEPT_CAPACITY {
                *counts = HashMap::default();
            }
        });
    }
}

/// How many passes have begun to report their removals, and which have yet to finish.
#[derive(Default)]
pub(super) struct Passes(Watched<(u64, BTreeSet<u64>)>);

/// One pass that is reporting, until dropped.
pub(crate) struct Reporting(Arc<Passes>, u64);

impl Passes {
    pub(super) fn begin(self: &Arc<Self>) -> Reporting {
        let (begun, open) = &mut self.0.state.lock().0;
        *begun += 1;
        open.insert(*begun);
        Reporting(Arc::clone(self), *begun)
    }

    /// Waits for the passes that have begun by now.
    pub(super) async fn ended(&self) {
        let (begun, _) = self.0.state.lock().0;
        let are_over = |(_, open): &(_, BTreeSet<_>)| open.first().is_none_or(|&n| n > begun);
        self.0.until(are_over).await;
    }
}

impl Drop for Reporting {
    fn drop(&mut self) {
        self.0.0.change(|(_, open)| _ = open.remove(&self.1));
    }
}

//! Finding out that a load is about to wait for itself.
//!
//! While a loader is polled, a thread-local names its load. When such a load waits for another,
//! that is an edge in one graph over all caches, and an edge that would close a cycle is refused.
//! Callers that are not loaders never touch the graph.

use super::Failure;
use crate::LoadError;
use crate::sync::thread_local;
use parking_lot::Mutex;
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use tokio::sync::Notify;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LoadId {
    pub(super) scope: u64,
    pub(super) owner: u64,
}

thread_local! {
    static CURRENT: Cell<Option<LoadId>> = const { Cell::new(None) };
}

/// For each load that waits, the loads it waits for and how many times over.
type Waits = BTreeMap<LoadId, BTreeMap<LoadId, usize>>;

static WAITS: Mutex<Waits> = Mutex::new(BTreeMap::new());

/// The loads that want to hear when another comes to wait for them, directly or not.
static WATCHERS: Mutex<BTreeMap<LoadId, Arc<Notify>>> = Mutex::new(BTreeMap::new());

/// The load whose loader is running on this thread.
#[inline]
pub(super) fn current() -> Option<LoadId> {
    CURRENT.with(Cell::get)
}

/// Calls `run`, which must not unwind, as part of `load`.
#[inline]
pub(super) fn as_part_of<T>(load: LoadId, run: impl FnOnce() -> T) -> T {
    let outer = CURRENT.with(|current| current.replace(Some(load)));
    let output = run();
    CURRENT.with(|current| current.set(outer));
    output
}

/// One load's wait for another, until dropped.
pub(super) struct Edge {
    from: LoadId,
    to: LoadId,
}

/// Notes that the current load, if there is one, waits for `to`.
#[inline]
pub(super) fn wait_for(to: LoadId) -> Result<Option<Edge>, Failure> {
    current().map(|from| add_edge(from, to)).transpose()
}

fn add_edge(from: LoadId, to: LoadId) -> Result<Edge, Failure> {
    let mut waits = WAITS.lock();
    let awaited = reachable(&waits, vec![to]);
    if awaited.contains(&from) {
        return Err(LoadError::Recursive);
    }
    *waits.entry(from).or_default().entry(to).or_default() += 1;
    drop(waits);
    for load in &awaited {
        let watcher = WATCHERS.lock().get(load).cloned();
        watcher.inspect(|watcher| watcher.notify_one());
    }
    Ok(Edge { from, to })
}

/// The loads in `frontier`, and all that they wait for.
fn reachable(waits: &Waits, mut frontier: Vec<LoadId>) -> BTreeSet<LoadId> {
    let mut seen = BTreeSet::new();
    while let Some(load) = frontier.pop() {
        if seen.insert(load) {
            frontier.extend(waits.get(&load).into_iter().flat_map(BTreeMap::keys));
        }
    }
    seen
}

/// Ends when one of `waiters` waits for `load`, directly or not.
pub(super) async fn awaited_by(load: Option<LoadId>, waiters: impl Fn() -> Vec<LoadId>) {
    struct Watch(LoadId);
    impl Drop for Watch {
        fn drop(&mut self) {
            WATCHERS.lock().remove(&self.0);
        }
    }
    let Some(load) = load else {
        return std::future::pending().await;
    };
    let is_awaited = || {
        let mut waiters = waiters();
        let waits = WAITS.lock();
        waiters.retain(|waiter| waits.contains_key(waiter));
        reachable(&waits, waiters).contains(&load)
    };
    let (changed, _watch) = (Arc::new(Notify::new()), Watch(load));
    WATCHERS.lock().insert(load, Arc::clone(&changed));
    while !is_awaited() {
        changed.notified().await;
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        let mut waits = WAITS.lock();
        let Some(targets) = waits.get_mut(&self.from) else {
            return;
        };
        match targets.get_mut(&self.to) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(targets.remove(&self.to)),
        }
        if targets.is_empty() {
            waits.remove(&self.from);
        }
    }
}

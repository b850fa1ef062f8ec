//! A cache as a shared budget sees it, whatever its keys and values.

use super::Tended;
use crate::store::{Channel, Hashing, Key, Shed, Usage, Value};
use std::sync::Arc;

/// Reports removals to their cache's listener when it is dropped, which must be under no lock.
pub(crate) type Notice = Box<dyn Send>;

/// Neither method calls a listener, drops a key or a value, or spawns a task.
pub(crate) trait Tenant: Send + Sync {
    fn usage(&self) -> Usage;

    /// Frees at least `weight`, or all that is not pinned, and brings [`Tenant::usage`] up to
    /// date. Tells `evicted` the hash and the weight of each entry that it evicts.
    fn shed(self: Arc<Self>, weight: u64, evicted: &mut dyn FnMut(u32, u64)) -> Notice;
}

struct Unreported<K: Key, V: Value, S: Hashing, C: Channel> {
    tended: Arc<Tended<K, V, S, C>>,
    shed: Option<Shed<K, V>>,
}

impl<K: Key, V: Value, S: Hashing, C: Channel> Drop for Unreported<K, V, S, C> {
    fn drop(&mut self) {
        if let Some(shed) = self.shed.take() {
            self.tended.store.report_shed(shed);
        }
    }
}

impl<K: Key, V: Value, S: Hashing, C: Channel> Tenant for Tended<K, V, S, C> {
    fn usage(&self) -> Usage {
        self.store.usage()
    }

    fn shed(self: Arc<Self>, weight: u64, evicted: &mut dyn FnMut(u32, u64)) -> Notice {
        let shed = Some(self.store.shed(weight, evicted));
        Box::new(Unreported { tended: self, shed })
    }
}

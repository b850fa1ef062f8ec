//! What the cache does on hearing of other instances' changes.

use std::{
    hash::{BuildHasher, Hash},
    sync::Arc,
};

use bytes::Bytes;

use super::Coordinator;
use crate::tier::{
    format::{key, tag, value::Storable},
    stack::locks::KeyLock,
    task::detach,
    watcher::{Coverage, Observer},
};

impl<K, V, S> Observer for Coordinator<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    fn changed(&self, name: &[u8]) {
        if let Some(tag) = tag::from_name(name) {
            // Noted twice, as a key is.
            self.stack.locks.note_tag(tag);
            self.remove_locally(self.stack.locks.key(Bytes::copy_from_slice(name)));
            return self.forget_tag(tag);
        }
        let key = key::decode::<K>(name);
        let is_named_so = |key| key::encode(key).is_ok_and(|own| own == name);
        if self.stack.former_names.may_contain(name) && !key.as_ref().is_some_and(is_named_so) {
            // An instance of format 1 may mean any of the keys that have long names here.
            return self.cleared();
        }
        // Otherwise it is of another type, so this cache has never held it.
        let Some(key) = key else { return };

        let lock = self.stack.locks.key(Bytes::copy_from_slice(name));
        // Noted on both sides of the removal's place in the queue: a read that began before that
        // place is outdated, and one that begins after it waits for the removal.
        lock.note_message();
        self.remove_locally(Arc::clone(&lock));
        lock.note_message();
        self.memory.invalidate(&key);
    }

    fn cleared(&self) {
        self.stack.session.renew();
        self.memory.invalidate_all();
    }

    fn set_coverage(&self, coverage: Coverage) {
        self.stack.session.set_coverage(coverage);
        self.memory.invalidate_all();
    }
}

impl<K: Storable, V: Storable, S> Coordinator<K, V, S> {
    /// Queues a removal from the local tier, or else stops trusting all of it.
    fn remove_locally(&self, lock: Arc<KeyLock>) {
        if self.stack.local.is_some() {
            let stack = Arc::clone(&self.stack);
            let queued = Arc::clone(&self.removals)
                .try_acquire_owned()
                .is_ok_and(|room| {
                    detach(async move {
                        let (guard, _room) = (lock.lock().await, room);
                        let _ = stack.write_local(&guard.generation(), None).await;
                    })
                });
            if !queued {
                self.stack.session.renew();
            }
        }
    }
}

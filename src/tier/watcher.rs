//! What the cache does on hearing of other processes' changes.

use std::{
    fmt,
    hash::{BuildHasher, Hash},
    sync::{Arc, Weak},
};

use bytes::Bytes;

use super::{Storable, codec, finish::detach, inner::Inner};

/// How a shared tier tells its cache what other processes have done. See
/// [`Tier::watch`](super::Tier::watch).
///
/// Its methods do not block, but may run the cache's removal listener: call them from within a
/// tokio runtime, under no lock. They do nothing once the cache is gone.
///
/// ```
/// use samovar::tier::Watcher;
/// use tokio::sync::mpsc::Receiver;
///
/// /// Relays the keys that other processes change, for as long as the subscription lasts.
/// async fn relay(mut subscription: Receiver<Vec<u8>>, watcher: &Watcher) {
///     watcher.connected();
///     while let Some(key) = subscription.recv().await {
///         watcher.changed(&key);
///     }
///     watcher.disconnected();
/// }
/// ```
#[derive(Clone)]
pub struct Watcher(pub(super) Weak<dyn Observer>);

/// The cache's end of a [`Watcher`].
pub(super) trait Observer: Send + Sync {
    fn changed(&self, key: &[u8]);
    fn cleared(&self);
    fn set_connected(&self, connected: bool);
}

impl Watcher {
    /// Another process wrote or removed this key.
    pub fn changed(&self, key: &[u8]) {
        if let Some(cache) = self.0.upgrade() {
            cache.changed(key);
        }
    }

    /// Another process cleared the tier.
    pub fn cleared(&self) {
        if let Some(cache) = self.0.upgrade() {
            cache.cleared();
        }
    }

    /// From now on every change will be reported. Earlier local copies are dropped.
    pub fn connected(&self) {
        if let Some(cache) = self.0.upgrade() {
            cache.set_connected(true);
        }
    }

    /// Changes may go unreported from now on. Local copies are dropped.
    pub fn disconnected(&self) {
        if let Some(cache) = self.0.upgrade() {
            cache.set_connected(false);
        }
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}

impl<K, V, S> Observer for Inner<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    fn changed(&self, key: &[u8]) {
        let state = self.stack.order.key(Bytes::copy_from_slice(key));
        // Noted on both sides of the removal's place in the queue: a ticket taken before that place
        // is void, and one taken after it waits for the removal.
        state.note_message();
        if self.stack.local.is_some() {
            let (stack, state) = (Arc::clone(&self.stack), Arc::clone(&state));
            let queued = Arc::clone(&self.removals)
                .try_acquire_owned()
                .is_ok_and(|room| {
                    detach(async move {
                        let (turn, _room) = (state.turn().await, room);
                        let _ = stack.write_local(&turn.ticket(), None).await;
                    })
                });
            if !queued {
                self.stack.order.distrust_local();
            }
        }
        state.note_message();
        match codec::decode::<K>(key) {
            Ok(key) => self.memory.invalidate(&key),
            // The key type may be one that can be written but not read back.
            Err(_) => self.memory.invalidate_all(),
        }
    }

    fn cleared(&self) {
        self.stack.order.distrust_local();
        self.memory.invalidate_all();
    }

    fn set_connected(&self, connected: bool) {
        self.stack.order.set_connected(connected);
        self.memory.invalidate_all();
    }
}

//! How a cache hears of other processes' changes.

use std::{
    fmt,
    sync::{Arc, Weak},
};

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
pub struct Watcher(pub(crate) Weak<dyn Observer>);

/// The cache's end of a [`Watcher`].
pub(crate) trait Observer: Send + Sync {
    fn changed(&self, key: &[u8]);
    fn cleared(&self);
    fn set_coverage(&self, coverage: Coverage);
}

/// The keys whose changes are sure to be reported.
#[derive(Clone)]
pub(crate) enum Coverage {
    All,
    /// Those whose names pass the test: part of a cluster is out of reach.
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    Some(Arc<NameTest>),
    None,
}

type NameTest = dyn Fn(&[u8]) -> bool + Send + Sync;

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
        self.cover(Coverage::All);
    }

    /// Changes may go unreported from now on. Local copies are dropped.
    pub fn disconnected(&self) {
        self.cover(Coverage::None);
    }

    pub(crate) fn cover(&self, coverage: Coverage) {
        if let Some(cache) = self.0.upgrade() {
            cache.set_coverage(coverage);
        }
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}

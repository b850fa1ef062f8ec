//! Why entries leave, and a channel that tells async consumers.

pub(crate) mod notifier;
pub(crate) mod owed;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};
use tokio::sync::{Semaphore, mpsc};

/// Why a value left the cache.
///
/// ```
/// use samovar::{CacheBuilder, RemovalCause};
///
/// let (sender, causes) = std::sync::mpsc::channel();
/// let cache = CacheBuilder::new()
///     .on_removal(move |_key, _value, cause| sender.send(cause).unwrap())
///     .build()?;
/// cache.insert("tea", 1);
/// cache.insert("tea", 2);
/// assert_eq!(causes.recv(), Ok(RemovalCause::Replaced));
/// # Ok::<(), samovar::BuildError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// It was invalidated, or a reload found that it no longer exists.
    Explicit,
    /// A write or a refresh put another value in its place.
    Replaced,
    /// Its time ran out.
    Expired,
    /// It was evicted to make room, or did not fit at all.
    Size,
    /// It was held weakly, and nobody else holds it any more.
    Collected,
}

impl RemovalCause {
    pub(crate) const ALL: [Self; 5] = [
        Self::Explicit,
        Self::Replaced,
        Self::Expired,
        Self::Size,
        Self::Collected,
    ];

    /// A word for logs and metrics.
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Explicit => "explicit",
            Self::Replaced => "replaced",
            Self::Expired => "expired",
            Self::Size => "size",
            Self::Collected => "collected",
        }
    }
}

/// Makes a listener for [`on_removal`](crate::CacheBuilder::on_removal) that queues its events
/// for an async consumer.
///
/// The cache never waits for the consumer. While `capacity` events (at least one) are queued,
/// newer ones are dropped and counted in [`RemovalEvents::missed`].
///
/// ```
/// use samovar::{CacheBuilder, RemovalCause, removal_channel};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), samovar::BuildError> {
/// let (listener, mut events) = removal_channel(1024);
/// let cache = CacheBuilder::new().on_removal(listener).build()?;
/// cache.insert("tea", 1);
/// cache.invalidate("tea");
/// assert_eq!(events.recv().await, Some(("tea", 1, RemovalCause::Explicit)));
/// # Ok(()) }
/// ```
pub fn removal_channel<K: Send + 'static, V: Send + 'static>(
    capacity: usize,
) -> (
    impl Fn(K, V, RemovalCause) + Clone + Send + Sync + 'static,
    RemovalEvents<K, V>,
) {
    let (sender, receiver) = mpsc::channel(capacity.clamp(1, Semaphore::MAX_PERMITS));
    let missed = Arc::new(AtomicU64::new(0));
    let events = RemovalEvents {
        receiver,
        missed: Arc::clone(&missed),
    };
    let listener = move |key, value, cause| {
        if sender.try_send((key, value, cause)).is_err() {
            missed.fetch_add(1, Ordering::Relaxed);
        }
    };
    (listener, events)
}

/// The receiving end of a [`removal_channel`], which has an example.
pub struct RemovalEvents<K, V> {
    receiver: mpsc::Receiver<(K, V, RemovalCause)>,
    missed: Arc<AtomicU64>,
}

impl<K, V> RemovalEvents<K, V> {
    /// The next event, or `None` once the cache is gone and the queue is empty. Safe to cancel.
    pub async fn recv(&mut self) -> Option<(K, V, RemovalCause)> {
        self.receiver.recv().await
    }

    /// As [`recv`](Self::recv), for use in a `Stream` or a hand-written future.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Option<(K, V, RemovalCause)>> {
        self.receiver.poll_recv(cx)
    }

    /// How many events have been dropped so far because the queue was full.
    pub fn missed(&self) -> u64 {
        self.missed.load(Ordering::Relaxed)
    }
}

impl<K, V> fmt::Debug for RemovalEvents<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemovalEvents")
            .field("queued", &self.receiver.len())
            .field("missed", &self.missed())
            .finish()
    }
}

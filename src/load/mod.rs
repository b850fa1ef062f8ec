//! Loads in flight: one for each key, shared by all who ask, and never stored over a write.
//!
//! The store's claims decide who loads and whether the result may be kept. This layer runs the
//! loader (`attempt`), hands the result round (`flight`), and follows it (`single_flight`).

mod attempt;
mod backend;
mod batch;
mod borrowed;
mod bulk;
mod compute;
mod failures;
mod flight;
mod limit;
mod recursion;
mod refresh;
mod refresh_queue;
mod single_flight;
mod source;

pub(crate) use backend::Request;
pub(crate) use failures::FailureRules;
pub(crate) use flight::Flight;
pub(crate) use single_flight::{Round, Step};
pub(crate) use source::{Source, erase};

use crate::LoadError;
use crate::maintenance::Tended;
use crate::store::{Hashing, Key, Store, Value};
use batch::Batcher;
use compute::Turnstiles;
use failures::Failures;
use futures_util::future::BoxFuture;
use limit::Limiter;
use recursion::LoadId;
use refresh_queue::RefreshQueue;
use std::any::Any;
use std::borrow::Borrow;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::sync::SetOnce;

/// A failed load. The loader's error type is erased, because each call site may bring its own.
pub(crate) type Failure = LoadError<dyn Any + Send + Sync>;

/// One call to a loader.
pub(crate) type Loading<T> = BoxFuture<'static, Result<T, Failure>>;

pub(crate) struct LoadSettings<K, V> {
    pub(crate) source: Option<Source<K, V>>,
    pub(crate) timeout: Duration,
    pub(crate) max_refreshes: usize,
    /// How many loads may run, and how many may wait.
    pub(crate) max_loads: Option<(usize, usize)>,
    /// The most keys in a batch, and the longest that the first waits.
    pub(crate) batch: Option<(usize, Duration)>,
    pub(crate) failures: Option<FailureRules>,
    pub(crate) stale_if_error: bool,
    pub(crate) stale_if_slow: Option<Duration>,
}

/// The loading side of one cache. Tasks hold it, but end once it is `closed`.
pub(crate) struct Loads<K, V, S> {
    pub(crate) tended: Arc<Tended<K, V, S, Flight<V>>>,
    /// Tells this cache's loads from those of others.
    scope: u64,
    source: Option<Source<K, V>>,
    timeout: Duration,
    stale_if_error: bool,
    stale_if_slow: Option<Duration>,
    limiter: Option<Arc<Limiter>>,
    batcher: Option<Batcher<K, V>>,
    failures: Option<Failures<K>>,
    refreshes: RefreshQueue<K, V>,
    turnstiles: OnceLock<Arc<Turnstiles<K>>>,
    closed: SetOnce<()>,
}

/// A number that names a cache, or work that holds several claims. It is no claim's serial.
fn unique_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1 << 63);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl<K: Key, V: Value, S: Hashing> Loads<K, V, S> {
    pub(crate) fn new(
        tended: Arc<Tended<K, V, S, Flight<V>>>,
        settings: LoadSettings<K, V>,
    ) -> Arc<Self> {
        let loads = Arc::new(Self {
            tended,
            scope: unique_number(),
            source: settings.source,
            timeout: settings.timeout,
            stale_if_error: settings.stale_if_error,
            stale_if_slow: settings.stale_if_slow,
            limiter: settings
                .max_loads
                .map(|(running, queued)| Limiter::new(running, queued)),
            batcher: settings
                .batch
                .map(|(keys, delay)| Batcher::new(keys, delay)),
            failures: settings.failures.map(Failures::new),
            refreshes: RefreshQueue::new(settings.max_refreshes),
            turnstiles: OnceLock::new(),
            closed: SetOnce::new(),
        });
        let weak = Arc::downgrade(&loads);
        loads.store().set_due_hook(Box::new(move |key| {
            if let Some(loads) = weak.upgrade() {
                loads.refresh_due(loads.store().hash(key), key);
            }
        }));
        loads
    }

    /// Forgets a remembered failure. A write does this after it has reached the store.
    #[inline]
    pub(crate) fn forget_failure<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: std::hash::Hash + Eq + ?Sized,
    {
        if let Some(failures) = &self.failures {
            failures.forget(key);
        }
    }

    pub(crate) fn forget_failures(&self) {
        if let Some(failures) = &self.failures {
            failures.forget_all();
        }
    }

    #[inline]
    pub(crate) fn insert(&self, key: K, value: V, lifetime: Option<Duration>) {
        let remembered = self.failures.as_ref().map(|_| key.clone());
        self.store().insert(key, value, lifetime);
        if let Some(key) = remembered {
            self.forget_failure(&key);
        }
    }

    pub(crate) async fn run_pending(&self) {
        self.tended.run_pending().await;
        if let Some(failures) = &self.failures {
            failures.run_pending().await;
        }
    }
}

impl<K, V, S> Loads<K, V, S> {
    #[inline]
    fn store(&self) -> &Store<K, V, S, Flight<V>> {
        &self.tended.store
    }

    #[inline]
    fn load_id(&self, owner: u64) -> LoadId {
        LoadId {
            scope: self.scope,
            owner,
        }
    }

    /// Whether the caller is one of this cache's own loaders.
    #[inline]
    fn is_called_by_loader(&self) -> bool {
        recursion::current().is_some_and(|load| load.scope == self.scope)
    }

    /// Ends the cache's tasks and drops its entries.
    pub(crate) fn close(&self) {
        let _ = self.closed.set(());
        self.tended.close();
        if let Some(failures) = &self.failures {
            failures.close();
        }
    }
}

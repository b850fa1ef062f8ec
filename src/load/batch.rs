//! Gathering single loads into one `load_all`, by number and by delay.

use super::attempt::Attempt;
use super::{Failure, Loading, Loads, recursion, unique_number};
use crate::LoadError;
use crate::runtime::within;
use crate::store::{Hashing, Key, Value};
use crate::sync::Mutex;
use crate::trace::Span;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, SetOnce};

pub(super) struct Batcher<K, V> {
    max_keys: usize,
    max_delay: Duration,
    open: Mutex<Option<Arc<Batch<K, V>>>>,
}

impl<K, V> Batcher<K, V> {
    pub(super) fn new(max_keys: usize, max_delay: Duration) -> Self {
        Self {
            max_keys,
            max_delay,
            open: Mutex::new(None),
        }
    }
}

/// Takes keys while it is the batcher's `open` one, and only under that lock.
struct Batch<K, V> {
    owner: u64,
    /// Each with the span that asked for it.
    keys: Mutex<Vec<(K, Span)>>,
    full: Notify,
    result: SetOnce<Result<HashMap<K, V>, Failure>>,
}

impl<K: Key, V: Value, S: Hashing> Loads<K, V, S> {
    /// Adds `key` to the open batch, or opens one and starts the task that will send it.
    pub(super) fn fetch_in_batch(self: &Arc<Self>, batcher: &Batcher<K, V>, key: K) -> Loading<V> {
        let (wanted, caller) = (key.clone(), Span::current());
        let mut open = batcher.open.lock();
        let is_first = open.is_none();
        let batch = Arc::clone(open.get_or_insert_with(|| {
            Arc::new(Batch {
                owner: unique_number(),
                keys: Mutex::default(),
                full: Notify::new(),
                result: SetOnce::new(),
            })
        }));
        let mut keys = batch.keys.lock();
        keys.push((key, caller));
        let is_full = keys.len() >= batcher.max_keys;
        drop(keys);
        if is_full {
            *open = None;
        }
        drop(open);

        if is_full {
            batch.full.notify_one();
        }
        if is_first {
            let sender = Sender {
                loads: Arc::clone(self),
                batch: Arc::clone(&batch),
            };
            let span = Span::load(self.store().name(), "batch");
            drop(self.detach(false, sender.send(span, batcher.max_delay)));
        }
        let id = self.load_id(batch.owner);
        Box::pin(async move {
            let _edge = recursion::wait_for(id)?;
            let values = batch.result.wait().await.as_ref().map_err(Clone::clone)?;
            values.get(&wanted).cloned().ok_or(LoadError::NotFound)
        })
    }
}

/// Sees to it that a batch is closed and gets a result, even if its task is dropped.
struct Sender<K, V, S> {
    loads: Arc<Loads<K, V, S>>,
    batch: Arc<Batch<K, V>>,
}

impl<K: Key, V: Value, S: Hashing> Sender<K, V, S> {
    async fn send(self, mut span: Span, max_delay: Duration) {
        within(max_delay, self.batch.full.notified()).await;
        self.close();
        let keys = std::mem::take(&mut *self.batch.keys.lock());
        let (mut keys, callers): (Vec<_>, _) = keys.into_iter().unzip();
        span.share_among(callers);
        // A key comes twice if it was invalidated and asked for again while the batch was open.
        let mut seen = HashSet::with_capacity(keys.len());
        keys.retain(|key| seen.insert(key.clone()));
        drop(seen);

        let loads = &self.loads;
        let mut attempt = Attempt::new(loads.load_id(self.batch.owner), span, loads.timeout);
        let result = attempt.run(|| loads.fetch_all(keys, false)).await;
        let _ = self.batch.result.set(result);
    }
}

impl<K, V, S> Sender<K, V, S> {
    fn close(&self) {
        if let Some(batcher) = &self.loads.batcher {
            batcher
                .open
                .lock()
                .take_if(|open| Arc::ptr_eq(open, &self.batch));
        }
    }
}

impl<K, V, S> Drop for Sender<K, V, S> {
    fn drop(&mut self) {
        self.close();
        let _ = self.batch.result.set(Err(LoadError::Cancelled));
    }
}

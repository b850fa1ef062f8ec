//! A user's loader, with its type and its error type erased.

use super::{Failure, Loading, Request};
use crate::loader::has_own_load_all;
use crate::store::{Key, Value};
use crate::{CacheLoader, LoadError};
use futures_util::TryFutureExt;
use std::collections::HashMap;
use std::sync::Arc;

type Single<K, V> = Arc<dyn Fn(Request<K, V>) -> Loading<V> + Send + Sync>;
type Bulk<K, V> = Arc<dyn Fn(Vec<K>) -> Loading<HashMap<K, V>> + Send + Sync>;

pub(crate) struct Source<K, V> {
    pub(super) single: Single<K, V>,
    /// `None` for a loader that only knows how to load one key at a time.
    pub(super) bulk: Option<Bulk<K, V>>,
}

pub(crate) fn erase<E: Send + Sync + 'static>(error: E) -> Failure {
    LoadError::Failed(Arc::new(error))
}

fn classify<K: Key, V: Value, L: CacheLoader<K, V>>(loader: &L, error: L::Error) -> Failure {
    if loader.is_not_found(&error) {
        LoadError::NotFound
    } else {
        erase(error)
    }
}

impl<K: Key, V: Value> Source<K, V> {
    pub(crate) fn from_fn<F, Fut, E>(load: F) -> Self
    where
        F: Fn(K) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<V, E>> + Send + 'static,
        E: Send + Sync + 'static,
    {
        let single = move |request: Request<K, V>| -> Loading<V> {
            Box::pin(load(request.key).map_err(erase))
        };
        Self {
            single: Arc::new(single),
            bulk: None,
        }
    }

    pub(crate) fn from_loader(loader: impl CacheLoader<K, V>) -> Self {
        let loader = Arc::new(loader);
        let bulk_loader = Arc::clone(&loader);
        let single = move |Request { key, old }| -> Loading<V> {
            let loader = Arc::clone(&loader);
            Box::pin(async move {
                let result = match old {
                    Some(old) => loader.reload(key, old).await,
                    None => loader.load(key).await,
                };
                result.map_err(|error| classify(&*loader, error))
            })
        };
        let has_bulk = has_own_load_all(&*bulk_loader);
        let bulk = move |keys: Vec<K>| -> Loading<HashMap<K, V>> {
            let loader = Arc::clone(&bulk_loader);
            Box::pin(async move {
                // Among several keys, a not-found error does not say which one is missing.
                let is_single = keys.len() == 1;
                match loader.load_all(keys).await {
                    Ok(values) => Ok(values),
                    Err(error) if is_single => Err(classify(&*loader, error)),
                    Err(error) => Err(erase(error)),
                }
            })
        };
        Self {
            single: Arc::new(single),
            bulk: has_bulk.then(|| Arc::new(bulk) as Bulk<K, V>),
        }
    }

    pub(crate) fn loads_in_bulk(&self) -> bool {
        self.bulk.is_some()
    }
}

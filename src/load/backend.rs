//! The way from a request to the loader: through the batcher and the limiter, where there are any.
//!
//! A loader's requests to its own cache go `direct`. Made to queue, they could wait for the very
//! load that made them.

use super::{Loading, Loads, Source};
use crate::LoadError;
use crate::runtime::Runtime;
use crate::store::{Hashing, Key, Value};
use std::collections::HashMap;
use std::future::ready;
use std::sync::Arc;

/// A key to load, with its present value if it is to be reloaded.
pub(crate) struct Request<K, V> {
    pub(crate) key: K,
    pub(crate) old: Option<V>,
}

impl<K, V> Request<K, V> {
    #[inline]
    pub(crate) fn load(key: K) -> Self {
        Self { key, old: None }
    }
}

impl<K: Key, V: Value, S: Hashing> Loads<K, V, S> {
    #[inline]
    pub(crate) fn fetch(self: &Arc<Self>, request: Request<K, V>, direct: bool) -> Loading<V> {
        // The builder gives a source to every cache that has a way to get here.
        let Some(source) = &self.source else {
            return Box::pin(ready(Err(LoadError::NotFound)));
        };
        if let Some(batcher) = &self.batcher
            && !direct
            && Runtime::current().is_some()
        {
            return self.fetch_in_batch(batcher, request.key);
        }
        self.limited(&source.single, request, direct)
    }

    pub(super) fn loads_in_bulk(&self) -> bool {
        self.source.as_ref().is_some_and(Source::loads_in_bulk)
    }

    /// Only for a cache that [`Loads::loads_in_bulk`].
    pub(super) fn fetch_all(&self, keys: Vec<K>, direct: bool) -> Loading<HashMap<K, V>> {
        match self.source.as_ref().and_then(|source| source.bulk.as_ref()) {
            Some(bulk) => self.limited(bulk, keys, direct),
            None => Box::pin(ready(Err(LoadError::NotFound))),
        }
    }

    #[inline]
    fn limited<A: Send + 'static, T: 'static>(
        &self,
        call: &Arc<dyn Fn(A) -> Loading<T> + Send + Sync>,
        argument: A,
        direct: bool,
    ) -> Loading<T> {
        let Some(limiter) = self.limiter.as_ref().filter(|_| !direct) else {
            return call(argument);
        };
        let (admission, call) = (Arc::clone(limiter).admit(), Arc::clone(call));
        Box::pin(async move {
            let _permit = admission.await?;
            call(argument).await
        })
    }
}

//! The loader that memory is given: the tiers first, then the user's.

use std::{collections::HashMap, hash::Hash, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures_util::{StreamExt, stream};

use super::{
    Storable,
    lifetime::Held,
    search::{Pauses, Search, Step},
    stack::Stack,
};
use crate::CacheLoader;

/// How many keys of a bulk load are read from the tiers, or written to them, at once.
const KEYS_AT_ONCE: usize = 128;

pub(super) struct ThroughTiers<K, V, L> {
    pub(super) stack: Arc<Stack<K, V>>,
    pub(super) loader: L,
}

pub(super) struct FromFn<F>(pub(super) F);

impl<K: Storable, V: Storable> Stack<K, V> {
    /// Any value that a tier has, or else `load`'s.
    pub(super) async fn load<E, F>(
        self: &Arc<Self>,
        key: K,
        load: impl FnOnce() -> F,
    ) -> Result<Held<V>, E>
    where
        F: Future<Output = Result<V, E>>,
    {
        let mut search = Search::begin(self, &key).await;
        if let Step::Found(held) = search.settle(&|_| true, Duration::MAX).await {
            return Ok(search.found(held));
        }
        // Boxed, so that a hit in a tier does not carry the rest about.
        Box::pin(async {
            let value = load().await?;
            Ok(search.fill(&key, value).await)
        })
        .await
    }
}

#[async_trait]
impl<K, V, L> CacheLoader<K, Held<V>> for ThroughTiers<K, V, L>
where
    K: Storable + Hash + Eq,
    V: Storable,
    L: CacheLoader<K, V>,
{
    type Error = L::Error;

    async fn load(&self, key: K) -> Result<Held<V>, L::Error> {
        self.stack.load(key.clone(), || self.loader.load(key)).await
    }

    /// Another instance's refresh will do, if it is later and is not itself due.
    async fn reload(&self, key: K, old: Held<V>) -> Result<Held<V>, L::Error> {
        let (seen, clock) = (old.stamp, &self.stack.lifetimes.clock);
        let is_newer = |Held { stamp, .. }: &Held<V>| {
            stamp.version != seen.version
                && stamp.written >= seen.written
                && stamp.refresh > clock.now()
        };
        let mut search = Search::begin(&self.stack, &key).await;
        search.reject(old.clone());
        if let Step::Found(held) = search.settle(&is_newer, Duration::MAX).await {
            return Ok(search.found(held));
        }
        match self.loader.reload(key.clone(), old.value).await {
            Ok(value) => Ok(search.fill(&key, value).await),
            Err(error) => {
                if self.loader.is_not_found(&error) {
                    search.retract().await;
                }
                Err(error)
            }
        }
    }

    /// Loads the keys it can lease before it waits for the rest, so two instances that each hold
    /// some of the other's keys do not wait for each other.
    async fn load_all(&self, keys: Vec<K>) -> Result<HashMap<K, Held<V>>, L::Error> {
        let mut values = HashMap::with_capacity(keys.len());
        let mut waiting: Vec<_> = keys.into_iter().map(|key| (key, None)).collect();
        let mut pauses = Pauses::default();
        loop {
            let steps = stream::iter(std::mem::take(&mut waiting))
                .map(|(key, search)| self.step(key, search));
            let mut leased = Vec::new();
            for (key, search, step) in steps.buffered(KEYS_AT_ONCE).collect::<Vec<_>>().await {
                match step {
                    Step::Found(held) => drop(values.insert(key, search.found(held))),
                    Step::Load => leased.push((key, search)),
                    Step::Wait => waiting.push((key, Some(search))),
                }
            }
            if !leased.is_empty() {
                values.extend(self.load_leased(leased).await?);
            }
            if waiting.is_empty() {
                return Ok(values);
            }
            tokio::time::sleep(pauses.next()).await;
        }
    }

    fn is_not_found(&self, error: &L::Error) -> bool {
        self.loader.is_not_found(error)
    }
}

impl<K, V, L> ThroughTiers<K, V, L>
where
    K: Storable + Hash + Eq,
    V: Storable,
    L: CacheLoader<K, V>,
{
    async fn step(&self, key: K, search: Option<Search<K, V>>) -> (K, Search<K, V>, Step<V>) {
        let mut search = match search {
            Some(search) => search,
            None => Search::begin(&self.stack, &key).await,
        };
        let step = search.step(&|_| true).await;
        (key, search, step)
    }

    async fn load_leased(
        &self,
        leased: Vec<(K, Search<K, V>)>,
    ) -> Result<Vec<(K, Held<V>)>, L::Error> {
        let keys = leased.iter().map(|(key, _)| key.clone()).collect();
        let mut loaded = match self.loader.load_all(keys).await {
            // It speaks of the keys that were asked for, not of those that the tiers had.
            Err(error) if self.loader.is_not_found(&error) => HashMap::new(),
            outcome => outcome?,
        };
        let found = leased
            .into_iter()
            .filter_map(|(key, search)| Some((loaded.remove(&key)?, key, search)));
        let fills =
            stream::iter(found.collect::<Vec<_>>()).map(|(value, key, search)| async move {
                let held = search.fill(&key, value).await;
                (key, held)
            });
        Ok(fills.buffer_unordered(KEYS_AT_ONCE).collect().await)
    }
}

#[async_trait]
impl<K, V, E, F, Loading> CacheLoader<K, V> for FromFn<F>
where
    K: Send + 'static,
    V: Send + 'static,
    E: Send + Sync + 'static,
    F: Fn(K) -> Loading + Send + Sync + 'static,
    Loading: Future<Output = Result<V, E>> + Send,
{
    type Error = E;

    async fn load(&self, key: K) -> Result<V, E> {
        (self.0)(key).await
    }
}

//! The loader that memory is given: the tiers first, then the user's.

use std::{
    collections::HashMap,
    hash::{BuildHasher, Hash},
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use async_trait::async_trait;
use futures_util::{StreamExt, stream};

use super::{
    Storable,
    inner::Inner,
    lifetime::Held,
    record::Stamp,
    search::{Pauses, Search, Step},
    stack::Stack,
};
use crate::CacheLoader;

/// How many keys of a bulk load are read from the tiers, or written to them, at once.
const KEYS_AT_ONCE: usize = 128;

pub(super) struct ThroughTiers<K, V, L> {
    pub(super) stack: Arc<Stack<K, V>>,
    pub(super) loader: L,
    /// Set if the cache batches its loads. A batch does not say which of its keys are refreshes:
    /// they are those that memory still has a value for.
    pub(super) memory: MemoryLink<K>,
}

pub(super) type MemoryLink<K> = Arc<OnceLock<Weak<dyn Peek<K>>>>;

/// A look into memory that does not count as a read.
pub(super) trait Peek<K>: Send + Sync {
    fn stamp(&self, key: &K) -> Option<Stamp>;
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
        self.fetch(key, None).await
    }

    async fn reload(&self, key: K, old: Held<V>) -> Result<Held<V>, L::Error> {
        self.fetch(key, Some(old)).await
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
    /// `old` is what memory has, if this is a refresh.
    async fn begin(&self, key: &K, old: Option<Stamp>) -> Search<K, V> {
        let mut search = Search::begin(&self.stack, key).await;
        if let Some(old) = old {
            search.refresh(old);
        } else if search.ticket.key.is_refresh_requested() {
            // Memory did not keep the value that is to be refreshed, but a tier may have it.
            let stored =
                Box::pin(async { Search::begin(&self.stack, key).await.read(&|_| true).await });
            if let Some(stored) = stored.await {
                search.refresh(stored.stamp);
            }
        }
        search
    }

    async fn fetch(&self, key: K, old: Option<Held<V>>) -> Result<Held<V>, L::Error> {
        let mut search = self.begin(&key, old.as_ref().map(|old| old.stamp)).await;
        if let Step::Found(held) = search.settle(&|_| true, Duration::MAX).await {
            return Ok(search.found(held));
        }
        // Boxed, so that a hit in a tier does not carry the rest about.
        Box::pin(async {
            // Memory's copy is older than the ticket, so it may have been invalidated, and the
            // loader may hand back what it is given.
            let has_tiers = self.stack.levels().next().is_some();
            let loaded = match if has_tiers {
                search.current.take()
            } else {
                old
            } {
                Some(old) => self.loader.reload(key.clone(), old.value).await,
                None => self.loader.load(key.clone()).await,
            };
            match loaded {
                Ok(value) => Ok(search.fill(&key, value).await),
                Err(error) => {
                    if self.loader.is_not_found(&error) {
                        search.retract().await;
                    }
                    Err(error)
                }
            }
        })
        .await
    }

    async fn step(&self, key: K, search: Option<Search<K, V>>) -> (K, Search<K, V>, Step<V>) {
        let mut search = match search {
            Some(search) => search,
            None => {
                let memory = self.memory.get().and_then(Weak::upgrade);
                let old = memory.and_then(|memory| memory.stamp(&key));
                self.begin(&key, old).await
            }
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
            // It speaks of the key that was asked for, not of those that the tiers had.
            Err(error) if leased.len() == 1 && self.loader.is_not_found(&error) => HashMap::new(),
            outcome => outcome?,
        };
        let leased: Vec<_> = leased
            .into_iter()
            .map(|(key, search)| (loaded.remove(&key), key, search))
            .collect();
        let fills = stream::iter(leased).map(|(value, key, search)| async move {
            let Some(value) = value else {
                search.retract().await;
                return None;
            };
            let held = search.fill(&key, value).await;
            Some((key, held))
        });
        let filled: Vec<_> = fills.buffer_unordered(KEYS_AT_ONCE).collect().await;
        Ok(filled.into_iter().flatten().collect())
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

impl<K, V, S> Peek<K> for Inner<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    fn stamp(&self, key: &K) -> Option<Stamp> {
        let store = self.memory.store();
        let stamp = store.get_stale(store.hash(key), key)?.value.stamp;
        (stamp.expires > self.stack.lifetimes.clock.now()).then_some(stamp)
    }
}

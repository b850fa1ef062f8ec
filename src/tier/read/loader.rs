//! The loader that memory is given: the tiers first, then the user's.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use async_trait::async_trait;
use futures_util::{StreamExt, stream};

use super::read_through::{Purpose, ReadThrough, Step};
use crate::{
    loader::CacheLoader,
    tier::{
        format::{record::Stamp, value::Storable},
        stack::{Stack, lifetime::Stamped},
        task::Backoff,
    },
};

/// How many keys of a bulk load are read from the tiers, or written to them, at once.
const KEYS_AT_ONCE: usize = 128;

pub(crate) struct ThroughTiers<K, V, L> {
    pub(crate) stack: Arc<Stack<K, V>>,
    pub(crate) loader: L,
    /// Set if the cache batches its loads. A batch does not say which of its keys are refreshes:
    /// they are those that memory still has a value for.
    pub(crate) memory: MemoryLink<K>,
}

pub(crate) type MemoryLink<K> = Arc<OnceLock<Weak<dyn Peek<K>>>>;

/// A look into memory that does not count as a read.
pub(crate) trait Peek<K>: Send + Sync {
    fn stamp(&self, key: &K) -> Option<Stamp>;
}

pub(crate) struct FromFn<F>(pub(crate) F);

/// Any value that a tier has, or else `load`'s.
pub(crate) async fn load<K: Storable + Eq, V: Storable, E, F: Future<Output = Result<V, E>>>(
    stack: &Arc<Stack<K, V>>,
    key: K,
    load: impl FnOnce() -> F,
) -> Result<Stamped<V>, E> {
    let mut read = ReadThrough::begin(stack, &key, Purpose::Load).await;
    if let Step::Found(stamped) = read.settle(&|_| true, Duration::MAX).await {
        return Ok(read.found(stamped));
    }
    // Boxed, so that a hit in a tier does not carry the rest about.
    Box::pin(async {
        let value = load().await?;
        Ok(read.fill(&key, value).await)
    })
    .await
}

#[async_trait]
impl<K, V, L> CacheLoader<K, Stamped<V>> for ThroughTiers<K, V, L>
where
    K: Storable + Hash + Eq,
    V: Storable,
    L: CacheLoader<K, V>,
{
    type Error = L::Error;

    async fn load(&self, key: K) -> Result<Stamped<V>, L::Error> {
        self.fetch(key, None).await
    }

    async fn reload(&self, key: K, old: Stamped<V>) -> Result<Stamped<V>, L::Error> {
        self.fetch(key, Some(old)).await
    }

    /// Loads the keys it can lease before it waits for the rest, so two instances that each hold
    /// some of the other's keys do not wait for each other.
    async fn load_all(&self, keys: Vec<K>) -> Result<HashMap<K, Stamped<V>>, L::Error> {
        let mut values = HashMap::with_capacity(keys.len());
        let mut waiting: Vec<_> = keys.into_iter().map(|key| (key, None)).collect();
        let mut backoff = Backoff::default();
        loop {
            let steps =
                stream::iter(std::mem::take(&mut waiting)).map(|(key, read)| self.step(key, read));
            let mut leased = Vec::new();
            for (key, read, step) in steps.buffered(KEYS_AT_ONCE).collect::<Vec<_>>().await {
                match step {
                    Step::Found(stamped) => drop(values.insert(key, read.found(stamped))),
                    Step::Load => leased.push((key, read)),
                    Step::Wait => waiting.push((key, Some(read))),
                }
            }
            if !leased.is_empty() {
                values.extend(self.load_leased(leased).await?);
            }
            if waiting.is_empty() {
                return Ok(values);
            }
            tokio::time::sleep(backoff.next()).await;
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
    async fn begin(&self, key: &K, old: Option<Stamp>) -> ReadThrough<K, V> {
        let mut read = ReadThrough::begin(&self.stack, key, Purpose::Load).await;
        if let Some(old) = old {
            read.refresh(old);
        } else if read.generation.key.is_refresh_requested() {
            // Memory did not keep the value that is to be refreshed, but a tier may have it.
            let stored = Box::pin(async {
                ReadThrough::begin(&self.stack, key, Purpose::Load)
                    .await
                    .read(&|_| true)
                    .await
            });
            if let Some(stored) = stored.await {
                read.refresh(*stored.stamp);
            }
        }
        read
    }

    async fn fetch(&self, key: K, old: Option<Stamped<V>>) -> Result<Stamped<V>, L::Error> {
        let mut read = self.begin(&key, old.as_ref().map(|old| *old.stamp)).await;
        if let Step::Found(stamped) = read.settle(&|_| true, Duration::MAX).await {
            return Ok(read.found(stamped));
        }
        // Boxed, so that a hit in a tier does not carry the rest about.
        Box::pin(async {
            // Memory's copy is older than the generation, so it may have been invalidated, and the
            // loader may hand back what it is given.
            let has_tiers = self.stack.levels().next().is_some();
            let loaded = match if has_tiers { read.current.take() } else { old } {
                Some(old) => self.loader.reload(key.clone(), old.value).await,
                None => self.loader.load(key.clone()).await,
            };
            match loaded {
                Ok(value) => Ok(read.fill(&key, value).await),
                Err(error) => {
                    if self.loader.is_not_found(&error) {
                        read.retract().await;
                    }
                    Err(error)
                }
            }
        })
        .await
    }

    async fn step(
        &self,
        key: K,
        read: Option<ReadThrough<K, V>>,
    ) -> (K, ReadThrough<K, V>, Step<V>) {
        let mut read = match read {
            Some(read) => read,
            None => {
                let memory = self.memory.get().and_then(Weak::upgrade);
                let old = memory.and_then(|memory| memory.stamp(&key));
                self.begin(&key, old).await
            }
        };
        let step = read.step(&|_| true).await;
        (key, read, step)
    }

    async fn load_leased(
        &self,
        leased: Vec<(K, ReadThrough<K, V>)>,
    ) -> Result<Vec<(K, Stamped<V>)>, L::Error> {
        let keys = leased.iter().map(|(key, _)| key.clone()).collect();
        let mut loaded = match self.loader.load_all(keys).await {
            // It speaks of the key that was asked for, not of those that the tiers had.
            Err(error) if leased.len() == 1 && self.loader.is_not_found(&error) => HashMap::new(),
            outcome => outcome?,
        };
        let leased: Vec<_> = leased
            .into_iter()
            .map(|(key, read)| (loaded.remove(&key), key, read))
            .collect();
        let fills = stream::iter(leased).map(|(value, key, read)| async move {
            let Some(value) = value else {
                read.retract().await;
                return None;
            };
            let stamped = read.fill(&key, value).await;
            Some((key, stamped))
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

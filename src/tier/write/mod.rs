//! Changes that memory and the tiers must make together: one key's, every key's, and those that
//! other instances announce.

mod clear;
mod remote;
mod tag;

use std::{
    hash::{BuildHasher, Hash},
    sync::Arc,
    time::Duration,
};

use tokio::sync::{Mutex, Semaphore};

use super::{
    error::TierError,
    format::{record::Stamp, value::Storable},
    read::loader::Peek,
    stack::{Stack, lifetime::Stamped, locks::Generation},
    task::{OnDrop, run_to_end},
};
use crate::cache::AsyncCache;
use crate::table::tag_watch::{TagLog, TagWatch};

/// How many of other instances' changes may be waiting for the local tier.
const REMOVALS_BEHIND: usize = 16_384;

/// Memory together with its tiers. Memory is changed last, so it never runs ahead of them.
pub(crate) struct Coordinator<K, V, S> {
    memory: AsyncCache<K, Stamped<V>, S>,
    pub(crate) stack: Arc<Stack<K, V>>,
    removals: Arc<Semaphore>,
    /// The tags that this instance has invalidated. `None` if the cache has no tags.
    own_tags: Option<Arc<TagLog>>,
    /// Keeps callers that give up from piling up tasks behind a slow clear.
    clearing: Arc<Mutex<()>>,
}

impl<K, V, S> Coordinator<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    pub(crate) fn new(memory: AsyncCache<K, Stamped<V>, S>, stack: Arc<Stack<K, V>>) -> Self {
        Self {
            memory,
            own_tags: stack.has_tags().then(Arc::default),
            stack,
            removals: Arc::new(Semaphore::new(REMOVALS_BEHIND)),
            clearing: Arc::default(),
        }
    }

    /// Inserts, or with `None` invalidates.
    pub(crate) async fn write(
        self: &Arc<Self>,
        key: K,
        new: Option<(V, Option<Duration>)>,
    ) -> Result<(), TierError> {
        if new.is_none() {
            // Readers now wait for the key's lock instead of seeing the old value.
            self.memory.invalidate(&key);
        }
        // From here on, and not only from when it has the key's lock.
        let all_tags = self.stack.locks.watch_tags();
        let mut own_tags = self.own_tags.as_ref().map(TagLog::watch);
        let new = new.map(|(value, ttl)| self.stack.lifetimes.stamp(&key, value, ttl));
        let (lock, access) = self.stack.key(&key);
        let mut tags = Vec::new();
        let sealed = new.as_ref().map_or(Ok(None), |new| {
            tags = self.stack.new_tags(&key, &new.value)?;
            self.stack.seal(lock.name(), new)
        });
        own_tags.iter_mut().for_each(|watch| watch.add(&tags));
        let permit = self.stack.locks.permit().await;
        let permit = permit.inspect_err(|_| self.memory.invalidate(&key))?;
        let this = Arc::clone(self);
        run_to_end(async move {
            let (stack, _permit) = (&this.stack, permit);
            let guard = lock.lock().await;
            let mut generation = guard.generation();
            guard.note_write(&mut generation);
            generation.replace_tags(all_tags);
            generation.watch(&tags);
            let invalidate = OnDrop::new(|| this.memory.invalidate(&key));
            let (mut outcome, mut shared_failed) = (access, false);
            if outcome.is_ok() {
                let record = sealed.clone().unwrap_or(None);
                let (record, tagged) = match stack.add_tokens(&generation, record, &tags).await {
                    Ok(record) => (record, Ok(())),
                    failed => (None, failed.map(drop)),
                };
                // The tokens put it in order with other instances' invalidations.
                let record =
                    record.filter(|_| !own_tags.as_ref().is_some_and(TagWatch::is_overtaken));
                let between_tiers = stack.between_tiers();
                let shared = tagged.and(stack.write_shared(lock.name(), record.as_ref()).await);
                shared_failed = shared.is_err() && stack.shared.is_some();
                let record = record.filter(|_| !shared_failed);
                outcome = shared.and(stack.write_local(&generation, record.as_ref()).await);
                between_tiers.disarm();
            }
            if new.is_some() {
                invalidate.disarm();
                this.remember(&generation, shared_failed, &key, new);
            }
            outcome.and(sealed.map(drop))
        })
        .await
    }

    /// Puts a value into memory, or empties its place if there is none or the generation has passed.
    /// The caller has a permit and the key's lock, so only a message can come between the check and
    /// the insert.
    pub(crate) fn remember(
        &self,
        generation: &Generation,
        shared_failed: bool,
        key: &K,
        new: Option<Stamped<V>>,
    ) {
        if let Some(mut new) = new.filter(|_| generation.is_current()) {
            if shared_failed || !generation.is_covered {
                self.stack.limit_to_outage(&mut new);
            }
            self.memory.insert(key.clone(), new);
            if generation.is_current() {
                return;
            }
        }
        self.memory.invalidate(key);
    }

    /// Memory's value, unless it has expired. This does not count as a read.
    pub(crate) fn peek(&self, key: &K) -> Option<Stamped<V>> {
        let store = self.memory.store();
        let found = store.get_stale(store.hash(key), key)?.value;
        (found.stamp.expires > self.stack.lifetimes.clock.now()).then_some(found)
    }
}

impl<K, V, S> Peek<K> for Coordinator<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    fn stamp(&self, key: &K) -> Option<Stamp> {
        self.peek(key).map(|found| *found.stamp)
    }
}

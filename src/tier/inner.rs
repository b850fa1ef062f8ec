//! Memory together with its tiers, and the write or invalidation of one key in all of them.

use std::{
    hash::{BuildHasher, Hash},
    sync::Arc,
    time::Duration,
};

use tokio::sync::{Mutex, Semaphore};

use super::{Storable, TierError, finish::to_the_end, lifetime::Held, order::Ticket, stack::Stack};
use crate::AsyncCache;

/// How many of other instances' changes may be waiting for the local tier.
const REMOVALS_BEHIND: usize = 16_384;

pub(super) struct Inner<K, V, S> {
    pub(super) memory: AsyncCache<K, Held<V>, S>,
    pub(super) stack: Arc<Stack<K, V>>,
    pub(super) removals: Arc<Semaphore>,
    /// Keeps callers that give up from piling up tasks behind a slow clear.
    pub(super) sweep: Arc<Mutex<()>>,
}

impl<K, V, S> Inner<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    pub(super) fn new(memory: AsyncCache<K, Held<V>, S>, stack: Arc<Stack<K, V>>) -> Self {
        Self {
            memory,
            stack,
            removals: Arc::new(Semaphore::new(REMOVALS_BEHIND)),
            sweep: Arc::default(),
        }
    }

    /// Inserts, or with `None` invalidates.
    pub(super) async fn write(
        self: &Arc<Self>,
        key: K,
        new: Option<(V, Option<Duration>)>,
    ) -> Result<(), TierError> {
        if new.is_none() {
            // Readers now wait for the turn instead of seeing the old value.
            self.memory.invalidate(&key);
        }
        let mut held = new.map(|(value, ttl)| self.stack.lifetimes.stamp(&key, value, ttl));
        let encoded = held
            .as_ref()
            .map_or(Ok(None), |held| self.stack.encode(held));
        let pass = self
            .stack
            .order
            .pass()
            .await
            .inspect_err(|_| self.memory.invalidate(&key))?;
        let (state, access) = self.stack.key(&key);
        let this = Arc::clone(self);
        to_the_end(async move {
            let _pass = pass;
            let turn = state.turn().await;
            let mut ticket = turn.ticket();
            turn.note_write(&mut ticket);
            let mut unfinished = Unfinished {
                memory: &this.memory,
                key: Some(key),
            };
            let value = encoded.as_ref().ok().and_then(Option::as_ref);
            let mut outcome = access;
            if outcome.is_ok() {
                let doubt = this.stack.doubt();
                let shared = this.stack.write_shared(state.bytes(), value).await;
                let local = this
                    .stack
                    .write_local(&ticket, value.filter(|_| shared.is_ok()))
                    .await;
                doubt.lift();
                if let (Some(held), Err(_)) = (&mut held, &shared) {
                    this.stack.limit_to_outage(&mut held.stamp);
                }
                outcome = shared.and(local);
            }
            if let Some(held) = held
                && let Some(key) = unfinished.key.take()
            {
                this.remember(&ticket, key, held);
            }
            drop(unfinished);
            outcome.and(encoded.map(drop))
        })
        .await
    }

    /// Puts a value into memory, or empties its place if the ticket is no longer good. The caller
    /// has a pass and the key's turn, so only a message can come between the check and the insert.
    pub(super) fn remember(&self, ticket: &Ticket, key: K, mut held: Held<V>) {
        if ticket.is_offline() {
            self.stack.limit_to_outage(&mut held.stamp);
        }
        if ticket.may_keep() {
            self.memory.insert(key.clone(), held);
        }
        if !ticket.may_keep() {
            self.memory.invalidate(&key);
        }
    }
}

/// Drops a key from memory at the end of an invalidation, and of an insert that was cut short by a
/// panic in a tier or the end of its runtime.
struct Unfinished<'a, K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    memory: &'a AsyncCache<K, Held<V>, S>,
    key: Option<K>,
}

impl<K, V, S> Drop for Unfinished<'_, K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    fn drop(&mut self) {
        if let Some(key) = &self.key {
            self.memory.invalidate(key);
        }
    }
}

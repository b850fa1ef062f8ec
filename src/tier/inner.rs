//! The changes that reach memory as well as the tiers: this process's, and those it hears of.

use std::{
    hash::{BuildHasher, Hash},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::sync::{Mutex, Semaphore};

use super::{
    Storable, TierError, TierErrorKind, codec,
    contract::Observer,
    lifetime::Held,
    loader::Peek,
    order::{Ticket, detach, to_the_end},
    record::Stamp,
    stack::Stack,
};
use crate::AsyncCache;

/// How many of other instances' changes may be waiting for the local tier.
const REMOVALS_BEHIND: usize = 16_384;
const SAVES_AT_ONCE: usize = 32;

pub(super) struct Inner<K, V, S> {
    pub(super) memory: AsyncCache<K, Held<V>, S>,
    pub(super) stack: Arc<Stack<K, V>>,
    removals: Arc<Semaphore>,
    /// Keeps callers that give up from piling up tasks behind a slow clear.
    sweep: Arc<Mutex<()>>,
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

    pub(super) async fn clear(self: &Arc<Self>) -> Result<(), TierError> {
        self.memory.invalidate_all();
        let (this, sweep) = (Arc::clone(self), Arc::clone(&self.sweep).lock_owned().await);
        to_the_end(async move {
            let (stack, _sweep) = (&this.stack, sweep);
            let _passes = stack.order.every_pass().await?;
            let mut clearing = Clearing {
                inner: &this,
                succeeded: false,
            };
            let mut outcome = Ok(());
            for level in stack.levels() {
                outcome = outcome.and(level.check(level.tier.clear().await));
            }
            clearing.succeeded = outcome.is_ok();
            drop(clearing);
            outcome
        })
        .await
    }

    pub(super) async fn close(self: &Arc<Self>) -> Result<(), TierError> {
        let (this, sweep) = (Arc::clone(self), Arc::clone(&self.sweep).lock_owned().await);
        to_the_end(async move {
            let (stack, _sweep) = (&this.stack, sweep);
            let Ok(_passes) = stack.order.every_pass().await else {
                return Ok(());
            };
            let mut outcome = this.save_hottest().await;
            stack.order.close();
            for level in stack.levels() {
                outcome = outcome.and(level.check(level.tier.close().await));
            }
            outcome
        })
        .await
    }

    /// The local tier never sees memory's hits, so the hottest entries are the ones it is likeliest
    /// to have dropped. With a shared tier there is no point: the next run will not trust them.
    async fn save_hottest(&self) -> Result<(), TierError> {
        let stack = &self.stack;
        let (Some(local), None) = (&stack.local, &stack.shared) else {
            return Ok(());
        };
        let session = stack.order.session();
        // The hottest go last, so that they are the last to be evicted.
        let entries = self.memory.hottest(stack.save_on_close).into_iter().rev();
        let saves = stream::iter(entries).map(|(key, held)| async move {
            let (Ok(key), Ok(Some(value))) = (codec::encode("key", &key), stack.encode(&held))
            else {
                return Ok(());
            };
            local.check(
                local
                    .tier
                    .put(&key, stack.seal(&key, &value, session))
                    .await,
            )
        });
        let mut saves = saves.buffered(SAVES_AT_ONCE);
        while let Some(saved) = saves.next().await {
            if saved
                .as_ref()
                .is_err_and(|error| error.kind() != TierErrorKind::TooLarge)
            {
                return saved;
            }
        }
        Ok(())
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

/// Empties memory at the end of a clear, also of one that was cut short.
struct Clearing<'a, K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    inner: &'a Inner<K, V, S>,
    succeeded: bool,
}

impl<K, V, S> Drop for Clearing<'_, K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    fn drop(&mut self) {
        let order = &self.inner.stack.order;
        if !self.succeeded {
            order.distrust_local();
        }
        order.note_clear();
        self.inner.memory.invalidate_all();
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

impl<K, V, S> Observer for Inner<K, V, S>
where
    K: Storable + Hash + Eq,
    V: Storable,
    S: BuildHasher + Send + Sync + 'static,
{
    fn changed(&self, key: &[u8]) {
        let state = self.stack.order.key(Bytes::copy_from_slice(key));
        // Noted on both sides of the removal's place in the queue: a ticket taken before that place
        // is void, and one taken after it waits for the removal.
        state.note_message();
        if self.stack.local.is_some() {
            let (stack, state) = (Arc::clone(&self.stack), Arc::clone(&state));
            let queued = Arc::clone(&self.removals)
                .try_acquire_owned()
                .is_ok_and(|room| {
                    detach(async move {
                        let (turn, _room) = (state.turn().await, room);
                        let _ = stack.write_local(&turn.ticket(), None).await;
                    })
                });
            if !queued {
                self.stack.order.distrust_local();
            }
        }
        state.note_message();
        match codec::decode::<K>(key) {
            Ok(key) => self.memory.invalidate(&key),
            // The key type may be one that can be written but not read back.
            Err(_) => self.memory.invalidate_all(),
        }
    }

    fn cleared(&self) {
        self.stack.order.distrust_local();
        self.memory.invalidate_all();
    }

    fn set_connected(&self, connected: bool) {
        self.stack.order.set_connected(connected);
        self.memory.invalidate_all();
    }
}

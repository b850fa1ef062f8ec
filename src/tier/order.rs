//! Puts the changes to a key in order, and tells a reader whether one has overtaken it.
//!
//! A change takes a [`Pass`], then its key's [`Turn`], and changes the tiers and last of all memory.
//! Clearing takes every pass. A reader or loader takes a [`Ticket`] first, and may store what it got
//! only under a turn of its own, and only if the ticket is still good.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use bytes::Bytes;
use dashmap::DashMap;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    task::unconstrained,
};

use super::{TierError, record::unique};

/// How many changes may be under way.
const PASSES: u32 = 4096;

/// The session of a cache without a shared tier. It has no message to miss, so it outlasts a restart.
const ALONE: u64 = 0;
/// The session while the shared tier's messages may be going astray.
const OFFLINE: u64 = u64::MAX;

pub(super) type Pass = OwnedSemaphorePermit;

pub(super) struct Order {
    /// Only the keys that something is under way for.
    keys: DashMap<Bytes, Weak<KeyState>, foldhash::fast::RandomState>,
    passes: Arc<Semaphore>,
    clears: AtomicU64,
    /// Names a stretch of time in which no message was missed. The local tier's records carry it,
    /// and those of another session are not trusted.
    session: AtomicU64,
}

pub(super) struct KeyState {
    order: Arc<Order>,
    bytes: Bytes,
    turn: Semaphore,
    /// Changes by this process.
    writes: AtomicU64,
    /// Changes by others.
    messages: AtomicU64,
    /// Callers that have asked for a refresh, due or not, and are waiting for it.
    refresh_requests: AtomicU64,
}

/// Counts among its key's requests for a refresh until it is dropped.
pub(super) struct RefreshRequest(Arc<KeyState>);

/// Spans a change from the shared tier to the local one. If a panic or the end of a runtime cuts
/// that short, the local tier is behind and no message will say so, so it is no longer trusted.
pub(super) struct Doubt(Option<Arc<Order>>);

/// The sole right to change a key. Turns are given in the order they were asked for.
pub(super) struct Turn(Arc<KeyState>);

/// What had happened to a key when a read or a load began.
#[derive(Clone)]
pub(super) struct Ticket {
    pub(super) key: Arc<KeyState>,
    pub(super) session: u64,
    writes: u64,
    messages: u64,
    clears: u64,
}

impl Order {
    pub(super) fn new(is_shared: bool) -> Arc<Self> {
        Arc::new(Self {
            keys: DashMap::default(),
            passes: Arc::new(Semaphore::new(PASSES as usize)),
            clears: AtomicU64::new(0),
            session: AtomicU64::new(if is_shared { OFFLINE } else { ALONE }),
        })
    }

    pub(super) fn key(self: &Arc<Self>, bytes: Bytes) -> Arc<KeyState> {
        let mut slot = self.keys.entry(bytes.clone()).or_default();
        slot.upgrade().unwrap_or_else(|| {
            let state = Arc::new(KeyState {
                order: Arc::clone(self),
                bytes,
                turn: Semaphore::new(1),
                writes: AtomicU64::new(0),
                messages: AtomicU64::new(0),
                refresh_requests: AtomicU64::new(0),
            });
            *slot = Arc::downgrade(&state);
            state
        })
    }

    pub(super) async fn pass(&self) -> Result<Pass, TierError> {
        self.passes(1).await
    }

    /// Waits for the changes under way, and holds up later ones.
    pub(super) async fn every_pass(&self) -> Result<Pass, TierError> {
        self.passes(PASSES).await
    }

    async fn passes(&self, count: u32) -> Result<Pass, TierError> {
        let passes = Arc::clone(&self.passes).acquire_many_owned(count);
        unconstrained(passes).await.map_err(|_| TierError::closed())
    }

    pub(super) fn try_pass(&self) -> Option<Pass> {
        Arc::clone(&self.passes).try_acquire_owned().ok()
    }

    pub(super) fn close(&self) {
        self.passes.close();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.passes.is_closed()
    }

    pub(super) fn note_clear(&self) {
        self.clears.fetch_add(1, SeqCst);
    }

    pub(super) fn session(&self) -> u64 {
        self.session.load(SeqCst)
    }

    pub(super) fn is_connected(&self) -> bool {
        self.session() != OFFLINE
    }

    pub(super) fn set_connected(&self, connected: bool) {
        self.session
            .store(if connected { new_session() } else { OFFLINE }, SeqCst);
    }

    /// Stops trusting all that the local tier now holds.
    pub(super) fn distrust_local(&self) {
        let _ = self.session.fetch_update(SeqCst, SeqCst, |session| {
            (session != OFFLINE).then(new_session)
        });
    }
}

fn new_session() -> u64 {
    unique().clamp(ALONE + 1, OFFLINE - 1)
}

impl KeyState {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Joins the queue on its first poll, even if the task has used up its share of the thread.
    pub(super) async fn turn(self: &Arc<Self>) -> Turn {
        if let Ok(permit) = unconstrained(self.turn.acquire()).await {
            permit.forget();
        }
        Turn(Arc::clone(self))
    }

    pub(super) fn try_turn(self: &Arc<Self>) -> Option<Turn> {
        self.turn.try_acquire().ok()?.forget();
        Some(Turn(Arc::clone(self)))
    }

    /// Waits for the changes already begun, so that the reader sees them.
    pub(super) async fn ticket(self: &Arc<Self>) -> Ticket {
        // A message that arrives during the wait has its removal queued behind this turn.
        let messages = self.messages.load(SeqCst);
        Ticket {
            messages,
            ..self.turn().await.ticket()
        }
    }

    pub(super) fn note_message(&self) {
        self.messages.fetch_add(1, SeqCst);
    }

    pub(super) fn request_refresh(self: Arc<Self>) -> RefreshRequest {
        self.refresh_requests.fetch_add(1, SeqCst);
        RefreshRequest(self)
    }

    pub(super) fn is_refresh_requested(&self) -> bool {
        self.refresh_requests.load(SeqCst) > 0
    }
}

impl Drop for RefreshRequest {
    fn drop(&mut self) {
        self.0.refresh_requests.fetch_sub(1, SeqCst);
    }
}

impl Doubt {
    /// `None` for a cache that does not have both tiers.
    pub(super) fn new(order: Option<&Arc<Order>>) -> Self {
        Self(order.cloned())
    }

    pub(super) fn lift(mut self) {
        self.0 = None;
    }
}

impl Drop for Doubt {
    fn drop(&mut self) {
        if let Some(order) = &self.0 {
            order.distrust_local();
        }
    }
}

impl Drop for KeyState {
    fn drop(&mut self) {
        self.order
            .keys
            .remove_if(&self.bytes, |_, state| state.strong_count() == 0);
    }
}

impl Turn {
    pub(super) fn ticket(&self) -> Ticket {
        let key = &self.0;
        Ticket {
            key: Arc::clone(key),
            session: key.order.session(),
            writes: key.writes.load(SeqCst),
            messages: key.messages.load(SeqCst),
            clears: key.order.clears.load(SeqCst),
        }
    }

    /// Voids every ticket but the writer's own.
    pub(super) fn note_write(&self, own: &mut Ticket) {
        own.writes = self.0.writes.fetch_add(1, SeqCst) + 1;
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.turn.add_permits(1);
    }
}

impl Ticket {
    /// Whether this process has left the key alone. The shared tier's fence answers for the others.
    pub(super) fn may_share(&self) -> bool {
        self.writes == self.key.writes.load(SeqCst)
            && self.clears == self.key.order.clears.load(SeqCst)
    }

    /// Whether, as far as this process has heard, everyone has.
    pub(super) fn may_keep(&self) -> bool {
        self.may_share()
            && self.messages == self.key.messages.load(SeqCst)
            && self.session == self.key.order.session()
    }

    pub(super) fn is_offline(&self) -> bool {
        self.session == OFFLINE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_key_is_tracked_only_while_something_is_under_way_for_it() {
        let order = Order::new(false);
        let ticket = order.key("a".into()).ticket().await;
        let turn = order.key("a".into()).turn().await;
        let mut own = turn.ticket();
        turn.note_write(&mut own);
        assert!(own.may_keep() && !ticket.may_keep());
        drop((ticket, turn, own));
        assert!(order.keys.is_empty());
    }
}

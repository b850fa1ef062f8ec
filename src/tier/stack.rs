//! The tiers of one cache, with all that is needed to put a value into them and take it out.

use std::{fmt::Display, sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::sync::Semaphore;

use super::{
    Record, Storable, TierError, TierErrorKind, TierStats, Tiers, codec,
    finish::detach,
    level::Level,
    lifetime::{Held, Lifetimes, after},
    order::{Doubt, KeyState, Order, Pass, Ticket, Turn},
    record::{Stamp, Unusable},
    stats::Counter,
};

/// The bytes that may be on their way to the local tier with no caller waiting for them, and the
/// least that one value counts for.
const BEHIND_BYTES: usize = 32 << 20;
const LEAST_BEHIND: usize = 16 << 10;

/// Knows nothing of memory, whose loader holds it.
pub(super) struct Stack<K, V> {
    pub(super) local: Option<Level>,
    pub(super) shared: Option<Level>,
    pub(super) order: Arc<Order>,
    pub(super) lifetimes: Lifetimes<K, V>,
    pub(super) loads: Counter,
    pub(super) save_on_close: usize,
    schema: String,
    max_value_size: u64,
    outage_lifetime: Duration,
    behind: Arc<Semaphore>,
}

/// A value ready to be sealed into a record.
pub(super) struct Encoded {
    pub(super) stamp: Stamp,
    pub(super) bytes: Vec<u8>,
}

impl<K: Storable, V: Storable> Stack<K, V> {
    pub(super) fn new(tiers: Tiers, lifetimes: Lifetimes<K, V>) -> Self {
        Self {
            order: Order::new(tiers.shared.is_some()),
            local: tiers.local.map(|tier| Level::new("local", tier)),
            shared: tiers.shared.map(|tier| Level::new("shared", tier)),
            lifetimes,
            loads: Counter::default(),
            save_on_close: tiers.save_on_close,
            schema: tiers.schema,
            max_value_size: tiers.max_value_size,
            outage_lifetime: tiers.outage_lifetime,
            behind: Arc::new(Semaphore::new(BEHIND_BYTES)),
        }
    }

    pub(super) fn levels(&self) -> impl Iterator<Item = &Level> {
        self.shared.iter().chain(&self.local)
    }

    pub(super) fn doubt(&self) -> Doubt {
        Doubt::new((self.local.is_some() && self.shared.is_some()).then_some(&self.order))
    }

    /// A key that cannot be encoded comes with an error and must be kept from the tiers. All such
    /// keys share one place in the order.
    pub(super) fn key(&self, key: &K) -> (Arc<KeyState>, Result<(), TierError>) {
        match codec::encode("key", key) {
            Ok(bytes) => (self.order.key(bytes.into()), Ok(())),
            Err(error) => {
                self.levels().for_each(|level| level.note_skipped(&error));
                (self.order.key(Bytes::new()), Err(error))
            }
        }
    }

    /// `None` for a value that has already expired.
    pub(super) fn encode(&self, held: &Held<V>) -> Result<Option<Encoded>, TierError> {
        if held.stamp.expires <= self.lifetimes.clock.now() || self.levels().next().is_none() {
            return Ok(None);
        }
        let encoded = codec::encode("value", &held.value).and_then(|bytes| {
            self.check_size(&bytes)?;
            Ok(Some(Encoded {
                stamp: held.stamp,
                bytes,
            }))
        });
        encoded.inspect_err(|error| self.levels().for_each(|level| level.note_skipped(error)))
    }

    fn check_size(&self, value: &[u8]) -> Result<(), TierError> {
        let (size, limit) = (value.len() as u64, self.max_value_size);
        if size > limit {
            let message =
                format!("a value of {size} bytes is over the tiers' `max_value_size` of {limit}");
            return Err(TierError::new(TierErrorKind::TooLarge, message));
        }
        Ok(())
    }

    /// The shared tier's records have session zero.
    pub(super) fn seal(&self, key: &[u8], value: &Encoded, session: u64) -> Record {
        Record::seal(key, &self.schema, value.stamp, session, &value.bytes)
    }

    /// The value and its bytes, if the record is sound, of this schema and session, and has not expired.
    pub(super) fn open<'a>(
        &self,
        key: &[u8],
        record: &'a Record,
        session: u64,
        mut damaged: impl FnMut(&dyn Display),
    ) -> Option<(Held<V>, &'a [u8])> {
        let opened = match record.open(key, &self.schema) {
            Ok(opened) => opened,
            Err(Unusable::Foreign) => return None,
            Err(Unusable::Damaged(why)) => {
                damaged(&why);
                return None;
            }
        };
        if opened.session != session || opened.stamp.expires <= self.lifetimes.clock.now() {
            return None;
        }
        self.check_size(opened.value)
            .map_err(|error| damaged(&error))
            .ok()?;
        let value = codec::decode(opened.value)
            .map_err(|why| damaged(&why))
            .ok()?;
        Some((
            Held {
                value,
                stamp: self.lifetimes.adopt(opened.stamp),
            },
            opened.value,
        ))
    }

    /// Stores or removes in the shared tier, whatever it holds. The caller has the key's turn.
    pub(super) async fn write_shared(
        &self,
        key: &[u8],
        value: Option<&Encoded>,
    ) -> Result<(), TierError> {
        let Some(shared) = &self.shared else {
            return Ok(());
        };
        shared
            .replace(key, value.map(|value| self.seal(key, value, 0)))
            .await
            .outcome
    }

    /// Stores in the local tier if the ticket allows it, and otherwise removes. Either way the old
    /// record will not be served again by this process. The caller has the key's turn.
    pub(super) async fn write_local(
        &self,
        ticket: &Ticket,
        value: Option<&Encoded>,
    ) -> Result<(), TierError> {
        let Some(local) = &self.local else {
            return Ok(());
        };
        let key = ticket.key.bytes();
        let value = value.filter(|_| ticket.may_keep() && !ticket.is_offline());
        let replaced = local
            .replace(
                key,
                value.map(|value| self.seal(key, value, ticket.session)),
            )
            .await;
        if !replaced.old_is_gone {
            self.order.distrust_local();
        }
        replaced.outcome
    }

    /// Writes to the local tier in the background, unless too much is on its way there already.
    pub(super) fn write_behind(
        self: &Arc<Self>,
        rights: (Pass, Turn),
        ticket: Ticket,
        value: Encoded,
    ) {
        let Some(local) = self.local.as_ref().filter(|_| !ticket.is_offline()) else {
            return;
        };
        let weight = value.bytes.len().clamp(LEAST_BEHIND, BEHIND_BYTES) as u32;
        let Ok(room) = Arc::clone(&self.behind).try_acquire_many_owned(weight) else {
            return local.note_skipped("its queue is full");
        };
        let stack = Arc::clone(self);
        detach(async move {
            let _held = (rights, room);
            // A failure has been counted, and there is nobody to tell.
            let _ = stack.write_local(&ticket, Some(&value)).await;
        });
    }

    /// Shortens the life of a copy in memory that other instances' changes may not reach.
    pub(super) fn limit_to_outage(&self, stamp: &mut Stamp) {
        stamp.expires = stamp
            .expires
            .min(after(self.lifetimes.clock.now(), self.outage_lifetime));
    }

    pub(super) fn stats(&self) -> TierStats {
        let counts = |level: &Option<Level>| {
            level
                .as_ref()
                .map(|level| level.counters.snapshot())
                .unwrap_or_default()
        };
        TierStats {
            local: counts(&self.local),
            shared: counts(&self.shared),
            loads: self.loads.get(),
            connected: self.order.is_connected(),
        }
    }
}

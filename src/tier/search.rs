//! One key's way down through the tiers, as far as a value or the right to load one.

use std::{sync::Arc, time::Duration};

use super::{
    Claim, Record, Storable, TierError, Version,
    finish::detach,
    level::Level,
    lifetime::Held,
    order::Ticket,
    record::{Stamp, unique},
    stack::{Encoded, Stack},
};

/// How often another instance's load is asked after: quickly at first, then at the longest pause.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);
/// Waiting out a second holder keeps the fleet in line when the first dies. Waiting out more would
/// only queue it up behind a loader that fails.
const HOLDERS_AWAITED: u8 = 2;
/// How many unusable records may turn up between two claims before the shared tier is passed over.
const CLAIMS_AT_ONCE: usize = 3;

/// Whether a value that has not expired will do.
pub(super) type Usable<'a, V> = &'a (dyn Fn(&Held<V>) -> bool + Sync);

pub(super) enum Step<V> {
    Found(Held<V>),
    /// Load it, then call [`Search::fill`].
    Load,
    /// Another instance is loading it.
    Wait,
}

/// Dropping it gives up its lease, if it has one.
pub(super) struct Search<K: Storable, V: Storable> {
    pub(super) stack: Arc<Stack<K, V>>,
    /// Taken before anything that has been read, and before the load.
    pub(super) ticket: Ticket,
    /// The key's value, which would not do. A fill may be made from it, so it is dropped as soon as
    /// anything shows that the key has lost it: a change that came before the ticket or the fence
    /// voids neither.
    pub(super) current: Option<Held<V>>,
    /// The last value that was turned down, of which other instances may have copies.
    pub(super) replaces: Option<Stamp>,
    /// In a refresh, the value that is to be improved on.
    pub(super) refreshes: Option<Stamp>,
    /// Whether the local tier may hold a value that a fill must not leave behind.
    pub(super) supersedes: bool,
    /// An error if the tiers are out of bounds: the key cannot be encoded, or they are closed.
    pub(super) access: Result<(), TierError>,
    /// The shared tier's fence, or why it could not give one.
    pub(super) fence: Result<Option<u64>, TierError>,
    /// Set from just before a claim is sent, for as long as it may have been granted.
    pub(super) holder: Option<u64>,
    outdated: Option<Version>,
    for_local: Option<Encoded>,
    awaited: (u8, Option<u64>),
    progress: Progress,
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Unread,
    /// The shared tier has yet to be counted as a hit or a miss.
    SharedUndecided,
    Counted,
}

impl<K: Storable, V: Storable> Search<K, V> {
    pub(super) async fn begin(stack: &Arc<Stack<K, V>>, key: &K) -> Self {
        let (key, encoded) = stack.key(key);
        Self {
            ticket: key.ticket().await,
            stack: Arc::clone(stack),
            current: None,
            replaces: None,
            refreshes: None,
            supersedes: false,
            access: if stack.order.is_closed() {
                Err(TierError::closed())
            } else {
                encoded
            },
            fence: Ok(None),
            holder: None,
            outdated: None,
            for_local: None,
            awaited: (0, None),
            progress: Progress::Unread,
        }
    }

    /// Notes a value, read after the ticket was taken, that would not do.
    pub(super) fn reject(&mut self, held: Held<V>) {
        (self.replaces, self.supersedes) = (Some(held.stamp), true);
        self.current = Some(held);
    }

    /// Settles only for another instance's refresh of `old`: a later value that is not itself due.
    pub(super) fn refresh(&mut self, old: Stamp) {
        (self.refreshes, self.replaces) = (Some(old), Some(old));
        self.supersedes = true;
    }

    /// Reads each tier once.
    pub(super) async fn read(&mut self, usable: Usable<'_, V>) -> Option<Held<V>> {
        self.access.as_ref().ok()?;
        let stack = Arc::clone(&self.stack);
        // The local tier has nothing newer than a value from memory.
        if let Some(local) = stack.local.as_ref().filter(|_| self.current.is_none()) {
            let found = self.read_local(local, usable).await;
            if found.is_some() {
                local.counters.hits.add();
                return found;
            }
            local.counters.misses.add();
        }
        let shared = stack.shared.as_ref()?;
        self.progress = Progress::SharedUndecided;
        let read = shared.tier.get(self.ticket.key.bytes()).await;
        let record = shared.check(read).ok()?;
        self.current = None;
        self.examine_shared(shared, &record?, usable)
    }

    async fn read_local(&mut self, local: &Level, usable: Usable<'_, V>) -> Option<Held<V>> {
        if self.ticket.is_offline() {
            return None;
        }
        let key = self.ticket.key.bytes();
        let read = local.check(local.tier.get(key).await);
        self.supersedes |= read.is_err();
        let (held, _) = self
            .stack
            .open(key, &read.ok()??, self.ticket.session, |why| {
                local.note_damage(why)
            })?;
        self.judge(held, usable)
    }

    fn examine_shared(
        &mut self,
        shared: &Level,
        record: &Record,
        usable: Usable<'_, V>,
    ) -> Option<Held<V>> {
        (self.outdated, self.current) = (Some(record.version()), None);
        let (held, bytes) = self.stack.open(self.ticket.key.bytes(), record, 0, |why| {
            shared.note_damage(why)
        })?;
        let held = self.judge(held, usable)?;
        shared.counters.hits.add();
        self.progress = Progress::Counted;
        if self.stack.local.is_some() {
            self.for_local = Some(Encoded {
                stamp: held.stamp,
                bytes: bytes.to_vec(),
            });
        }
        Some(held)
    }

    fn judge(&mut self, held: Held<V>, usable: Usable<'_, V>) -> Option<Held<V>> {
        let lifetimes = &self.stack.lifetimes;
        let is_news = |old| lifetimes.is_refresh_of(held.stamp, old);
        if self.refreshes.is_none_or(is_news) && usable(&held) {
            return Some(held);
        }
        self.reject(held);
        None
    }

    /// Copies what was found into the local tier, if it came from beyond. `to_memory` runs first,
    /// under the turn. Nothing is copied if the key is being changed, or has been.
    pub(super) fn promote(&mut self, to_memory: impl FnOnce(&Ticket)) {
        if let Some(rights) = self.stack.order.try_pass().zip(self.ticket.key.try_turn())
            && self.ticket.may_keep()
        {
            to_memory(&self.ticket);
            if let Some(value) = self.for_local.take() {
                self.stack.write_behind(rights, self.ticket.clone(), value);
            }
        }
    }

    /// As [`promote`](Self::promote), within a load, whose result memory stores by itself.
    pub(super) fn found(mut self, held: Held<V>) -> Held<V> {
        if self.for_local.is_some() {
            self.promote(|_| ());
        }
        self.for_memory(held)
    }

    /// Gets as far as it can without waiting for another instance. After [`Step::Wait`], call it again.
    pub(super) async fn step(&mut self, usable: Usable<'_, V>) -> Step<V> {
        if self.progress != Progress::Unread {
            let ticket = self.ticket.key.ticket().await;
            if !std::mem::replace(&mut self.ticket, ticket).may_keep() {
                (self.current, self.outdated) = (None, None);
            }
        } else if let Some(held) = self.read(usable).await {
            return Step::Found(held);
        }
        let stack = Arc::clone(&self.stack);
        let step = match stack.shared.as_ref().filter(|_| self.access.is_ok()) {
            Some(shared) => self.claim(shared, usable).await,
            None => Step::Load,
        };
        if matches!(step, Step::Load) {
            stack.loads.add();
            self.count_shared_miss();
        }
        step
    }

    async fn claim(&mut self, shared: &Level, usable: Usable<'_, V>) -> Step<V> {
        for _ in 0..CLAIMS_AT_ONCE {
            let own = *self.holder.insert(unique());
            match shared.check(
                shared
                    .tier
                    .claim(self.ticket.key.bytes(), own, self.outdated)
                    .await,
            ) {
                Ok(Claim::Granted { fence, has_record }) => {
                    if !has_record {
                        self.current = None;
                    }
                    self.fence = Ok(Some(fence));
                    return Step::Load;
                }
                Ok(Claim::Found(record)) => {
                    self.holder = None;
                    if let Some(held) = self.examine_shared(shared, &record, usable) {
                        return Step::Found(held);
                    }
                }
                Ok(Claim::Busy { holder }) => {
                    self.holder = None;
                    let (count, last) = self.awaited;
                    self.awaited = (count + u8::from(last != Some(holder)), Some(holder));
                    return if self.awaited.0 > HOLDERS_AWAITED {
                        Step::Load
                    } else {
                        Step::Wait
                    };
                }
                Err(error) => {
                    self.fence = Err(error);
                    return Step::Load;
                }
            }
        }
        Step::Load
    }

    /// Steps until there is a value, the right to load, or no more `patience`.
    pub(super) async fn settle(&mut self, usable: Usable<'_, V>, patience: Duration) -> Step<V> {
        let (mut pauses, mut since) = (Pauses::default(), None);
        loop {
            let step = self.step(usable).await;
            if !matches!(step, Step::Wait) {
                return step;
            }
            let left = patience.saturating_sub(
                since
                    .get_or_insert_with(tokio::time::Instant::now)
                    .elapsed(),
            );
            if left.is_zero() {
                return Step::Wait;
            }
            tokio::time::sleep(pauses.next().min(left)).await;
        }
    }

    /// Gives a value the lifetime that memory may keep it for: none, if a change has overtaken it.
    pub(super) fn for_memory(&self, mut held: Held<V>) -> Held<V> {
        if !self.ticket.may_keep() {
            held.stamp.expires = 0;
        } else if self.ticket.is_offline() {
            self.stack.limit_to_outage(&mut held.stamp);
        }
        held
    }

    fn count_shared_miss(&mut self) {
        if let (Progress::SharedUndecided, Some(shared)) = (self.progress, &self.stack.shared) {
            shared.counters.misses.add();
            self.progress = Progress::Counted;
        }
    }
}

impl<K: Storable, V: Storable> Drop for Search<K, V> {
    fn drop(&mut self) {
        self.count_shared_miss();
        let Some(holder) = self.holder else { return };
        let (stack, key) = (Arc::clone(&self.stack), Arc::clone(&self.ticket.key));
        // If this fails, or there is no runtime for it, the lease runs out by itself.
        detach(async move {
            if let Some(shared) = &stack.shared {
                let _ = shared.tier.release(key.bytes(), holder).await;
            }
        });
    }
}

/// The pauses between claims on a key that is busy.
#[derive(Default)]
pub(super) struct Pauses(Duration);

impl Pauses {
    pub(super) fn next(&mut self) -> Duration {
        self.0 = (self.0 * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        self.0
    }
}

//! Taking a claim on a key, and settling it with a value or without.

use super::admit::{Permit, WriteTo};
use super::claims::{Claim, Purpose, Standing};
use super::ids::SHARDS;
use super::record::USED;
use super::shard::Shard;
use super::write::{Aftermath, Appraisal, Incoming};
use super::{Channel, Hashing, Key, KeyHash, Store, Value};
use crate::RemovalCause;
use std::borrow::Borrow;

/// Names one claim. Its owner must pass it to [`Store::settle`] exactly once.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    hash: KeyHash,
    serial: u64,
    /// Names the work that holds the claim: the ticket's own serial, unless given.
    pub(crate) owner: u64,
    pub(crate) purpose: Purpose,
}

/// A claim as seen by someone who waits for it.
pub(crate) struct Waiting<C> {
    pub(crate) ticket: Ticket,
    pub(crate) channel: C,
}

pub(crate) enum Claimed<V, C> {
    /// No load is needed any more.
    Present(V),
    /// Someone else holds the key.
    Held(Waiting<C>),
    /// The key is the caller's; it has this value at present.
    Granted(Ticket, Option<V>),
}

/// A claim for a refresh, with what the reload needs.
pub(crate) struct Reload<K, V> {
    pub(crate) ticket: Ticket,
    pub(crate) key: K,
    pub(crate) old: V,
}

/// What the owner of a claim brings back.
pub(crate) enum Fill<V> {
    Value(V),
    /// The key has no value at the source.
    Remove,
    /// A refresh failed: leave the value, and try again later.
    BackOff,
    Nothing,
}

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    /// Claims `key`, for work named `owner` if that holds several claims. A refresh of a key
    /// without a value is granted as a load.
    #[inline]
    pub(crate) fn claim<Q>(
        &self,
        hash: KeyHash,
        key: &Q,
        purpose: Purpose,
        owner: Option<u64>,
    ) -> Claimed<V, C>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let mut shard = self.shards[hash.shard()].write();
        let found = shard.table.find(hash.short(), key);
        let vacant = found.is_none();
        let live = found.filter(|&(slot, _)| !shard.has_expired(slot, &self.clock));
        let purpose = match (purpose, live) {
            (Purpose::Load, Some((_, record))) => return Claimed::Present(record.value.clone()),
            (Purpose::Refresh, None) => Purpose::Load,
            _ => purpose,
        };
        let slot = live.map(|(slot, _)| slot);
        if let Some(claim) = shard.claims.holder(hash.short(), key) {
            if claim.purpose != Purpose::Refresh || purpose == Purpose::Refresh {
                return Claimed::Held(Self::join(hash, claim));
            }
            claim.standing = Standing::Revoked;
        }
        // Cloned only now: a clone that is not returned would be dropped under the lock.
        let current = slot.and_then(|slot| Some(shard.table.get(slot)?.value.clone()));
        let ticket = Self::grant(&mut shard, hash, key.to_owned(), vacant, purpose, owner);
        drop(shard);
        Claimed::Granted(ticket, current)
    }

    /// Claims `key` for a refresh, if nobody holds it and its refresh time has (nearly) come.
    pub(crate) fn claim_due<Q>(&self, hash: KeyHash, key: &Q) -> Option<Reload<K, V>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let mut shard = self.shards[hash.shard()].write();
        let (slot, record) = shard.table.find(hash.short(), key)?;
        // An entry that has idled out is kept for its grace, but a reload must not revive it.
        let end = (shard.deadlines.discard_at(slot)).min(shard.deadlines.idle_until(slot));
        let due = shard.deadlines.ahead_at(slot, record.failures())..end;
        if !due.contains(&self.clock.now()) || shard.claims.is_held(hash.short(), key) {
            return None;
        }
        let (claimed, key, old) = (record.key.clone(), record.key.clone(), record.value.clone());
        let ticket = Self::grant(&mut shard, hash, claimed, false, Purpose::Refresh, None);
        Some(Reload { ticket, key, old })
    }

    #[inline]
    fn grant(
        shard: &mut Shard<K, V, C>,
        hash: KeyHash,
        key: K,
        vacant: bool,
        purpose: Purpose,
        owner: Option<u64>,
    ) -> Ticket {
        let serial = shard.claims.next_serial() * SHARDS as u64 + hash.shard() as u64;
        let owner = owner.unwrap_or(serial);
        shard.claims.add(Claim {
            key,
            hash: hash.short(),
            serial,
            owner,
            purpose,
            standing: Standing::Good,
            vacant,
            channel: None,
        });
        Ticket {
            hash,
            serial,
            owner,
            purpose,
        }
    }

    fn join(hash: KeyHash, claim: &mut Claim<K, C>) -> Waiting<C> {
        let &mut Claim {
            serial,
            owner,
            purpose,
            ..
        } = claim;
        Waiting {
            ticket: Ticket {
                hash,
                serial,
                owner,
                purpose,
            },
            channel: claim.channel.get_or_insert_default().clone(),
        }
    }

    /// Lets the owner of an unsettled claim wait for it like anyone else.
    pub(crate) fn watch(&self, ticket: Ticket) -> Waiting<C> {
        let mut shard = self.shards[ticket.hash.shard()].write();
        let claim = shard.claims.get_mut(ticket.hash.short(), ticket.serial);
        Self::join(ticket.hash, claim.expect("only its owner removes a claim"))
    }

    /// Revokes a claim whose owner is not getting anywhere, so that others can try.
    pub(crate) fn revoke(&self, ticket: Ticket) {
        let mut shard = self.shards[ticket.hash.shard()].write();
        if let Some(claim) = shard.claims.get_mut(ticket.hash.short(), ticket.serial) {
            claim.standing = Standing::Revoked;
        }
    }

    /// Whether the result of a claim would be stored, or has someone waiting for it.
    pub(crate) fn is_wanted(&self, ticket: Ticket) -> bool {
        let shard = self.shards[ticket.hash.shard()].read();
        let claim = shard.claims.get(ticket.hash.short(), ticket.serial);
        claim.is_some_and(|claim| claim.standing == Standing::Good || claim.channel.is_some())
    }

    /// Whether a claim for a refresh has nobody waiting for it, and no value left to renew.
    pub(crate) fn has_outlasted_entry(&self, ticket: Ticket) -> bool {
        let hash = ticket.hash.short();
        let shard = self.shards[ticket.hash.shard()].read();
        shard.claims.get(hash, ticket.serial).is_none_or(|claim| {
            let entry = shard.table.find(hash, &claim.key);
            let is_live = entry.is_some_and(|(slot, _)| !shard.has_expired(slot, &self.clock));
            claim.channel.is_none() && !(claim.standing == Standing::Good && is_live)
        })
    }

    /// The key of a claim that is still good.
    pub(crate) fn claimed_key(&self, ticket: Ticket) -> Option<K> {
        let shard = self.shards[ticket.hash.shard()].read();
        let claim = shard.claims.get(ticket.hash.short(), ticket.serial)?;
        (claim.standing == Standing::Good).then(|| claim.key.clone())
    }

    /// Ends a claim, applying `fill` only if the claim is still good. If anyone waits, `announce`
    /// is called once the result can be looked up, and before any listener.
    #[inline]
    pub(crate) fn settle(&self, ticket: Ticket, fill: Fill<V>, announce: impl FnOnce(C)) {
        let Ticket { hash, purpose, .. } = ticket;
        let mut appraisal = match &fill {
            Fill::Value(value) if self.callbacks.inspect_writes() => {
                self.claimed_key(ticket).map_or(Appraisal::PLAIN, |key| {
                    self.appraise(hash, &key, value, None)
                })
            }
            _ => Appraisal::PLAIN,
        };
        let mut aftermath = Aftermath::default();
        let target = matches!(fill, Fill::Value(_)).then_some(WriteTo::Claim(ticket.serial));
        let (mut permit, mut shard) = self.lock_to_write(hash, &mut appraisal, target);
        let Some(Claim {
            key,
            standing,
            vacant,
            channel,
            ..
        }) = shard.claims.take(hash.short(), ticket.serial)
        else {
            return;
        };
        // Whatever is not stored is dropped after the lock is released.
        let unused = match (standing, fill) {
            (Standing::Good, Fill::Value(value)) => {
                let is_access = purpose != Purpose::Refresh;
                self.put(
                    &mut shard,
                    Incoming {
                        hash,
                        key,
                        value,
                        appraisal,
                        is_access,
                        vacant,
                    },
                    &mut aftermath,
                );
                None
            }
            (standing, fill) => {
                self.settle_unfilled(&mut shard, ticket, &key, standing, &fill, &mut aftermath);
                Some((key, fill))
            }
        };
        drop(shard);
        permit.iter_mut().for_each(Permit::end_turn);
        if let Some(channel) = channel {
            announce(channel);
        }
        self.conclude(&mut aftermath);
        self.give_back(permit);
        drop(unused);
    }

    fn settle_unfilled(
        &self,
        shard: &mut Shard<K, V, C>,
        ticket: Ticket,
        key: &K,
        standing: Standing,
        fill: &Fill<V>,
        aftermath: &mut Aftermath<K, V>,
    ) {
        let Some((slot, _)) = shard.table.find(ticket.hash.short(), key) else {
            return;
        };
        let outdated = match (standing, fill) {
            (Standing::Good, Fill::Remove) => true,
            // The source has changed, and the new value cannot be stored: the old one must go.
            (Standing::Doubted, Fill::Remove | Fill::Value(_)) => {
                ticket.purpose == Purpose::Compute
            }
            _ => false,
        };
        if outdated {
            self.take(
                shard,
                ticket.hash.shard(),
                slot,
                RemovalCause::Explicit,
                aftermath,
            );
        } else if standing == Standing::Good && matches!(fill, Fill::BackOff) {
            self.back_off(shard, slot);
        }
    }

    fn back_off(&self, shard: &mut Shard<K, V, C>, slot: u32) {
        let now = self.clock.now();
        // A refresh that was asked for early must not make the entry look overdue.
        if let Some(record) = shard.table.get_mut(slot)
            && shard.deadlines.ahead_at(slot, record.failures()) <= now
        {
            record.add_failure();
            record.set(USED, false);
            let delay = shard.deadlines.retry_delay(slot, record.failures());
            shard
                .deadlines
                .postpone_refresh(slot, now.saturating_add(delay));
        }
    }
}

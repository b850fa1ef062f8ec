//! The right to fill a key later, which any write to that key takes away.
//!
//! A claim lies under the same lock as its key's entry, so storing a loaded value and checking
//! that nothing has overtaken it are one step.

use super::ids::widen;
use hashbrown::HashTable;
use std::borrow::Borrow;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// To fill a key that has no value.
    Load,
    /// To renew a value. Gives way to the other two, so that nobody waits for a reload that hangs.
    Refresh,
    /// To change the source and the value together. Keeps others out even once revoked, since
    /// they could read the source before it has changed.
    Compute,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Good,
    /// An invalidation by predicate came by: the key's entry may remain, but what the owner
    /// brings was not tested and must not be stored.
    Doubted,
    /// A write or an invalidation of the key came by.
    Revoked,
}

pub(super) struct Claim<K, C> {
    pub(super) key: K,
    hash: u32,
    pub(super) serial: u64,
    /// Names the work that will settle this claim, which may hold others.
    pub(super) owner: u64,
    pub(super) purpose: Purpose,
    pub(super) standing: Standing,
    /// What waiters share with the owner; made when the first one comes.
    pub(super) channel: Option<C>,
}

/// Only its owner removes a claim. Of those on one key, at most one keeps others out.
pub(super) struct Claims<K, C> {
    claims: HashTable<Claim<K, C>>,
    granted: u64,
}

impl<K, C> Default for Claims<K, C> {
    fn default() -> Self {
        Self {
            claims: HashTable::new(),
            granted: 0,
        }
    }
}

impl<K, C> Claim<K, C> {
    #[inline]
    fn excludes<Q: Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        (self.standing == Standing::Good || self.purpose == Purpose::Compute)
            && self.key.borrow() == key
    }
}

impl<K, C> Claims<K, C> {
    pub(super) fn is_held<Q: Eq + ?Sized>(&self, hash: u32, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.claims
            .find(widen(hash), |claim| claim.excludes(key))
            .is_some()
    }

    /// The claim that keeps others off `key`.
    #[inline]
    pub(super) fn holder<Q: Eq + ?Sized>(&mut self, hash: u32, key: &Q) -> Option<&mut Claim<K, C>>
    where
        K: Borrow<Q>,
    {
        if self.claims.is_empty() {
            return None;
        }
        self.claims
            .find_mut(widen(hash), |claim| claim.excludes(key))
    }

    #[inline]
    pub(super) fn revoke<Q: Eq + ?Sized>(&mut self, hash: u32, key: &Q)
    where
        K: Borrow<Q>,
    {
        if let Some(claim) = self.holder(hash, key) {
            claim.standing = Standing::Revoked;
        }
    }

    #[inline]
    pub(super) fn revoke_refresh(&mut self, hash: u32, key: &K)
    where
        K: Eq,
    {
        if let Some(claim) = self.holder(hash, key)
            && claim.purpose == Purpose::Refresh
        {
            claim.standing = Standing::Revoked;
        }
    }

    pub(super) fn demote_all(&mut self, standing: Standing) {
        for claim in &mut self.claims {
            if claim.standing != Standing::Revoked {
                claim.standing = standing;
            }
        }
    }

    /// A number that no other claim of this shard has had.
    #[inline]
    pub(super) fn next_serial(&mut self) -> u64 {
        self.granted += 1;
        self.granted
    }

    #[inline]
    pub(super) fn add(&mut self, hash: u32, key: K, serial: u64, owner: u64, purpose: Purpose) {
        let claim = Claim {
            key,
            hash,
            serial,
            owner,
            purpose,
            standing: Standing::Good,
            channel: None,
        };
        self.claims
            .insert_unique(widen(hash), claim, |claim| widen(claim.hash));
    }

    pub(super) fn get(&self, hash: u32, serial: u64) -> Option<&Claim<K, C>> {
        self.claims
            .find(widen(hash), |claim| claim.serial == serial)
    }

    pub(super) fn get_mut(&mut self, hash: u32, serial: u64) -> Option<&mut Claim<K, C>> {
        self.claims
            .find_mut(widen(hash), |claim| claim.serial == serial)
    }

    #[inline]
    pub(super) fn take(&mut self, hash: u32, serial: u64) -> Option<Claim<K, C>> {
        /// More than this much room is given back after a burst of loads.
        const KEPT_CAPACITY: usize = 64;
        let entry = self
            .claims
            .find_entry(widen(hash), |claim| claim.serial == serial);
        let (claim, _) = entry.ok()?.remove();
        if self.claims.is_empty() && self.claims.capacity() > KEPT_CAPACITY {
            self.claims = HashTable::new();
        }
        Some(claim)
    }
}

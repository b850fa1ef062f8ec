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
    pub(super) hash: u32,
    pub(super) serial: u64,
    /// Names the work that will settle this claim, which may hold others.
    pub(super) owner: u64,
    pub(super) purpose: Purpose,
    pub(super) standing: Standing,
    /// Whether the key had no entry, not even an expired one. It has none while the claim is good.
    pub(super) vacant: bool,
    /// What waiters share with the owner; made when the first one comes.
    pub(super) channel: Option<C>,
}

/// Only its owner removes a claim. Of those on one key, at most one keeps others out.
pub(super) struct Claims<K, C> {
    /// Mostly a shard has one claim at a time, and that one is spared the table.
    first: Option<Claim<K, C>>,
    others: HashTable<Claim<K, C>>,
    granted: u64,
}

impl<K, C> Default for Claims<K, C> {
    fn default() -> Self {
        Self {
            first: None,
            others: HashTable::new(),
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
    #[inline]
    fn find(&self, hash: u32, is_it: impl Fn(&Claim<K, C>) -> bool) -> Option<&Claim<K, C>> {
        match &self.first {
            Some(first) if first.hash == hash && is_it(first) => Some(first),
            _ if self.others.is_empty() => None,
            _ => self.others.find(widen(hash), is_it),
        }
    }

    #[inline]
    fn find_mut(
        &mut self,
        hash: u32,
        is_it: impl Fn(&Claim<K, C>) -> bool,
    ) -> Option<&mut Claim<K, C>> {
        match &mut self.first {
            Some(first) if first.hash == hash && is_it(first) => Some(first),
            _ if self.others.is_empty() => None,
            _ => self.others.find_mut(widen(hash), is_it),
        }
    }

    pub(super) fn is_held<Q: Eq + ?Sized>(&self, hash: u32, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.find(hash, |claim| claim.excludes(key)).is_some()
    }

    /// The claim that keeps others off `key`.
    #[inline]
    pub(super) fn holder<Q: Eq + ?Sized>(&mut self, hash: u32, key: &Q) -> Option<&mut Claim<K, C>>
    where
        K: Borrow<Q>,
    {
        self.find_mut(hash, |claim| claim.excludes(key))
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
        for claim in self.first.iter_mut().chain(&mut self.others) {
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
    pub(super) fn add(&mut self, claim: Claim<K, C>) {
        match &mut self.first {
            vacant @ None => *vacant = Some(claim),
            Some(_) => {
                _ = self
                    .others
                    .insert_unique(widen(claim.hash), claim, |claim| widen(claim.hash))
            }
        }
    }

    pub(super) fn get(&self, hash: u32, serial: u64) -> Option<&Claim<K, C>> {
        self.find(hash, |claim| claim.serial == serial)
    }

    pub(super) fn get_mut(&mut self, hash: u32, serial: u64) -> Option<&mut Claim<K, C>> {
        self.find_mut(hash, |claim| claim.serial == serial)
    }

    #[inline]
    pub(super) fn take(&mut self, hash: u32, serial: u64) -> Option<Claim<K, C>> {
        match self.first.take_if(|first| first.serial == serial) {
            None => self.take_other(hash, serial),
            first => first,
        }
    }

    fn take_other(&mut self, hash: u32, serial: u64) -> Option<Claim<K, C>> {
        /// More than this many bytes are given back after a burst of loads.
        const KEPT_BYTES: usize = 4096;
        let entry = self
            .others
            .find_entry(widen(hash), |claim| claim.serial == serial);
        let (claim, _) = entry.ok()?.remove();
        if self.others.is_empty() && self.others.allocation_size() > KEPT_BYTES {
            self.others = HashTable::new();
        }
        Some(claim)
    }
}

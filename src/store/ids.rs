//! How a key's hash and an entry's place are written down.

use crate::policy::EntryId;
use crate::sync::scaled;
use std::num::NonZeroU16;

const SHARD_BITS: u32 = scaled(5, 1);

/// Readers do not contend for a shard, and writers meet at the policy anyway, so a fixed number
/// serves any machine and keeps an empty cache small.
pub(super) const SHARDS: usize = 1 << SHARD_BITS;

/// The slots of one shard that an [`EntryId`] can name, less a few ids kept for the policy's use.
pub(super) const MAX_SLOTS: usize = (1 << (EntryId::BITS - SHARD_BITS)) - 64;

/// A key's hash, mixed so that a weak hasher still spreads over shards and buckets.
#[derive(Clone, Copy)]
pub(crate) struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub(super) fn mix(hash: u64) -> Self {
        let product = u128::from(hash) * 0x9e37_79b9_7f4a_7c15;
        Self((product >> 64) as u64 ^ product as u64)
    }

    #[inline]
    pub(super) fn shard(self) -> usize {
        self.0 as usize % SHARDS
    }

    /// The part that an entry keeps, so that no key is ever hashed twice.
    #[inline]
    pub(super) fn short(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

/// A short hash as hashbrown wants it: it reads the lowest bits and the highest.
#[inline]
pub(super) fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

/// Interleaves the shards, so that ids stay dense.
#[inline]
pub(super) fn entry_id(shard: usize, slot: u32) -> EntryId {
    slot << SHARD_BITS | shard as u32
}

/// The shard and the slot of an entry.
#[inline]
pub(super) fn place(id: EntryId) -> (usize, u32) {
    (id as usize % SHARDS, id >> SHARD_BITS)
}

/// Counts the writes to one slot. The policy acts on an entry only at the version it knows;
/// the journal is far too short for the count to come round in between.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) struct Version(NonZeroU16);

impl Default for Version {
    fn default() -> Self {
        Self(NonZeroU16::MIN)
    }
}

impl Version {
    #[inline]
    pub(super) fn next(self) -> Self {
        self.0.checked_add(1).map_or_else(Self::default, Self)
    }
}

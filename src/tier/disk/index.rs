//! Where each key's record is in the log, and the byte accounting.

use std::{
    collections::VecDeque,
    hash::{BuildHasher, RandomState},
};

use foldhash::HashMap;

/// Stands for a key in the index. It is keyed SipHash, so nobody can arrange a collision, and a read
/// compares the whole key anyway.
#[derive(Default)]
pub(super) struct Fingerprints(RandomState);

impl Fingerprints {
    pub(super) fn of(&self, key: &[u8]) -> u64 {
        self.0.hash_one(key)
    }
}

/// What the index needs to know of a log entry.
#[derive(Clone, Copy)]
pub(super) struct Summary {
    pub(super) fingerprint: u64,
    pub(super) cost: u64,
    pub(super) is_put: bool,
}

/// The log as it will be once every queued entry is written. Its entries, superseded ones and
/// removals included, cost at most `max_bytes`.
pub(super) struct Index {
    max_bytes: u64,
    /// The sequence number of `slots[0]`.
    floor: u64,
    slots: VecDeque<Slot>,
    /// The cost of everything ever appended.
    end: u64,
    /// The sequence number of each key's last entry, if that is a put.
    live: HashMap<u64, u64>,
}

struct Slot {
    fingerprint: u64,
    start: u64,
}

impl Index {
    pub(super) fn new(max_bytes: u64, floor: u64) -> Self {
        Self {
            max_bytes,
            floor,
            slots: VecDeque::new(),
            end: 0,
            live: HashMap::default(),
        }
    }

    pub(super) fn floor(&self) -> u64 {
        self.floor
    }

    pub(super) fn next(&self) -> u64 {
        self.floor + self.slots.len() as u64
    }

    pub(super) fn find(&self, fingerprint: u64) -> Option<u64> {
        self.live.get(&fingerprint).copied()
    }

    /// Whether a live entry is within a quarter of the limit of being evicted.
    pub(super) fn is_fading(&self, sequence: u64) -> bool {
        let slot = &self.slots[(sequence - self.floor) as usize];
        self.end - slot.start > self.max_bytes / 4 * 3
    }

    /// Adds an entry, evicts to make room for it, and returns its sequence number.
    pub(super) fn append(
        &mut self,
        Summary {
            fingerprint,
            cost,
            is_put,
        }: Summary,
    ) -> u64 {
        let sequence = self.next();
        self.slots.push_back(Slot {
            fingerprint,
            start: self.end,
        });
        self.end += cost;
        if is_put {
            self.live.insert(fingerprint, sequence);
        } else {
            self.live.remove(&fingerprint);
        }
        self.evict_down_to(self.max_bytes);
        sequence
    }

    pub(super) fn drop_older_half(&mut self) {
        let bytes = self.slots.front().map_or(0, |slot| self.end - slot.start);
        self.evict_down_to(bytes / 2);
    }

    fn evict_down_to(&mut self, bytes: u64) {
        while let Some(oldest) = (self.slots).pop_front_if(|slot| self.end - slot.start > bytes) {
            if self.find(oldest.fingerprint) == Some(self.floor) {
                self.live.remove(&oldest.fingerprint);
            }
            self.floor += 1;
        }
    }

    pub(super) fn clear(&mut self) {
        *self = Self::new(self.max_bytes, self.next());
    }
}

//! Removals that failed, kept to be sent again.

use std::collections::HashMap;

use super::slots::{Slots, slot_of};

/// The memory that the keys may take. Past it, the server of each further key is cleared instead.
const MAX_BYTES: usize = 8 << 20;
const KEY_OVERHEAD: usize = 64;

/// Tells a failure from the earlier ones. A removal makes good only those that came before it.
pub(super) type Sequence = u64;

/// What Redis may still hold, and must not. None of it is read or written until it has been removed.
#[derive(Default)]
pub(super) struct Pending {
    /// By name, each with its slot.
    keys: HashMap<Vec<u8>, (u16, Sequence)>,
    slots: HashMap<u16, Sequence>,
    bytes: usize,
    latest: Sequence,
}

impl Pending {
    pub(super) fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.slots.is_empty()
    }

    /// `key` is the Redis key that `name` is stored under.
    pub(super) fn contains(&self, name: &[u8], key: &[u8]) -> bool {
        !self.is_empty() && (self.keys.contains_key(name) || self.slots.contains_key(&slot_of(key)))
    }

    pub(super) fn add_key(&mut self, name: &[u8], key: &[u8]) {
        self.latest += 1;
        let slot = slot_of(key);
        if let Some(known) = self.keys.get_mut(name) {
            known.1 = self.latest;
        } else if self.bytes < MAX_BYTES {
            self.keys.insert(name.to_vec(), (slot, self.latest));
            self.bytes += name.len() + KEY_OVERHEAD;
        } else {
            self.slots.insert(slot, self.latest);
        }
    }

    pub(super) fn add_slots(&mut self, slots: Slots) {
        self.latest += 1;
        self.slots.extend(slots.map(|slot| (slot, self.latest)));
    }

    /// What one server, which has these slots, has to do.
    pub(super) fn due(&self, owned: &[Slots]) -> Due {
        let owns = |slot: &u16| owned.iter().any(|slots| slots.contains(slot));
        let names = self.keys.iter().filter(|(_, (slot, _))| owns(slot));
        Due {
            as_of: self.latest,
            clear: self.slots.keys().any(owns),
            names: names.map(|(name, _)| name.clone()).collect(),
        }
    }

    pub(super) fn removed(&mut self, name: &[u8], as_of: Sequence) {
        if self.keys.get(name).is_some_and(|(_, at)| *at <= as_of) {
            self.keys.remove(name);
            self.bytes -= name.len() + KEY_OVERHEAD;
        }
        if self.keys.is_empty() {
            self.keys.shrink_to_fit();
        }
    }

    pub(super) fn cleared(&mut self, owned: &[Slots], as_of: Sequence) {
        let owns = |slot: &u16| owned.iter().any(|slots| slots.contains(slot));
        self.slots.retain(|slot, at| *at > as_of || !owns(slot));
        self.slots.shrink_to_fit();
    }
}

pub(super) struct Due {
    pub(super) as_of: Sequence,
    /// Whether it must remove every key of the namespace.
    pub(super) clear: bool,
    pub(super) names: Vec<Vec<u8>>,
}

#[cfg(test)]
mod tests {
    use super::{super::slots::ALL_SLOTS, *};

    #[test]
    fn a_removal_does_not_make_good_a_failure_that_came_after_it() {
        let mut pending = Pending::default();
        pending.add_key(b"a", b"a");
        let due = pending.due(&[ALL_SLOTS]);
        pending.add_key(b"a", b"a");
        pending.removed(b"a", due.as_of);
        assert!(pending.contains(b"a", b"a") && !pending.contains(b"b", b"b"));
        pending.removed(b"a", pending.due(&[ALL_SLOTS]).as_of);
        assert!(pending.is_empty());
    }

    #[test]
    fn keys_past_the_limit_take_no_more_memory_and_are_not_forgotten() {
        let mut pending = Pending::default();
        let key = |n: u32| [&n.to_le_bytes()[..], &[0; 1000]].concat();
        (0..9000).for_each(|n| pending.add_key(&key(n), &key(n)));
        assert!(pending.keys.len() < 8000 && pending.due(&[ALL_SLOTS]).clear);
        assert!(pending.contains(&key(8999), &key(8999)));
    }
}

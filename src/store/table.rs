//! The entries of one shard: a slab, behind a hash table of slot numbers.

use super::column::reserve_one;
use super::ids::{MAX_SLOTS, Version, widen};
use super::record::Record;
use hashbrown::HashTable;
use std::borrow::Borrow;
use std::mem;

enum Slot<K, V> {
    Occupied(Record<K, V>),
    Vacant { version: Version, next: u32 },
}

const NO_SLOT: u32 = u32::MAX;

/// `index` holds exactly the occupied slots. An entry never moves, so its slot can name it.
pub(super) struct Table<K, V> {
    index: HashTable<u32>,
    slots: Vec<Slot<K, V>>,
    first_vacant: u32,
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self {
            index: HashTable::new(),
            slots: Vec::new(),
            first_vacant: NO_SLOT,
        }
    }
}

#[inline]
fn record<K, V>(slots: &[Slot<K, V>], slot: u32) -> Option<&Record<K, V>> {
    match slots.get(slot as usize)? {
        Slot::Occupied(record) => Some(record),
        Slot::Vacant { .. } => None,
    }
}

impl<K, V> Table<K, V> {
    #[inline]
    pub(super) fn find<Q>(&self, hash: u32, key: &Q) -> Option<(u32, &Record<K, V>)>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let mut found = None;
        self.index.find(widen(hash), |&slot| {
            found = self
                .get(slot)
                .filter(|record| record.key.borrow() == key)
                .map(|r| (slot, r));
            found.is_some()
        });
        found
    }

    #[inline]
    pub(super) fn get(&self, slot: u32) -> Option<&Record<K, V>> {
        record(&self.slots, slot)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, slot: u32) -> Option<&mut Record<K, V>> {
        match self.slots.get_mut(slot as usize)? {
            Slot::Occupied(record) => Some(record),
            Slot::Vacant { .. } => None,
        }
    }

    /// The entry in `slot`, unless it has been written or removed since `version`.
    #[inline]
    pub(super) fn get_at(&self, slot: u32, version: Version) -> Option<&Record<K, V>> {
        self.get(slot).filter(|record| record.version == version)
    }

    /// One more than the highest slot ever used.
    pub(super) fn slot_count(&self) -> u32 {
        self.slots.len() as u32
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.index.len() >= MAX_SLOTS
    }

    /// Adds a key that the table does not hold.
    #[inline]
    pub(super) fn insert(&mut self, hash: u32, key: K, value: V) -> u32 {
        let slot = match self.slots.get(self.first_vacant as usize) {
            Some(&Slot::Vacant { version, next }) => {
                let slot = mem::replace(&mut self.first_vacant, next);
                self.slots[slot as usize] = Slot::Occupied(Record::new(key, value, hash, version));
                slot
            }
            _ => {
                reserve_one(&mut self.slots);
                let record = Record::new(key, value, hash, Version::default());
                self.slots.push(Slot::Occupied(record));
                self.slot_count() - 1
            }
        };
        let rehash = |&slot: &u32| record(&self.slots, slot).map_or(0, |r| widen(r.hash));
        self.index.insert_unique(widen(hash), slot, rehash);
        slot
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: u32) -> Option<Record<K, V>> {
        let &Record { hash, version, .. } = self.get(slot)?;
        self.index
            .find_entry(widen(hash), |&other| other == slot)
            .ok()?
            .remove();
        let next = mem::replace(&mut self.first_vacant, slot);
        match mem::replace(
            &mut self.slots[slot as usize],
            Slot::Vacant { version, next },
        ) {
            Slot::Occupied(record) => Some(record),
            Slot::Vacant { .. } => None,
        }
    }

    pub(super) fn into_records(self) -> impl Iterator<Item = (u32, Record<K, V>)> {
        (0..)
            .zip(self.slots)
            .filter_map(|(slot, content)| match content {
                Slot::Occupied(record) => Some((slot, record)),
                Slot::Vacant { .. } => None,
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_adds_sixteen_bytes_to_its_key_and_value() {
        assert_eq!(size_of::<Slot<u64, u64>>(), 32);
    }

    #[test]
    fn a_reused_slot_carries_on_its_version() {
        let mut table = Table::default();
        let slot = table.insert(1, "old", ());
        let version = Version::default().next();
        table.get_mut(slot).unwrap().version = version;
        table.remove(slot).unwrap();
        assert_eq!(table.insert(2, "new", ()), slot);
        assert_eq!(table.get(slot).unwrap().version, version);
        assert!(table.find(1, "old").is_none());
    }
}

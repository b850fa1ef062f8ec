//! Keys that left the cache a moment ago.

/// Fingerprints of about the last so many keys added. A new key overwrites whatever has its slot.
#[derive(Default)]
pub(super) struct Ghosts {
    slots: Vec<u32>,
}

impl Ghosts {
    /// Remembers about `keys` keys from now on. Must precede `add`.
    #[inline]
    pub(super) fn fit(&mut self, keys: usize) {
        if keys * 2 >= self.slots.len() * 3 {
            self.slots = vec![0; keys.max(1)];
        }
    }

    #[inline]
    fn slot_of(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.slots.len() as u64) >> 32) as usize
    }

    #[inline]
    pub(super) fn add(&mut self, hash: u32) {
        let slot = self.slot_of(hash);
        self.slots[slot] = hash | 1;
    }

    /// Forgets a key, and returns whether it was remembered.
    #[inline]
    pub(super) fn take(&mut self, hash: u32) -> bool {
        let slot = self.slot_of(hash);
        let found = self.slots.get(slot) == Some(&(hash | 1));
        if found {
            self.slots[slot] = 0;
        }
        found
    }
}

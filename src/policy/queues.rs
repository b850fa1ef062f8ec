//! Queues of entries that know their total weight.

use super::EntryId;
use super::lists::{Lists, grow_to_hold, shrink_to};

/// The weight of each id. Ids beyond the array weigh 1, so an unweighted cache allocates none.
#[derive(Default)]
struct Weights(Vec<u64>);

impl Weights {
    #[inline]
    fn get(&self, id: EntryId) -> u64 {
        self.0.get(id as usize).copied().unwrap_or(1)
    }

    #[inline]
    fn set(&mut self, id: EntryId, weight: u64) {
        if let Some(slot) = self.0.get_mut(id as usize) {
            *slot = weight;
        } else if weight != 1 {
            grow_to_hold(&mut self.0, id as usize, 1);
            self.0[id as usize] = weight;
        }
    }
}

/// `N` queues, oldest entry at the front, with a `T` beside each entry.
///
/// Each total is the sum of its queue's weights, provided that callers name the queue an entry is
/// really in. Totals are `u128`, so no sum of `u64` weights wraps.
pub(super) struct Queues<T, const N: usize> {
    lists: Lists<T, N>,
    weights: Weights,
    totals: [u128; N],
    weight: u128,
    len: usize,
    /// The entry inserted last, which its writer must be able to read back.
    newest: Option<EntryId>,
}

impl<T: Copy + Default, const N: usize> Default for Queues<T, N> {
    fn default() -> Self {
        Self {
            lists: Lists::default(),
            weights: Weights::default(),
            totals: [0; N],
            weight: 0,
            len: 0,
            newest: None,
        }
    }
}

impl<T: Copy + Default, const N: usize> Queues<T, N> {
    #[inline]
    pub(super) fn lists(&self) -> &Lists<T, N> {
        &self.lists
    }

    /// The number of entries in all queues.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn total(&self, queue: usize) -> u128 {
        self.totals[queue]
    }

    /// The weight in all queues.
    #[inline]
    pub(super) fn weight(&self) -> u128 {
        self.weight
    }

    #[inline]
    pub(super) fn weight_of(&self, id: EntryId) -> u64 {
        self.weights.get(id)
    }

    /// The entry inserted last, if it is still held.
    pub(super) fn newest(&self) -> Option<EntryId> {
        self.newest.filter(|&id| self.lists.contains(id))
    }

    pub(super) fn set_newest(&mut self, id: EntryId) {
        self.newest = Some(id);
    }

    /// The entry nearest the front of `queue`, other than the one inserted last.
    #[inline]
    pub(super) fn oldest(&self, queue: usize) -> Option<EntryId> {
        let front = self.lists.front(queue)?;
        if Some(front) == self.newest {
            self.lists.next(front)
        } else {
            Some(front)
        }
    }

    /// Adds a new entry at the back of `queue`.
    #[inline]
    pub(super) fn insert(&mut self, queue: usize, id: EntryId, data: T, weight: u64) {
        self.lists.push_back(queue, id, data);
        self.weights.set(id, weight);
        self.totals[queue] += u128::from(weight);
        self.weight += u128::from(weight);
        self.len += 1;
        self.newest = Some(id);
    }

    #[inline]
    pub(super) fn remove(&mut self, queue: usize, id: EntryId) {
        self.lists.unlink(id);
        let weight = u128::from(self.weights.get(id));
        self.totals[queue] -= weight;
        self.weight -= weight;
        self.len -= 1;
    }

    /// Moves an entry to the back of `to`, which may be the queue it is in.
    #[inline]
    pub(super) fn move_to_back(&mut self, from: usize, to: usize, id: EntryId, data: T) {
        self.lists.unlink(id);
        self.lists.push_back(to, id, data);
        let weight = u128::from(self.weights.get(id));
        self.totals[from] -= weight;
        self.totals[to] += weight;
    }

    /// Moves an entry within its queue: behind `anchor`, or to the front if there is none.
    pub(super) fn move_after(
        &mut self,
        queue: usize,
        anchor: Option<EntryId>,
        id: EntryId,
        data: T,
    ) {
        if anchor == Some(id) {
            self.set_data(id, data);
        } else {
            self.lists.unlink(id);
            self.lists.insert_after(queue, anchor, id, data);
        }
    }

    #[inline]
    pub(super) fn set_data(&mut self, id: EntryId, data: T) {
        self.lists.set_data(id, data);
    }

    pub(super) fn set_weight(&mut self, queue: usize, id: EntryId, weight: u64) {
        let (old, new) = (u128::from(self.weights.get(id)), u128::from(weight));
        self.totals[queue] = self.totals[queue] - old + new;
        self.weight = self.weight - old + new;
        self.weights.set(id, weight);
    }

    /// Gives the entry `from`, if held, the unused id `to`.
    pub(super) fn rename(&mut self, from: EntryId, to: EntryId) {
        if self.lists.contains(from) {
            self.lists.rename(from, to);
            self.weights.set(to, self.weights.get(from));
            let others = self.newest.filter(|&newest| newest != to);
            self.newest = others.map(|newest| if newest == from { to } else { newest });
        }
    }

    /// Frees the memory for ids above the highest one held, and returns how many ids are left.
    pub(super) fn shrink(&mut self) -> usize {
        let ids = self.lists.shrink();
        shrink_to(&mut self.weights.0, ids);
        ids
    }

    #[cfg(test)]
    pub(super) fn validate(&self) {
        self.lists.validate();
        let mut len = 0;
        for queue in 0..N {
            let weights = self.lists.iter(queue).map(|id| self.weight_of(id));
            assert_eq!(weights.map(u128::from).sum::<u128>(), self.totals[queue]);
            len += self.lists.iter(queue).count();
        }
        assert_eq!((len, self.totals.iter().sum()), (self.len, self.weight));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_take_memory_only_once_one_is_not_one() {
        let mut queues = Queues::<(), 2>::default();
        (0..100).for_each(|id| queues.insert(0, id, (), 1));
        assert_eq!(queues.weights.0.capacity(), 0);
        queues.set_weight(0, 7, u64::MAX);
        queues.set_weight(0, 8, u64::MAX);
        queues.move_to_back(0, 1, 99, ());
        assert_eq!(queues.total(0), 2 * u128::from(u64::MAX) + 97);
        assert_eq!(queues.total(1), 1);
        queues.validate();
    }

    #[test]
    fn a_reused_id_does_not_inherit_a_weight() {
        let mut queues = Queues::<(), 1>::default();
        queues.insert(0, 3, (), 50);
        queues.remove(0, 3);
        queues.insert(0, 3, (), 1);
        assert_eq!((queues.weight_of(3), queues.total(0)), (1, 1));
    }
}

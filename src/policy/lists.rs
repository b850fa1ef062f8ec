//! Doubly linked lists threaded through one array that entry ids index.

use super::EntryId;

/// The `next` of a node that is in no list.
const UNLINKED: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Node<T> {
    previous: u32,
    next: u32,
    data: T,
}

/// `N` lists of ids, with a `T` beside each id. An id is in at most one list.
///
/// Each list is a ring through a sentinel, so linking has no special cases and an id can leave
/// without saying which list it is in. The sentinels are the first `N` nodes. Nothing is
/// allocated until an id is added.
#[derive(Default)]
pub(super) struct Lists<T, const N: usize> {
    nodes: Vec<Node<T>>,
}

/// Lengthens `array` to hold `index`, by a sixteenth: doubling would leave up to half of it idle.
#[cold]
pub(super) fn grow_to_hold<T: Clone>(array: &mut Vec<T>, index: usize, filler: T) {
    let length = index + index / 16 + 8;
    array.reserve_exact(length - array.len());
    array.resize(length, filler);
}

/// Cuts `array` to `length`, and frees the rest once that is worth a copy.
pub(super) fn shrink_to<T>(array: &mut Vec<T>, length: usize) {
    array.truncate(length);
    if array.len() < array.capacity() - array.capacity() / 4 {
        array.shrink_to_fit();
    }
}

impl<T: Copy + Default, const N: usize> Lists<T, N> {
    #[inline]
    fn index(id: EntryId) -> usize {
        id as usize + N
    }

    /// The id at `index`, or `None` for a sentinel.
    #[inline]
    fn id(index: u32) -> Option<EntryId> {
        index.checked_sub(N as u32)
    }

    #[inline]
    pub(super) fn contains(&self, id: EntryId) -> bool {
        let node = self.nodes.get(Self::index(id));
        node.is_some_and(|node| node.next != UNLINKED)
    }

    #[inline]
    pub(super) fn data(&self, id: EntryId) -> T {
        self.nodes[Self::index(id)].data
    }

    #[inline]
    pub(super) fn set_data(&mut self, id: EntryId, data: T) {
        self.nodes[Self::index(id)].data = data;
    }

    #[inline]
    pub(super) fn front(&self, list: usize) -> Option<EntryId> {
        Self::id(self.nodes.get(list)?.next)
    }

    /// The neighbour of a listed id on the side of the back.
    #[inline]
    pub(super) fn next(&self, id: EntryId) -> Option<EntryId> {
        Self::id(self.nodes[Self::index(id)].next)
    }

    /// The neighbour of a listed id on the side of the front.
    pub(super) fn previous(&self, id: EntryId) -> Option<EntryId> {
        Self::id(self.nodes[Self::index(id)].previous)
    }

    /// Adds an unlisted id at the back of `list`.
    #[inline]
    pub(super) fn push_back(&mut self, list: usize, id: EntryId, data: T) {
        self.make_room(id);
        self.link(id, data, self.nodes[list].previous, list as u32);
    }

    /// Adds an unlisted id behind `anchor`, or at the front of `list` if there is none.
    pub(super) fn insert_after(
        &mut self,
        list: usize,
        anchor: Option<EntryId>,
        id: EntryId,
        data: T,
    ) {
        self.make_room(id);
        let previous = anchor.map_or(list, Self::index);
        self.link(id, data, previous as u32, self.nodes[previous].next);
    }

    /// Takes a listed id out. Returns its list if that is now empty.
    #[inline]
    pub(super) fn unlink(&mut self, id: EntryId) -> Option<usize> {
        let node = &mut self.nodes[Self::index(id)];
        let (previous, next) = (node.previous, node.next);
        node.next = UNLINKED;
        self.join(previous, next);
        (previous == next).then_some(next as usize)
    }

    /// Puts the unlisted id `to` in the place of `from`, if that is listed.
    pub(super) fn rename(&mut self, from: EntryId, to: EntryId) {
        if self.contains(from) {
            self.make_room(to);
            let node = self.nodes[Self::index(from)];
            self.nodes[Self::index(from)].next = UNLINKED;
            self.link(to, node.data, node.previous, node.next);
        }
    }

    /// Frees the nodes above the highest listed id, and returns how many ids are left.
    pub(super) fn shrink(&mut self) -> usize {
        let last = self.nodes.iter().rposition(|node| node.next != UNLINKED);
        let length = last.filter(|&last| last >= N).map_or(0, |last| last + 1);
        shrink_to(&mut self.nodes, length);
        length.saturating_sub(N)
    }

    /// Moves all of the list `from` to the back of the list `to`, in constant time.
    pub(super) fn append(&mut self, from: usize, to: usize) {
        if self.front(from).is_some() {
            let (first, last) = (self.nodes[from].next, self.nodes[from].previous);
            self.join(self.nodes[to].previous, first);
            self.join(last, to as u32);
            self.join(from as u32, from as u32);
        }
    }

    /// The ids of `list`, front first.
    pub(super) fn iter(&self, list: usize) -> impl Iterator<Item = EntryId> {
        std::iter::successors(self.front(list), |&id| self.next(id))
    }

    /// The ids of `list`, back first.
    pub(super) fn iter_back(&self, list: usize) -> impl Iterator<Item = EntryId> {
        let back = self.nodes.get(list).and_then(|end| Self::id(end.previous));
        std::iter::successors(back, |&id| self.previous(id))
    }

    #[inline]
    fn link(&mut self, id: EntryId, data: T, previous: u32, next: u32) {
        debug_assert!(!self.contains(id), "entry {id} is already listed");
        let index = Self::index(id);
        self.nodes[index] = Node {
            previous,
            next,
            data,
        };
        self.nodes[previous as usize].next = index as u32;
        self.nodes[next as usize].previous = index as u32;
    }

    #[inline]
    fn join(&mut self, previous: u32, next: u32) {
        self.nodes[previous as usize].next = next;
        self.nodes[next as usize].previous = previous;
    }

    #[inline]
    fn make_room(&mut self, id: EntryId) {
        if Self::index(id) >= self.nodes.len() {
            self.grow(id);
        }
    }

    #[cold]
    fn grow(&mut self, id: EntryId) {
        let first_use = self.nodes.is_empty();
        let unlinked = Node {
            previous: UNLINKED,
            next: UNLINKED,
            data: T::default(),
        };
        grow_to_hold(&mut self.nodes, Self::index(id), unlinked);
        if first_use {
            (0..N as u32).for_each(|list| self.join(list, list));
        }
    }

    /// Panics unless every link is mutual and every linked node is on a sentinel's ring.
    #[cfg(test)]
    pub(super) fn validate(&self) {
        let mut linked = 0;
        for (index, node) in self.nodes.iter().enumerate() {
            if node.next != UNLINKED {
                assert_eq!(self.nodes[node.next as usize].previous as usize, index);
                linked += usize::from(index >= N);
            }
        }
        let listed: usize = (0..N).map(|list| self.iter(list).count()).sum();
        assert_eq!(listed, linked);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::tests::seeded;

    #[test]
    fn arrays_grow_with_little_slack() {
        let mut lists = Lists::<u64, 3>::default();
        assert_eq!(lists.nodes.capacity(), 0);
        (0..10_000).for_each(|id| lists.push_back(0, id, 0));
        assert!(lists.nodes.capacity() < 10_700);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn lists_behave_like_vectors(
            steps in prop::collection::vec((0..8_u8, 0..30_u32, 0..3_usize), 0..150),
        ) {
            let mut lists = Lists::<u32, 3>::default();
            let mut model: [Vec<EntryId>; 3] = Default::default();
            for (action, id, list) in steps {
                let holder = model.iter().position(|ids| ids.contains(&id));
                prop_assert_eq!(lists.contains(id), holder.is_some());
                if let Some(holder) = holder {
                    prop_assert_eq!(lists.data(id), !id);
                    model[holder].retain(|&other| other != id);
                    prop_assert_eq!(lists.unlink(id), model[holder].is_empty().then_some(holder));
                }
                match action {
                    0..3 => {
                        lists.push_back(list, id, !id);
                        model[list].push(id);
                    }
                    3..6 => {
                        let place = id as usize % (model[list].len() + 1);
                        lists.insert_after(list, model[list][..place].last().copied(), id, !id);
                        model[list].insert(place, id);
                    }
                    6 => {
                        lists.append(list, (list + 1) % 3);
                        let moved = std::mem::take(&mut model[list]);
                        model[(list + 1) % 3].extend(moved);
                    }
                    _ => {}
                }
                lists.validate();
                for (list, ids) in model.iter().enumerate() {
                    prop_assert!(lists.iter(list).eq(ids.iter().copied()));
                    prop_assert!(lists.iter_back(list).eq(ids.iter().rev().copied()));
                }
            }
        }
    }
}

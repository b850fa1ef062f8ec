//! The classic policies evict exactly what their definitions say.

use proptest::prelude::*;

use super::{Counters, seeded};
use crate::policy::{EntryId, Eviction};

/// The definitions, over a vector of ids and their hits.
struct Textbook {
    eviction: Eviction,
    entries: Vec<(EntryId, u32)>,
}

impl Textbook {
    fn read(&mut self, index: usize) {
        self.entries[index].1 += 1;
        if matches!(self.eviction, Eviction::Lru | Eviction::Lfu) {
            self.entries[index..].rotate_left(1);
        }
    }

    fn evict(&mut self, newest: EntryId) -> EntryId {
        loop {
            let others = (0..self.entries.len()).filter(|&index| self.entries[index].0 != newest);
            let by_hits = self.eviction == Eviction::Lfu;
            let first = others.min_by_key(|&index| by_hits.then_some(self.entries[index].1));
            let (id, hits) = self.entries.remove(first.expect("another entry is held"));
            if self.eviction != Eviction::Clock || hits == 0 {
                return id;
            }
            self.entries.push((id, 0));
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn classic_policies_match_their_definitions(
        capacity in 1..12_usize,
        requests in prop::collection::vec(0..16_u32, 0..300),
    ) {
        for eviction in [Eviction::Lru, Eviction::Fifo, Eviction::Lfu, Eviction::Clock] {
            let mut policy = eviction.build(capacity as u64);
            let mut counters = Counters::default();
            let mut textbook = Textbook { eviction, entries: Vec::new() };
            for &id in &requests {
                if let Some(index) = textbook.entries.iter().position(|entry| entry.0 == id) {
                    textbook.read(index);
                    counters.hit(id);
                    policy.record_read(id);
                    continue;
                }
                policy.insert(id, 0, 1);
                textbook.entries.push((id, 0));
                if textbook.entries.len() > capacity {
                    prop_assert_eq!(policy.evict(&mut counters), Some(textbook.evict(id)), "{}", eviction);
                }
            }
        }
    }
}

//! Listing the entries by how much they were used, and taking such a list into free room.

use super::Store;
use super::write::{Past, Prepared};
use crate::bounds::{Hashing, Key, Value};
use crate::budget::saturate;
use crate::clock::{NEVER, Nanos};
use crate::table::Cursor;
use crate::table::claims::Channel;
use crate::table::record::Flag;
use crate::table::shard::Shard;
use crate::times::{Event, Spans, Times, Write};
use crate::upkeep::{Haste, Scope};
use foldhash::HashMap;
use std::cmp::Reverse;
use std::time::Duration;

/// An entry outside any cache.
pub(crate) struct Saved<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) spans: Spans,
    /// About how many hits it has had of late.
    pub(crate) uses: u8,
}

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    /// The live entries as of `now`, the one most worth keeping first.
    pub(crate) fn save(&self, now: Nanos) -> Vec<Saved<K, V>> {
        self.run_pass(Scope::All, Haste::Usual);
        // An id may name another entry by the time the walk comes to it, which costs only a hint.
        let ranks = (self.upkeep.uses().into_iter().enumerate())
            .map(|(rank, (id, uses))| (id, (rank, uses)));
        let ranks: HashMap<_, _> = ranks.collect();
        let mut cursor = Cursor::default();
        let look = |shard: &Shard<K, V, C>, (index, slot)| {
            let record = shard.live(slot, &self.clock)?;
            let rank = ranks.get(&self.table.layout().id(index, slot));
            let (rank, uses) = rank.copied().unwrap_or_default();
            let saved = Saved {
                key: record.key.clone(),
                value: record.value.clone(),
                spans: shard.times(slot).spans_at(shard.rules(), now),
                uses: uses.saturating_add(record.hits()),
            };
            Some((
                (!record.has(Flag::Pinned), Reverse(saved.uses), rank),
                saved,
            ))
        };
        let next = || self.table.advance(&mut cursor, |_| {}, look);
        let mut entries = Vec::from_iter(std::iter::from_fn(next));
        entries.sort_unstable_by_key(|(order, _)| *order);
        entries.into_iter().map(|(_, saved)| saved).collect()
    }

    /// Adds the first of `entries`, saved `elapsed` ago, for which there is room.
    pub(crate) fn restore(&self, entries: impl Iterator<Item = Saved<K, V>>, elapsed: Nanos) {
        self.pacer.attach();
        self.catch_up();
        let own_room = (self.upkeep.limit()).saturating_sub(saturate(self.totals().weight));
        let mut room = (self.budget.get()).map_or(own_room, |budget| budget.room().min(own_room));
        let (now, mut chosen) = (self.clock.now(), Vec::new());
        for saved in entries {
            if let Some((prepared, past)) = self.revive(saved, now.saturating_sub(elapsed), now)
                && let Some(left) = prepared.measured.and_then(|m| room.checked_sub(m.weight))
            {
                room = left;
                chosen.push((prepared, past));
            }
        }
        // The best go in last, which is the best place under every policy.
        for (prepared, past) in chosen.into_iter().rev() {
            let (hash, key) = (prepared.hash.short(), prepared.key.clone());
            let is_free = |shard: &Shard<K, V, C>, slot: Option<u32>| {
                slot.is_none() && !shard.claims().is_held(hash, &key)
            };
            drop(self.write_if(prepared, Write::Fresh, Some(past), is_free));
        }
    }

    /// An entry that was saved at `then`, unless it has expired or its key has a value.
    fn revive(
        &self,
        saved: Saved<K, V>,
        then: Nanos,
        now: Nanos,
    ) -> Option<(Prepared<K, V>, Past)> {
        let Saved {
            key,
            value,
            spans,
            uses,
        } = saved;
        let written = then.saturating_sub(spans.age).max(1);
        let deadline = then.saturating_add(spans.left);
        let (hash, accessed) = (self.hash(&key), then.saturating_sub(spans.idle));
        let rules = {
            let shard = self.table.read(self.table.shard_of(hash));
            shard
                .find(hash.short(), &key)
                .is_none()
                .then(|| *shard.rules())?
        };
        let given = spans.is_given.then(|| match deadline {
            NEVER => Duration::MAX,
            _ => Duration::from_nanos(deadline.saturating_sub(written)),
        });
        let prepared = self.prepare(hash, key, value, given);
        let first = Event::Written {
            how: Write::Fresh,
            lifetime: prepared.measured?.lifetime,
            refresh: NEVER,
            salt: 0,
        };
        let event = Event::Restored {
            written,
            deadline,
            accessed,
        };
        let times = (Times::NONE.after(first, &rules, written)).after(event, &rules, now);
        (now < times.expires_at()).then_some((
            prepared,
            Past {
                written,
                event,
                uses,
            },
        ))
    }
}

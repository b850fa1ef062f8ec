//! Which entries carry each tag, and which tags were invalidated while loads were in flight.
//!
//! A load's tags are known only once it has its value. So each invalidation is logged for as long
//! as an older claim is open, and a value is checked against that log as it is stored.

use crate::sync::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::ops::Bound::{Excluded, Included};
use std::sync::Arc;

/// The most tags of one value, and the most bytes of one tag.
pub(crate) const MAX_TAGS: usize = 128;
pub(crate) const MAX_TAG_BYTES: usize = 1024;

/// A load that outlasts the invalidation of this many different tags is taken to have one of them.
const MAX_LOGGED: usize = 1 << 16;

/// How many members are looked up under one hold of the lock.
const MEMBERS_PER_STEP: usize = 256;

/// Says which limit `tags` break, if any.
pub(crate) fn check_tags(tags: &[String]) -> Result<(), &'static str> {
    if tags.len() > MAX_TAGS {
        Err("more than 128 tags")
    } else if tags.iter().any(|tag| tag.len() > MAX_TAG_BYTES) {
        Err("a tag of more than 1,024 bytes")
    } else {
        Ok(())
    }
}

/// A tag, by a keyed hash. Two that collide, at odds of one in 2^64, are invalidated together.
pub(crate) type Tag = u64;

/// Where the entries with a tag may be: a shard, and a key's short hash. Unlike a slot, that stays
/// the same when a shard is compacted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Member {
    pub(crate) shard: u8,
    pub(crate) hash: u32,
}

impl Member {
    const FIRST: Self = Self { shard: 0, hash: 0 };
    const LAST: Self = Self {
        shard: u8::MAX,
        hash: u32::MAX,
    };
}

/// With each member, how many entries it stands for.
type Members = BTreeMap<(Tag, Member), u32>;

/// Its lock is a leaf.
#[derive(Default)]
pub(crate) struct TagIndex {
    hasher: RandomState,
    state: Mutex<(Members, Log)>,
}

/// An entry's place in the index, until dropped.
pub(crate) struct Tagged {
    index: Arc<TagIndex>,
    member: Member,
    tags: Box<[Tag]>,
}

impl TagIndex {
    pub(crate) fn tag(&self, name: &str) -> Tag {
        self.hasher.hash_one(name)
    }

    /// Notes that the claim with this serial has been granted.
    pub(crate) fn open(&self, serial: u64) {
        self.state.lock().1.open(serial);
    }

    /// Whether any tag has been invalidated since that claim was granted.
    pub(crate) fn has_news_for(&self, serial: u64) -> bool {
        let log = &self.state.lock().1;
        log.claims.get(&serial).is_some_and(|&at| at < log.count)
    }

    /// Lists a value that is about to be stored, under its shard's lock. If it comes from a
    /// `claim`, closes that, and fails if one of the tags has been invalidated since it was granted.
    pub(crate) fn admit(
        self: &Arc<Self>,
        member: Member,
        tags: Box<[Tag]>,
        claim: Option<u64>,
    ) -> Result<Option<Tagged>, Outdated> {
        let (members, log) = &mut *self.state.lock();
        claim.map_or(Ok(()), |serial| log.close(serial, &tags))?;
        for &tag in &tags {
            *members.entry((tag, member)).or_default() += 1;
        }
        Ok((!tags.is_empty()).then(|| Tagged {
            index: Arc::clone(self),
            member,
            tags,
        }))
    }

    /// Keeps the open claims from storing a value with `tag`, and returns where the entries with
    /// it may be. The iterator holds no lock between items.
    pub(crate) fn invalidate(&self, tag: Tag) -> impl Iterator<Item = Member> {
        self.state.lock().1.record(tag);
        let mut from = Some(Included((tag, Member::FIRST)));
        let step = move || {
            let members = &self.state.lock().0;
            let rest = members.range((from?, Included((tag, Member::LAST))));
            let step = Vec::from_iter(rest.take(MEMBERS_PER_STEP).map(|(&(_, m), _)| m));
            from = (step.get(MEMBERS_PER_STEP - 1)).map(|&last| Excluded((tag, last)));
            Some(step)
        };
        std::iter::from_fn(step).flatten()
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        let (members, log) = &*self.state.lock();
        members.len() + log.claims.len() + log.latest.len()
    }
}

impl Tagged {
    pub(super) fn has(&self, tag: Tag) -> bool {
        self.tags.contains(&tag)
    }
}

impl Drop for Tagged {
    fn drop(&mut self) {
        let members = &mut self.index.state.lock().0;
        for &tag in &self.tags {
            match members.get_mut(&(tag, self.member)) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = members.remove(&(tag, self.member)),
            }
        }
    }
}

/// A value has a tag that was invalidated while it was being loaded.
#[derive(PartialEq, Debug)]
pub(crate) struct Outdated;

/// Invalidations are numbered from one. It holds none that is older than every open claim.
#[derive(Default)]
pub(crate) struct Log {
    count: u64,
    /// For each open claim, the count when it was granted; and the same by that count.
    claims: BTreeMap<u64, u64>,
    oldest: BTreeSet<(u64, u64)>,
    /// For each tag, the number of its last invalidation; and the same by that number.
    latest: BTreeMap<Tag, u64>,
    in_order: BTreeMap<u64, Tag>,
    /// The number of the last invalidation that has been taken out.
    forgotten: u64,
}

impl Log {
    pub(crate) fn open(&mut self, serial: u64) {
        self.claims.insert(serial, self.count);
        self.oldest.insert((self.count, serial));
    }

    pub(crate) fn record(&mut self, tag: Tag) {
        self.count += 1;
        if !self.claims.is_empty() {
            if let Some(earlier) = self.latest.insert(tag, self.count) {
                self.in_order.remove(&earlier);
            }
            self.in_order.insert(self.count, tag);
            self.trim();
        }
    }

    /// Whether one of `tags` may have been invalidated since that claim was granted.
    pub(crate) fn is_outdated(&self, serial: u64, tags: &[Tag]) -> bool {
        let since = self.claims.get(&serial).copied().unwrap_or(self.count);
        let last_invalidated = |tag| self.latest.get(tag).copied().unwrap_or(self.forgotten);
        tags.iter().any(|tag| last_invalidated(tag) > since)
    }

    pub(crate) fn close(&mut self, serial: u64, tags: &[Tag]) -> Result<(), Outdated> {
        let is_outdated = self.is_outdated(serial, tags);
        if let Some(since) = self.claims.remove(&serial) {
            self.oldest.remove(&(since, serial));
        }
        self.trim();
        if is_outdated { Err(Outdated) } else { Ok(()) }
    }

    fn trim(&mut self) {
        let needed_after = self.oldest.first().map_or(u64::MAX, |&(since, _)| since);
        while let Some(first) = self.in_order.first_entry()
            && (*first.key() <= needed_after || self.latest.len() > MAX_LOGGED)
        {
            self.forgotten = *first.key();
            self.latest.remove(&first.remove());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_is_bounded_and_then_doubts_only_the_claims_that_it_cannot_answer_for() {
        let mut log = Log::default();
        log.open(1);
        (0..2 * MAX_LOGGED as u64).for_each(|tag| log.record(tag));
        assert_eq!(log.latest.len(), MAX_LOGGED);
        log.open(2);
        assert_eq!(log.close(1, &[0]), Err(Outdated));
        assert_eq!(log.latest.len() + log.in_order.len(), 0);
        assert_eq!(log.close(2, &[0]), Ok(()));
    }
}

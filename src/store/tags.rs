//! Giving values their tags, and invalidating by tag.

use super::Store;
use crate::bounds::{Hashing, Key, Value};
use crate::table::claims::Channel;
use crate::table::ids::KeyHash;
use crate::table::tags::{Member, Outdated, Tag, TagIndex, Tagged, check_tags};
use crate::trace::warn;
use std::sync::Arc;

/// The tags of a value that is about to be written. `None` in a cache without tags.
pub(super) type Tags = Option<Box<[Tag]>>;

impl<K: Key, V: Value, S: Hashing, C: Channel> Store<K, V, S, C> {
    /// Asks the user's function, under no lock. `None` if the value is not to be stored.
    pub(super) fn tags_of(&self, key: &K, value: &V) -> Option<Tags> {
        let (Some(index), Some(tags)) = (&self.tags, &self.callbacks.tags) else {
            return Some(None);
        };
        let names = tags(key, value);
        let refuse = |cause| warn(&self.name, "a value is not stored, for its tags", cause);
        check_tags(&names).map_err(refuse).ok()?;
        Some(Some(names.iter().map(|name| index.tag(name)).collect()))
    }

    /// [`TagIndex::admit`], for the key with this hash, whose shard is locked.
    #[inline(never)]
    pub(super) fn admit_tags(
        &self,
        index: &Arc<TagIndex>,
        hash: KeyHash,
        tags: &mut Tags,
        claim: Option<u64>,
    ) -> Result<Option<Tagged>, Outdated> {
        let member = Member {
            shard: self.table.shard_of(hash) as u8,
            hash: hash.short(),
        };
        index.admit(member, tags.take().unwrap_or_default(), claim)
    }

    /// Expired entries go too, since they might yet be served as stale answers.
    pub(crate) fn invalidate_tag(&self, name: &str) {
        let Some(index) = &self.tags else {
            return;
        };
        let tag = index.tag(name);
        for Member { shard, hash } in index.invalidate(tag) {
            let keys = Vec::from_iter(self.table.read(shard.into()).tagged(hash, tag).cloned());
            // A value written since the look goes too: it may be derived from the old one.
            for key in keys {
                self.invalidate(self.hash(&key), &key);
            }
        }
    }
}

//! How a purge reaches the fetches that began before it.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::rules::head::Head;
use super::rules::tags::TagFields;
use crate::table::tag_watch::{TagLog, TagWatch};

/// Tells of a purge by URL. Clones share one flag, which is only ever set, and only they are equal.
#[derive(Clone, Debug, Default)]
pub(super) struct Revocation(Arc<AtomicBool>);

/// The purges of either kind since one fetch began.
#[derive(Clone)]
pub(super) struct Purges {
    pub(super) of_url: Revocation,
    of_tags: Option<(TagFields, TagWatch)>,
}

impl Revocation {
    pub(super) fn revoke(&self) {
        self.0.store(true, Ordering::SeqCst);
    }

    pub(super) fn has_happened(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }
}

impl PartialEq for Revocation {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Revocation {}

impl Hash for Revocation {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

impl Purges {
    /// For a fetch that begins now.
    pub(super) fn watch(of_url: Revocation, fields: &TagFields, log: &Arc<TagLog>) -> Self {
        let of_tags = (!fields.names().is_empty()).then(|| (fields.clone(), log.watch()));
        Self { of_url, of_tags }
    }

    /// Whether any of them was meant for this response.
    pub(super) fn cover(&self, head: &Head) -> bool {
        let has_a_tag = |(fields, mut watch): (TagFields, TagWatch)| {
            watch.add(&fields.read([&head.headers]));
            watch.is_overtaken()
        };
        self.of_url.has_happened() || self.of_tags.clone().is_some_and(has_a_tag)
    }
}

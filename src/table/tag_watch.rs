//! The tags that have been invalidated while a read or a load was under way. Which tags its value
//! has is known only at its end.
//!
//! The log is of memory's kind, but not memory's own: a value must be checked again after each
//! step through the tiers or the HTTP cache, where memory checks it once.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;

use super::tags::{Log, Tag};

#[derive(Default)]
pub(crate) struct TagLog {
    hasher: RandomState,
    serials: AtomicU64,
    log: Mutex<Log>,
}

/// Some tags, and the moment from which their invalidations count.
#[derive(Clone)]
pub(crate) struct TagWatch {
    start: Arc<Start>,
    tags: Vec<Tag>,
}

struct Start {
    owner: Arc<TagLog>,
    serial: u64,
}

impl TagLog {
    pub(crate) fn note(&self, tag: &str) {
        let tag = self.hasher.hash_one(tag);
        self.log.lock().record(tag);
    }

    pub(crate) fn watch(self: &Arc<Self>) -> TagWatch {
        let (owner, serial) = (Arc::clone(self), self.serials.fetch_add(1, Relaxed));
        self.log.lock().open(serial);
        TagWatch {
            start: Arc::new(Start { owner, serial }),
            tags: Vec::new(),
        }
    }
}

impl TagWatch {
    pub(crate) fn add(&mut self, tags: &[String]) {
        let hasher = &self.start.owner.hasher;
        self.tags
            .extend(tags.iter().map(|tag| hasher.hash_one(tag)));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.tags.is_empty()
    }

    /// Whether one of the tags may have been invalidated since the start.
    pub(crate) fn is_overtaken(&self) -> bool {
        let Start { owner, serial } = &*self.start;
        !self.is_empty() && owner.log.lock().is_outdated(*serial, &self.tags)
    }
}

impl Drop for Start {
    fn drop(&mut self) {
        let _ = self.owner.log.lock().close(self.serial, &[]);
    }
}

//! The URLs whose last response could not be shared, so that their requests do not queue.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::quality::RandomState;

use crate::{AsyncCache, BuildError, CacheBuilder};

/// Only a hint: a wrong answer costs a wait or a request to the origin, never a wrong response.
///
/// Requests with `Authorization` are marked apart, since their responses say little of the others'.
pub(super) struct Uncacheable {
    marks: AsyncCache<u64, ()>,
    hasher: RandomState,
}

impl Uncacheable {
    pub(super) fn new() -> Result<Self, BuildError> {
        let marks = CacheBuilder::new()
            .max_entries(10_000)
            .expire_after_write(Duration::from_mins(5))
            .build()?;
        Ok(Self {
            marks,
            hasher: RandomState::default(),
        })
    }

    pub(super) fn contains(&self, url: &str, authorized: bool) -> bool {
        self.marks
            .get_if_present(&self.hasher.hash_one((url, authorized)))
            .is_some()
    }

    pub(super) fn set(&self, url: &str, authorized: bool, uncacheable: bool) {
        let key = self.hasher.hash_one((url, authorized));
        if uncacheable {
            self.marks.insert(key, ());
        } else {
            self.marks.invalidate(&key);
        }
    }
}

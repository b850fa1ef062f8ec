//! What the cache remembers of responses that it did not store.
//!
//! These are only hints: a wrong one costs a wait or a request to the origin, never a wrong response.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use foldhash::quality::RandomState;
use http::HeaderName;

use crate::builder::CacheBuilder;
use crate::cache::AsyncCache;
use crate::error::BuildError;

/// What became of the last response for one variant of a URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hint {
    Unshareable,
    TooLarge,
    /// It was a part of something that could be stored, so the next request asks for the whole.
    FetchWhole,
}

impl Hint {
    /// Whether a request for the variant gains nothing by waiting for another.
    pub(super) fn is_hopeless(self) -> bool {
        self != Self::FetchWhole
    }
}

pub(super) struct Hints {
    /// By URL: the fields that those responses varied on, which tell its variants apart.
    vary: AsyncCache<u64, Arc<[HeaderName]>>,
    variants: AsyncCache<u64, Hint>,
    hasher: RandomState,
}

/// A small cache, whose entries are forgotten five minutes after they were written.
pub(super) fn short_memory<V>() -> Result<AsyncCache<u64, V>, BuildError>
where
    V: Clone + Send + Sync + 'static,
{
    CacheBuilder::new()
        .max_entries(10_000)
        .expire_after_write(Duration::from_mins(5))
        .build()
}

impl Hints {
    pub(super) fn new() -> Result<Self, BuildError> {
        Ok(Self {
            vary: short_memory()?,
            variants: short_memory()?,
            hasher: RandomState::default(),
        })
    }

    pub(super) fn vary(&self, url: &str) -> Option<Arc<[HeaderName]>> {
        self.vary.get_if_present(&self.hasher.hash_one(url))
    }

    pub(super) fn set_vary(&self, url: &str, names: &[HeaderName]) {
        if !names.is_empty() {
            self.vary.insert(self.hasher.hash_one(url), names.into());
        }
    }

    pub(super) fn get(&self, variant: impl Hash) -> Option<Hint> {
        self.variants.get_if_present(&self.hasher.hash_one(variant))
    }

    pub(super) fn set(&self, variant: impl Hash, hint: Option<Hint>) {
        let key = self.hasher.hash_one(variant);
        match hint {
            Some(hint) => self.variants.insert(key, hint),
            None => self.variants.invalidate(&key),
        }
    }
}

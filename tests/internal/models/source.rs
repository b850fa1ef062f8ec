//! A source of truth with one number in it, and the ways in which a cache can come to read it.

use super::choose;
use crate::sync::atomic::{AtomicU64, Ordering::SeqCst};
use crate::{AsyncLoadingCache, CacheBuilder, CacheLoader, async_trait};
use std::sync::Arc;

pub(super) const KEY: u8 = 0;

/// While the source holds this, loads fail.
pub(super) const DOWN: u64 = 0;

#[derive(Debug, PartialEq)]
pub(super) struct Down;

pub(super) struct Source {
    value: AtomicU64,
    loads: AtomicU64,
    /// How often a load is pending. Twice outlasts a second poll.
    waits: u8,
}

impl Source {
    pub(super) fn set(&self, value: u64) {
        self.value.store(value, SeqCst);
    }

    pub(super) fn loads(&self) -> u64 {
        self.loads.load(SeqCst)
    }

    pub(super) async fn read(&self) -> Result<u64, Down> {
        self.loads.fetch_add(1, SeqCst);
        let value = self.value.load(SeqCst);
        for _ in 0..self.waits {
            shuttle::future::yield_now().await;
        }
        if value == DOWN { Err(Down) } else { Ok(value) }
    }
}

struct Loader(Arc<Source>);

#[async_trait]
impl CacheLoader<u8, u64> for Loader {
    type Error = Down;

    async fn load(&self, _key: u8) -> Result<u64, Down> {
        self.0.read().await
    }
}

#[derive(Clone)]
pub(super) struct Stage {
    pub(super) cache: AsyncLoadingCache<u8, u64, Down>,
    pub(super) source: Arc<Source>,
    is_tagged: bool,
}

impl Stage {
    pub(super) fn new(mut builder: CacheBuilder<u8, u64>, value: u64) -> Self {
        let source = Arc::new(Source {
            value: AtomicU64::new(value),
            loads: AtomicU64::new(0),
            waits: choose(&[0, 0, 1, 2]),
        });
        // With a weigher, storing a loaded value takes its shard's lock twice.
        if choose(&[false, true]) {
            builder = builder.max_weight(100).weigher(|_, _| 1);
        }
        // A failure has no tags.
        let is_tagged = value != DOWN && choose(&[false, true]);
        if is_tagged {
            builder = builder.tags(|_, _| vec!["tag".to_owned()]);
        }
        let cache = builder.build_with_loader(Loader(Arc::clone(&source)));
        Self {
            cache: cache.unwrap(),
            source,
            is_tagged,
        }
    }

    /// Reads the key by any of the calls that load.
    pub(super) async fn get(&self) -> Option<u64> {
        let Self { cache, source, .. } = self;
        match choose(&["get", "get_all", "get_or_load"]) {
            "get" => cache.get(&KEY).await.ok(),
            "get_all" => cache.get_all([KEY]).await.ok().map(|all| all[&KEY]),
            _ => cache.get_or_load(&KEY, || source.read()).await.ok(),
        }
    }

    /// Invalidates the key by any of the calls that do.
    pub(super) fn invalidate(&self) {
        match choose(&["key", "all", "if", "tag"]) {
            "key" => self.cache.invalidate(&KEY),
            "tag" if self.is_tagged => self.cache.invalidate_tag("tag"),
            "all" => self.cache.invalidate_all(),
            _ => self.cache.invalidate_if(|key, _| *key == KEY),
        }
    }

    /// What the cache holds once its tasks have nothing left to do.
    pub(super) fn settled(&self) -> Option<u64> {
        crate::sync::rt::settle();
        self.cache.store().validate();
        assert!(self.cache.loads().is_idle());
        self.cache.iter().next().map(|(_, value)| value)
    }
}

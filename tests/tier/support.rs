//! What the tests share.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use async_trait::async_trait;
use samovar::{
    CacheBuilder, CacheLoader,
    tier::{
        DiskTier, Lease, Leased, RedisTier, RedisTierBuilder, Storable, TieredCache,
        TieredLoadingCache, Tiers,
    },
};
use tokio::sync::watch;

pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const SECOND: Duration = Duration::from_secs(1);
/// Only a test that is failing waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) type Names = TieredCache<u32, String>;
pub(crate) type LoadingNames = TieredLoadingCache<u32, String, String>;

pub(crate) async fn on_disk(folder: impl AsRef<Path>, max_bytes: u64) -> Tiers {
    Tiers::new("test").local(disk(folder, max_bytes).await)
}

pub(crate) async fn disk(folder: impl AsRef<Path>, max_bytes: u64) -> DiskTier {
    let disk = DiskTier::builder(folder.as_ref(), max_bytes).timeout(PATIENCE);
    disk.open().await.unwrap()
}

/// With time limits that a busy machine does not reach.
pub(crate) fn patient_redis(url: &str) -> RedisTierBuilder {
    RedisTier::builder(url, "test")
        .timeout(PATIENCE)
        .lease(2 * PATIENCE)
}

pub(crate) async fn shared(redis: RedisTierBuilder) -> Tiers {
    Tiers::new("test").shared(redis.connect().await.unwrap())
}

pub(crate) fn plain<V: Storable>(tiers: Tiers) -> TieredCache<u32, V> {
    CacheBuilder::new()
        .max_entries(1000)
        .build_tiered(tiers)
        .unwrap()
}

/// A cache whose memory keeps nothing, so that every lookup is the tiers'.
pub(crate) fn forgetful<V: Storable>(tiers: Tiers) -> TieredCache<u32, V> {
    CacheBuilder::new()
        .max_entries(0)
        .build_tiered(tiers)
        .unwrap()
}

/// Takes the lease over whatever value there is.
pub(crate) async fn lease(cache: &Names, key: u32) -> Lease<u32, String> {
    match cache.lease(&key, |_| false, PATIENCE).await {
        Leased::Granted(lease) => lease,
        other => panic!("no lease: {other:?}"),
    }
}

pub(crate) async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !condition().await {
        assert!(start.elapsed() < PATIENCE, "never saw that {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

/// Every file under `folder`, by relative path.
pub(crate) fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let read = |path: PathBuf| {
        (
            path.strip_prefix(folder).unwrap().to_owned(),
            fs::read(&path).unwrap(),
        )
    };
    paths(folder).into_iter().map(read).collect()
}

pub(crate) fn write_files(folder: &Path, files: &BTreeMap<PathBuf, Vec<u8>>) {
    for (path, bytes) in files {
        let path = folder.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
}

pub(crate) fn paths(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    entries
        .flat_map(|path| {
            if path.is_dir() {
                paths(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

/// A database whose every row is "key:revision". A load reads it, then waits while it is held.
#[derive(Clone)]
pub(crate) struct Source(Arc<SourceState>);

struct SourceState {
    /// `None` while every row is missing.
    revision: Mutex<Option<u32>>,
    loads: AtomicUsize,
    batches: Mutex<Vec<Vec<u32>>>,
    held: watch::Sender<bool>,
}

impl Source {
    pub(crate) fn new() -> Self {
        Self(Arc::new(SourceState {
            revision: Mutex::new(Some(1)),
            loads: AtomicUsize::new(0),
            batches: Mutex::default(),
            held: watch::Sender::new(false),
        }))
    }

    pub(crate) fn set(&self, revision: impl Into<Option<u32>>) {
        *self.0.revision.lock().unwrap() = revision.into();
    }

    pub(crate) fn hold(&self, held: bool) {
        self.0.held.send_replace(held);
    }

    pub(crate) fn loads(&self) -> usize {
        self.0.loads.load(SeqCst)
    }

    pub(crate) fn batches(&self) -> Vec<Vec<u32>> {
        self.0.batches.lock().unwrap().clone()
    }

    pub(crate) async fn wait_for_loads(&self, count: usize) {
        eventually("the loader is called", async || self.loads() >= count).await;
    }

    pub(crate) fn cache(&self, tiers: Tiers) -> LoadingNames {
        self.cache_with(CacheBuilder::new(), tiers)
    }

    pub(crate) fn cache_with(
        &self,
        builder: CacheBuilder<u32, String>,
        tiers: Tiers,
    ) -> LoadingNames {
        builder
            .max_entries(1000)
            .build_tiered_with_loader(tiers, self.clone())
            .unwrap()
    }
}

#[async_trait]
impl CacheLoader<u32, String> for Source {
    type Error = String;

    async fn load(&self, key: u32) -> Result<String, String> {
        let revision = *self.0.revision.lock().unwrap();
        self.0.loads.fetch_add(1, SeqCst);
        self.0
            .held
            .subscribe()
            .wait_for(|held| !held)
            .await
            .unwrap();
        revision
            .map(|revision| format!("{key}:{revision}"))
            .ok_or_else(|| "missing".to_owned())
    }

    async fn load_all(&self, mut keys: Vec<u32>) -> Result<HashMap<u32, String>, String> {
        keys.sort_unstable();
        self.0.batches.lock().unwrap().push(keys.clone());
        let mut rows = HashMap::new();
        for key in keys {
            rows.extend(self.load(key).await.ok().map(|row| (key, row)));
        }
        Ok(rows)
    }

    fn is_not_found(&self, error: &String) -> bool {
        error == "missing"
    }
}

/// Starts a `get` that goes on by itself.
pub(crate) fn spawn_get(cache: &LoadingNames, key: u32) -> tokio::task::JoinHandle<String> {
    let cache = cache.clone();
    tokio::spawn(async move { cache.get(&key).await.unwrap() })
}

//! No read returns what is older than a write or an invalidation that ended before it began.
//!
//! Each key has a version at the source, which only rises. A writer raises it, tells the cache, and
//! then raises the key's floor. A reader notes the floor, reads, and must get that version or a later.

use crate::{requested_time, take_turn, two_threads};
use fastrand::Rng;
use samovar::{
    AsyncLoadingCache, CacheBuilder, CacheLoader, Change, Eviction, LoadError, async_trait,
};
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use tokio::sync::RwLock;

const KEYS: usize = 4;
const THREADS: u64 = 4;
const STEPS: usize = 3_000;
const MILLISECOND: Duration = Duration::from_millis(1);

type Version = u64;

/// A failed load, with the version that it saw: a remembered failure must not be old either.
#[derive(Debug)]
struct Failed(Version);

#[derive(Default)]
struct Row {
    version: AtomicU64,
    floor: AtomicU64,
    /// An `insert` is taken at its word, so it must not be overtaken by another writer.
    inserting: RwLock<()>,
}

#[derive(Default)]
struct Source([Row; KEYS]);

/// Lets others get between a look at the source and its effect on the cache.
async fn linger() {
    match fastrand::u8(..4) {
        0 => {}
        1 => std::thread::yield_now(),
        turns => {
            for _ in 1..turns {
                tokio::task::yield_now().await;
            }
        }
    }
}

#[async_trait]
impl CacheLoader<usize, Version> for Source {
    type Error = Failed;

    async fn load(&self, key: usize) -> Result<Version, Failed> {
        let version = self.0[key].version.load(SeqCst);
        linger().await;
        if version % 7 == 6 {
            return Err(Failed(version));
        }
        Ok(version)
    }

    /// Leaves out the keys that fail, whose error would otherwise go to other keys too.
    async fn load_all(&self, keys: Vec<usize>) -> Result<HashMap<usize, Version>, Failed> {
        let mut versions = HashMap::new();
        for key in keys {
            versions.extend(self.load(key).await.map(|version| (key, version)));
        }
        Ok(versions)
    }
}

struct History {
    cache: AsyncLoadingCache<usize, Version, Failed>,
    source: Arc<Source>,
    /// The reads that got a version, after a write of their key.
    judged: AtomicU64,
}

impl History {
    async fn write(&self, key: usize, rng: &mut Rng) {
        let (cache, row) = (&self.cache, &self.source.0[key]);
        let way = rng.u8(..8);
        let _alone = if way < 2 {
            Ok(row.inserting.write().await)
        } else {
            Err(row.inserting.read().await)
        };
        let source = Arc::clone(&self.source);
        let raise = move || source.0[key].version.fetch_add(1, SeqCst) + 1;
        let version = if way < 6 {
            let version = raise();
            match way {
                0 | 1 => cache.insert(key, version),
                2 | 3 => cache.invalidate(&key),
                4 => cache.invalidate_all(),
                _ => cache.invalidate_if(|&other, &held| other == key && held < version),
            }
            version
        } else {
            let write_through = |_| async move {
                linger().await;
                let version = raise();
                linger().await;
                Ok::<_, Failed>(Change::Put(version))
            };
            cache.compute(key, write_through).await.unwrap().unwrap()
        };
        row.floor.fetch_max(version, SeqCst);
    }

    async fn read(&self, key: usize, rng: &mut Rng) {
        let cache = &self.cache;
        let floors = self.source.0.each_ref().map(|row| row.floor.load(SeqCst));
        let way = rng.u8(..8);
        let judge = |key: usize, version: Version| {
            let floor = floors[key];
            assert!(version >= floor, "way {way} read {version} after {floor}");
            self.judged.fetch_add((floor > 0).into(), SeqCst);
        };
        let result = match way {
            0 => cache.get(&key).await.map(Some),
            1 => cache.get_entry(&key).await.map(|e| Some(e.into_value())),
            2 => (cache.get_or_load(&key, || self.source.load(key)).await).map(Some),
            3 => cache.refresh(&key).await.map(Some),
            4 => Ok(cache.get_if_present(&key)),
            5 => return cache.iter().for_each(|(key, version)| judge(key, version)),
            6 => {
                let all = cache.get_all(0..KEYS).await.unwrap_or_default();
                return all.into_iter().for_each(|(key, held)| judge(key, held));
            }
            _ => cache.compute(key, |_| async { Ok(Change::Keep) }).await,
        };
        match result {
            Ok(Some(version)) => judge(key, version),
            Err(LoadError::Failed(failed)) => judge(key, failed.0),
            Ok(None) | Err(LoadError::NotFound) => {}
            Err(other) => panic!("{other:?}"),
        }
    }
}

fn check(builder: CacheBuilder<usize, Version>) {
    let _turn = take_turn();
    let (runtime, source) = (two_threads(), Arc::<Source>::default());
    let history = History {
        cache: builder.build_with_loader(Arc::clone(&source)).unwrap(),
        source,
        judged: AtomicU64::new(0),
    };
    let end = Instant::now() + requested_time();
    let work = async |mut rng: Rng| {
        for _ in (0..).take_while(|&step| step < STEPS || Instant::now() < end) {
            match (rng.usize(..KEYS), rng.u8(..4)) {
                (key, 0) => history.write(key, &mut rng).await,
                (key, _) => history.read(key, &mut rng).await,
            }
        }
    };
    std::thread::scope(|scope| {
        for seed in 0..THREADS {
            let (runtime, work) = (&runtime, &work);
            scope.spawn(move || runtime.block_on(work(Rng::with_seed(seed))));
        }
    });
    assert!(history.judged.into_inner() > STEPS as u64);
}

#[test]
fn no_read_is_stale_while_every_hit_refreshes() {
    check(CacheBuilder::new().refresh_after_write(Duration::ZERO));
}

#[test]
fn no_read_is_stale_under_eviction_and_remembered_failures() {
    let builder = CacheBuilder::new().max_weight(4).eviction(Eviction::Lru);
    let builder = builder.weigher(|_, version| version % 4);
    check(builder.cache_errors(Duration::MAX));
}

#[test]
fn no_read_is_stale_where_expired_values_answer_for_failures() {
    let builder = CacheBuilder::new().expire_after_write(MILLISECOND / 10);
    let builder = builder.stale_if_error(Duration::MAX);
    check(builder.stale_if_slow(Duration::ZERO));
}

#[test]
fn no_read_is_stale_when_loads_wait_in_batches() {
    let builder = CacheBuilder::new().batch_loads(2, MILLISECOND);
    let builder = builder.max_concurrent_loads(1, usize::MAX);
    check(builder.refresh_after_write(MILLISECOND).refresh_ahead());
}

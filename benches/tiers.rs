//! Hits in each tier beside the bare part it is built on, the disk tier's slack, and how long an
//! invalidation takes to reach another instance and a cache to rejoin Redis.
//!
//! `cargo bench --all-features --bench tiers -- [memory] [disk] [redis] [space]`. The Redis part
//! starts a `redis-server` of its own on loopback.

#[path = "../tests/tier/server.rs"]
mod server;

use std::{
    convert::Infallible,
    fs,
    hint::black_box,
    os::unix::fs::MetadataExt,
    path::Path,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, future::try_join_all, stream};
use redis::IntoConnectionInfo;
use samovar::{
    CacheBuilder,
    tier::{DiskTier, RedisTier, TieredLoadingCache, Tiers},
};

const KEYS: u64 = 50_000;
const VALUE_BYTES: usize = 1000;
const ROUNDS: usize = 21;
const ROUND: Duration = Duration::from_millis(150);
const CALLERS: [u64; 2] = [1, 64];
const TIMEOUT: Duration = Duration::from_secs(5);
const MIB: u64 = 1 << 20;

type Cache = TieredLoadingCache<u64, String, Infallible>;

/// Random, so that an engine which compresses has no less to read.
fn value(key: u64) -> String {
    let mut random = fastrand::Rng::with_seed(key);
    (0..VALUE_BYTES).map(|_| random.alphanumeric()).collect()
}

fn encoded(key: u64) -> Vec<u8> {
    postcard::to_stdvec(&value(key)).unwrap()
}

fn decode(bytes: &[u8]) -> String {
    postcard::from_bytes(bytes).unwrap()
}

/// Memory holds one key in 500, so a `get` misses it, reads the tier, and evicts to store the value.
fn cache(tiers: Tiers) -> Cache {
    let load = |key| async move { panic!("key {key} was not in the tier") };
    CacheBuilder::new()
        .max_entries(KEYS / 500)
        .build_tiered_loading(tiers.save_on_close(0), load)
        .unwrap()
}

async fn filled(tiers: Tiers) -> Cache {
    let cache = cache(tiers);
    stream::iter(0..KEYS)
        .for_each_concurrent(64, async |key| cache.insert(key, value(key)).await.unwrap())
        .await;
    cache
}

/// Reads of random keys a second, by `callers` tasks.
async fn rate<F: Future + Send>(
    callers: u64,
    read: impl Fn(u64) -> F + Clone + Send + 'static,
) -> f64 {
    let start = Instant::now();
    let tasks = (0..callers).map(|_| {
        let read = read.clone();
        tokio::spawn(async move {
            let (mut random, mut count) = (fastrand::Rng::new(), 0);
            while start.elapsed() < ROUND {
                for _ in 0..16 {
                    black_box(read(random.u64(0..KEYS)).await);
                }
                count += 16;
            }
            count
        })
    });
    let total: u64 = try_join_all(tasks).await.unwrap().into_iter().sum();
    total as f64 / start.elapsed().as_secs_f64()
}

/// Takes turns between the two, and prints medians and the ratio's quartiles.
async fn compare(label: &str, ours: impl AsyncFn() -> f64, peer: impl AsyncFn() -> f64) {
    let mut rounds = Vec::new();
    for round in 0..ROUNDS {
        let (ours, peer) = if round % 2 == 0 {
            (ours().await, peer().await)
        } else {
            let peer = peer().await;
            (ours().await, peer)
        };
        rounds.push([ours, peer, ours / peer]);
    }
    let [ours, peer, ratio] = [0, 1, 2].map(|column| {
        rounds.sort_by(|a, b| a[column].total_cmp(&b[column]));
        rounds[ROUNDS / 2][column]
    });
    let [low, high] = [ROUNDS / 4, ROUNDS * 3 / 4].map(|round| rounds[round][2]);
    println!("{label:<54} {ours:>10.0}/s {peer:>10.0}/s {ratio:>6.2} x ({low:.2} to {high:.2})");
}

/// `lookup` reads the tier and stores in memory. `get` also shares the read among callers.
async fn compare_hits(
    tier: &str,
    cache: &'static Cache,
    callers: u64,
    (name, peer): (&str, impl AsyncFn() -> f64),
) {
    let get = async || {
        rate(
            callers,
            move |key| async move { cache.get(&key).await.unwrap() },
        )
        .await
    };
    compare(
        &format!("{tier} get, {callers} callers : {name}"),
        get,
        &peer,
    )
    .await;
    let lookup = async || {
        rate(callers, move |key| async move {
            cache.lookup(&key).await.unwrap()
        })
        .await
    };
    compare(
        &format!("{tier} lookup, {callers} callers : {name}"),
        lookup,
        &peer,
    )
    .await;
}

/// For as long as the process lives, so that no clone of a handle is measured.
fn leak<T>(item: T) -> &'static T {
    Box::leak(Box::new(item))
}

async fn memory() {
    let folder = tempfile::tempdir().unwrap();
    let tiers = Tiers::new("bench").local(
        DiskTier::builder(folder.path(), 64 * MIB)
            .open()
            .await
            .unwrap(),
    );
    let builder = || {
        CacheBuilder::new()
            .max_entries(2 * KEYS)
            .expire_after_write(Duration::from_secs(3600))
    };
    let load = |key: u64| async move { Ok::<_, Infallible>(key) };
    let tiered = leak(builder().build_tiered_loading(tiers, load).unwrap());
    let plain = leak(builder().build_loading(load).unwrap());
    for key in 0..KEYS {
        assert_eq!(tiered.get(&key).await, plain.get(&key).await);
    }
    tiered.run_pending_tasks().await;
    plain.run_pending_tasks().await;
    let ours = async || rate(1, move |key| async move { tiered.get(&key).await }).await;
    compare("memory hit : cache without tiers", ours, async || {
        rate(1, move |key| async move { plain.get(&key).await }).await
    })
    .await;
    tiered.close().await.unwrap();
}

async fn disk() {
    let (folder, bare_folder) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let disk = DiskTier::builder(folder.path(), 256 * MIB)
        .open()
        .await
        .unwrap();
    let cache = leak(filled(Tiers::new("bench").local(disk)).await);
    // The tier's block cache and write buffer for this limit; otherwise fjall's defaults.
    let database = fjall::Database::builder(&bare_folder)
        .cache_size(16 * MIB)
        .open()
        .unwrap();
    let options = || fjall::KeyspaceCreateOptions::default().max_memtable_size(8 * MIB);
    let bare = leak(database.keyspace("bare", options).unwrap());
    for key in 0..KEYS {
        bare.insert(key.to_be_bytes(), encoded(key)).unwrap();
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
    let get = move |key: u64| decode(&bare.get(key.to_be_bytes()).unwrap().unwrap());
    for callers in CALLERS {
        let off_worker = async || {
            rate(callers, move |key| async move {
                tokio::task::spawn_blocking(move || get(key)).await.unwrap()
            })
            .await
        };
        compare_hits(
            "disk",
            cache,
            callers,
            ("fjall in spawn_blocking", off_worker),
        )
        .await;
        let on_worker = async || rate(callers, move |key| async move { get(key) }).await;
        compare_hits(
            "disk",
            cache,
            callers,
            ("fjall blocking the worker", on_worker),
        )
        .await;
    }
    cache.close().await.unwrap();
}

async fn redis() {
    let mut server = server::Server::start();
    let url = server.url();
    let tiers = async || {
        let redis = RedisTier::builder(&url, "bench").timeout(TIMEOUT);
        Tiers::new("bench").shared(redis.connect().await.unwrap())
    };
    let writer = leak(filled(tiers().await).await);
    // The tier's protocol, socket options and time limit.
    let info = format!("{url}?protocol=resp3")
        .into_connection_info()
        .unwrap();
    let tcp = info.tcp_settings().clone().set_nodelay(true);
    let client = redis::Client::open(info.set_tcp_settings(tcp)).unwrap();
    let config = redis::AsyncConnectionConfig::new().set_response_timeout(Some(TIMEOUT));
    let bare = leak(
        client
            .get_multiplexed_async_connection_with_config(&config)
            .await
            .unwrap(),
    );
    let set = async |key| {
        redis::cmd("SET")
            .arg(format!("bare:{key}"))
            .arg(encoded(key))
            .exec_async(&mut bare.clone())
            .await
            .unwrap();
    };
    stream::iter(0..KEYS).for_each_concurrent(64, set).await;
    let get = move |key| async move {
        let bytes: Vec<u8> = redis::cmd("GET")
            .arg(format!("bare:{key}"))
            .query_async(&mut bare.clone())
            .await
            .unwrap();
        decode(&bytes)
    };
    for callers in CALLERS {
        let bare = async || rate(callers, get).await;
        compare_hits("Redis", writer, callers, ("the client's GET", bare)).await;
    }

    let reader = cache(tiers().await);
    let mut delays = Vec::new();
    for key in 0..1000 {
        reader.get(&key).await.unwrap();
        let start = Instant::now();
        writer.invalidate(&key).await.unwrap();
        while reader.get_if_present(&key).is_some() {
            tokio::task::yield_now().await;
        }
        delays.push(start.elapsed());
    }
    delays.sort();
    println!(
        "invalidation seen by another instance: median {:.0?}, 99th percentile {:.0?}",
        delays[500], delays[990]
    );

    let mut slowest = Duration::ZERO;
    for _ in 0..10 {
        server.kill();
        while reader.tier_stats().is_connected() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        server.restart();
        let start = Instant::now();
        while !reader.tier_stats().is_connected() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        slowest = slowest.max(start.elapsed());
    }
    println!("rejoins a restarted Redis in at most {slowest:.0?}, of 10 restarts");
}

/// Blocks in use, as `du` counts them, by journals and by all other files.
fn usage(path: &Path) -> [u64; 2] {
    let Ok(entries) = fs::read_dir(path) else {
        let bytes = path
            .metadata()
            .map_or(0, |metadata| metadata.blocks() * 512);
        return if path.extension().is_some_and(|extension| extension == "jnl") {
            [bytes, 0]
        } else {
            [0, bytes]
        };
    };
    entries
        .flatten()
        .map(|entry| usage(&entry.path()))
        .fold([0, 0], |a, b| [a[0] + b[0], a[1] + b[1]])
}

/// Writes twice the limit or more, with overwrites and invalidations, and watches the folder.
async fn space() {
    for (limit, size) in [
        (MIB, 1000),
        (16 * MIB, 300),
        (256 * MIB, 10_000),
        (1024 * MIB, 500_000),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let open = async || {
            DiskTier::builder(folder.path(), limit)
                .timeout(Duration::from_secs(60))
                .open()
                .await
                .unwrap()
        };
        let cache = cache(Tiers::new("bench").local(open().await));
        let writes = (2 * limit).max(100 * MIB) / (size + 100);
        let churn = stream::iter(0..writes).for_each_concurrent(64, async |n| {
            let key = fastrand::u64(0..writes / 2);
            if n % 10 == 0 {
                cache.invalidate(&key).await
            } else {
                cache.insert(key, "x".repeat(size as usize)).await
            }
            .unwrap();
        });
        let (start, mut peak) = (Instant::now(), [0; 3]);
        let watch = async {
            loop {
                let [journal, tables] = usage(folder.path());
                peak = [
                    peak[0].max(journal),
                    peak[1].max(tables),
                    peak[2].max(journal + tables),
                ];
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::select! { () = churn => {}, () = watch => {} }
        let rate = writes as f64 / start.elapsed().as_secs_f64();
        cache.close().await.unwrap();
        let [journal, tables, total] = peak.map(|bytes| bytes as f64 / MIB as f64);
        let start = Instant::now();
        let reopened = open().await;
        println!(
            "limit {} MiB, values of {size} B: peak MiB {tables:.1} in tables, {journal:.1} in journals, {total:.1} in all; {rate:.0} writes/s; opens in {:.0?}",
            limit / MIB,
            start.elapsed(),
        );
        samovar::tier::Tier::close(&reopened).await.unwrap();
    }
}

#[tokio::main]
async fn main() {
    let named: Vec<_> = std::env::args()
        .skip(1)
        .filter(|word| !word.starts_with('-'))
        .collect();
    let parts = ["memory", "disk", "redis", "space"];
    if let Some(unknown) = named.iter().find(|word| !parts.contains(&word.as_str())) {
        eprintln!("no part is named {unknown:?}: choose from {parts:?}");
        std::process::exit(2);
    }
    for part in parts
        .into_iter()
        .filter(|part| named.is_empty() || named.iter().any(|word| word == part))
    {
        match part {
            "memory" => memory().await,
            "disk" => disk().await,
            "redis" => redis().await,
            _ => space().await,
        }
    }
}

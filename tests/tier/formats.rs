//! Data as format 1 wrote it. Every later release must read these files, so they are never changed:
//! a new format adds its own beside them.

use std::{
    collections::BTreeMap,
    fs,
    path::Path,
    time::{Duration, Instant},
};

use samovar::{
    CacheBuilder, Clock,
    tier::{DiskTier, TieredCache, Tiers},
};
use serde::{Deserialize, Serialize};
use tempfile::tempdir;

use crate::{server::Server, support::*};

/// The size that the disk fixture was made with.
const LIMIT: u64 = MIB;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
    balance: i64,
    nickname: Option<String>,
    roles: Vec<Role>,
    scores: BTreeMap<u8, f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Role {
    Reader,
    Owner { of: u32 },
}

type Users = TieredCache<(String, u32), User>;

/// Well after the fixtures were made, even on a machine whose date is wrong.
struct NextCentury;

impl Clock for NextCentury {
    fn now(&self) -> Instant {
        Instant::now() + Duration::from_secs(100 * 365 * 24 * 60 * 60)
    }
}

fn users(tiers: Tiers) -> Users {
    CacheBuilder::new()
        .clock(NextCentury)
        .build_tiered(tiers.save_on_close(0))
        .unwrap()
}

fn key(id: u32) -> (String, u32) {
    ("eu".into(), id)
}

fn user(name: &str) -> User {
    let roles = vec![Role::Reader, Role::Owner { of: 70_000 }];
    User {
        name: name.into(),
        balance: -300,
        nickname: None,
        roles,
        scores: [(1, 0.5)].into(),
    }
}

fn fixture(name: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/tier/fixtures")
        .join(name)
}

/// Key 300 never expires, 301 has centuries left, 302 was overwritten, 303 was invalidated and 304
/// has expired.
async fn assert_contents(cache: &Users) {
    for (id, name) in [
        (300, Some("lasting")),
        (301, Some("dated")),
        (302, Some("second")),
        (303, None),
        (304, None),
    ] {
        assert_eq!(cache.lookup(&key(id)).await, name.map(user), "key {id}");
    }
    let stats = cache.tier_stats();
    assert_eq!(stats.local().damaged() + stats.shared().damaged(), 0);
}

#[tokio::test]
async fn a_folder_in_format_1_opens() {
    for limit in [LIMIT, 2 * LIMIT] {
        let folder = tempdir().unwrap();
        write_files(folder.path(), &files(&fixture("disk-1")));
        let disk = DiskTier::builder(folder.path(), limit)
            .timeout(PATIENCE)
            .open()
            .await
            .unwrap();
        assert!(!disk.was_damaged());
        let cache = users(Tiers::new("user-v1").local(disk));
        assert_contents(&cache).await;
        cache.close().await.unwrap();
    }
}

/// Each line is a Redis key and its `record` field, in hexadecimal.
fn redis_fixture() -> Vec<(Vec<u8>, Vec<u8>)> {
    let unhex = |text: &str| {
        (0..text.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap())
            .collect()
    };
    let text = fs::read_to_string(fixture("redis-1.txt")).unwrap();
    text.lines()
        .map(|line| line.split_once(' ').unwrap())
        .map(|(key, record)| (unhex(key), unhex(record)))
        .collect()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn keys_and_messages_in_format_1_are_understood() {
    let server = Server::start();
    for (key, record) in redis_fixture() {
        redis::cmd("HSET")
            .arg(key)
            .arg("record")
            .arg(record)
            .exec(&mut server.connection())
            .unwrap();
    }
    let redis = patient_redis(&server.url()).connect().await.unwrap();
    let cache = users(Tiers::new("user-v1").shared(redis));
    assert_contents(&cache).await;

    let publish = |message: &[u8]| {
        redis::cmd("PUBLISH")
            .arg("samovar:test:0")
            .arg(message)
            .exec(&mut server.connection())
            .unwrap()
    };
    publish(b"Ksender00\x02eu\xac\x02");
    eventually("the key is dropped", async || {
        cache.get_if_present(&key(300)).is_none()
    })
    .await;
    assert!(cache.get_if_present(&key(301)).is_some());
    publish(b"Csender00");
    eventually("all are dropped", async || {
        cache.get_if_present(&key(301)).is_none()
    })
    .await;

    let mut lease = redis::cmd("HSET");
    lease.arg(&b"samovar:test:\x02eu\x01"[..]).arg(&[
        "fence",
        "fence000",
        "holder",
        "holder00",
        "until",
        "99999999999999",
    ]);
    lease.exec(&mut server.connection()).unwrap();
    assert!(matches!(
        cache.lease(&key(1), |_| true, Duration::ZERO).await,
        samovar::tier::Leased::Busy(None)
    ));
}

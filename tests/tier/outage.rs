//! Redis down, slow, full or guarded.

use std::{fs, process::Command};

use futures_util::FutureExt;
use samovar::{
    CacheBuilder,
    tier::{RedisTier, TierErrorKind, Tiers},
};
use tempfile::tempdir;

use crate::{
    server::{Server, words},
    support::*,
};

/// Waits until writes get through again. The benchmark measures how long that takes.
pub(crate) async fn rejoin(cache: &Names) {
    let works = async || {
        cache.tier_stats().is_connected() && cache.insert(999, "probe".into()).await.is_ok()
    };
    eventually("the cache rejoins", works).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cache_starts_without_redis_and_joins_it_later() {
    let (mut server, source) = (Server::start(), Source::new());
    server.kill();
    let cache = source.cache(
        shared(patient_redis(&server.url()))
            .await
            .outage_lifetime(SECOND / 2),
    );
    assert!(!cache.tier_stats().is_connected());
    assert_eq!(cache.get(&1).await.unwrap(), "1:1");
    source.set(2);
    tokio::time::sleep(SECOND / 2).await;
    assert_eq!(cache.get(&1).await.unwrap(), "1:2");
    assert_eq!(
        cache.insert(2, "x".into()).await.unwrap_err().kind(),
        TierErrorKind::Unavailable
    );

    server.restart();
    rejoin(&cache).await;
    cache.get(&65).await.unwrap();
    assert!(server.command::<bool>("EXISTS samovar:test:A"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn copies_from_before_a_lost_subscription_are_not_trusted() {
    for overflow in [false, true] {
        let (server, folder) = (Server::start(), tempdir().unwrap());
        let redis = patient_redis(&server.url()).connect().await.unwrap();
        let cache: Names = plain(on_disk(&folder, MIB).await.shared(redis));
        cache.insert(65, "old".into()).await.unwrap();
        // A change whose message the cache never gets.
        server.command::<()>("DEL samovar:test:A");
        if overflow {
            let mut limit = redis::cmd("CONFIG");
            limit
                .arg(&["SET", "client-output-buffer-limit", "pubsub 64kb 0 0"])
                .exec(&mut server.connection())
                .unwrap();
            // Many small ones, since Valkey sends a large message without buffering it.
            let flood = "for _ = 1, 200 do redis.call('PUBLISH', ARGV[1], ARGV[2]) end";
            let mut publish = redis::cmd("EVAL");
            publish.arg(&[flood, "0", "samovar:test:0", &"x".repeat(1000)]);
            publish.exec(&mut server.connection()).unwrap();
        } else {
            server.command::<()>("CLIENT KILL TYPE pubsub");
        }
        eventually("the loss is noticed", async || {
            !cache.tier_stats().is_connected()
        })
        .await;
        assert_eq!(cache.lookup(&65).await, None);
        rejoin(&cache).await;
        assert_eq!(cache.lookup(&65).await, None);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_paused_redis_costs_one_timeout_and_then_the_local_copies() {
    let (server, source) = (Server::start(), Source::new());
    let cache = source.cache(shared(RedisTier::builder(server.url(), "test")).await);
    rejoin(&cache).await;
    server.pause();
    assert_eq!(cache.get(&0).await.unwrap(), "0:1");
    for key in 1..10 {
        assert_eq!(
            cache.lookup(&key).now_or_never(),
            Some(None),
            "it waited for Redis again"
        );
        assert_eq!(cache.get(&key).await.unwrap(), format!("{key}:1"));
    }
    eventually("the silence is noticed", async || {
        !cache.tier_stats().is_connected()
    })
    .await;
    assert_eq!(cache.get_if_present(&999), None);
    server.resume();
    rejoin(&cache).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn changes_that_failed_are_made_good_before_redis_is_read_again() {
    for everything in [false, true] {
        let mut server = Server::start();
        let cache: Names = plain(shared(patient_redis(&server.url())).await);
        for key in 1..=3 {
            cache.insert(key, "old".into()).await.unwrap();
        }
        server.command::<()>("SAVE");
        server.kill();
        cache.invalidate(&1).await.unwrap_err();
        cache.insert(2, "new".into()).await.unwrap_err();
        if everything {
            cache.invalidate_all().await.unwrap_err();
        }
        server.restart();
        rejoin(&cache).await;
        let other: Names = plain(shared(patient_redis(&server.url())).await);
        assert_eq!(
            (other.lookup(&1).await, other.lookup(&2).await),
            (None, None)
        );
        assert_eq!(other.lookup(&3).await.is_some(), !everything);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_full_redis_refuses_the_new_value_and_drops_the_old() {
    let (server, source) = (Server::start(), Source::new());
    let cache = source.cache(shared(patient_redis(&server.url())).await);
    cache.insert(1, "old".into()).await.unwrap();
    server.command::<()>("CONFIG SET maxmemory 1");
    let error = cache.insert(1, "new".into()).await.unwrap_err();
    assert!(error.to_string().contains("maxmemory"), "{error}");
    assert_eq!(cache.get(&2).await.unwrap(), "2:1");
    assert_eq!(server.command::<u32>("DBSIZE"), 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_password_comes_from_the_url_and_is_never_shown() {
    let server = Server::start_with(|_| words("--requirepass sesame"));
    let url = |credentials| format!("redis://{credentials}127.0.0.1:{}", server.port());
    for credentials in ["", ":barley@"] {
        let builder = patient_redis(&url(credentials));
        let shown = format!("{builder:?}");
        let error = builder.connect().await.unwrap_err();
        assert_eq!(error.kind(), TierErrorKind::Settings, "{error}");
        assert!(!format!("{shown} {error} {error:?}").contains("barley"));
    }
    let cache: Names = forgetful(shared(patient_redis(&url(":sesame@"))).await);
    cache.insert(1, "in".into()).await.unwrap();
    assert_eq!(cache.lookup(&1).await.unwrap(), "in");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn tls_works_with_a_trusted_certificate_and_no_other() {
    let folder = tempdir().unwrap();
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=test \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout key.pem -out cert.pem";
    let made = Command::new("openssl")
        .args(request.split_whitespace())
        .current_dir(&folder)
        .output()
        .unwrap();
    assert!(made.status.success(), "{made:?}");
    let [certificate, key] =
        ["cert.pem", "key.pem"].map(|name| folder.path().join(name).display().to_string());
    let server = Server::start_with(|port| {
        let mut arguments = words(&format!("--port 0 --tls-port {port} --tls-auth-clients no"));
        arguments
            .extend(["--tls-cert-file", &certificate, "--tls-key-file", &key].map(str::to_owned));
        arguments
    });
    let redis = || patient_redis(&format!("rediss://127.0.0.1:{}", server.port()));
    let error = redis().connect().await.unwrap_err();
    assert!(error.to_string().contains("certificate"), "{error}");

    let cache: Names =
        forgetful(shared(redis().root_certificate(fs::read(&certificate).unwrap())).await);
    cache.insert(1, "private".into()).await.unwrap();
    assert_eq!(cache.lookup(&1).await.unwrap(), "private");
    cache.invalidate_all().await.unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn bad_settings_are_named() {
    let server = Server::start();
    let cases = [
        (RedisTier::builder("not a URL", "test"), "URL"),
        (RedisTier::builder(server.url(), "a*"), "namespace"),
        (RedisTier::builder(server.url(), ""), "namespace"),
        (
            patient_redis(&server.url()).lease(std::time::Duration::ZERO),
            "lease",
        ),
    ];
    for (builder, named) in cases {
        let error = builder.connect().await.unwrap_err();
        assert!(
            error.kind() == TierErrorKind::Settings && error.to_string().contains(named),
            "{error}"
        );
    }
    let misplaced = Tiers::new("test").local(patient_redis(&server.url()).connect().await.unwrap());
    let error = CacheBuilder::<u32, u32>::new()
        .build_tiered(misplaced)
        .unwrap_err();
    assert!(error.to_string().contains("Tiers::shared"), "{error}");
    let endless = patient_redis(&server.url())
        .lease(std::time::Duration::MAX)
        .timeout(std::time::Duration::MAX);
    assert!(
        lease(&plain(shared(endless).await), 1)
            .await
            .fill("fine".into())
            .await
            .unwrap()
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn dropping_or_closing_the_cache_closes_its_connections() {
    let server = Server::start();
    for closes in [false, true] {
        let cache = Source::new().cache(shared(patient_redis(&server.url())).await);
        cache.get(&1).await.unwrap();
        let kept = closes.then_some(cache);
        if let Some(cache) = &kept {
            cache.close().await.unwrap();
        }
        eventually("only the test is connected", async || {
            server.command::<String>("CLIENT LIST").lines().count() == 1
        })
        .await;
    }
}

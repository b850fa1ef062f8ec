//! A server that is replaced, and a network that is slow or delivers late.

use std::time::Duration;

use samovar::tier::{RedisTier, TierErrorKind};
use tokio::time::sleep;

use crate::{
    outage::rejoin,
    relay::Relay,
    server::{Server, words},
    support::*,
};

pub(crate) async fn primary_and_replica() -> (Server, Server) {
    let at_once = "--repl-diskless-sync-delay 0";
    let primary = Server::start_with(|_| words(at_once));
    let replica = Server::start_with(|_| {
        words(&format!(
            "{at_once} --replicaof 127.0.0.1 {}",
            primary.port()
        ))
    });
    has_replica(&primary).await;
    (primary, replica)
}

async fn has_replica(primary: &Server) {
    let online = async || primary.info("slave0").contains("state=online");
    eventually("the replica is up", online).await;
}

/// They change places, and no write is lost.
pub(crate) async fn fail_over(old: &Server, new: &Server) {
    has_replica(old).await;
    old.command::<()>("FAILOVER");
    let done =
        async || new.info("role") == "master" && old.info("master_failover_state") == "no-failover";
    eventually("the failover ends", done).await;
}

/// With the default timeout, which these tests mean to reach.
pub(crate) async fn hasty(source: &Source, url: &str) -> LoadingNames {
    let cache = source.cache(shared(RedisTier::builder(url, "test")).await);
    rejoin(&cache).await;
    cache
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_write_that_was_given_up_changes_nothing_when_it_arrives() {
    for kind in ["insert", "fill", "large insert"] {
        let server = Server::start();
        let relay = Relay::to(&server).await;
        let cache = hasty(&Source::new(), &relay.url()).await;
        let other: Names = forgetful(shared(patient_redis(&server.url())).await);
        let lease = lease(&cache, 1).await;
        relay.hold_requests();
        match kind {
            "insert" => drop(cache.insert(1, "late".into()).await.unwrap_err()),
            "fill" => drop(lease.fill("late".into()).await.unwrap_err()),
            // It has a connection of its own, which is still sending when the time is up.
            _ => {
                relay.delay(SECOND / 40);
                cache.insert(1, "x".repeat(1 << 20)).await.unwrap_err();
            }
        }
        let invalidated = async || cache.invalidate(&1).await.is_ok();
        eventually("the cache reconnects", invalidated).await;
        relay.heal();
        sleep(SECOND / 2).await;
        assert_eq!(other.lookup(&1).await, None, "{kind}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_refresh_that_cannot_be_stored_removes_the_old_value() {
    let (server, source) = (Server::start(), Source::new());
    let relay = Relay::to(&server).await;
    let cache = hasty(&source, &relay.url()).await;
    let other = source.cache(shared(patient_redis(&server.url())).await);
    assert_eq!(other.get(&1).await.unwrap(), "1:1");
    assert_eq!(cache.get(&1).await.unwrap(), "1:1");
    source.set(2);
    relay.stall();
    assert_eq!(cache.refresh(&1).await.unwrap(), "1:2");
    relay.heal();
    rejoin(&cache).await;
    assert_eq!(cache.get(&1).await.unwrap(), "1:2");
    let is_new = async || other.get(&1).await.unwrap() == "1:2";
    eventually("the other instance hears", is_new).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_cache_follows_its_address_to_a_new_primary() {
    // In a forced promotion the old primary is never told.
    for is_forced in [false, true] {
        let ((old, new), source) = (primary_and_replica().await, Source::new());
        let address = Relay::to(&old).await;
        let cache = source.cache(shared(patient_redis(&address.url())).await);
        assert_eq!(cache.get(&1).await.unwrap(), "1:1");
        if is_forced {
            new.command::<()>("REPLICAOF NO ONE");
        } else {
            fail_over(&old, &new).await;
            let knows = async || !cache.tier_stats().is_connected();
            eventually("the cache knows that it has a replica", knows).await;
        }
        address.point_at(&new);
        source.set(2);
        let other: Names = forgetful(shared(patient_redis(&new.url())).await);
        other.invalidate(&1).await.unwrap();
        let is_new = async || cache.get(&1).await.unwrap() == "1:2";
        eventually("the old value goes", is_new).await;
        rejoin(&cache).await;
        cache.insert(2, "there".into()).await.unwrap();
        assert_eq!(other.lookup(&2).await.unwrap(), "there");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_is_refused_by_name() {
    let (_primary, replica) = primary_and_replica().await;
    let error = patient_redis(&replica.url()).connect().await.unwrap_err();
    assert_eq!(error.kind(), TierErrorKind::Settings);
    assert!(error.to_string().contains("replica"), "{error}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_value_too_large_for_a_slow_link_does_not_cost_the_memory() {
    let server = Server::start();
    let writer: Names = forgetful(shared(patient_redis(&server.url())).await);
    writer.insert(1, "x".repeat(8 << 20)).await.unwrap();
    let relay = Relay::to(&server).await;
    let cache: Names = plain(shared(patient_redis(&relay.url()).timeout(2 * SECOND)).await);
    cache.insert(2, "kept".into()).await.unwrap();
    relay.delay(Duration::from_millis(50));
    assert_eq!(cache.lookup(&1).await, None);
    rejoin(&cache).await;
    assert_eq!(cache.get_if_present(&2).unwrap(), "kept");
}

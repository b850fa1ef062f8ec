//! A Redis Cluster of three nodes.

use futures_util::future::try_join_all;

use crate::{fleet::pair, outage::rejoin, server::Server, support::*};

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_shares_loads_and_changes_on_every_node() {
    let (nodes, source) = (Server::cluster(), Source::new());
    let a = source.cache(shared(patient_redis(&nodes[0].url())).await);
    let b = source.cache(shared(patient_redis(&nodes[2].url())).await);
    try_join_all((0..120).map(async |n| [&a, &b][n as usize % 2].get(&(n / 2)).await))
        .await
        .unwrap();
    assert_eq!(source.loads(), 60);
    assert!(nodes.iter().all(|node| node.command::<u32>("DBSIZE") > 0));

    for key in 0..30 {
        a.invalidate(&key).await.unwrap();
    }
    eventually("each node's messages arrive", async || {
        (0..30).all(|key| b.get_if_present(&key).is_none())
    })
    .await;
    assert!((30..60).all(|key| b.get_if_present(&key).is_some()));

    a.invalidate_all().await.unwrap();
    assert!(nodes.iter().all(|node| node.command::<u32>("DBSIZE") == 0));
    eventually("the clear arrives", async || {
        (30..60).all(|key| b.get_if_present(&key).is_none())
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_cache_outlasts_a_node_that_is_killed_or_paused() {
    let (mut nodes, source) = (Server::cluster(), Source::new());
    let cache = source.cache(shared(patient_redis(&nodes[0].url()).timeout(2 * SECOND)).await);
    for pause in [false, true] {
        rejoin(&cache).await;
        if pause {
            nodes[1].pause()
        } else {
            nodes[0].kill()
        }
        eventually("the loss is noticed", async || {
            !cache.tier_stats().is_connected()
        })
        .await;
        assert_eq!(cache.get_if_present(&999), None);
        assert_eq!(cache.get_all(0..20).await.unwrap().len(), 20);
        if pause {
            nodes[1].resume()
        } else {
            nodes[0].restart()
        }
        nodes.iter().for_each(Server::wait_for_cluster);
        rejoin(&cache).await;
        try_join_all((0..20).map(|key| cache.insert(key, "back".into())))
            .await
            .unwrap();
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_key_whose_slot_moves_keeps_its_value_and_its_invalidations() {
    let (nodes, source) = (Server::cluster(), Source::new());
    let [a, b] = pair(&source, &nodes[0].url()).await;
    a.get(&65).await.unwrap();
    let from = nodes
        .iter()
        .position(|node| node.command::<u32>("DBSIZE") == 1)
        .unwrap();
    let (from, to) = (&nodes[from], &nodes[(from + 1) % 3]);
    let slot: u32 = from.command("CLUSTER KEYSLOT samovar:test:A");
    let [from_id, to_id] = [from, to].map(|node| node.command::<String>("CLUSTER MYID"));
    to.command::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}"));
    from.command::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}"));
    from.command::<()>(&format!(
        "MIGRATE 127.0.0.1 {} samovar:test:A 0 30000",
        to.port()
    ));
    assert_eq!(b.lookup(&65).await.unwrap(), "65:1");
    for node in [to, from] {
        node.command::<()>(&format!("CLUSTER SETSLOT {slot} NODE {to_id}"));
    }
    a.invalidate(&65).await.unwrap();
    eventually("the invalidation arrives", async || {
        b.lookup(&65).await.is_none()
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn keys_on_the_other_primaries_go_on_working_while_one_is_down() {
    let (mut nodes, source) = (Server::cluster(), Source::new());
    for node in &nodes {
        node.command::<()>("CONFIG SET cluster-require-full-coverage no");
    }
    // A key below 128 is one byte.
    let slot = |key| {
        nodes[0].command::<u32>(&format!(
            "CLUSTER KEYSLOT samovar:test:{}",
            key as u8 as char
        ))
    };
    let (up, down): (Vec<u32>, Vec<u32>) = (65..90).partition(|key| slot(*key) < 10_923);
    let open = async |url: String| {
        let tiers = shared(patient_redis(&url)).await;
        source.cache(tiers.outage_lifetime(std::time::Duration::ZERO))
    };
    let a = open(nodes[0].url()).await;
    nodes[2].kill();
    let b = open(nodes[1].url()).await;
    eventually("the loss is noticed", async || {
        !a.tier_stats().is_connected()
    })
    .await;

    for key in &up {
        for cache in [&a, &b] {
            cache.get(key).await.unwrap();
            assert!(cache.contains_key(key));
        }
        a.invalidate(key).await.unwrap();
        eventually("the invalidation arrives", async || !b.contains_key(key)).await;
    }
    assert_eq!(source.loads(), up.len());
    a.get(&down[0]).await.unwrap();
    assert!(!a.contains_key(&down[0]), "changes to it would go unheard");
    a.invalidate(&down[0]).await.unwrap_err();
    a.insert(up[0], "still".into()).await.unwrap();

    nodes[2].restart();
    rejoin(&a).await;
    eventually("its keys work again", async || {
        a.invalidate(&down[0]).await.is_ok()
    })
    .await;
}

//! What a miss costs, and the hit ratio at other sizes.

use std::time::Duration;

use samovar::MissCost;
use samovar::middleware::http::HttpCache;

use super::rig::{FRESH, Rig, TAGGED};

/// Asks for a page, which takes the origin a millisecond if it has to answer.
async fn visit(rig: &mut Rig, page: u32) {
    let sent = rig.send(&format!("GET /{page}")).await;
    if !sent.0.is_finished() {
        tokio::time::sleep(Duration::from_millis(1)).await;
        rig.arrival().await.answer(200, FRESH, "quick");
    }
    sent.reply().await;
}

#[tokio::test(start_paused = true)]
async fn a_slow_page_outlasts_quick_ones_even_after_a_quick_validation() {
    for miss_cost in [MissCost::LoadTime, MissCost::Equal] {
        let mut rig = Rig::with(HttpCache::builder().max_bytes(50_000).miss_cost(miss_cost));
        let sent = rig.send("GET /slow").await;
        tokio::time::sleep(Duration::from_secs(5)).await;
        rig.arrival().await.answer(200, TAGGED, "slow");
        sent.reply().await;
        let validation = "GET /slow\ncache-control: no-cache";
        rig.miss(validation, 304, TAGGED, "").await;

        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..800 {
            visit(&mut rig, random.u32(..100)).await;
        }
        match miss_cost {
            MissCost::LoadTime => assert_eq!(rig.hit("GET /slow").await.body, "slow"),
            _ => rig.assert_miss("GET /slow").await,
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_size_curve_counts_each_request_once() {
    let mut rig = Rig::with(HttpCache::builder().max_bytes(50_000).estimate_sizes());
    for page in (0..30).cycle().take(120) {
        visit(&mut rig, page).await;
    }
    let curve = rig.cache.size_curve();
    assert_eq!((curve[2].limit(), curve[2].hit_ratio()), (50_000, 0.75));
    assert!(curve[0].hit_ratio() < 0.5, "{curve:?}");
}

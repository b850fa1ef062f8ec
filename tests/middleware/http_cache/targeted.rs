//! RFC 9213.

use samovar::middleware::http::HttpCache;

use super::rig::{FRESH, Rig};
use crate::advance;

fn cdn() -> Rig {
    Rig::with(HttpCache::builder().targeted_fields(["Edge-Control", "CDN-Cache-Control"]))
}

#[tokio::test(start_paused = true)]
async fn the_first_valid_targeted_field_overrules_cache_control_and_expires() {
    const LATER: &str = "expires: Fri, 31 Dec 2100 00:00:00 GMT";
    for (lines, is_reused) in [
        (
            "cdn-cache-control: max-age=100\ncache-control: no-store",
            true,
        ),
        ("cdn-cache-control: max-age=100\nexpires: 0", true),
        ("cdn-cache-control: max-age=100\nage: 200", false),
        ("cdn-cache-control: max-age=100\nset-cookie: a=b", false),
        (
            "cdn-cache-control: max-age=100\nconnection: cdn-cache-control",
            false,
        ),
        (
            "cdn-cache-control: max-age=100\nedge-control: no-store",
            false,
        ),
        (
            "cdn-cache-control: max-age=100\nedge-control: No Store",
            true,
        ),
        ("cdn-cache-control: max-age=100, no-cache", false),
        (
            "cdn-cache-control: max-age=\"100\"\ncache-control: no-store",
            false,
        ),
        ("other-cache-control: max-age=100", false),
        (&format!("cdn-cache-control: max-age=1\n{FRESH}"), false),
        (&format!("cdn-cache-control: private\n{FRESH}"), false),
        (&format!("cdn-cache-control: none\n{LATER}"), false),
        (&format!("cdn-cache-control: \n{LATER}"), true),
    ] {
        let mut rig = cdn();
        rig.miss("GET /", 200, lines, "tea").await;
        advance(10).await;
        let reply = rig.hit("GET /\ncache-control: only-if-cached").await;
        assert_eq!(reply.status == 200, is_reused, "{lines}");
    }
}

#[tokio::test(start_paused = true)]
async fn targeted_fields_are_passed_on_and_mean_nothing_unless_listed() {
    let lines = format!("{FRESH}\ncdn-cache-control: no-store");
    let mut rig = Rig::new();
    rig.miss("GET /", 200, &lines, "tea").await;
    assert_eq!(
        rig.hit("GET /").await.field("cdn-cache-control"),
        Some("no-store")
    );
}

#[tokio::test(start_paused = true)]
async fn a_targeted_field_governs_validation_stale_use_and_authorization() {
    let mut rig = cdn();
    let lines = "cdn-cache-control: max-age=10, stale-if-error=100\ncache-control: public, no-cache\netag: \"1\"";
    rig.miss("GET /", 200, lines, "tea").await;
    rig.assert_miss("GET /\nauthorization: ann").await;
    advance(20).await;
    assert_eq!(rig.miss("GET /", 503, "", "").await.body, "tea");
    let strict = "cdn-cache-control: max-age=50, must-revalidate, stale-if-error=100";
    rig.miss("GET /", 304, strict, "").await;
    advance(30).await;
    assert_eq!(
        rig.hit("GET /").await.field("cache-control"),
        Some("public, no-cache")
    );
    advance(30).await;
    assert_eq!(rig.miss("GET /", 503, "", "").await.status, 503);
}

//! No client gets what was meant for another.

use std::time::Duration;

use http::uri::Scheme;
use samovar::middleware::http::HttpCache;
use tower::ServiceExt;

use super::rig::{FRESH, Rig, Sent, TAGGED, request};
use crate::advance;

#[tokio::test(start_paused = true)]
async fn scheme_host_path_and_query_all_count() {
    let mut rig = Rig::new();
    rig.miss("GET /p?q=1", 200, FRESH, "x").await;
    assert_eq!(rig.hit("GET http://A.test:80/p?q=1").await.body, "x");
    for other in [
        "https://a.test/p?q=1",
        "/p?q=1\nhost: b.test",
        "/p?q=1\nhost: a.test:81",
        "/P?q=1",
        "/p?q=2",
        "/p",
    ] {
        rig.assert_miss(&format!("GET {other}")).await;
    }
    let mut over_tls = request("GET /p?q=1");
    over_tls.extensions_mut().insert(Scheme::HTTPS);
    let sent = Sent(tokio::spawn(rig.service.clone().oneshot(over_tls)));
    rig.arrival().await.answer(200, FRESH, "tls");
    sent.reply().await;
    assert_eq!(rig.hit("GET https://a.test/p?q=1").await.body, "tls");
}

#[tokio::test(start_paused = true)]
async fn a_request_that_says_more_than_its_key_neither_uses_nor_fills_the_cache() {
    let mut rig = Rig::new();
    rig.miss("GET /", 200, FRESH, "plain").await;
    for text in [
        "GET /\ncookie: a=b",
        "GET http://a.test/\nhost: b.test",
        "GET /\nif-match: \"9\"",
        "GET /\nupgrade: websocket",
    ] {
        assert_eq!(
            rig.miss(text, 200, FRESH, "special").await.handling(),
            "fwd=bypass",
            "{text}"
        );
    }
    let sent = Sent(tokio::spawn(
        rig.service
            .clone()
            .oneshot(request("GET /").map(|_| "query".into())),
    ));
    rig.arrival().await.answer(200, FRESH, "special");
    assert_eq!(sent.reply().await.handling(), "fwd=bypass");
    assert_eq!(rig.hit("GET /").await.body, "plain");
    assert_eq!(rig.cache.stats().bypassed(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_default_lifetime_does_not_share_what_is_personal() {
    let mut rig = Rig::with(HttpCache::builder().default_ttl(Duration::from_secs(100)));
    for (text, lines) in [
        ("GET /\nauthorization: Bearer ann", ""),
        ("GET /\nauthorization: Bearer ann", FRESH),
        ("GET /", "set-cookie: id=ann"),
        (
            "GET /",
            "cache-control: max-age=100\ncache-control: Private",
        ),
    ] {
        rig.miss(text, 200, lines, "ann's").await;
        rig.assert_miss(text).await;
        rig.assert_miss("GET /").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_signed_in_user_shares_only_what_is_marked_public() {
    let mut rig = Rig::new();
    rig.miss("GET /", 200, FRESH, "for strangers").await;
    assert_eq!(
        rig.miss("GET /\nauthorization: ann", 200, FRESH, "ann's")
            .await
            .body,
        "ann's"
    );
    assert_eq!(rig.hit("GET /").await.body, "for strangers");

    rig.miss(
        "GET /logo\nauthorization: ann",
        200,
        "cache-control: public, max-age=100",
        "logo",
    )
    .await;
    assert_eq!(rig.hit("GET /logo\nauthorization: bob").await.body, "logo");
    assert_eq!(rig.hit("GET /logo").await.body, "logo");
}

#[tokio::test(start_paused = true)]
async fn with_cookies_allowed_a_set_cookie_still_goes_to_one_client() {
    let mut rig = Rig::with(HttpCache::builder().allow_cookie().allow_set_cookie());
    let (leader, waiter) = (
        rig.send("GET /\ncookie: id=ann").await,
        rig.send("GET /").await,
    );
    rig.arrival()
        .await
        .answer(200, &format!("{FRESH}\nset-cookie: id=ann"), "page");
    assert_eq!(leader.reply().await.field("set-cookie"), Some("id=ann"));
    for reply in [waiter.reply().await, rig.hit("GET /\ncookie: id=bob").await] {
        assert_eq!(
            (reply.body.as_str(), reply.field("set-cookie")),
            ("page", None)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_304_that_makes_a_response_personal_ends_its_sharing() {
    for (name, value) in [
        ("set-cookie", "id=ann"),
        ("cache-control", "private, max-age=100"),
    ] {
        let mut rig = Rig::new();
        rig.miss("GET /", 200, TAGGED, "page").await;
        advance(150).await;
        let reply = rig
            .miss("GET /", 304, &format!("{name}: {value}"), "")
            .await;
        assert_eq!(
            (reply.body.as_str(), reply.field(name)),
            ("page", Some(value))
        );
        rig.assert_miss("GET /\ncache-control: max-stale").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_plain_connection_cannot_fill_the_key_of_a_secure_one() {
    let mut rig = Rig::new();
    let mut plain = request("GET https://a.test/");
    plain.extensions_mut().insert(Scheme::HTTP);
    let sent = Sent(tokio::spawn(rig.service.clone().oneshot(plain)));
    rig.arrival().await.answer(301, FRESH, "");
    assert_eq!(sent.reply().await.handling(), "fwd=bypass");
    rig.assert_miss("GET https://a.test/").await;
}

#[tokio::test(start_paused = true)]
async fn one_users_page_with_no_lifetime_is_not_validated_for_another() {
    for control in ["max-age=0, must-revalidate", "s-maxage=0"] {
        let mut rig = Rig::new();
        let lines = format!("cache-control: {control}\netag: \"1\"");
        rig.miss("GET /\nauthorization: ann", 200, &lines, "ann's")
            .await;
        let _bob = rig.send("GET /\nauthorization: bob").await;
        assert_eq!(
            rig.arrival().await.field("if-none-match"),
            None,
            "{control}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_validation_that_names_less_in_vary_does_not_widen_who_gets_the_response() {
    for (method, status) in [("GET", 304), ("HEAD", 304), ("HEAD", 200)] {
        for vary in ["vary: origin", "vary: ", "vary: accept"] {
            let mut rig = Rig::new();
            let lines = format!("{TAGGED}\nvary: X-Api-Key\nvary: origin");
            rig.miss("GET /\nx-api-key: ann", 200, &lines, "ann's")
                .await;
            advance(150).await;
            let validation = format!("{method} /\nx-api-key: ann");
            rig.miss(&validation, status, &format!("{TAGGED}\n{vary}"), "")
                .await;
            let renewed = rig.hit("GET /\nx-api-key: ann").await;
            // Caches further on must know it too.
            let names = format!(
                "{:?}",
                renewed.headers.get_all("vary").iter().collect::<Vec<_>>()
            );
            assert!(names.contains("X-Api-Key"), "{names}");
            rig.assert_miss("GET /\nx-api-key: bob").await;
            rig.assert_miss("GET /").await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_304_does_not_show_the_strangers_page_to_those_who_have_signed_in() {
    let mut rig = Rig::new();
    rig.miss("GET /", 200, TAGGED, "please sign in").await;
    advance(150).await;
    rig.miss("GET /", 304, "cache-control: public, max-age=100", "")
        .await;
    rig.hit("GET /").await;
    rig.assert_miss("GET /\nauthorization: ann").await;
}

#[tokio::test(start_paused = true)]
async fn an_error_that_one_request_draws_leaves_the_fresh_response() {
    for status in [400, 403, 406, 413, 429, 431, 500] {
        for lines in ["", FRESH] {
            let mut rig = Rig::new();
            rig.miss("GET /", 200, FRESH, "tea").await;
            let reload = rig
                .miss("GET /\ncache-control: no-cache", status, lines, "")
                .await;
            assert_eq!(reload.status, status);
            assert_eq!(rig.hit("GET /").await.body, "tea", "{status}");
            advance(150).await;
            let _crowd = rig.send_many("GET /", 3).await;
            let _only = rig.arrival().await;
            rig.assert_origin_idle().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn two_spellings_of_a_url_do_not_share_a_response() {
    let mut rig = Rig::new();
    let spellings = ["/~a", "/%7Ea", "/%7ea", "/~%61"];
    for path in spellings {
        rig.miss(&format!("GET {path}"), 200, FRESH, path).await;
    }
    for path in spellings {
        assert_eq!(rig.hit(&format!("GET {path}")).await.body, path);
    }
}

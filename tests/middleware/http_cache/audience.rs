//! A seeded property test: whatever many users and a fickle origin do, nobody gets another's response.
//!
//! The origin numbers its responses and records whom each was for. Each client then looks up the
//! number that it got. The record knows nothing of the cache's rules.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Method, Request, Response, StatusCode};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use samovar::middleware::http::{HttpCache, HttpCacheBuilder, HttpStats};
use tokio::time::{sleep, timeout};
use tower::{Layer, ServiceExt, service_fn};

use super::rig::{fields, request};

const SEEDS: u64 = 100;
const REQUESTS: usize = 120;

/// The first two are one URL to a purge, and two to the origin.
const PATHS: [&str; 3] = ["/caf%C3%A9", "/caf%c3%a9", "/menu"];
const SELECTING: [&str; 4] = ["x-api-key", "accept-language", "cookie", "authorization"];
const USERS: [&str; 8] = [
    "",
    "accept-language: de\n",
    "x-api-key: ann\n",
    "x-api-key: bob\n",
    "cookie: id=cy\n",
    "cookie: id=di\naccept-language: de\n",
    "authorization: ed\n",
    "authorization: flo\nx-api-key: ann\n",
];

struct Dice(fastrand::Rng);

impl Dice {
    fn one_in(&mut self, n: u32) -> bool {
        self.0.u32(..n) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    fn some_of(&mut self, choices: &[&'static str]) -> Vec<&'static str> {
        choices.iter().copied().filter(|_| self.one_in(4)).collect()
    }

    fn pause(&mut self) -> Duration {
        Duration::from_millis(self.pick(&[0, 0, 5, 50, 400, 1500, 4000]))
    }
}

/// One response of the origin, other than a 304.
#[derive(Debug)]
struct Issued {
    path: String,
    request: HeaderMap,
    /// The request fields that it depends on, or `None` if it is for its own request alone.
    depends_on: Option<Vec<&'static str>>,
    is_public: bool,
    body: String,
    /// The changes to its URL that the origin had seen when it made it.
    changes: u32,
}

#[derive(Default)]
struct Record {
    issued: Vec<Issued>,
    /// By path, with the two spellings as one.
    changes: [u32; 2],
}

struct World {
    dice: Mutex<Dice>,
    record: Mutex<Record>,
    is_cdn: bool,
    allows_cookies: bool,
}

fn url_of(path: &str) -> usize {
    usize::from(path == "/menu")
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap())
}

/// A request field as far as a response may depend on it.
fn significant<'a>(request: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let value = text(request, name)?;
    Some(value.trim_end_matches("_ga=1").trim_end_matches("; ")).filter(|rest| !rest.is_empty())
}

impl World {
    async fn origin(
        self: Arc<Self>,
        request: Request<Body>,
    ) -> Result<Response<Body>, &'static str> {
        let (pause, answer) = {
            let mut dice = self.dice.lock();
            (dice.pause(), self.answer(&mut dice, &request))
        };
        sleep(pause).await;
        answer.unwrap_or_else(|| std::panic::resume_unwind(Box::new("the handler broke")))
    }

    /// `None` is a panic.
    fn answer(
        &self,
        dice: &mut Dice,
        request: &Request<Body>,
    ) -> Option<Result<Response<Body>, &'static str>> {
        let (headers, path) = (request.headers(), request.uri().path());
        let id = text(headers, "id").unwrap();
        let respond = |status: u16, lines: &str, body| {
            let mut response = Response::builder().status(status).body(body).unwrap();
            *response.headers_mut() = fields(lines);
            Some(Ok(response))
        };
        if request.method() == Method::POST {
            self.record.lock().changes[url_of(path)] += 1;
            return respond(204, "", Body::empty());
        } else if dice.one_in(25) {
            return dice.one_in(2).then_some(Err("reset"));
        }
        let set_cookie = if dice.one_in(12) {
            format!("set-cookie: {id}\n")
        } else {
            String::new()
        };
        let control = if self.is_cdn {
            "cache-control: max-age=999\ncdn-cache-control"
        } else {
            "cache-control"
        };
        let mut record = self.record.lock();
        let changes = record.changes[url_of(path)];
        // Every user's page has the same tag, so that a validation tells nothing of whose it is.
        let etag = format!("etag: \"{changes}\"\n");
        if text(headers, "if-none-match").is_some() && !dice.one_in(3) {
            let etag = if dice.one_in(8) {
                "etag: \"other\"\n"
            } else {
                &etag
            };
            let vary = dice.some_of(&SELECTING).join(", ");
            let public = dice.pick(&["", "", "public, "]);
            let lines = format!("{etag}{set_cookie}vary: {vary}\n{control}: {public}max-age=3");
            return respond(304, &lines, Body::empty());
        }

        let number = record.issued.len();
        let status = dice.pick(&[200, 200, 200, 200, 200, 200, 200, 404, 400, 503]);
        let directives = dice.pick(&[
            "max-age=3",
            "max-age=8",
            "public, max-age=5",
            "max-age=2, stale-while-revalidate=9",
            "public, max-age=2, stale-if-error=30",
            "s-maxage=2, stale-while-revalidate=9",
            "no-cache",
            "private, max-age=9",
            "no-store",
        ]);
        let depends_on = dice.some_of(&SELECTING);
        let is_public = directives.contains("public") || directives.contains("s-maxage");
        let is_personal = directives.contains("private")
            || directives == "no-store"
            || (headers.contains_key("authorization") && !is_public)
            || (!self.allows_cookies && headers.contains_key("cookie"))
            // So that a response that has seen what is to be ignored is caught if it is shared.
            || text(headers, "cookie").is_some_and(|cookie| cookie.contains("_ga"))
            || request.uri().query().is_some();
        let body = format!("<{number}>").repeat(dice.pick(&[3, 8, 60]));
        let etag = dice.pick(&[&*etag, &etag, ""]);
        let vary = depends_on.join(", ");
        let has_body = request.method() == Method::GET;
        // The fields of a HEAD's response may be merged into a stored one.
        let field = if has_body { "number" } else { "head-number" };
        let mut lines = format!(
            "{field}: {number}\nsurrogate-key: n{number} url{}\n{etag}{set_cookie}vary: {vary}\n{control}: {directives}",
            url_of(path)
        );
        let (mut status, mut sent) = (status, body.clone());
        if let (200, true, Some(range)) = (status, has_body, text(headers, "range")) {
            let first = usize::from(range == "bytes=2-") * 2;
            lines += &format!(
                "\ncontent-range: bytes {first}-{}/{}",
                body.len() - 1,
                body.len()
            );
            (status, sent) = (206, body[first..].to_owned());
        }
        if dice.one_in(2) {
            lines += &format!("\ncontent-length: {}", sent.len());
        }
        record.issued.push(Issued {
            path: path.to_owned(),
            request: headers.clone(),
            depends_on: (!is_personal).then_some(depends_on),
            is_public,
            body,
            changes,
        });
        if !has_body {
            return respond(status, &lines, Body::empty());
        }
        let (rest, pause, fails) = (
            sent.split_off(sent.len() / 2),
            dice.pause(),
            dice.one_in(15),
        );
        let rest = stream::once(async move {
            sleep(pause).await;
            if fails { Err("reset") } else { Ok(rest) }
        });
        respond(
            status,
            &lines,
            Body::from_stream(stream::iter([Ok(sent)]).chain(rest)),
        )
    }

    /// Checks what `asked` was given. `changes` had finished before it was sent.
    fn check(&self, asked: &Request<()>, changes: u32, response: &Response<Option<String>>) {
        let (request, headers) = (asked.headers(), response.headers());
        let context = format!("{asked:?}\n{response:?}");
        let id = text(request, "id");
        assert!(
            text(headers, "set-cookie").is_none_or(|cookie| Some(cookie) == id),
            "{context}"
        );
        if response.status() == StatusCode::NOT_MODIFIED {
            assert!(request.contains_key("if-none-match"), "{context}");
        }
        let record = self.record.lock();
        let issued = |field| Some(&record.issued[text(headers, field)?.parse::<usize>().unwrap()]);
        for issued in ["number", "head-number"].into_iter().filter_map(issued) {
            if text(&issued.request, "id") == id {
                continue;
            }
            let context = format!("{context}\n{issued:?}");
            for name in issued.depends_on.as_ref().expect(&context) {
                assert_eq!(
                    significant(request, name),
                    significant(&issued.request, name),
                    "{context}"
                );
            }
            assert!(
                issued.is_public || !request.contains_key("authorization"),
                "{context}"
            );
            assert!(
                self.allows_cookies || significant(request, "cookie").is_none(),
                "{context}"
            );
            assert_eq!(issued.path, asked.uri().path(), "{context}");
            assert!(issued.changes >= changes, "older than a change: {context}");
        }
        if let Some(body) = response.body()
            && asked.method() == Method::GET
            && !matches!(response.status().as_u16(), 304 | 504)
        {
            let is_cut = response.status() == StatusCode::PARTIAL_CONTENT;
            assert!(!is_cut || request.contains_key("range"), "{context}");
            let first = usize::from(is_cut && text(request, "range") == Some("bytes=2-")) * 2;
            assert_eq!(
                *body,
                issued("number").expect(&context).body[first..],
                "{context}"
            );
        }
    }
}

fn settings(dice: &mut Dice, is_cdn: bool, allows_cookies: bool) -> HttpCacheBuilder {
    let secs = Duration::from_secs;
    let mut builder = HttpCache::builder()
        .ignore_cookies(["_ga"])
        .ignore_query_parameters(["utm"])
        .targeted_fields(is_cdn.then_some("cdn-cache-control"))
        .tag_fields(["surrogate-key"])
        .max_variants(dice.pick(&[1, 3, 16]))
        .max_body_size(100)
        .max_buffered_bytes(dice.pick(&[100, 400, 1 << 20]))
        .max_wait(secs(dice.pick(&[0, 2, 10, 10])))
        .background_timeout(secs(dice.pick(&[1, 60])));
    let options: [fn(HttpCacheBuilder) -> HttpCacheBuilder; 5] = [
        HttpCacheBuilder::allow_set_cookie,
        HttpCacheBuilder::allow_stale_with_s_maxage,
        HttpCacheBuilder::ignore_request_directives,
        |builder| builder.default_ttl(Duration::from_secs(5)),
        |builder| builder.default_stale_if_error(Duration::from_secs(20)),
    ];
    for option in options {
        builder = if dice.one_in(2) {
            option(builder)
        } else {
            builder
        };
    }
    #[cfg(any(feature = "disk", feature = "redis"))]
    if dice.one_in(4) {
        builder = builder
            .tiers(super::tiers::in_a_map())
            .max_bytes(dice.pick(&[4000, 1 << 20]));
    }
    if allows_cookies {
        builder.allow_cookie()
    } else {
        builder
    }
}

fn draw_request(dice: &mut Dice, id: usize) -> Request<Body> {
    let method = if dice.one_in(20) {
        "POST"
    } else {
        dice.pick(&["GET", "GET", "GET", "GET", "HEAD"])
    };
    let (path, query, mut user) = (
        dice.pick(&PATHS),
        dice.pick(&["", "", "?utm=1"]),
        dice.pick(&USERS).to_owned(),
    );
    if dice.one_in(3) {
        user = match user.strip_prefix("cookie") {
            Some(_) => user.replacen('\n', "; _ga=1\n", 1),
            None => user + "cookie: _ga=1\n",
        };
    }
    let condition = dice.pick(&[
        "",
        "",
        "",
        "if-none-match: \"0\"\n",
        "if-none-match: \"1\"\n",
    ]);
    let range = dice.pick(&["", "", "", "", "range: bytes=0-\n", "range: bytes=2-\n"]);
    let directive = dice.pick(&[
        "x",
        "x",
        "x",
        "x",
        "x",
        "no-cache",
        "max-stale",
        "no-store",
        "only-if-cached",
    ]);
    request(&format!(
        "{method} {path}{query}\n{user}{condition}{range}cache-control: {directive}\nid: {id}"
    ))
}

async fn run(seed: u64) -> HttpStats {
    let mut dice = Dice(fastrand::Rng::with_seed(seed));
    let (is_cdn, allows_cookies) = (dice.one_in(3), dice.one_in(2));
    let cache = settings(&mut dice, is_cdn, allows_cookies).build().unwrap();
    let world = Arc::new(World {
        dice: Mutex::new(Dice(dice.0.fork())),
        record: Mutex::default(),
        is_cdn,
        allows_cookies,
    });
    let origin = world.clone();
    let service = cache.layer(service_fn(move |request| origin.clone().origin(request)));
    let (mut clients, mut finished) = (Vec::new(), [0; 2]);
    for id in 0..REQUESTS {
        sleep(dice.pause() / 4).await;
        let (parts, body) = draw_request(&mut dice, id).into_parts();
        let asked = Request::from_parts(parts.clone(), ());
        let patience = if dice.one_in(5) {
            dice.pause()
        } else {
            Duration::MAX
        };
        let (world, service, stall) = (world.clone(), service.clone(), dice.pause());
        let url = url_of(asked.uri().path());
        let changes = finished[url];
        if asked.method() == Method::POST {
            if dice.one_in(3) {
                service
                    .oneshot(Request::from_parts(parts, body))
                    .await
                    .unwrap();
            } else if dice.one_in(2) {
                world.record.lock().changes[url] += 1;
                cache.purge_tag(&format!("url{url}")).await.unwrap();
            } else {
                world.record.lock().changes[url] += 1;
                cache
                    .purge(&format!("https://a.test{}", asked.uri()))
                    .await
                    .unwrap();
            }
            finished[url] += 1;
            continue;
        }
        clients.push(tokio::spawn(timeout(patience, async move {
            let Ok(response) = service.oneshot(Request::from_parts(parts, body)).await else {
                return;
            };
            let (parts, body) = response.into_parts();
            world.check(&asked, changes, &Response::from_parts(parts.clone(), None));
            sleep(stall).await;
            let body = body.collect().await.ok();
            let body = body.map(|body| String::from_utf8(body.to_bytes().into()).unwrap());
            world.check(&asked, changes, &Response::from_parts(parts, body));
        })));
    }
    let ended = timeout(Duration::from_secs(100), join_all(clients)).await;
    for failure in ended
        .unwrap_or_else(|_| panic!("seed {seed} hung"))
        .into_iter()
        .filter_map(Result::err)
    {
        let is_the_handlers = failure.into_panic().downcast_ref() == Some(&"the handler broke");
        assert!(is_the_handlers, "seed {seed}: see the panic above");
    }
    cache.stats()
}

#[tokio::test(start_paused = true)]
async fn no_user_ever_receives_a_response_that_was_meant_for_another() {
    let seeds = std::env::var("SAMOVAR_HTTP_SEEDS").map_or(SEEDS, |count| count.parse().unwrap());
    let mut totals = [0; 4];
    for seed in 0..seeds {
        let stats = run(seed).await;
        let counts = [
            stats.hits(),
            stats.collapsed(),
            stats.revalidated(),
            stats.stale_served(),
        ];
        totals = std::array::from_fn(|n| totals[n] + counts[n]);
    }
    assert!(
        totals.iter().all(|&total| total > seeds),
        "too little was shared: {totals:?}"
    );
}

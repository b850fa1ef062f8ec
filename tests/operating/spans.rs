//! Spans and log events, as a subscriber prints them.

use crate::{pass, secs};
use samovar::{AsyncLoadingCache, CacheBuilder, CacheLoader, Change, async_trait};
use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, Once};
use tracing::subscriber::DefaultGuard;
use tracing::{Instrument, Level, Subscriber, info, info_span, span};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{Layer, fmt, registry};

#[derive(Clone, Default)]
struct Log(Arc<Mutex<String>>);

impl Log {
    /// Records this thread, with the cache's own spans and events from `level` up.
    fn capture(level: Level) -> (Self, DefaultGuard) {
        // With one subscriber alive, tracing lets any thread decide for all which call sites are on.
        static SECOND: Once = Once::new();
        SECOND.call_once(|| tracing::subscriber::set_global_default(registry()).unwrap());
        let log = Self::default();
        let writer = log.clone();
        let printer = fmt::layer()
            .without_time()
            .with_writer(move || writer.clone());
        let filter = Targets::new()
            .with_default(Level::TRACE)
            .with_target("samovar", level);
        let subscriber = registry().with(printer).with(log.clone()).with(filter);
        (log, tracing::subscriber::set_default(subscriber))
    }

    fn take(&self) -> String {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    #[track_caller]
    fn assert_has(&self, expected: &str) {
        let text = self.0.lock().unwrap().clone();
        assert!(text.contains(expected), "no {expected:?} in:\n{text}");
    }
}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        *self.0.lock().unwrap() += &String::from_utf8_lossy(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Log {
    fn on_follows_from(&self, span: &span::Id, cause: &span::Id, context: Context<'_, S>) {
        let [span, cause] = [span, cause].map(|id| context.span(id).unwrap().name());
        *self.0.lock().unwrap() += &format!("{span} follows from {cause}\n");
    }
}

/// Logs once it has moved to a task. Its errors and panics quote the key.
struct Users;

#[async_trait]
impl CacheLoader<&'static str, &'static str> for Users {
    type Error = String;

    async fn load(&self, key: &'static str) -> Result<&'static str, String> {
        pass(1).await;
        info!(target: "db", "query");
        assert!(!key.ends_with("panics"), "{key}");
        if key.ends_with("fails") {
            Err(key.to_owned())
        } else {
            Ok("secret value")
        }
    }

    async fn load_all(
        &self,
        keys: Vec<&'static str>,
    ) -> Result<HashMap<&'static str, &'static str>, String> {
        let mut users = HashMap::new();
        for key in keys {
            users.insert(key, self.load(key).await?);
        }
        Ok(users)
    }
}

type Builder = CacheBuilder<&'static str, &'static str>;

fn users(builder: Builder) -> AsyncLoadingCache<&'static str, &'static str, String> {
    builder.name("users").build_with_loader(Users).unwrap()
}

fn query_in(kind: &str) -> String {
    format!("samovar.load{{cache=\"users\" kind=\"{kind}\"}}: db: query")
}

#[tokio::test(start_paused = true)]
async fn a_load_runs_under_the_caller_that_began_it_even_once_that_is_gone() {
    let (log, _guard) = Log::capture(Level::TRACE);
    let cache = users(Builder::new());
    let first = tokio::time::timeout(secs(0), cache.get(&"a")).instrument(info_span!("first"));
    first.await.unwrap_err();
    cache
        .get(&"a")
        .instrument(info_span!("second"))
        .await
        .unwrap();
    assert_eq!(
        log.take().trim(),
        format!("INFO first:{}", query_in("load"))
    );
}

#[tokio::test(start_paused = true)]
async fn bulk_closure_and_compute_work_has_its_span() {
    let (log, _guard) = Log::capture(Level::TRACE);
    let cache = users(Builder::new());
    let request = async {
        cache.get_all(["a"]).await.unwrap();
        cache.get_or_load(&"b", || Users.load("b")).await.unwrap();
        cache
            .compute("c", |_| async { Users.load("c").await.map(Change::Put) })
            .await
            .unwrap();
    };
    request.instrument(info_span!("request")).await;
    for kind in ["load_all", "load", "compute"] {
        log.assert_has(&format!("request:{}", query_in(kind)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_runs_under_its_first_caller_and_follows_from_the_others() {
    let (log, _guard) = Log::capture(Level::TRACE);
    let cache = users(Builder::new().batch_loads(2, secs(1)));
    let first = cache.get(&"a").instrument(info_span!("first"));
    let _ = tokio::join!(first, cache.get(&"b").instrument(info_span!("second")));
    log.assert_has("INFO first:");
    log.assert_has(&query_in("batch"));
    log.assert_has("samovar.load follows from samovar.load");
}

#[tokio::test(start_paused = true)]
async fn with_the_cache_s_spans_off_a_load_still_runs_under_its_caller() {
    let (log, _guard) = Log::capture(Level::WARN);
    for builder in [Builder::new(), Builder::new().batch_loads(2, secs(1))] {
        let cache = users(builder);
        cache
            .get(&"a")
            .instrument(info_span!("request"))
            .await
            .unwrap();
        assert_eq!(log.take().trim(), "INFO request: db: query");
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_is_a_root_that_follows_from_the_reader() {
    let (log, _guard) = Log::capture(Level::TRACE);
    let cache = users(Builder::new().refresh_after_write(secs(5)));
    cache.insert("a", "old");
    pass(5).await;
    cache
        .get(&"a")
        .instrument(info_span!("request"))
        .await
        .unwrap();
    pass(2).await;
    log.assert_has("samovar.load follows from request");
    log.assert_has(&format!("INFO {}", query_in("refresh")));
}

#[tokio::test(start_paused = true)]
async fn failures_are_logged_without_keys_or_values() {
    let (log, _guard) = Log::capture(Level::TRACE);
    let cache = users(Builder::new().on_removal(|key, value, _| panic!("{key} {value}")));
    for key in ["secret", "secret fails", "secret panics"] {
        let _ = cache.get(&key).await;
        let _ = cache.get_all([key]).await;
        cache.insert(key, "secret value");
        let _ = cache.refresh(&key).await;
    }
    info!("{cache:?}");
    for cause in ["loader error", "panic"] {
        log.assert_has(&format!(
            "WARN samovar: a refresh failed; the old value stays cache=\"users\" cause=\"{cause}\""
        ));
    }
    log.assert_has("a removal listener or a destructor panicked");
    let text = log.take();
    assert!(!text.contains("secret"), "{text}");
}

//! Seeded cases that mix every loading setting with callers that leave and loaders that misbehave.
//!
//! Whatever the mix, each call ends by its deadline, the limits hold, and nothing is left behind.

mod source;

use crate::backend::{in_time, millis, pass, secs};
use fastrand::Rng;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use samovar::{CacheBuilder, Change, LoadError};
use source::{Cache, KEYS, Nesting, Source};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// What a caller may add to the timeout for the load's owner to clean up, and a tick of the timer.
const HEAD_START: Duration = millis(11);

#[derive(Clone, Copy, Debug)]
struct Mix {
    timeout: Option<Duration>,
    limit: Option<(usize, usize)>,
    batch: Option<(usize, Duration)>,
    reloads: usize,
    nesting: Nesting,
    /// Whether some callers stop polling without being dropped.
    stalls: bool,
}

type Builder = CacheBuilder<u32, u32>;

fn span(random: &mut Rng, most_millis: u64) -> Duration {
    millis(random.u64(1..=most_millis))
}

fn settings(random: &mut Rng) -> (Mix, Builder) {
    let mix = Mix {
        timeout: (random.u8(..4) > 0).then(|| span(random, 400)),
        limit: (random.u8(..4) > 0).then(|| (random.usize(1..5), random.usize(..12))),
        batch: (random.bool()).then(|| (random.usize(1..6), span(random, 150))),
        reloads: random.usize(1..6),
        nesting: [Nesting::None, Nesting::Parents, Nesting::Any][random.usize(..3)],
        stalls: random.u8(..4) == 0,
    };
    let mut builder = CacheBuilder::new()
        .max_concurrent_refreshes(mix.reloads)
        .load_timeout(mix.timeout.unwrap_or(Duration::MAX))
        .refresh_after_write(span(random, 500));
    if let Some((running, queued)) = mix.limit {
        builder = builder.max_concurrent_loads(running, queued);
    }
    if let Some((keys, delay)) = mix.batch {
        builder = builder.batch_loads(keys, delay);
    }
    let others: [fn(Builder, Duration) -> Builder; 9] = [
        |builder, span| builder.expire_after_write(span),
        |builder, span| builder.cache_errors(span),
        |builder, span| builder.cache_not_found(span),
        |builder, span| builder.stale_if_error(span),
        |builder, span| builder.stale_if_error(span).stale_if_slow(span / 8),
        |builder, _| builder.refresh_ahead(),
        |builder, _| builder.max_entries(8).jitter(0.5),
        |builder, _| builder.tags(|key, _| vec![(key % 3).to_string()]),
        |builder, _| builder.on_removal(|_, _, _| {}),
    ];
    for set in others {
        if random.bool() {
            builder = set(builder, span(random, 800));
        }
    }
    (mix, builder)
}

type Answer = Result<(), LoadError<()>>;

/// Any call that can wait. Each key is its own value.
fn request(
    cache: &Cache,
    source: &Arc<Source>,
    way: u8,
    keys: Vec<u32>,
) -> BoxFuture<'static, Answer> {
    let (cache, source, key) = (cache.clone(), Arc::clone(source), keys[0]);
    Box::pin(async move {
        let value = match way {
            0..4 => cache.get(&key).await?,
            4 => cache.refresh(&key).await?,
            5 | 6 => {
                let found = cache.get_all(keys.clone()).await?;
                assert!(
                    found
                        .iter()
                        .all(|(key, value)| key == value && keys.contains(key))
                );
                key
            }
            7 | 8 => cache.get_or_load(&key, || source.one(key)).await?,
            _ => {
                let put = async move |_| source.behave().await.map(|()| Change::Put(key));
                cache.compute(key, put).await?.unwrap()
            }
        };
        assert_eq!(value, key);
        Ok(())
    })
}

/// Names how a request ended, which must be a way that the mix gives cause for.
fn ending(mix: &Mix, answer: Option<Answer>) -> &'static str {
    match answer {
        None => "dropped",
        Some(Ok(())) => "answered",
        Some(Err(LoadError::Failed(_) | LoadError::Panicked(_) | LoadError::NotFound)) => "failed",
        Some(Err(LoadError::TimedOut(_))) if mix.timeout.is_some() => "timed out",
        Some(Err(LoadError::Overloaded { running, .. }))
            if running == mix.limit.map_or(mix.reloads, |limit| limit.0) =>
        {
            "overloaded"
        }
        Some(Err(other)) => panic!("nothing gives cause for {other:?}"),
    }
}

async fn run(seed: u64) -> BTreeSet<&'static str> {
    let mut random = Rng::with_seed(seed);
    let (mix, builder) = settings(&mut random);
    println!("seed {seed}: {mix:?}");
    let source = Source::new(mix, random.fork());
    let cache = builder.build_with_loader(Arc::clone(&source)).unwrap();
    source.ask(Some(cache.clone()));

    let (mut callers, mut stalled, pace) = (Vec::new(), Vec::new(), random.u64(2..60));
    for _ in 0..120 {
        let keys = Vec::from_iter((0..random.usize(1..9)).map(|_| random.u32(..KEYS)));
        match random.u8(..20) {
            0 => cache.invalidate(&keys[0]),
            1 => cache.insert(keys[0], keys[0]),
            2 => cache.invalidate_tag(&(keys[0] % 3).to_string()),
            3 => _ = cache.keep_fresh(&keys[0], true),
            4 if mix.stalls => {
                let mut request = request(&cache, &source, random.u8(..7), keys);
                stalled.extend((&mut request).now_or_never().is_none().then_some(request));
            }
            _ => {
                let request = request(&cache, &source, random.u8(..10), keys);
                let patience = (random.u8(..4) == 0).then(|| span(&mut random, 100));
                callers.push(tokio::spawn(async move {
                    let asked = Instant::now();
                    let answer = tokio::time::timeout(patience.unwrap_or(Duration::MAX), request);
                    let (answer, took) = (answer.await.ok(), asked.elapsed());
                    assert!(
                        mix.timeout
                            .is_none_or(|timeout| took <= timeout + HEAD_START),
                        "{took:?}"
                    );
                    ending(&mix, answer)
                }));
            }
        }
        pass(millis(random.u64(..pace))).await;
    }
    let endings = in_time(join_all(callers))
        .await
        .into_iter()
        .map(Result::unwrap)
        .collect();
    drop(stalled);
    assert_nothing_is_left(mix, cache, source).await;
    endings
}

async fn assert_nothing_is_left(mix: Mix, cache: Cache, source: Arc<Source>) {
    let tasks = || {
        tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks()
    };
    source.ask(None);
    source.mend();
    pass(secs(30)).await;
    cache.invalidate_all();
    pass(secs(2)).await;
    assert_eq!(source.running(), 0);
    assert!(
        tasks() <= 2,
        "{} tasks beside the background tasks",
        tasks() - 2
    );

    // Every key is free, and so is every place.
    let places = mix.limit.map_or(KEYS, |(running, _)| running as u32);
    for first in (0..KEYS).step_by(places as usize) {
        let holds_its_place = async |key| cache.get_or_load(&key, || source.one(key)).await;
        let loaded = join_all((first..first + places).map(holds_its_place)).await;
        assert!(loaded.iter().all(Result::is_ok), "{loaded:?}");
    }
    source.assert_no_fault();
    drop(cache);
    pass(millis(1)).await;
    assert_eq!((tasks(), Arc::strong_count(&source)), (0, 1));
}

#[test]
fn every_call_ends_in_time_within_the_limits_and_leaves_nothing_behind() {
    let number = |name, default: u64| std::env::var(name).map_or(default, |n| n.parse().unwrap());
    let (first, mut endings) = (number("SAMOVAR_SEED", 1) << 32, BTreeSet::new());
    for seed in first..first + number("SAMOVAR_CASES", 300) {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        endings.extend(runtime.block_on(run(seed)));
    }
    assert_eq!(endings.len(), 5, "{endings:?}");
}

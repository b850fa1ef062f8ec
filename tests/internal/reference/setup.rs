//! A real cache with the settings of a case, and the calls on it that can wait.

use super::case::{Call, Key, NEVER, Nanos, Settings};
use super::events::{Answer, Event, Failure, Log, OneByOne, Value, seen};
use crate::{AsyncLoadingCache, CacheBuilder, Change, Clock, Eviction, MissCost};
use foldhash::fast::{FixedState, FoldHasher};
use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hasher};
use std::time::{Duration, Instant};

pub(super) type Cache = AsyncLoadingCache<Key, Value, Failure, Hashes>;

pub(super) fn duration(span: Nanos) -> Duration {
    match span {
        NEVER => Duration::MAX,
        _ => Duration::from_nanos(span),
    }
}

/// The same in every run; if `colliding`, the same for every key too.
#[derive(Clone)]
pub(super) struct Hashes {
    colliding: bool,
    state: FoldHasher<'static>,
}

impl BuildHasher for Hashes {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        self.clone()
    }
}

impl Hasher for Hashes {
    fn write(&mut self, bytes: &[u8]) {
        if !self.colliding {
            self.state.write(bytes);
        }
    }

    fn finish(&self) -> u64 {
        self.state.finish()
    }
}

/// tokio's paused time. The default clock follows it too, but counts from a real moment, so the
/// ticks of its timer wheel would fall differently in each run.
struct Paused;

impl Clock for Paused {
    fn now(&self) -> Instant {
        tokio::time::Instant::now().into_std()
    }
}

pub(super) fn build(s: Settings, log: &Log) -> Cache {
    type Builder = CacheBuilder<Key, Value>;
    let options: [(bool, &dyn Fn(Builder) -> Builder); 21] = [
        (!s.weighted, &|b| b.max_entries(s.limit)),
        (s.weighted, &|b| b.max_weight(s.limit)),
        (s.weighted, &|b| b.weigher(|_, value| value.traits.weight)),
        (!s.background_task, &Builder::without_background_task),
        (s.tagged, &|b| {
            b.tags(|_, value| Vec::from_iter(value.traits.tag.map(|tag| tag.to_string())))
        }),
        (s.jitter, &|b| b.jitter(0.5)),
        (s.track_hot_keys, &|b| b.track_hot_keys(2)),
        (s.by_load_time && s.eviction == Eviction::WTinyLfu, &|b| {
            b.miss_cost(MissCost::LoadTime)
        }),
        (s.estimate_sizes, &Builder::estimate_sizes),
        (s.after_write != NEVER, &|b| {
            b.expire_after_write(duration(s.after_write))
        }),
        (s.after_access != NEVER, &|b| {
            b.expire_after_access(duration(s.after_access))
        }),
        (s.on_create, &|b| {
            b.expire_on_create(|_, value| duration(value.traits.lifetime))
        }),
        (s.on_update, &|b| {
            b.expire_on_update(|_, value, left| value.traits.on_update.map_or(left, duration))
        }),
        (s.on_read, &|b| {
            b.expire_on_read(|_, value, left| value.traits.on_read.map_or(left, duration))
        }),
        (s.grace.is_some(), &|b| {
            b.stale_if_error(duration(s.grace.unwrap_or(0)))
        }),
        (s.refresh != NEVER, &|b| {
            b.refresh_after_write(duration(s.refresh))
        }),
        (s.own_refresh, &|b| {
            b.refresh_on_write(|_, value| duration(value.traits.refresh))
        }),
        (s.refresh_ahead, &Builder::refresh_ahead),
        (s.timeout != NEVER, &|b| b.load_timeout(duration(s.timeout))),
        (s.errors > 0, &|b| b.cache_errors(duration(s.errors))),
        (s.not_found > 0, &|b| {
            b.cache_not_found(duration(s.not_found))
        }),
    ];
    let chosen = options.into_iter().filter(|&(on, _)| on);
    let listener = log.clone();
    let builder = chosen
        .fold(Builder::new(), |builder, (_, set)| set(builder))
        .eviction(s.eviction)
        .max_concurrent_refreshes(usize::MAX)
        .record_stats()
        .clock(Paused)
        .on_removal(move |key, value, cause| listener.push(Event::Removed(key, value, cause)))
        .hasher(Hashes {
            colliding: s.colliding_hashes,
            state: FixedState::default().build_hasher(),
        });
    match s.bulk {
        true => builder.build_with_loader(log.clone()).unwrap(),
        false => builder.build_with_loader(OneByOne(log.clone())).unwrap(),
    }
}

pub(super) async fn perform(cache: Cache, log: Log, call: Call, keys: Vec<Key>) -> Answer {
    let key = keys.first().copied().unwrap_or_default();
    let values: Vec<Value> = match call {
        Call::GetEntry => return Ok(vec![seen(cache.get_entry(&key).await?)]),
        Call::Get => vec![cache.get(&key).await?],
        Call::Refresh => vec![cache.refresh(&key).await?],
        Call::GetAll => BTreeMap::from_iter(cache.get_all(keys).await?)
            .into_values()
            .collect(),
        Call::GetOrLoad => {
            let load = || async { Ok(log.work(call, keys, None).await?[0]) };
            vec![cache.get_or_load(&key, load).await?]
        }
        Call::Compute => {
            let compute = move |old| async move {
                match log.work(call, keys, old).await {
                    Ok(values) => Ok(values.first().map_or(Change::Keep, |&new| Change::Put(new))),
                    Err(Failure::NotFound) => Ok(Change::Remove),
                    Err(failure) => Err(failure),
                }
            };
            Vec::from_iter(cache.compute(key, compute).await?)
        }
    };
    Ok(values
        .into_iter()
        .map(|value| (value, None, false))
        .collect())
}

//! A loader that is slow, fails, panics, hangs or asks its own cache, at random, and that notes
//! each limit that the cache breaks.

use super::Mix;
use crate::backend::{millis, pass};
use fastrand::Rng;
use samovar::{AsyncLoadingCache, CacheLoader, async_trait};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use tokio::time::Instant;

/// Callers ask for the keys below this.
pub(super) const KEYS: u32 = 16;

pub(super) type Cache = AsyncLoadingCache<u32, u32, ()>;

/// Which keys loaders ask for. Their loads are exempt from the limits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Nesting {
    None,
    /// Keys that no caller asks for, so that the others can still be counted.
    Parents,
    Any,
}

struct State {
    random: Rng,
    cache: Option<Cache>,
    is_mended: bool,
    /// The calls under way: all, those that count towards the limit, and the reloads among those.
    running: [usize; 3],
    /// Noted and not asserted, since the cache contains a loader's panic.
    faults: Vec<String>,
}

pub(super) struct Source {
    mix: Mix,
    state: Mutex<State>,
}

struct Running<'a> {
    source: &'a Source,
    counts: [bool; 3],
    since: Instant,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let (mix, mut state) = (self.source.mix, self.source.state());
        (0..3).for_each(|kind| state.running[kind] -= usize::from(self.counts[kind]));
        let took = self.since.elapsed();
        if mix.timeout.is_some_and(|timeout| took > timeout) && !mix.stalls {
            state.faults.push(format!("a call ran for {took:?}"));
        }
    }
}

impl Source {
    pub(super) fn new(mix: Mix, random: Rng) -> Arc<Self> {
        let state = Mutex::new(State {
            random,
            cache: None,
            is_mended: false,
            running: [0; 3],
            faults: Vec::new(),
        });
        Arc::new(Self { mix, state })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Sets the cache that loaders ask for other keys.
    pub(super) fn ask(&self, cache: Option<Cache>) {
        self.state().cache = cache.filter(|_| self.mix.nesting != Nesting::None);
    }

    /// From now on each call yields once and succeeds.
    pub(super) fn mend(&self) {
        self.state().is_mended = true;
    }

    pub(super) fn running(&self) -> usize {
        self.state().running[0]
    }

    pub(super) fn assert_no_fault(&self) {
        assert_eq!(self.state().faults, [""; 0]);
    }

    fn begin(&self, keys: &[u32], is_reload: bool) -> Running<'_> {
        let (mix, mut state) = (self.mix, self.state());
        let counts = mix.nesting != Nesting::Any && keys.iter().any(|&key| key < KEYS);
        let counts = [true, counts, counts && is_reload];
        (0..3).for_each(|kind| state.running[kind] += usize::from(counts[kind]));
        let [_, calls, reloads] = state.running;
        let places = mix.limit.map_or(usize::MAX, |(running, _)| running);
        if calls > places
            || reloads > mix.reloads.min(places.div_ceil(2))
            || mix.batch.is_some_and(|(most, _)| keys.len() > most)
        {
            let fault = format!("{calls} calls and {reloads} reloads, with one for {keys:?}");
            state.faults.push(fault);
        }
        Running {
            source: self,
            counts,
            since: Instant::now(),
        }
    }

    /// The body of every loader and compute.
    pub(super) async fn behave(&self) -> Result<(), ()> {
        let (mut random, cache, is_mended) = {
            let mut state = self.state();
            (state.random.fork(), state.cache.clone(), state.is_mended)
        };
        if is_mended {
            tokio::task::yield_now().await;
            return Ok(());
        }
        if random.bool() {
            pass(millis(random.u64(..120))).await;
        }
        if let Some(cache) = cache.filter(|_| random.u8(..3) == 0) {
            let key = match self.mix.nesting {
                Nesting::Any => random.u32(..KEYS),
                _ => KEYS + random.u32(..3),
            };
            match random.u8(..4) {
                0 => drop(cache.refresh(&key).await),
                1 => drop(cache.get_all([key, key + 1]).await),
                2 => drop(cache.get_or_load(&key, async || Ok::<_, ()>(key)).await),
                _ => drop(cache.get(&key).await),
            }
        }
        match random.u8(..16) {
            0 if self.mix.timeout.is_some() => std::future::pending().await,
            // Unlike `panic!`, this prints nothing.
            1 => std::panic::resume_unwind(Box::new("planned")),
            2 | 3 => Err(()),
            _ => Ok(()),
        }
    }

    pub(super) async fn one(&self, key: u32) -> Result<u32, ()> {
        let _running = self.begin(&[key], false);
        self.behave().await.map(|()| key)
    }
}

#[async_trait]
impl CacheLoader<u32, u32> for Source {
    type Error = ();

    async fn load(&self, key: u32) -> Result<u32, ()> {
        self.one(key).await
    }

    async fn reload(&self, key: u32, _old: u32) -> Result<u32, ()> {
        let _running = self.begin(&[key], true);
        self.behave().await.map(|()| key)
    }

    async fn load_all(&self, keys: Vec<u32>) -> Result<HashMap<u32, u32>, ()> {
        let _running = self.begin(&keys, false);
        self.behave().await?;
        let exists = |_: &u32| self.state().random.u8(..8) > 0;
        Ok(keys
            .into_iter()
            .filter(exists)
            .map(|key| (key, key))
            .collect())
    }
}

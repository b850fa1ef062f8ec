//! Loaders that ask their own cache.

use crate::support::{Colliding, Executor, Rig, Way, start};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use samovar::{AsyncLoadingCache, CacheBuilder, LoadError};
use std::hash::BuildHasherDefault;
use std::sync::{Arc, OnceLock, Weak};
use tokio::sync::SetOnce;

/// Keys that need other keys, all with one hash. A value is one more than the sum of those it needs.
struct Graph {
    cache: AsyncLoadingCache<u64, u64, String, BuildHasherDefault<Colliding>>,
    needs: fn(u64) -> Vec<u64>,
    way: Way,
    /// Loaders wait for this before they ask for anything.
    open: SetOnce<()>,
}

impl Graph {
    fn held(way: Way, needs: fn(u64) -> Vec<u64>) -> Arc<Self> {
        Arc::new_cyclic(|graph: &Weak<Self>| {
            let graph = graph.clone();
            let builder = CacheBuilder::new().hasher(BuildHasherDefault::default());
            let cache = builder.build_loading(move |key| graph.upgrade().unwrap().load(key));
            Self {
                cache: cache.unwrap(),
                needs,
                way,
                open: SetOnce::new(),
            }
        })
    }

    fn new(way: Way, needs: fn(u64) -> Vec<u64>) -> Arc<Self> {
        let graph = Self::held(way, needs);
        graph.open.set(()).unwrap();
        graph
    }

    async fn load(self: Arc<Self>, key: u64) -> Result<u64, String> {
        self.open.wait().await;
        let needed = join_all((self.needs)(key).into_iter().map(|key| self.ask(key))).await;
        Ok(1 + needed.into_iter().sum::<Result<u64, String>>()?)
    }

    fn ask(self: &Arc<Self>, key: u64) -> BoxFuture<'static, Result<u64, String>> {
        let graph = Arc::clone(self);
        async move {
            let load = || Arc::clone(&graph).load(key);
            let answer = match graph.way {
                Way::Get => graph.cache.get(&key).await,
                Way::GetOrLoad => graph.cache.get_or_load(&key, load).await,
            };
            answer.map_err(|error| error.to_string())
        }
        .boxed()
    }
}

#[track_caller]
fn assert_names_recursion(answer: Result<u64, String>) {
    let error = answer.unwrap_err();
    assert!(error.contains("recursi"), "{error}");
}

#[test]
fn loader_that_asks_for_its_own_key_gets_an_error() {
    Rig::everywhere(async |way| {
        let graph = Graph::new(way, |key| vec![key]);
        assert_names_recursion(graph.ask(1).await);
        assert_eq!(
            graph.cache.get_or_load(&1, async || Ok::<_, ()>(5)).await,
            Ok(5)
        );
    });
}

#[test]
fn cycle_from_one_caller_is_an_error() {
    Rig::everywhere(async |way| {
        assert_names_recursion(Graph::new(way, |key| vec![(key + 1) % 2]).ask(0).await);
        assert_names_recursion(Graph::new(way, |key| vec![(key + 1) % 10]).ask(0).await);
    });
}

#[test]
fn cycle_between_loads_that_began_apart_is_an_error() {
    Rig::everywhere(async |way| {
        for _ in 0..20 {
            let graph = Graph::held(way, |key| vec![1 - key]);
            let callers = [start(graph.ask(0)), start(graph.ask(1))];
            graph.open.set(()).unwrap();
            join_all(callers)
                .await
                .into_iter()
                .for_each(assert_names_recursion);
        }
    });
}

#[test]
fn chain_of_a_hundred_colliding_keys_loads() {
    Rig::everywhere(async |way| {
        let graph = Graph::new(way, |key| Vec::from_iter(key.checked_sub(1)));
        assert_eq!(graph.ask(99).await, Ok(100));
        assert_eq!(graph.cache.entry_count(), 100);
    });
}

#[test]
fn two_loads_that_need_one_key_are_no_cycle() {
    Rig::everywhere(async |way| {
        let graph = Graph::held(way, |key| (0..key).collect());
        let callers: Vec<_> = (0..5).rev().map(|key| start(graph.ask(key))).collect();
        graph.open.set(()).unwrap();
        assert_eq!(join_all(callers).await, [16, 8, 4, 2, 1].map(Ok));
    });
}

#[test]
fn cycle_through_two_caches_is_an_error_and_the_same_key_alone_is_not() {
    for executor in Executor::ALL {
        executor.run(async || {
            let [near, far] = [(); 2].map(|()| CacheBuilder::<u64, u64>::new().build().unwrap());
            let five = async || Ok::<_, ()>(5);
            let answer = near.get_or_load(&1, || far.get_or_load(&1, five)).await;
            assert_eq!(answer, Ok(5));

            let back = || far.get_or_load(&2, || near.get_or_load(&2, five));
            let error = near.get_or_load(&2, back).await.unwrap_err();
            let cause = error.loader_error().and_then(LoadError::loader_error);
            assert_eq!(cause, Some(&LoadError::Recursive));
        });
    }
}

#[tokio::test]
async fn reload_may_read_the_value_that_it_renews() {
    static CACHE: OnceLock<AsyncLoadingCache<u64, u64, ()>> = OnceLock::new();
    fn add_one(key: u64) -> BoxFuture<'static, Result<u64, ()>> {
        async move {
            CACHE
                .get()
                .unwrap()
                .get(&key)
                .await
                .map(|old| old + 1)
                .map_err(drop)
        }
        .boxed()
    }
    let cache = CACHE.get_or_init(|| CacheBuilder::new().build_loading(add_one).unwrap());
    cache.insert(1, 10);
    assert_eq!(cache.refresh(&1).await, Ok(11));
}

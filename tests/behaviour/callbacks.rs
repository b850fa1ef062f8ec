//! User code that calls back into the cache, or panics.

use crate::support::{
    Builder, Down, Executor, HOUR, MINUTE, Removals, Rig, SECOND, block_on, builders, pass,
    policies, settle, sorted,
};
use samovar::RemovalCause::{Expired, Explicit, Replaced, Size};
use samovar::{AsyncCache, AsyncLoadingCache, CacheBuilder, Change};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use tokio::time::advance;

type Reentrant = AsyncLoadingCache<Key, Dropper, Down>;

/// A way for user code to reach the cache that calls it.
#[derive(Clone, Default)]
struct Backdoor {
    cache: Arc<OnceLock<Weak<Reentrant>>>,
    uses: Arc<AtomicUsize>,
}

impl Backdoor {
    /// Takes every lock of the cache, so that it hangs if the calling thread holds one.
    fn enter(&self) {
        thread_local! {
            static INSIDE: Cell<bool> = const { Cell::new(false) };
        }
        if let Some(cache) = self.cache.get().and_then(Weak::upgrade)
            && !INSIDE.replace(true)
        {
            cache.invalidate_if(|_, _| false);
            cache.insert(Key(u64::MAX, Dropper::default()), Dropper::default());
            cache.get_if_present(&u64::MAX);
            cache.invalidate(&u64::MAX);
            block_on(cache.run_pending_tasks());
            self.uses.fetch_add(1, SeqCst);
            INSIDE.set(false);
        }
    }
}

/// Calls back when it, or any clone of it, is dropped.
#[derive(Clone, Default)]
struct Dropper(Backdoor);

impl Drop for Dropper {
    fn drop(&mut self) {
        self.0.enter();
    }
}

#[derive(Clone)]
struct Key(u64, Dropper);

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Key {}

impl std::hash::Hash for Key {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

impl std::borrow::Borrow<u64> for Key {
    fn borrow(&self) -> &u64 {
        &self.0
    }
}

type Settings = CacheBuilder<Key, Dropper>;

/// Takes a cache through every kind of write and removal. `configure` gets the backdoor, and
/// returns the builder and what keys and values are to carry.
fn survives(configure: fn(Settings, Backdoor) -> (Settings, Dropper)) {
    for eviction in policies() {
        Executor::Paused.run(async move || {
            let door = Backdoor::default();
            let builder = CacheBuilder::new()
                .eviction(eviction)
                .max_weight(4)
                .weigher(|_, _| 1);
            let builder = builder.expire_after_write(HOUR).refresh_after_write(MINUTE);
            let (builder, cargo) = configure(builder, door.clone());
            let cache = builder.build_loading(|key: Key| async move {
                tokio::task::yield_now().await;
                Ok(key.1)
            });
            let cache = Arc::new(cache.unwrap());
            door.cache.set(Arc::downgrade(&cache)).unwrap();
            let key = |id| Key(id, cargo.clone());

            (0..20).for_each(|id| cache.insert(key(id / 2), cargo.clone()));
            let loaded = key(20);
            let (first, second) = tokio::join!(cache.get(&loaded), cache.get(&loaded));
            assert!(first.is_ok() && second.is_ok());
            cache.invalidate_all();
            cache.insert(key(1), cargo.clone());
            cache.insert(key(2), cargo.clone());
            let (first, second) = (cache.refresh(&key(1)), cache.refresh(&key(1)));
            assert!(first.await.is_ok() && second.await.is_ok());
            advance(MINUTE).await;
            assert!(cache.get_if_present(&2).is_some());
            settle().await;
            let keep = async |_| Ok::<_, Down>(Change::Keep);
            assert!(cache.compute(key(2), keep).await.is_ok());
            cache.invalidate(&1);
            cache.invalidate_if(|key, _| key.0 == 2);
            cache.insert(key(3), cargo.clone());
            pass(2 * HOUR).await;
            assert_eq!(cache.entry_count(), 0);
            assert!(door.uses.load(SeqCst) >= 10);
        });
    }
}

#[test]
fn listener_may_use_the_cache() {
    survives(|builder, door| {
        (
            builder.on_removal(move |_, _, _| door.enter()),
            Dropper::default(),
        )
    });
}

#[test]
fn weigher_may_use_the_cache() {
    survives(|builder, door| {
        let weigher = move |_: &Key, _: &Dropper| {
            door.enter();
            1
        };
        (builder.weigher(weigher), Dropper::default())
    });
}

#[test]
fn expiry_functions_may_use_the_cache() {
    survives(|builder, door| {
        let lifetime = move || {
            door.enter();
            10 * MINUTE
        };
        let (create, update, read) = (lifetime.clone(), lifetime.clone(), lifetime);
        let builder = builder.expire_on_create(move |_, _| create());
        let builder = builder.expire_on_update(move |_, _, _| update());
        (
            builder.expire_on_read(move |_, _, _| read()),
            Dropper::default(),
        )
    });
}

#[test]
fn drop_of_a_key_or_value_may_use_the_cache() {
    survives(|builder, door| (builder, Dropper(door)));
}

#[tokio::test(start_paused = true)]
async fn listener_that_uses_the_cache_does_not_nest_deeper_the_more_expires() {
    thread_local! {
        static DEPTH: Cell<usize> = const { Cell::new(0) };
    }
    let uses: [fn(&AsyncCache<u64, u64>); 2] = [
        |cache| assert!(cache.get_if_present(&0).is_some()),
        |cache| cache.insert(0, 0),
    ];
    for use_cache in uses {
        for builder in builders() {
            let deepest = Arc::new(AtomicUsize::new(0));
            let cache = Arc::new_cyclic(|cache: &Weak<AsyncCache<u64, u64>>| {
                let (cache, deepest) = (cache.clone(), Arc::clone(&deepest));
                let listener = move |key, _, _| {
                    if key != 0 {
                        DEPTH.set(DEPTH.get() + 1);
                        deepest.fetch_max(DEPTH.get(), SeqCst);
                        use_cache(&cache.upgrade().unwrap());
                        DEPTH.set(DEPTH.get() - 1);
                    }
                };
                builder
                    .max_entries(20_000)
                    .on_removal(listener)
                    .build()
                    .unwrap()
            });
            cache.insert(0, 0);
            (1..12_000).for_each(|key| cache.insert_with_ttl(key, key, MINUTE));
            pass(HOUR).await;
            assert_eq!(cache.entry_count(), 1);
            assert!(deepest.load(SeqCst) <= 10, "{deepest:?} listeners deep");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn listener_that_panics_still_hears_of_every_removal() {
    for builder in builders() {
        let removals = Removals::default();
        let listener = removals.listener();
        let builder = builder
            .max_entries(3)
            .expire_after_write(MINUTE)
            .on_removal(move |key, value, cause| {
                listener(key, value, cause);
                panic!("in the listener");
            });
        let cache = builder.build().unwrap();
        let causes = || Vec::from_iter(removals.take().into_iter().map(|(.., cause)| cause));
        for _ in 0..2 {
            cache.insert(0, 0);
            (0..5).for_each(|key| cache.insert(key, key));
            assert_eq!(causes(), [Replaced, Size, Size]);
            cache.invalidate_all();
            assert_eq!(causes(), [Explicit; 3]);
            (0..3).for_each(|key| cache.insert(key, key));
            pass(MINUTE + SECOND).await;
            assert_eq!(causes(), [Expired; 3]);
        }
    }
}

#[test]
fn weigher_that_panics_costs_only_that_value() {
    Rig::everywhere(async |way| {
        let removals = Removals::default();
        let builder = Builder::new()
            .max_weight(100)
            .weigher(|_, value| 10 / value);
        let rig = Rig::new(builder.on_removal(removals.listener()), way);
        rig.cache.insert(1, 1);
        rig.cache.insert(2, 0);
        let (first, second) = (rig.start(3), rig.start(3));
        rig.backend.call().await.answer(0);
        assert_eq!((first.await, second.await), (Ok(0), Ok(0)));
        rig.assert_loads(3, 5).await;
        assert_eq!(sorted(rig.cache.iter()), [(1, 1), (3, 5)]);
        assert_eq!(rig.cache.weighted_size(), 12);
        assert_eq!(removals.take()[0], (2, 0, Size));
    });
}

#[tokio::test(start_paused = true)]
async fn expiry_function_that_panics_never_makes_a_value_immortal() {
    let builder = Builder::new().expire_on_create(|_, value| MINUTE / *value as u32);
    let cache = builder
        .expire_on_read(|_, _, _| panic!("on read"))
        .build()
        .unwrap();
    cache.insert(1, 1);
    cache.insert(2, 0);
    assert_eq!(
        (cache.get_if_present(&1), cache.get_if_present(&2)),
        (Some(1), None)
    );
    pass(MINUTE + SECOND).await;
    assert_eq!(cache.entry_count(), 0);
}

#[test]
fn predicate_that_panics_leaves_the_cache_usable() {
    let cache = Builder::new().build().unwrap();
    cache.insert(1, 10);
    let invalidate = || cache.invalidate_if(|_, _| panic!("in the predicate"));
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(invalidate)).is_err());
    cache.insert(1, 20);
    assert_eq!(sorted(cache.iter()), [(1, 20)]);
}

#[tokio::test(start_paused = true)]
async fn drop_that_panics_does_not_stop_the_background_task() {
    #[derive(Clone)]
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("in drop");
        }
    }
    let cache = CacheBuilder::new()
        .expire_after_write(MINUTE)
        .build()
        .unwrap();
    for _ in 0..2 {
        (0..3).for_each(|key| cache.insert(key, Bomb));
        pass(MINUTE + SECOND).await;
        assert_eq!(cache.entry_count(), 0);
    }
}

#[tokio::test]
async fn clone_that_panics_as_a_load_ends_strands_no_waiter() {
    static ARMED: AtomicBool = AtomicBool::new(true);
    #[derive(Debug, PartialEq)]
    struct Fragile;
    impl Clone for Fragile {
        fn clone(&self) -> Self {
            assert!(!ARMED.swap(false, SeqCst), "in clone");
            Self
        }
    }
    let cache = CacheBuilder::new().build_loading(|_: u64| async {
        tokio::task::yield_now().await;
        Ok::<_, Down>(Fragile)
    });
    let cache = cache.unwrap();
    assert_eq!(
        tokio::join!(cache.get(&1), cache.get(&1)),
        (Ok(Fragile), Ok(Fragile))
    );
    assert!(!ARMED.load(SeqCst));
}

#[test]
fn listener_may_invalidate_a_chain_of_any_length() {
    const LINKS: u64 = 50_000;
    static CACHE: OnceLock<AsyncCache<u64, ()>> = OnceLock::new();
    let next = |key, (), _| CACHE.wait().invalidate(&(key + 1));
    let cache = CACHE.get_or_init(|| CacheBuilder::new().on_removal(next).build().unwrap());
    (0..LINKS).for_each(|key| cache.insert(key, ()));
    cache.invalidate(&0);
    assert_eq!(cache.entry_count(), 0);
}

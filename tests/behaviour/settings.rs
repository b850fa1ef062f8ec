//! Settings that contradict each other, and the replaceable hasher.

use crate::support::{Builder, Colliding, Down, MINUTE, builders, sorted};
use samovar::{BuildError, CacheBuilder, DefaultHashBuilder};
use std::hash::{BuildHasher, BuildHasherDefault, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

#[track_caller]
fn assert_names(error: &BuildError, settings: [&str; 2]) {
    let message = error.to_string();
    assert!(
        settings
            .iter()
            .all(|name| message.contains(&format!("`{name}`"))),
        "{message}"
    );
}

#[test]
fn contradictions_are_refused_by_name_with_or_without_a_loader() {
    type Case = (fn(Builder) -> Builder, [&'static str; 2]);
    let cases: [Case; 5] = [
        (
            |b| b.max_entries(1).max_weight(1).weigher(|_, _| 1),
            ["max_entries", "max_weight"],
        ),
        (
            |b| b.weigher(|_, _| 1).max_weight(1).max_entries(1),
            ["max_entries", "max_weight"],
        ),
        (|b| b.weigher(|_, _| 1), ["weigher", "max_weight"]),
        (
            |b| b.max_entries(1).weigher(|_, _| 1),
            ["weigher", "max_weight"],
        ),
        (|b| b.max_weight(1), ["max_weight", "weigher"]),
    ];
    for (configure, settings) in cases {
        assert_names(&configure(Builder::new()).build().unwrap_err(), settings);
        let loading = configure(Builder::new()).build_loading(|_| async { Err(Down) });
        assert_names(&loading.unwrap_err(), settings);
    }
}

#[test]
fn refresh_without_a_loader_is_refused_by_name() {
    let error = Builder::new()
        .refresh_after_write(MINUTE)
        .build()
        .unwrap_err();
    assert_names(&error, ["refresh_after_write", "build_loading"]);
    let error = Builder::new()
        .max_concurrent_refreshes(1)
        .build()
        .unwrap_err();
    assert_names(&error, ["max_concurrent_refreshes", "build_loading"]);
}

#[test]
fn limit_of_no_refreshes_is_refused_by_name() {
    let builder = Builder::new().max_concurrent_refreshes(0);
    let error = builder.build_loading(|_| async { Err(Down) }).unwrap_err();
    assert!(matches!(
        error,
        BuildError::Invalid {
            setting: "max_concurrent_refreshes",
            ..
        }
    ));
}

#[tokio::test]
async fn custom_hasher_is_asked_once_for_each_operation() {
    #[derive(Default)]
    struct Counting(RandomState, Arc<AtomicUsize>);
    impl BuildHasher for Counting {
        type Hasher = std::hash::DefaultHasher;

        fn build_hasher(&self) -> Self::Hasher {
            self.1.fetch_add(1, SeqCst);
            self.0.build_hasher()
        }
    }
    let hasher = Counting::default();
    let hashes = Arc::clone(&hasher.1);
    let builder = CacheBuilder::new().max_entries(100).hasher(hasher);
    let cache = builder
        .build_loading(|key: u64| async move { Ok::<_, Down>(key) })
        .unwrap();
    for key in 0..500 {
        assert_eq!(cache.get(&key).await, Ok(key));
        assert_eq!(cache.get_if_present(&key), Some(key));
    }
    assert_eq!(hashes.load(SeqCst), 1_000);
}

#[tokio::test]
async fn keys_whose_hashes_all_collide_stay_apart() {
    for builder in builders() {
        let builder = builder.hasher(BuildHasherDefault::<Colliding>::default());
        let cache = builder.max_entries(50).build().unwrap();
        (0..200_u64).for_each(|key| cache.insert(key, key));
        cache.run_pending_tasks().await;
        cache.invalidate(&199);
        let found = (0..200).filter_map(|key| Some((key, cache.get_if_present(&key)?)));
        let found = sorted(found);
        assert!(found.iter().all(|(key, value)| key == value));
        assert_eq!((found.len(), found), (49, sorted(cache.iter())));
    }
}

#[test]
fn default_hasher_is_seeded_anew_each_time() {
    let [first, second] = [(); 2].map(|()| DefaultHashBuilder::default());
    assert_ne!(first.hash_one("tea"), second.hash_one("tea"));
}

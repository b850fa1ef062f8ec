//! Other forms of a key, and the small conveniences.

use crate::support::allocations::Meter;
use crate::support::*;
use samovar::{CacheBuilder, Pair};
use std::convert::Infallible;
use std::sync::Arc;

#[tokio::test]
async fn a_hit_by_a_pair_allocates_nothing() {
    let load = async |(tenant, id): (String, u32)| Ok::<_, Infallible>(tenant.len() as u32 + id);
    let cache = CacheBuilder::new().build_loading(load).unwrap();
    assert_eq!(cache.get_if_present_by(&Pair("acme", &7)), None);
    let task = cache.clone();
    let loaded = tokio::spawn(async move { task.get_by(&Pair("acme", &7)).await });
    assert_eq!(loaded.await.unwrap(), Ok(11));
    (0..100).for_each(|_| assert!(cache.get_if_present(&("acme".to_owned(), 7)).is_some()));

    let meter = Meter::start();
    assert_eq!(cache.get_by(&Pair("acme", &7)).await, Ok(11));
    assert_eq!(cache.get_if_present_by(&Pair("acme", &7)), Some(11));
    assert_eq!(meter.allocated(), 0);
    assert_eq!(cache.get_if_present_by(&Pair("acme", &8)), None);
}

#[tokio::test]
async fn a_shared_string_is_found_and_loaded_by_a_plain_one() {
    let load = async |name: Arc<str>| Ok::<_, Infallible>(name.len());
    let cache = CacheBuilder::new().build_loading(load).unwrap();
    assert_eq!(cache.get_by("tea").await, Ok(3));
    let nine = async || Ok::<_, Infallible>(9);
    assert_eq!(cache.get_or_load_by("jam", nine).await, Ok(9));
    (0..100).for_each(|_| assert!(cache.get_if_present("tea").is_some()));

    let meter = Meter::start();
    assert_eq!(cache.get_by("jam").await, Ok(9));
    assert_eq!(cache.get_or_load_by("tea", nine).await, Ok(3));
    assert_eq!(meter.allocated(), 0);
}

#[tokio::test]
async fn an_async_closure_may_use_what_it_has_captured() {
    let backend = Arc::new(tokio::sync::Mutex::new(40));
    let load = async move |key: u64| Ok::<_, Infallible>(*backend.lock().await + key);
    let cache = Builder::new().build_with_closure(load).unwrap();
    assert_eq!((cache.get(&1).await, cache.get(&2).await), (Ok(41), Ok(42)));
    assert_eq!(sorted(&cache), [(1, 41), (2, 42)]);
}

#[cfg(feature = "serde")]
#[test]
fn statistics_serialize_under_the_names_of_their_methods() {
    let cache = Builder::new().record_stats().build().unwrap();
    cache.insert(1, 1);
    cache.get_if_present(&1);
    cache.remove(&1);
    cache.get_if_present(&1);
    let stats = serde_json::to_value(cache.stats()).unwrap();
    assert_eq!(
        (&stats["hits"], &stats["hit_ratio"]),
        (&1.into(), &0.5.into())
    );
    assert_eq!(stats["removals"]["explicit"], 1);
}

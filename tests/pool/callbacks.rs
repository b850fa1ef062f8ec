//! Listeners and destructors that use the pool whose eviction called them.

use crate::support::{Cache, Removals, fill, loose_and_strict, member, settle, strict};
use samovar::CacheBuilder;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

#[test]
fn a_listener_may_write_to_the_pool_resize_it_and_join_it() {
    for pool in loose_and_strict(200) {
        let second = member(&pool).build().unwrap();
        let (handle, spill) = (pool.clone(), second.clone());
        let first = member(&pool).on_removal(move |key, weight, _| {
            spill.insert(key, weight);
            handle.set_max_weight(200);
            member(&handle).build().unwrap().insert(0, 0);
        });
        let first = first.build().unwrap();
        fill(&first, 0..600, 1);
        (0..10).for_each(|_| settle(&first));
        assert!(second.entry_count() > 0);
        assert_eq!((pool.weighted_size(), pool.shares().len()), (200, 2));
    }
}

#[test]
fn a_long_chain_of_listeners_neither_overflows_the_stack_nor_loses_an_event() {
    const LINKS: u64 = 20_000;
    let (pool, heard) = (strict(1), Arc::new(AtomicU64::new(0)));
    let this = Arc::new(OnceLock::<Cache>::new());
    let (weak, count) = (Arc::downgrade(&this), Arc::clone(&heard));
    let cache = member(&pool).on_removal(move |_, _, _| {
        let number = count.fetch_add(1, Relaxed) + 1;
        if number < LINKS {
            weak.upgrade().unwrap().get().unwrap().insert(number + 1, 1);
        }
    });
    let cache = this.get_or_init(|| cache.build().unwrap());
    fill(cache, 0..2, 1);
    for _ in 0..LINKS {
        settle(cache);
    }
    assert_eq!((heard.load(Relaxed), pool.weighted_size()), (LINKS, 1));
}

#[test]
fn an_evicted_value_may_hold_the_last_handle_of_the_other_member() {
    let pool = strict(1);
    let holder = CacheBuilder::new().pool(&pool).build().unwrap();
    holder.insert(0, Some(member(&pool).build().unwrap()));
    assert_eq!(pool.shares().len(), 2);
    holder.insert(1, None);
    assert_eq!(pool.shares().len(), 1);
}

#[test]
fn a_listener_may_drop_its_own_cache() {
    let (pool, slot) = (strict(10), Arc::new(Mutex::new(None)));
    let own = Arc::clone(&slot);
    let doomed = member(&pool).on_removal(move |_, _, _| drop(own.lock().unwrap().take()));
    let doomed = doomed.build().unwrap();
    fill(&doomed, 0..10, 1);
    *slot.lock().unwrap() = Some(doomed);
    let other = member(&pool).build().unwrap();
    other.insert(0, 5);
    assert_eq!((pool.weighted_size(), pool.shares().len()), (5, 1));
}

#[test]
fn a_panic_in_one_members_listener_reaches_no_other() {
    let (pool, removals) = (strict(10), Removals::default());
    let record = removals.listener();
    let faulty = member(&pool).on_removal(move |key, value, cause| {
        record(key, value, cause);
        panic!("a listener's fault");
    });
    let (faulty, other) = (faulty.build().unwrap(), member(&pool).build().unwrap());
    fill(&faulty, 0..2, 5);
    other.insert(0, 10);
    assert_eq!((removals.take().len(), other.weighted_size()), (2, 10));
}

#[test]
fn a_listener_for_a_replacement_does_not_wait_for_its_own_evictions() {
    static CACHE: OnceLock<Cache> = OnceLock::new();
    static FINISHED: AtomicU64 = AtomicU64::new(0);
    let builder = member(&strict(10)).eviction(samovar::Eviction::Fifo);
    let builder = builder.on_removal(|_, _, _| {
        let finished = futures_util::FutureExt::now_or_never(CACHE.wait().run_pending_tasks());
        FINISHED.fetch_add(finished.is_some().into(), Relaxed);
    });
    let cache = CACHE.get_or_init(|| builder.build().unwrap());
    fill(cache, 0..10, 1);
    cache.insert(9, 3);
    assert_eq!(FINISHED.load(Relaxed), 3, "one replaced and two evicted");
}

#[test]
fn the_listener_of_a_replaced_value_may_write_to_the_pool() {
    let pool = strict(100);
    let second = member(&pool).build().unwrap();
    let spill = second.clone();
    let first = member(&pool).on_removal(move |key, weight, _| spill.insert(key, weight));
    let first = first.build().unwrap();
    first.insert(1, 10);
    first.insert(1, 20);
    assert_eq!(second.get_if_present(&1), Some(10));
}

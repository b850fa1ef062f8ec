//! Limits in bytes, against what the allocator was really asked for.

#![allow(unsafe_code, reason = "an allocator cannot be written without it")]

use futures_util::FutureExt;
use get_size2::GetSize;
use samovar::{CacheBuilder, Eviction, Pool};
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

const LIMIT: u64 = 2 << 20;

thread_local! {
    /// For each thread, so that tests can run side by side.
    static LIVE_BYTES: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE_BYTES.set(LIVE_BYTES.get() + layout.size() as isize);
        // SAFETY: the caller's promises are those that `System` asks for.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE_BYTES.set(LIVE_BYTES.get() - layout.size() as isize);
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[derive(Clone, GetSize)]
struct Order {
    customer: String,
    lines: Vec<Line>,
    note: Option<Box<Line>>,
}

#[derive(Clone, GetSize)]
struct Line {
    product: String,
    prices: Vec<u32>,
}

/// From zero to `2^bits`, each order of magnitude about as likely as the next.
fn size(n: u64, bits: u32) -> usize {
    let mut random = fastrand::Rng::with_seed(n);
    let most = 1 << random.u32(..=bits);
    random.usize(..=most)
}

fn text(n: u64) -> String {
    "x".repeat(size(n, 12))
}

fn order(n: u64) -> Order {
    let line = |n| Line {
        product: "x".repeat(size(n, 6)),
        prices: vec![0; size(!n, 5)],
    };
    Order {
        customer: format!("customer {n}"),
        lines: (n..).take(size(n, 4)).map(line).collect(),
        note: n.is_multiple_of(3).then(|| Box::new(line(n))),
    }
}

/// Writes three times what fits, and compares the bytes then allocated with the limit.
fn assert_near_limit<K, V>(name: &str, builder: CacheBuilder<K, V>, entry: impl Fn(u64) -> (K, V))
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    let before = LIVE_BYTES.get();
    let cache = builder.build().unwrap();
    for n in (0..).take_while(|&n| n <= 3 * cache.entry_count()) {
        let (key, value) = entry(n);
        cache.insert(key, value);
    }
    while cache.run_pending_tasks().now_or_never().is_none() {}
    let ratio = (LIVE_BYTES.get() - before) as f64 / LIMIT as f64;
    println!(
        "{name}: {ratio:.3} of the limit, in {} entries",
        cache.entry_count()
    );
    assert!((0.9..=1.1).contains(&ratio), "{name}: {ratio}");
}

fn limited<K: GetSize, V: GetSize>() -> CacheBuilder<K, V> {
    CacheBuilder::new().max_bytes(LIMIT)
}

#[test]
fn a_full_cache_of_mixed_sizes_is_within_a_tenth_of_its_limit() {
    assert_near_limit("strings", limited(), |n| (n.to_string(), text(n)));
    assert_near_limit("vectors", limited(), |n| (n, vec![n; size(n, 9)]));
    assert_near_limit("nested structs", limited(), |n| (n, order(n)));
    assert_near_limit("structs in an Arc", limited(), |n| (n, Arc::new(order(n))));
    let bytes = |n| (n, ::bytes::Bytes::from(text(n)));
    assert_near_limit("Bytes", limited(), bytes);
}

#[test]
fn so_is_one_in_which_the_overhead_is_most_of_an_entry() {
    let hour = Duration::from_secs(3_600);
    let short = |n: u64| (n.to_string(), "x".repeat(size(n, 5)));
    assert_near_limit("short strings", limited(), short);
    assert_near_limit("integers", limited(), |n| (n, n));
    assert_near_limit("integers, LRU", limited().eviction(Eviction::Lru), |n| {
        (n, n)
    });
    let timed = limited().expire_after_write(hour).expire_after_access(hour);
    assert_near_limit("integers with expiry", timed, |n| (n, n));
}

#[test]
fn the_limit_may_come_from_a_pool_or_a_later_setting() {
    let pooled = CacheBuilder::new().pool(&Pool::new(LIMIT)).weigh_bytes();
    assert_near_limit("strings in a pool", pooled, |n| (n, text(n)));
    let later = CacheBuilder::new().max_bytes(1).max_weight(LIMIT);
    assert_near_limit("a later limit", later, |n| (n, text(n)));
}

#[test]
fn a_later_weigher_replaces_the_bytes_and_their_overhead() {
    let cache = limited().weigher(|_, _| 3).build().unwrap();
    cache.insert(1, text(1));
    assert_eq!(cache.weighted_size(), 3);
}

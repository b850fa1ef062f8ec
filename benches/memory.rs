//! Heap bytes for each `u64 -> u64` entry of a full cache, with everything counted.
//!
//! ```text
//! cargo bench --bench memory
//! ```
//!
//! Each cache loads three times its capacity in distinct keys. The figure is the bytes it has asked
//! the allocator for and not given back, over the entries it then holds.

mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use clap::Parser;

use support::caches::{BOUNDED_PEERS, Cache, Features, Name, with_cache};
use support::keys::Key;
use support::{Result, mean, print_header, print_row};

/// Tables grow by doubling, so any one capacity would flatter some cache.
const CAPACITIES: [u64; 3] = [100_000, 300_000, 700_000];

/// Measures heap bytes an entry, beside other caches.
#[derive(Parser)]
struct Args {
    /// The caches to run beside samovar
    #[arg(long, value_delimiter = ',', default_values_t = BOUNDED_PEERS)]
    peers: Vec<Name>,
    /// Multiples of the capacities to run; peers run only the first
    #[arg(long, value_delimiter = ',', default_values_t = [1, 10],
          value_parser = clap::value_parser!(u64).range(1..=100))]
    scales: Vec<u64>,
}

static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[allow(unsafe_code, reason = "an allocator cannot be written without it")]
// SAFETY: every call goes to `System` unchanged, and counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE_BYTES.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's promises about `layout` are the ones `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: `block` came from `alloc` above, and so from `System`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

fn main() -> ExitCode {
    support::main(bench)
}

fn bench(args: Args) -> Result<()> {
    print_header(
        2,
        &["Cache", "Settings", "Capacities", "Bytes an entry", "Mean"],
    );
    for name in Name::lineup(&args.peers, &BOUNDED_PEERS) {
        let (scales, timed) = match name {
            Name::Samovar => (&args.scales[..], Some("expiry, refresh, statistics")),
            Name::Moka => (&args.scales[..1], Some("expiry")),
            Name::QuickCache | Name::Dashmap => (&args.scales[..1], None),
        };
        for (features, settings) in [
            (Features::None, Some("size only")),
            (Features::Timed, timed),
        ] {
            let Some(settings) = settings else { continue };
            for scale in scales {
                let capacities = CAPACITIES.map(|capacity| capacity * scale);
                let bytes = (capacities.into_iter())
                    .map(|capacity| with_cache!(name, bytes_an_entry::<u64>(capacity, features)))
                    .collect::<Result<Vec<f64>>>()?;
                let each: Vec<_> = bytes.iter().map(|bytes| format!("{bytes:.1}")).collect();
                print_row(&[
                    name.to_string(),
                    settings.to_owned(),
                    capacities.map(|capacity| capacity.to_string()).join(", "),
                    each.join(", "),
                    format!("{:.1}", mean(bytes.into_iter())),
                ]);
            }
        }
    }
    Ok(())
}

fn bytes_an_entry<K: Key, C: Cache<K>>(capacity: u64, features: Features) -> Result<f64> {
    // A runtime of its own, so that no task of an earlier cache frees memory during this one.
    support::one_thread()?.block_on(async {
        let before = LIVE_BYTES.load(Relaxed);
        let cache = C::create(capacity, features);
        cache.fill(0..3 * capacity).await;
        let bytes = LIVE_BYTES.load(Relaxed) - before;
        let entries = cache.entries();
        if entries.abs_diff(capacity) > capacity / 100 {
            return Err(format!("a full cache of {capacity} holds {entries} entries").into());
        }
        Ok(bytes as f64 / entries as f64)
    })
}

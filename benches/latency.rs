//! The latency of a hit while a million other entries expire, or while the table grows.
//!
//! ```text
//! cargo bench --bench latency
//! ```
//!
//! One task on a two-worker runtime asks for a resident key every 10 µs. Each get is timed twice:
//! by itself, and from when it was due. The second also counts the requests that queue up behind a
//! stall, as a server's would. The `idle` rows show what the clock and the machine add.

mod support;

use std::hint::{black_box, spin_loop};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};
use foldhash::fast::RandomState;
use samovar::CacheBuilder;
use tokio::runtime::Runtime;
use tokio::task::yield_now;

use support::caches::{Cache, Features, Moka, Name, PEERS, build_samovar, with_cache};
use support::keys::{self, Key};
use support::{Result, median, print_header, print_row};

/// The reader's keys are those below this, and never expire.
const RESIDENT: u64 = 10_000;
/// The entries that expire, or that are added.
const BULK: u64 = 1_000_000;
/// Room for everything, so that nothing is evicted.
const CAPACITY: u64 = 2 * BULK;
const INTERVAL: Duration = Duration::from_micros(10);
/// Gets between two yields of the reader.
const BURST: usize = 64;
const IDLE_WATCH: Duration = Duration::from_secs(1);
const LONGEST_WATCH: Duration = Duration::from_secs(30);

/// Measures the latency of hits while the cache is busy.
#[derive(Parser)]
struct Args {
    /// The scenarios to run [default: all]
    scenarios: Vec<Scenario>,
    /// The caches to run beside samovar; of these only moka has expiry
    #[arg(long, value_delimiter = ',', default_values_t = PEERS)]
    peers: Vec<Name>,
    /// Rounds for each cache; each figure is their median
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Scenario {
    Idle,
    Expiry,
    Growth,
}

/// Where the event under study has got to.
enum Phase {
    Before,
    During,
    After,
}

#[derive(Default)]
struct Timings {
    own: Vec<Duration>,
    from_due: Vec<Duration>,
}

const COLUMNS: [&str; 9] = [
    "Scenario",
    "Cache",
    "Gets",
    "p50",
    "p99",
    "p99.9",
    "Max",
    "p99 from due",
    "p99.9 from due",
];

impl Timings {
    /// The figures of [`COLUMNS`], with times in microseconds.
    fn figures(mut self) -> [f64; 7] {
        self.own.sort_unstable();
        self.from_due.sort_unstable();
        let at = |times: &[Duration], share: f64| {
            times[(share * times.len() as f64).ceil() as usize - 1].as_secs_f64() * 1e6
        };
        let [p50, p99, p999, max] = [0.5, 0.99, 0.999, 1.0].map(|share| at(&self.own, share));
        let [due99, due999] = [0.99, 0.999].map(|share| at(&self.from_due, share));
        [self.own.len() as f64, p50, p99, p999, max, due99, due999]
    }
}

fn main() -> ExitCode {
    support::main(bench)
}

fn bench(args: Args) -> Result<()> {
    let runtime = support::two_workers()?;
    let all = Scenario::value_variants();
    println!("Times are in microseconds.\n");
    print_header(2, &COLUMNS);
    for &scenario in if args.scenarios.is_empty() {
        all
    } else {
        &args.scenarios
    } {
        let able: &[Name] = match scenario {
            Scenario::Expiry => &[Name::Moka],
            Scenario::Idle | Scenario::Growth => &PEERS,
        };
        let lineup = Name::lineup(&args.peers, able);
        let mut rounds = vec![Vec::new(); lineup.len()];
        for _ in 0..args.rounds {
            for (&name, rounds) in lineup.iter().zip(&mut rounds) {
                rounds.push(measure(&runtime, scenario, name)?.figures());
            }
        }
        for (name, rounds) in lineup.iter().zip(rounds) {
            let figure = |column: usize| median(rounds.iter().map(|figures| figures[column]));
            let mut row = vec![format!("{scenario:?}").to_lowercase(), name.to_string()];
            row.push(format!("{:.0}", figure(0)));
            row.extend((1..7).map(|column| format!("{:.2}", figure(column))));
            print_row(&row);
        }
    }
    Ok(())
}

fn measure(runtime: &Runtime, scenario: Scenario, name: Name) -> Result<Timings> {
    match (scenario, name) {
        (Scenario::Idle, _) => with_cache!(name, idle::<u64>(runtime)),
        (Scenario::Growth, _) => with_cache!(name, growth::<u64>(runtime)),
        (Scenario::Expiry, Name::Samovar) => expiry(runtime, |deadline| {
            let lifetime = move |key: &u64, _: &u64| deadline.left(*key).unwrap_or(Duration::MAX);
            build_samovar(
                CacheBuilder::new()
                    .max_entries(CAPACITY)
                    .expire_on_create(lifetime),
            )
        }),
        (Scenario::Expiry, _) => expiry(runtime, |deadline| -> Moka<u64> {
            let builder = moka::future::Cache::builder().max_capacity(CAPACITY);
            builder
                .expire_after(deadline)
                .build_with_hasher(RandomState::default())
        }),
    }
}

fn idle<K: Key, C: Cache<K>>(runtime: &Runtime) -> Result<Timings> {
    runtime.block_on(async {
        let cache = C::create(CAPACITY, Features::None);
        cache.fill(0..RESIDENT + BULK).await;
        let end = Instant::now() + IDLE_WATCH;
        watch(cache, move |_| {
            if Instant::now() < end {
                Phase::During
            } else {
                Phase::After
            }
        })
        .await
    })
}

fn growth<K: Key, C: Cache<K>>(runtime: &Runtime) -> Result<Timings> {
    runtime.block_on(async {
        let cache = C::create(CAPACITY, Features::None);
        cache.fill(0..RESIDENT).await;
        let growing = cache.clone();
        let writer = tokio::spawn(async move {
            for number in RESIDENT..RESIDENT + BULK {
                growing.fetch(&K::from_number(number)).await;
                if number.is_multiple_of(BURST as u64) {
                    yield_now().await;
                }
            }
        });
        watch(cache, move |_| {
            if writer.is_finished() {
                Phase::After
            } else {
                Phase::During
            }
        })
        .await
    })
}

/// The one moment at which every entry but the reader's expires.
struct Deadline(Instant);

impl Deadline {
    fn left(&self, key: u64) -> Option<Duration> {
        (key >= RESIDENT).then(|| self.0.saturating_duration_since(Instant::now()))
    }
}

impl moka::Expiry<u64, u64> for Deadline {
    fn expire_after_create(&self, key: &u64, _: &u64, _: Instant) -> Option<Duration> {
        self.left(*key)
    }
}

fn expiry<C: Cache<u64>>(runtime: &Runtime, create: impl Fn(Deadline) -> C) -> Result<Timings> {
    runtime.block_on(async {
        // The deadline is set before the fill and must fall after it: double it until it does.
        let mut lead = Duration::from_secs(1);
        let cache = loop {
            let deadline = Instant::now() + lead;
            let cache = create(Deadline(deadline));
            cache.fill(0..RESIDENT + BULK).await;
            if Instant::now() < deadline && cache.entries() == RESIDENT + BULK {
                break cache;
            }
            lead *= 2;
            if lead > LONGEST_WATCH {
                return Err("the cache could not be filled before its entries expired".into());
            }
        };
        let phase = |cache: &C| match cache.entries() {
            ..=RESIDENT => Phase::After,
            entries if entries < RESIDENT + BULK => Phase::During,
            _ => Phase::Before,
        };
        watch(cache, phase).await
    })
}

/// Times gets from the burst in which the event begins to the one after it has ended.
async fn watch<K: Key, C: Cache<K>>(
    cache: C,
    phase: impl Fn(&C) -> Phase + Send + 'static,
) -> Result<Timings> {
    let stream: Vec<K> = keys::zipf(RESIDENT, 256 * BURST)
        .into_iter()
        .map(K::from_number)
        .collect();
    let reader = tokio::spawn(async move {
        let mut timings = Timings::default();
        let start = Instant::now();
        let mut due = start;
        let mut ended = None;
        for burst in stream.chunks(BURST).cycle() {
            for key in burst {
                due += INTERVAL;
                while Instant::now() < due {
                    spin_loop();
                }
                let before = Instant::now();
                black_box(cache.fetch(key).await);
                let after = Instant::now();
                timings.own.push(after - before);
                timings.from_due.push(after - due);
            }
            match ended {
                // Every request that came due during the event has now been served.
                Some(ended) if due >= ended => return Some(timings),
                Some(_) => {}
                None if start.elapsed() > LONGEST_WATCH => break,
                None => match phase(&cache) {
                    Phase::Before => {
                        timings.own.clear();
                        timings.from_due.clear();
                    }
                    Phase::During => {}
                    Phase::After => ended = Some(Instant::now()),
                },
            }
            yield_now().await;
        }
        None
    });
    Ok(reader
        .await?
        .ok_or(format!("the scenario did not end within {LONGEST_WATCH:?}"))?)
}

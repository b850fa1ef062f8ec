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
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};
use foldhash::fast::RandomState;
use samovar::CacheBuilder;
use tokio::runtime::Runtime;
use tokio::task::{spawn_blocking, yield_now};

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
const LOOK_EVERY: Duration = Duration::from_millis(5);
const IDLE_WATCH: Duration = Duration::from_secs(1);
const LONGEST_WATCH: Duration = Duration::from_secs(60);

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

struct Get {
    due: Instant,
    sent: Instant,
    done: Instant,
}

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
        // A thread, as a task could share the reader's worker and hold it up with no lock at all.
        let handle = runtime.handle().clone();
        let writer =
            spawn_blocking(move || handle.block_on(growing.fill(RESIDENT..RESIDENT + BULK)));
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

/// Times the gets that come due during the event.
///
/// `phase` is asked from this thread, as counting entries takes locks that would stall the reader.
async fn watch<K: Key, C: Cache<K>>(cache: C, phase: impl Fn(&C) -> Phase) -> Result<Timings> {
    let end = Arc::new(OnceLock::new());
    let reader = tokio::spawn(read(cache.clone(), Arc::clone(&end)));
    let start = Instant::now();
    let mut began = start;
    let ended = loop {
        let now = Instant::now();
        match phase(&cache) {
            Phase::After => break true,
            _ if now > start + LONGEST_WATCH => break false,
            Phase::Before => began = now,
            Phase::During => {}
        }
        std::thread::sleep(LOOK_EVERY);
    };
    end.get_or_init(Instant::now);
    let mut gets = reader.await?;
    gets.retain(|get| get.due >= began);
    if !ended || gets.is_empty() {
        return Err(format!("the scenario did not run its course in {LONGEST_WATCH:?}").into());
    }
    Ok(Timings {
        own: gets.iter().map(|get| get.done - get.sent).collect(),
        from_due: gets.iter().map(|get| get.done - get.due).collect(),
    })
}

/// Sends a get every [`INTERVAL`], until all that came due before `end` are done.
async fn read<K: Key>(cache: impl Cache<K>, end: Arc<OnceLock<Instant>>) -> Vec<Get> {
    let stream: Vec<K> = keys::zipf(RESIDENT, 256 * BURST)
        .into_iter()
        .map(K::from_number)
        .collect();
    // Reserved, so that the reader never stops to move it.
    let mut gets = Vec::with_capacity(LONGEST_WATCH.div_duration_f64(INTERVAL) as usize);
    let mut due = Instant::now();
    for burst in stream.chunks(BURST).cycle() {
        for key in burst {
            due += INTERVAL;
            while Instant::now() < due {
                spin_loop();
            }
            let sent = Instant::now();
            black_box(cache.fetch(key).await);
            gets.push(Get {
                due,
                sent,
                done: Instant::now(),
            });
        }
        if end.get().is_some_and(|&end| due >= end) {
            break;
        }
        yield_now().await;
    }
    gets
}

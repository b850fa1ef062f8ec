//! Instructions for each get, at one and at ten times the entries. Needs valgrind.
//!
//! ```text
//! cargo bench --bench scaling
//! ```
//!
//! Time for each get grows with any table that outgrows the processor's caches. Instructions show
//! whether the work does. The benchmark runs itself under callgrind, which counts only [`counted`].

mod support;

use std::hint::black_box;
use std::io::ErrorKind;
use std::process::{Command, ExitCode};

use clap::Parser;
use tokio::runtime::Runtime;

use support::caches::{BOUNDED_PEERS, Cache, Features, Name, take_loads, with_cache};
use support::keys::{self, Key};
use support::{Result, print_header, print_row};

/// Counts instructions a get under callgrind.
#[derive(Parser)]
struct Args {
    /// The caches to run beside samovar
    #[arg(long, value_delimiter = ',', default_values_t = [Name::QuickCache])]
    peers: Vec<Name>,
    /// Run one measurement: the indices of a scenario and a cache, and a scale
    #[arg(long, hide = true, num_args = 3)]
    child: Vec<usize>,
}

struct Scenario {
    name: &'static str,
    capacity: u64,
    features: Features,
    /// Whether every get is of a new key. Zipf churn would hit more often at the larger size.
    misses: bool,
}

const SCENARIOS: [Scenario; 4] = [
    Scenario {
        name: "hit",
        capacity: 200_000,
        features: Features::None,
        misses: false,
    },
    Scenario {
        name: "hit, timed",
        capacity: 200_000,
        features: Features::Timed,
        misses: false,
    },
    Scenario {
        name: "miss and evict",
        capacity: 20_000,
        features: Features::None,
        misses: true,
    },
    Scenario {
        name: "miss and evict, timed",
        capacity: 20_000,
        features: Features::Timed,
        misses: true,
    },
];

impl Scenario {
    /// Misses run for ten times the capacity, to take in periodic work such as ageing a sketch.
    fn gets(&self, scale: u64) -> u64 {
        scale * self.capacity * if self.misses { 10 } else { 1 }
    }
}

fn main() -> ExitCode {
    support::main(bench)
}

fn bench(args: Args) -> Result<()> {
    if let [scenario, cache, scale] = args.child[..] {
        let name = Name::lineup(&BOUNDED_PEERS, &BOUNDED_PEERS)[cache];
        return with_cache!(name, child::<u64>(&SCENARIOS[scenario], scale as u64));
    }
    let columns = [
        "Scenario",
        "Cache",
        "Capacity",
        "Instructions a get",
        "At 10 x the entries",
        "Ratio",
    ];
    print_header(2, &columns);
    for (index, scenario) in SCENARIOS.iter().enumerate() {
        for (cache, name) in Name::lineup(&BOUNDED_PEERS, &BOUNDED_PEERS)
            .into_iter()
            .enumerate()
        {
            let repeats_a_row = name == Name::QuickCache && scenario.features == Features::Timed;
            if repeats_a_row || (name != Name::Samovar && !args.peers.contains(&name)) {
                continue;
            }
            let small = instructions([index, cache, 1])? / scenario.gets(1) as f64;
            let large = instructions([index, cache, 10])? / scenario.gets(10) as f64;
            print_row(&[
                scenario.name.to_owned(),
                name.to_string(),
                scenario.capacity.to_string(),
                format!("{small:.0}"),
                format!("{large:.0}"),
                format!("{:.2}", large / small),
            ]);
        }
    }
    Ok(())
}

fn instructions(child: [usize; 3]) -> Result<f64> {
    let profile = tempfile::NamedTempFile::new()?;
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--toggle-collect=scaling::counted"])
        .arg(format!("--callgrind-out-file={}", profile.path().display()))
        .arg(std::env::current_exe()?)
        .args(["--bench", "--child"])
        .args(child.map(|number| number.to_string()))
        .output()
        .map_err(|error| match error.kind() {
            ErrorKind::NotFound => "this benchmark needs valgrind on the PATH".to_owned(),
            _ => format!("cannot run valgrind: {error}"),
        })?;
    let log = String::from_utf8_lossy(&output.stderr);
    let count = (log.lines())
        .find_map(|line| line.split_once("Collected :")?.1.trim().parse::<f64>().ok())
        .filter(|&count| output.status.success() && count > 0.0);
    Ok(count.ok_or(format!("callgrind gave no count:\n{log}"))?)
}

fn child<K: Key, C: Cache<K>>(scenario: &Scenario, scale: u64) -> Result<()> {
    let capacity = scenario.capacity * scale;
    let gets = scenario.gets(scale);
    let (filled, numbers, expected_loads) = if scenario.misses {
        (
            2 * capacity,
            (2 * capacity..2 * capacity + gets).collect(),
            gets,
        )
    } else {
        (capacity / 2, keys::zipf(capacity / 2, gets as usize), 0)
    };
    let stream: Vec<K> = numbers.into_iter().map(K::from_number).collect();

    // One thread, so that the background task's work is counted too.
    let runtime = support::one_thread()?;
    let cache = runtime.block_on(async {
        let cache = C::create(capacity, scenario.features);
        cache.fill(0..filled).await;
        cache
    });
    take_loads();
    counted(&runtime, &cache, &stream);
    match take_loads() {
        loads if loads == expected_loads => Ok(()),
        loads => Err(format!("expected {expected_loads} loads, saw {loads}").into()),
    }
}

#[inline(never)]
fn counted<K: Key>(runtime: &Runtime, cache: &impl Cache<K>, stream: &[K]) {
    runtime.block_on(async {
        for chunk in stream.chunks(4096) {
            for key in chunk {
                black_box(cache.fetch(key).await);
            }
            tokio::task::yield_now().await;
        }
        cache.settle().await;
    });
}

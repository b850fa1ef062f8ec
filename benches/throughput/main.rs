//! Gets a second on a two-worker runtime, beside quick_cache, moka and a bare dashmap.
//!
//! ```text
//! cargo bench --bench throughput
//! cargo bench --bench throughput -- hits churn --peers quick_cache --rounds 5
//! ```
//!
//! The caches take turns in short rounds, so that a noisy machine slows them alike. A figure is the
//! median of the rounds, and a scenario's score the geometric mean over its numbers of tasks.

mod measure;
#[path = "../support/mod.rs"]
mod support;

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::Parser;
use tokio::runtime::Runtime;

use measure::{STREAM, Sample, prepare};
use support::caches::{BOUNDED_PEERS, Features, Name, PEERS, with_cache};
use support::chart::BarChart;
use support::keys::{self, Key};
use support::{Result, mean, median, print_header, print_row};

/// Measures gets a second, beside other caches.
#[derive(Parser)]
struct Args {
    /// Run the scenarios whose names contain any of: hits, timed, mixed, churn, waiting, strings,
    /// hot-key, 64-tasks
    filter: Vec<String>,
    /// The caches to run beside samovar
    #[arg(long, value_delimiter = ',', default_values_t = PEERS)]
    peers: Vec<Name>,
    /// Rounds for each cache and number of tasks
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// The length of a round in milliseconds
    #[arg(long, default_value_t = 100)]
    round_ms: u32,
    /// Draw docs/charts/throughput.svg
    #[arg(long)]
    chart: bool,
}

struct Scenario {
    name: &'static str,
    /// Keys are drawn from this many, by Zipf 0.9.
    keys: u64,
    capacity: u64,
    features: Features,
    /// One request in this many is an insert.
    write_every: Option<usize>,
    loads_wait: bool,
    tasks: &'static [usize],
    /// [`compare`], for the scenario's type of key.
    compare: fn(&Runtime, &Scenario, &Args) -> Vec<Score>,
}

impl Scenario {
    fn evicts(&self) -> bool {
        self.keys > self.capacity
    }
}

const HITS: Scenario = Scenario {
    name: "hits",
    keys: 100_000,
    capacity: 200_000,
    features: Features::None,
    write_every: None,
    loads_wait: false,
    tasks: &[1, 2],
    compare: compare::<u64>,
};

const CHURN: Scenario = Scenario {
    name: "churn",
    keys: 1_000_000,
    capacity: 20_000,
    ..HITS
};

const SCENARIOS: [Scenario; 9] = [
    HITS,
    Scenario {
        name: "timed",
        features: Features::Timed,
        ..HITS
    },
    Scenario {
        name: "mixed",
        write_every: Some(8),
        ..HITS
    },
    CHURN,
    Scenario {
        name: "churn-timed",
        features: Features::Timed,
        ..CHURN
    },
    Scenario {
        name: "churn-waiting",
        loads_wait: true,
        tasks: &[1, 64],
        ..CHURN
    },
    Scenario {
        name: "strings",
        compare: compare::<String>,
        ..HITS
    },
    Scenario {
        name: "hot-key",
        keys: 1,
        ..HITS
    },
    Scenario {
        name: "64-tasks",
        tasks: &[64],
        ..HITS
    },
];

struct Score {
    cache: Name,
    /// Millions of gets a second, for each number of tasks.
    rates: Vec<f64>,
    hit_ratio: f64,
}

impl Score {
    /// `samples` holds the rounds for each number of tasks.
    fn new(cache: Name, samples: &[Vec<Sample>]) -> Self {
        let rate = |sample: &Sample| sample.gets as f64 / sample.elapsed.as_secs_f64() / 1e6;
        let total = |count: fn(&Sample) -> u64| samples.iter().flatten().map(count).sum::<u64>();
        Self {
            cache,
            rates: samples
                .iter()
                .map(|rounds| median(rounds.iter().map(rate)))
                .collect(),
            hit_ratio: 100.0 - 100.0 * total(|it| it.loads) as f64 / total(|it| it.gets) as f64,
        }
    }

    fn rate(&self) -> f64 {
        mean(self.rates.iter().map(|rate| rate.ln())).exp()
    }
}

fn main() -> ExitCode {
    support::main(bench)
}

fn bench(args: Args) -> Result<()> {
    let named = |part: &String| SCENARIOS.iter().any(|it| it.name.contains(part));
    if let Some(part) = args.filter.iter().find(|part| !named(part)) {
        let names = SCENARIOS.map(|it| it.name).join(", ");
        return Err(format!("no scenario matches `{part}`; there are {names}").into());
    }
    let chosen = SCENARIOS.iter().filter(|scenario| {
        args.filter.is_empty() || args.filter.iter().any(|part| scenario.name.contains(part))
    });

    let runtime = support::two_workers()?;
    let lineup = Name::lineup(&args.peers, &PEERS);
    let mut groups = Vec::new();
    let columns = [
        "Scenario",
        "Cache",
        "Tasks",
        "Million gets/s",
        "Mean",
        "samovar ÷ this",
        "Hit ratio",
    ];
    print_header(2, &columns);
    for scenario in chosen {
        let scores = (scenario.compare)(&runtime, scenario, &args);
        let tasks: Vec<_> = scenario.tasks.iter().map(usize::to_string).collect();
        for score in &scores {
            let rates: Vec<_> = score
                .rates
                .iter()
                .map(|rate| format!("{rate:.1}"))
                .collect();
            print_row(&[
                scenario.name.to_owned(),
                score.cache.to_string(),
                tasks.join(", "),
                rates.join(", "),
                format!("{:.1}", score.rate()),
                format!("{:.2}", scores[0].rate() / score.rate()),
                format!("{:.1}%", score.hit_ratio),
            ]);
        }
        let rate_of = |name: &Name| scores.iter().find(|it| it.cache == *name).map(Score::rate);
        groups.push((
            scenario.name.to_owned(),
            lineup.iter().map(rate_of).collect(),
        ));
    }

    if args.chart {
        let chart = BarChart {
            title: "Throughput on a two-worker runtime",
            axis: "Million gets a second (more is better)",
            series: lineup.iter().map(Name::to_string).collect(),
            groups,
        };
        chart.save("throughput.svg")?;
    }
    Ok(())
}

/// Returns samovar's score, and then its peers'.
fn compare<K: Key>(runtime: &Runtime, scenario: &Scenario, args: &Args) -> Vec<Score> {
    let stream: Arc<[K]> = keys::zipf(scenario.keys, STREAM)
        .into_iter()
        .map(K::from_number)
        .collect();
    let lineup = Name::lineup(
        &args.peers,
        if scenario.evicts() {
            &BOUNDED_PEERS
        } else {
            &PEERS
        },
    );
    let length = Duration::from_millis(args.round_ms.into());
    let no_samples = || scenario.tasks.iter().map(|_| Vec::new()).collect();
    let mut samples: Vec<Vec<Vec<Sample>>> = lineup.iter().map(|_| no_samples()).collect();
    for round in 0..usize::from(args.rounds) {
        // A different cache goes first in each round.
        for index in (round..round + lineup.len()).map(|turn| turn % lineup.len()) {
            // A new cache each time, so that no figure rests on one hash seed or place in memory.
            let mut run = with_cache!(lineup[index], prepare::<K>(runtime, scenario, &stream));
            for (&tasks, rounds) in scenario.tasks.iter().zip(&mut samples[index]) {
                let _warm_up = run(tasks, length / 4);
                rounds.push(run(tasks, length));
            }
        }
    }
    (lineup.into_iter().zip(samples))
        .map(|(name, samples)| Score::new(name, &samples))
        .collect()
}

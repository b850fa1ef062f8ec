//! The hits of three caches in one pool, beside those of fixed splits of the same budget.
//!
//! ```text
//! cargo bench --bench pool -- TRACE_FOLDER
//! ```
//!
//! The folder holds a `NAME.trace.zst` for each trace, in the format of `docs/replay.md`.

#[path = "support/mod.rs"]
mod support;
#[path = "../examples/replay/trace/mod.rs"]
#[expect(dead_code, reason = "only the keys are of use here")]
mod trace;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use futures_util::FutureExt;
use samovar::{AsyncCache, CacheBuilder, GiveWay, Pool};

use support::{Result, mean, print_header, print_row};
use trace::{Key, Reading, Request, Trace};

/// The best fixed split is sought among those into this many equal pieces.
const PIECES: usize = 30;

/// Each is three traces and a budget in entries. `NAME*W` makes each entry count as W.
const MIXES: [&str; 12] = [
    "oltp,p3,scarab-recs:6000",
    "oltp,p3,scarab-recs:30000",
    "oltp,p3,scarab-recs:150000",
    "oltp,orm-busy,web07:3000",
    "oltp,orm-busy,web07:15000",
    "orm-busy,scarab-recs,shift:3000",
    "orm-busy,scarab-recs,shift:30000",
    "p3,orm-busy,web07:60000",
    "gli,multi2,web07:1500",
    "gli,multi2,web07:4500",
    "oltp*10,scarab-recs,orm-busy*3:60000",
    "oltp,multi2*8,web07*2:18000",
];

/// Compares a pool with fixed splits on recorded traces.
#[derive(Parser)]
struct Args {
    /// The folder with the traces
    folder: Option<PathBuf>,
    /// Run this mix, such as oltp,p3*4,web07:30000, in place of the usual ones; may be repeated
    #[arg(long)]
    mix: Vec<String>,
    /// Use at most this many requests of each trace
    #[arg(long, default_value_t = 1_000_000)]
    requests: usize,
    /// Give each cache one request in turn, so that those with short traces go idle. Otherwise
    /// the traces are paced to end together
    #[arg(long)]
    in_turn: bool,
}

struct Workload {
    keys: Vec<u64>,
    weight: u64,
}

impl Workload {
    fn read(folder: &Path, spec: &str, requests: usize) -> Result<Self> {
        let (name, weight) = spec.split_once('*').unwrap_or((spec, "1"));
        let weight = weight
            .parse()
            .map_err(|_| format!("`{spec}` has no whole weight"))?;
        let number = |request: std::result::Result<Request, _>| match request.map(|it| it.key) {
            Ok(Key::Number(number)) => Ok(number),
            Ok(Key::Word(word)) => {
                Err(format!("{name} has a key that is no number: {word}").into())
            }
            Err(error) => Err(Box::from(error)),
        };
        let trace = Trace::open(
            &folder.join(format!("{name}.trace.zst")),
            &Reading::default(),
        )?;
        let keys = trace.take(requests).map(number).collect::<Result<_>>()?;
        Ok(Self { keys, weight })
    }

    fn builder(&self) -> CacheBuilder<u64, ()> {
        let weight = self.weight;
        CacheBuilder::new().weigher(move |_, _| weight)
    }

    fn hits_alone(&self, limit: u64) -> Result<u64> {
        let cache = self.builder().max_weight(limit).build()?;
        let order = self.keys.iter().map(|&key| (0, key));
        Ok(hits(&[cache], order, limit / self.weight.max(1)))
    }
}

/// Pending work is forced at least once for each hundredth of the `entries` that fit, so that
/// nothing is gained by running over the limit.
fn hits(
    caches: &[AsyncCache<u64, ()>],
    order: impl Iterator<Item = (usize, u64)>,
    entries: u64,
) -> u64 {
    let settle_every = (entries as usize / 100).clamp(1, 64);
    let mut hits = 0;
    for (place, (index, key)) in order.enumerate() {
        let cache = &caches[index];
        match cache.get_if_present(&key) {
            Some(()) => hits += 1,
            None => cache.insert(key, ()),
        }
        if place.is_multiple_of(settle_every) {
            while cache.run_pending_tasks().now_or_never().is_none() {}
        }
    }
    hits
}

/// Which cache is asked for which key.
fn interleave(workloads: &[Workload], in_turn: bool) -> Vec<(usize, u64)> {
    let mut requests = Vec::new();
    for (index, Workload { keys, .. }) in workloads.iter().enumerate() {
        let pace = if in_turn { 1.0 } else { keys.len() as f64 };
        requests.extend(
            (0..)
                .zip(keys)
                .map(|(n, &key)| (f64::from(n) / pace, index, key)),
        );
    }
    requests.sort_by(|a, b| a.0.total_cmp(&b.0));
    requests
        .into_iter()
        .map(|(_, index, key)| (index, key))
        .collect()
}

/// The hits of the even split, and those of the best with its pieces.
fn fixed_splits(workloads: &[Workload], budget: u64) -> Result<(u64, u64, [usize; 3])> {
    let curve = |workload: &Workload| {
        let hits = |pieces| workload.hits_alone(budget * pieces as u64 / PIECES as u64);
        (0..=PIECES).map(hits).collect::<Result<Vec<_>>>()
    };
    let curves = workloads.iter().map(curve).collect::<Result<Vec<_>>>()?;
    let hits = |split: [usize; 3]| curves.iter().zip(split).map(|(curve, n)| curve[n]).sum();
    let splits = (0..=PIECES).flat_map(|a| (0..=PIECES - a).map(move |b| [a, b, PIECES - a - b]));
    let even = [PIECES / 3; 3];
    let best = splits.max_by_key(|&split| hits(split)).unwrap_or(even);
    Ok((hits(even), hits(best), best))
}

/// The hit ratios in the order of the columns, and the best split.
fn measure(folder: &Path, mix: &str, args: &Args) -> Result<(Vec<f64>, String)> {
    let malformed = || format!("`{mix}` is not of the form TRACE,TRACE,TRACE:BUDGET");
    let (specs, budget) = mix.split_once(':').ok_or_else(malformed)?;
    let budget: u64 = budget.parse().map_err(|_| malformed())?;
    let read = |spec| Workload::read(folder, spec, args.requests);
    let workloads = specs.split(',').map(read).collect::<Result<Vec<_>>>()?;
    if workloads.len() != 3 {
        return Err(malformed().into());
    }
    let (even, best, split) = fixed_splits(&workloads, budget)?;
    let order = interleave(&workloads, args.in_turn);
    let heaviest = workloads.iter().fold(1, |most, it| it.weight.max(most));
    let mut counts = vec![even, best];
    for pool in [
        Pool::new(budget),
        Pool::builder(budget).strict().build(),
        Pool::builder(budget).give_way(GiveWay::Largest).build(),
    ] {
        let mut caches = Vec::new();
        for workload in &workloads {
            caches.push(workload.builder().pool(&pool).build()?);
        }
        counts.push(hits(&caches, order.iter().copied(), budget / heaviest));
    }
    let percent = |hits: u64| 100.0 * hits as f64 / order.len() as f64;
    let split = split.map(|pieces| format!("{:.0}", 100.0 * pieces as f64 / PIECES as f64));
    Ok((counts.into_iter().map(percent).collect(), split.join("/")))
}

fn print(label: &str, split: &str, ratios: &[f64]) {
    let mut cells = vec![label.to_owned(), split.to_owned()];
    cells.extend(ratios.iter().map(|ratio| format!("{ratio:.2}")));
    cells.push(format!("{:+.2}", ratios[2] - ratios[1]));
    print_row(&cells);
}

fn main() -> ExitCode {
    support::main(bench)
}

fn bench(args: Args) -> Result<()> {
    let Some(folder) = &args.folder else {
        eprintln!("skipped: name the traces with `cargo bench --bench pool -- TRACE_FOLDER`");
        return Ok(());
    };
    let mut mixes: Vec<&str> = args.mix.iter().map(String::as_str).collect();
    if mixes.is_empty() {
        mixes.extend(MIXES);
    }
    let columns = [
        "Mix",
        "Best split",
        "Even",
        "Best",
        "Pool",
        "Strict",
        "Largest",
        "Pool - best",
    ];
    print_header(2, &columns);
    let mut rows = Vec::new();
    for mix in mixes {
        let (ratios, split) = measure(folder, mix, &args)?;
        print(&format!("`{mix}`"), &split, &ratios);
        rows.push(ratios);
    }
    let means = (0..rows[0].len()).map(|column| mean(rows.iter().map(|row| row[column])));
    print("**Mean**", "", &means.collect::<Vec<_>>());
    Ok(())
}

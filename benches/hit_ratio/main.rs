//! Hit ratios on recorded traces through the public cache, beside other caches' figures.
//!
//! ```text
//! cargo bench --bench hit_ratio -- TRACE_FOLDER
//! ```
//!
//! The folder holds `peers.tsv`, with the columns `trace`, `size` and then a hit ratio in percent
//! for each peer, and a `NAME.trace.zst` for each trace, in the format of `docs/replay.md`.

mod peers;
mod simulate;
#[path = "../support/mod.rs"]
mod support;
#[path = "../../examples/replay/trace/mod.rs"]
#[expect(dead_code, reason = "only the keys are of use here")]
mod trace;
mod warm_start;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;

use peers::Case;
use simulate::{Mode, hit_ratio};
use support::chart::BarChart;
use support::{Result, mean, print_header, print_row};
use trace::{Key, Reading, Request, Trace};

/// The peers that have a column of their own. All of them count towards the best.
const SHOWN: [&str; 3] = ["caffeine", "quick_cache", "moka"];

const VARIATIONS: [(Mode, &str); 3] = [
    (Mode::TwoThreads, "Two threads"),
    (Mode::EqualWeights, "Equal weights"),
    (Mode::MixedWeights, "Mixed weights"),
];

/// Measures hit ratios on recorded traces.
#[derive(Parser)]
struct Args {
    /// The folder with peers.tsv and the traces
    folder: Option<PathBuf>,
    /// Run only these traces
    #[arg(long, value_delimiter = ',')]
    traces: Vec<String>,
    /// Leave out the runs with two threads and with weights
    #[arg(long)]
    plain: bool,
    /// Measure the hit ratio just after a restart, in place of the rest
    #[arg(long)]
    warm_start: bool,
    /// Draw docs/charts/hit-ratio.svg
    #[arg(long)]
    chart: bool,
}

struct Row<'a> {
    case: &'a Case,
    samovar: f64,
    /// The change in points under each of [`VARIATIONS`].
    changes: Vec<f64>,
}

impl Row<'_> {
    fn gap(&self) -> f64 {
        self.samovar - self.case.best_peer().1
    }

    fn label(&self) -> String {
        format!("{} at {}", self.case.trace, self.case.size)
    }

    fn ratios(&self) -> Vec<Option<f64>> {
        [Some(self.samovar)]
            .into_iter()
            .chain(SHOWN.map(|name| self.case.peer(name)))
            .collect()
    }
}

fn main() -> ExitCode {
    support::main(bench)
}

fn bench(args: Args) -> Result<()> {
    // A bare `cargo bench` runs every benchmark, and should get past this one.
    let Some(folder) = args.folder else {
        eprintln!("skipped: name the traces with `cargo bench --bench hit_ratio -- TRACE_FOLDER`");
        return Ok(());
    };
    let mut cases = peers::read(&folder.join("peers.tsv"))?;
    if let Some(name) = args
        .traces
        .iter()
        .find(|&name| cases.iter().all(|it| it.trace != *name))
    {
        return Err(format!("peers.tsv has no trace `{name}`").into());
    }
    cases.retain(|case| args.traces.is_empty() || args.traces.contains(&case.trace));
    if args.warm_start {
        return restart(&folder, &cases);
    }
    let variations = if args.plain { &[][..] } else { &VARIATIONS };

    let mut columns = vec!["Case", "samovar"];
    columns.extend(SHOWN.into_iter().chain(["Best peer", "Gap"]));
    columns.extend(variations.iter().map(|&(_, name)| name));
    print_header(1, &columns);
    let mut rows = Vec::new();
    for cases in cases.chunk_by(|a, b| a.trace == b.trace) {
        let keys = read_keys(&folder.join(format!("{}.trace.zst", cases[0].trace)))?;
        for case in cases {
            let samovar = hit_ratio(&keys, case.size, Mode::Plain);
            let change = |&(mode, _): &(Mode, &str)| hit_ratio(&keys, case.size, mode) - samovar;
            let row = Row {
                case,
                samovar,
                changes: variations.iter().map(change).collect(),
            };
            print_means(row.label(), std::slice::from_ref(&row));
            rows.push(row);
        }
    }
    let worst = rows.iter().min_by(|a, b| a.gap().total_cmp(&b.gap()));
    let worst = worst.ok_or("peers.tsv lists no cases")?;
    print_means(format!("**Mean of {}**", rows.len()), &rows);
    println!(
        "\nThe worst gap to the best peer is {:+.2} points, on {}.",
        worst.gap(),
        worst.label()
    );

    if args.chart {
        let chart = BarChart {
            title: "Hit ratio by trace and size in entries",
            axis: "Hit ratio in percent (more is better)",
            series: ["samovar"]
                .into_iter()
                .chain(SHOWN)
                .map(str::to_owned)
                .collect(),
            groups: rows.iter().map(|row| (row.label(), row.ratios())).collect(),
        };
        chart.save("hit-ratio.svg")?;
    }
    Ok(())
}

fn restart(folder: &Path, cases: &[Case]) -> Result<()> {
    let print = |label: String, ratios: [f64; 3]| {
        let ratios = ratios.map(|ratio| format!("{ratio:.1}"));
        print_row(&Vec::from_iter([label].into_iter().chain(ratios)));
    };
    print_header(1, &["Case", "Cold", "Restored", "Never stopped"]);
    let mut rows = Vec::new();
    for cases in cases.chunk_by(|a, b| a.trace == b.trace) {
        let keys = read_keys(&folder.join(format!("{}.trace.zst", cases[0].trace)))?;
        for case in cases {
            let ratios = warm_start::hit_ratios(&keys, case.size);
            print(format!("{} at {}", case.trace, case.size), ratios);
            rows.push(ratios);
        }
    }
    let means = [0, 1, 2].map(|column| mean(rows.iter().map(|row| row[column])));
    print(format!("**Mean of {}**", rows.len()), means);
    Ok(())
}

/// Prints one line of the table: the mean of `rows` in each column.
fn print_means(label: String, rows: &[Row<'_>]) {
    let mut cells = vec![label];
    cells.extend((0..=SHOWN.len()).map(|column| {
        let ratios: Option<Vec<f64>> = rows.iter().map(|row| row.ratios()[column]).collect();
        ratios.map_or_else(String::new, |ratios| {
            format!("{:.2}", mean(ratios.into_iter()))
        })
    }));
    let best = mean(rows.iter().map(|row| row.case.best_peer().1));
    cells.push(match rows {
        [row] => format!("{} {best:.2}", row.case.best_peer().0),
        _ => format!("{best:.2}"),
    });
    cells.push(format!("{:+.2}", mean(rows.iter().map(Row::gap))));
    cells.extend(
        (0..rows[0].changes.len())
            .map(|column| format!("{:+.2}", mean(rows.iter().map(|row| row.changes[column])))),
    );
    print_row(&cells);
}

fn read_keys(path: &Path) -> Result<Vec<u64>> {
    let number = |request: std::result::Result<Request, trace::TraceError>| match request?.key {
        Key::Number(number) => Ok(number),
        Key::Word(word) => {
            Err(format!("{}: the key `{word}` is not a number", path.display()).into())
        }
    };
    let keys = Trace::open(path, &Reading::default())?
        .map(number)
        .collect::<Result<Vec<u64>>>()?;
    if keys.is_empty() {
        return Err(format!("{} holds no requests", path.display()).into());
    }
    Ok(keys)
}

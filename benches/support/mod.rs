//! What the benchmarks share.

#![allow(dead_code, reason = "each benchmark uses its own part of this module")]

pub(crate) mod caches;
pub(crate) mod chart;
pub(crate) mod keys;

use std::error::Error;
use std::process::ExitCode;

use clap::Parser;
use tokio::runtime::{Builder, Runtime};

pub(crate) type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Runs a benchmark if `--bench` was passed, as `cargo bench` does and `cargo test` does not.
pub(crate) fn main<Args: Parser>(bench: impl FnOnce(Args) -> Result<()>) -> ExitCode {
    let (flag, args): (Vec<_>, Vec<_>) = std::env::args_os().partition(|arg| arg == "--bench");
    if flag.is_empty() {
        eprintln!("skipped: run this through `cargo bench`, or pass --bench");
        return ExitCode::SUCCESS;
    }
    match bench(Args::parse_from(args)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

pub(crate) fn two_workers() -> Result<Runtime> {
    Ok(Builder::new_multi_thread()
        .worker_threads(2)
        .enable_time()
        .build()?)
}

pub(crate) fn one_thread() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_time().build()?)
}

/// Starts a Markdown table whose first `labels` columns are text and the rest figures.
pub(crate) fn print_header(labels: usize, columns: &[impl AsRef<str>]) {
    print_row(columns);
    let rule = (0..columns.len()).map(|column| if column < labels { "---" } else { "---:" });
    print_row(&rule.collect::<Vec<_>>());
}

pub(crate) fn print_row(cells: &[impl AsRef<str>]) {
    let cells: Vec<&str> = cells.iter().map(AsRef::as_ref).collect();
    println!("| {} |", cells.join(" | "));
}

pub(crate) fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

pub(crate) fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

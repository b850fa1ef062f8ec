//! What the text of a field holds: a time, a weight or a cost.

use std::time::Duration;

use bytesize::ByteSize;

use super::error::{Fault, excerpt};

/// Seconds since 1970, from 2008 to 2039.
const EPOCH: std::ops::Range<f64> = 1.2e9..2.2e9;
/// A log is written as requests end, so its times may step back by this many seconds.
const DISORDER: f64 = 60.0;
const LONGEST_COST: Duration = Duration::from_secs(86_400);

/// Whether a field looks like a value and not like the name of a column.
pub(super) fn is_value(field: &str) -> bool {
    let unsigned = field.trim_start_matches(['-', '+', '[']);
    unsigned.starts_with(|c: char| c.is_ascii_digit() || c == '/') || field.contains("://")
}

/// Whether a column holds dates, times of day, or Unix times that are in order.
pub(super) fn are_times(column: &[&str]) -> bool {
    if column.iter().all(|field| is_date_or_time(field)) {
        return !column.is_empty();
    }
    let times: Option<Vec<f64>> = column.iter().map(|field| unix_seconds(field)).collect();
    times.is_some_and(|times| {
        let steps = || times.windows(2).map(|pair| pair[1] - pair[0]);
        let (rises, falls) = (
            steps().filter(|&step| step > 0.0),
            steps().filter(|&step| step < 0.0),
        );
        let (rises, falls) = (rises.count(), falls.count());
        let forwards = steps().all(|step| step > -DISORDER) && rises >= 2 * falls;
        times.len() > 1 && (forwards || rises == 0)
    })
}

fn is_date_or_time(field: &str) -> bool {
    let shape = field
        .trim_start_matches('[')
        .replace(|c: char| c.is_ascii_digit(), "9");
    let starts = [
        "9999-99-99",
        "9999/99/99",
        "99/99/9999",
        "99.99.9999",
        "99:99:99",
    ];
    let is_part = |c| "9-/:.,+TZUC] ".contains(c);
    starts.iter().any(|start| shape.starts_with(start)) && shape.chars().all(is_part)
}

/// Reads seconds, milliseconds, microseconds or nanoseconds.
fn unix_seconds(field: &str) -> Option<f64> {
    let number: f64 = field.parse().ok()?;
    let seconds = [1.0, 1e3, 1e6, 1e9].map(|per_second| number / per_second);
    seconds.into_iter().find(|seconds| EPOCH.contains(seconds))
}

/// Whether a field says that it has no value, as Apache's `-` does.
pub(super) fn is_absent(field: &str) -> bool {
    ["-", "null", "n/a", "na", "nan", "#n/a"]
        .iter()
        .any(|word| word.eq_ignore_ascii_case(field))
}

pub(super) fn weight(field: &str) -> Result<u64, Fault> {
    // 1.500 may be one and a half, or fifteen hundred.
    let is_ambiguous = field
        .split_once('.')
        .is_some_and(|(_, decimals)| decimals.len() == 3);
    let weight = if field.ends_with(char::is_alphabetic) {
        field.parse().ok().map(|ByteSize(bytes)| bytes)
    } else {
        let number = field.parse::<f64>().ok();
        let whole = number.filter(|&number| number >= 0.0 && number.fract() == 0.0);
        whole.filter(|_| !is_ambiguous).map(|number| number as u64)
    };
    weight.ok_or_else(|| Fault::BadWeight(excerpt(field)))
}

/// The length of a unit of time, by its name.
pub(crate) fn time_unit(name: &str) -> Option<Duration> {
    match &*name.to_ascii_lowercase() {
        "s" | "sec" | "secs" | "seconds" => Some(Duration::from_secs(1)),
        "ms" | "msec" | "millis" | "milliseconds" => Some(Duration::from_millis(1)),
        "us" | "µs" | "usec" | "micros" | "microseconds" => Some(Duration::from_micros(1)),
        "ns" | "nsec" | "nanos" | "nanoseconds" => Some(Duration::from_nanos(1)),
        _ => None,
    }
}

/// Reads a time, which is in `unit` unless it names its own.
pub(super) fn cost(field: &str, unit: Duration) -> Result<Duration, Fault> {
    let read = || {
        let number = field.trim_end_matches(char::is_alphabetic);
        let unit = match &field[number.len()..] {
            "" => unit,
            name => time_unit(name)?,
        };
        // A comma is a decimal one unless it could mark thousands.
        let number = match number.trim_end().split_once(',') {
            Some((whole, decimals)) if whole != "0" && decimals.len() == 3 => return None,
            _ => number.trim_end().replace(',', "."),
        };
        Duration::try_from_secs_f64(number.parse::<f64>().ok()? * unit.as_secs_f64()).ok()
    };
    (read().filter(|&cost| cost <= LONGEST_COST)).ok_or_else(|| Fault::BadCost(excerpt(field)))
}

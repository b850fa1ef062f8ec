//! Traces with one `KEY` or `KEY RUN` a line.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::error::{Fault, MAX_KEY, MAX_RUN, excerpt};
use super::lines::{Line, is_space};
use super::request::{Key, plain_number};
use super::values::are_times;

/// Runs that are longer than this on average are more likely sizes: a disk reads fewer blocks at once.
const LONG_RUN: u64 = 128;
/// Fewer runs than this show no pattern.
const FEWEST_RUNS: usize = 3;

/// The requests that one line stands for.
pub(super) enum Keys {
    One(Key),
    Run(RangeInclusive<u64>),
}

pub(super) fn whole_key(text: &str) -> Result<Key, Fault> {
    if text.len() > MAX_KEY {
        return Err(Fault::LongKey);
    }
    Ok(Key::new(text))
}

pub(super) fn parse(line: &str) -> Result<Keys, Fault> {
    let mut words = line.split(is_space).filter(|word| !word.is_empty());
    let key = words.next().unwrap_or_default();
    let Some(run) = words.next() else {
        return whole_key(key).map(Keys::One);
    };
    if words.next().is_some() {
        return Err(Fault::TooManyWords(3 + words.count()));
    }
    let run = (run.parse().ok())
        .filter(|run| (1..=MAX_RUN).contains(run))
        .ok_or_else(|| Fault::BadRun(excerpt(run)))?;
    let first = plain_number(key).ok_or_else(|| Fault::BadStart(excerpt(key)))?;
    let last = first
        .checked_add(run - 1)
        .ok_or(Fault::RunOverflows { first, run })?;
    Ok(Keys::Run(first..=last))
}

/// What else two numbers a line may be.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lookalike {
    /// `timestamp id`, beyond doubt.
    Timestamps,
    /// `n id`, where `n` counts lines or seconds.
    Counter,
    /// `id size`.
    Sizes,
}

/// Tells from the first lines whether they only look like runs.
///
/// Real runs are short, and each key belongs to few of them. Ids that are taken for the starts of
/// runs lie so close that each run covers the start of the next.
pub(super) fn lookalike(sample: &[Line]) -> Option<Lookalike> {
    let runs: Vec<_> = (sample.iter())
        .filter_map(|line| match parse(&line.text) {
            Ok(Keys::Run(run)) => Some(run.into_inner()),
            _ => None,
        })
        .collect();
    let most = |count: usize, of: usize| 2 * count > of;
    let steps = || runs.windows(2).map(|pair| (pair[0], pair[1].0));
    let continued = steps().filter(|&((_, last), next)| last.checked_add(1) == Some(next));
    if runs.len() < 2 || !most(runs.len(), sample.len()) || most(continued.count(), runs.len() - 1)
    {
        return None;
    }
    let starts: Vec<String> = runs.iter().map(|(first, _)| first.to_string()).collect();
    if are_times(&starts.iter().map(String::as_str).collect::<Vec<_>>()) {
        return Some(Lookalike::Timestamps);
    }
    let distinct = BTreeMap::from_iter(runs.iter().copied());
    if distinct.len() < FEWEST_RUNS {
        return None;
    }
    if steps().all(|((first, _), next)| first <= next) {
        return Some(Lookalike::Counter);
    }
    let neighbours = distinct.values().zip(distinct.keys().skip(1));
    let overlaps = neighbours.filter(|(last, next)| last >= next).count();
    let keys: u64 = runs.iter().map(|(first, last)| last - first + 1).sum();
    let is_long = keys > LONG_RUN * runs.len() as u64;
    (is_long || most(overlaps, distinct.len() - 1)).then_some(Lookalike::Sizes)
}

//! Reads an access trace, one `KEY` or `KEY RUN` a line, in constant memory.

mod lines;

use std::io;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lines::Lines;

/// The longest run. A larger second column is far more likely a timestamp than a count.
const MAX_RUN: u64 = 1_000_000_000;

/// A requested key. Two keys are equal exactly when they are spelt alike, so `007` is not `7`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Key {
    Number(u64),
    Word(Arc<str>),
}

/// Why a trace cannot be read.
#[derive(Debug, thiserror::Error)]
pub(crate) enum TraceError {
    #[error("cannot open {}: {cause}", path.display())]
    Open { path: PathBuf, cause: io::Error },
    #[error("{}:{line}: {fault}", path.display())]
    Line {
        path: PathBuf,
        line: u64,
        fault: Fault,
    },
}

/// What is wrong with one line.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("cannot read this line ({0}); is the file damaged or cut short?")]
    Io(#[from] io::Error),
    #[error("the line is not text; a trace is UTF-8 or UTF-16, plain or compressed with zstd")]
    NotText,
    #[error(
        "the line is longer than {} bytes; put one key on each line",
        lines::MAX_LINE
    )]
    TooLong,
    #[error("expected `KEY` or `KEY RUN`, found {0} words; a key cannot hold a space")]
    TooManyWords(usize),
    #[error("RUN in `KEY RUN` must be a whole number from 1 to {MAX_RUN}, found `{0}`")]
    BadRun(String),
    #[error("KEY in `KEY RUN` must be a 64-bit whole number with no sign or padding, found `{0}`")]
    BadStart(String),
    #[error(
        "a run of {run} keys from {first} passes the largest key, {}",
        u64::MAX
    )]
    RunOverflows { first: u64, run: u64 },
}

/// The requests that one line stands for.
enum Requests {
    One(Key),
    Run(RangeInclusive<u64>),
}

/// The keys of a trace file, in order.
pub(crate) struct Trace {
    path: PathBuf,
    lines: Lines,
    /// What is left of the latest `KEY RUN` line.
    run: Option<RangeInclusive<u64>>,
}

impl Trace {
    pub(crate) fn open(path: &Path) -> Result<Self, TraceError> {
        let path = path.to_owned();
        match Lines::open(&path) {
            Ok(lines) => Ok(Self {
                path,
                lines,
                run: None,
            }),
            Err(cause) => Err(TraceError::Open { path, cause }),
        }
    }

    fn next_key(&mut self) -> Result<Option<Key>, Fault> {
        loop {
            if let Some(number) = self.run.as_mut().and_then(Iterator::next) {
                return Ok(Some(Key::Number(number)));
            }
            let Some(line) = self.lines.next_line()? else {
                return Ok(None);
            };
            match parse(line)? {
                Some(Requests::One(key)) => return Ok(Some(key)),
                Some(Requests::Run(run)) => self.run = Some(run),
                None => {}
            }
        }
    }
}

impl Iterator for Trace {
    type Item = Result<Key, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_key()
            .map_err(|fault| TraceError::Line {
                path: self.path.clone(),
                line: self.lines.number(),
                fault,
            })
            .transpose()
    }
}

/// Returns `None` for a blank line.
fn parse(line: &str) -> Result<Option<Requests>, Fault> {
    let mut words = line.split(is_space).filter(|word| !word.is_empty());
    let Some(key) = words.next() else {
        return Ok(None);
    };
    let Some(run) = words.next() else {
        let key = plain_number(key).map_or_else(|| Key::Word(key.into()), Key::Number);
        return Ok(Some(Requests::One(key)));
    };
    if words.next().is_some() {
        return Err(Fault::TooManyWords(3 + words.count()));
    }
    let run = (run.parse().ok())
        .filter(|run| (1..=MAX_RUN).contains(run))
        .ok_or_else(|| Fault::BadRun(run.to_owned()))?;
    let first = plain_number(key).ok_or_else(|| Fault::BadStart(key.to_owned()))?;
    let last = first
        .checked_add(run - 1)
        .ok_or(Fault::RunOverflows { first, run })?;
    Ok(Some(Requests::Run(first..=last)))
}

/// Joining files leaves byte-order marks inside the text, and pasting leaves zero-width spaces.
fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')
}

/// Parses only the one spelling that a number prints as.
fn plain_number(word: &str) -> Option<u64> {
    let plain = word == "0" || !word.starts_with(['0', '+']);
    word.parse().ok().filter(|_| plain)
}

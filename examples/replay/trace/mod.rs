//! Reads a log of requests in constant memory, however it was written.
//!
//! Bytes become [`lines`]. The first of those tell the [`layout`]. Lines without fields are keys or
//! [`runs`]; the others are split into [`fields`], of which a [`table`] picks its [`columns`].

mod bytes;
mod columns;
mod error;
mod fields;
mod header;
mod layout;
mod lines;
mod options;
mod plain;
mod request;
mod runs;
mod table;
mod values;

use std::fs::File;
use std::io;
use std::iter::Fuse;
use std::path::Path;

pub(crate) use error::TraceError;
pub(crate) use options::Reading;
pub(crate) use request::{Key, Request};

use bytes::Bytes;
use error::{AtLine, MAX_LINE};
use fields::Splitter;
use layout::Layout;
use lines::{Line, Lines};
use options::Format;
use plain::Plain;
use table::Table;

/// The lines from which the layout is told, unless they are more than [`MAX_LINE`] bytes.
const SAMPLE_LINES: usize = 500;

/// The requests of a trace file, in order.
pub(crate) struct Trace {
    name: String,
    lines: Fuse<Lines>,
    body: Body,
    notes: Vec<String>,
}

enum Body {
    Plain(Plain),
    Table(Box<Table>),
}

impl Trace {
    /// Opens a file, or standard input for `-`, and reads enough of it to know how it is written.
    pub(crate) fn open(path: &Path, reading: &Reading) -> Result<Self, TraceError> {
        let name = Self::name(path);
        let mut lines = match source(path).and_then(Lines::new) {
            Ok(lines) => lines.fuse(),
            Err(cause) => return Err(TraceError::Open { name, cause }),
        };
        let mut sample = take_sample(&mut lines).map_err(at_line(&name))?;
        let mut notes = Vec::new();
        let body = match layout::detect(&mut sample, reading, &mut notes) {
            Layout::Plain(format) => Body::Plain(Plain::new(format, sample)),
            Layout::Fields(syntax) => {
                let mut splitter = Splitter::new(syntax);
                let mut fed = sample.iter().try_for_each(|line| splitter.feed(line));
                // A record may be longer than the sample, and the first may be a header.
                while fed.is_ok() && splitter.rows.len() < 2 {
                    match lines.next() {
                        Some(line) => fed = line.and_then(|line| splitter.feed(&line)),
                        None => {
                            fed = splitter.finish();
                            break;
                        }
                    }
                }
                fed.map_err(at_line(&name))?;
                match Table::new(splitter, syntax, &sample, reading, &mut notes) {
                    Ok(Some(table)) => Body::Table(Box::new(table)),
                    Ok(None) => Body::Plain(Plain::new(Format::Runs, Vec::new())),
                    Err(doubt) => return Err(TraceError::Unclear { name, doubt }),
                }
            }
        };
        Ok(Self {
            name,
            lines,
            body,
            notes,
        })
    }

    /// What messages call the trace at `path`.
    pub(crate) fn name(path: &Path) -> String {
        match path.to_str() {
            Some("-") => "standard input".to_owned(),
            _ => path.display().to_string(),
        }
    }

    /// What was guessed about the trace, for the user to check.
    pub(crate) fn notes(&self) -> &[String] {
        &self.notes
    }

    /// What was odd about the lines read so far.
    pub(crate) fn warnings(&self) -> Vec<String> {
        match &self.body {
            Body::Plain(_) => Vec::new(),
            Body::Table(table) => table.warnings().collect(),
        }
    }
}

impl Iterator for Trace {
    type Item = Result<Request, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        let request = match &mut self.body {
            Body::Plain(plain) => plain
                .next(&mut self.lines)
                .map(|key| key.map(Request::from)),
            Body::Table(table) => table.next(&mut self.lines),
        };
        request.map_err(at_line(&self.name)).transpose()
    }
}

fn source(path: &Path) -> io::Result<Bytes> {
    Ok(match path.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(path)?),
    })
}

fn take_sample(lines: &mut Fuse<Lines>) -> Result<Vec<Line>, AtLine> {
    let (mut sample, mut bytes) = (Vec::new(), 0);
    while sample.len() < SAMPLE_LINES && bytes < MAX_LINE {
        let Some(line) = lines.next().transpose()? else {
            break;
        };
        bytes += line.text.len();
        sample.push(line);
    }
    Ok(sample)
}

fn at_line(name: &str) -> impl Fn(AtLine) -> TraceError {
    move |(line, fault)| TraceError::Line {
        name: name.to_owned(),
        line,
        fault,
    }
}

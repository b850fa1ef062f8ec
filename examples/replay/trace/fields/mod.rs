//! Splits lines into rows of fields, in each of the ways that logs are written.

mod delimited;
mod json;
mod row;
mod words;

use std::collections::VecDeque;

pub(super) use json::{is_enclosed, is_json};
pub(super) use row::{Names, Row};
pub(super) use words::{access_log, pairs};

use super::error::{AtLine, Fault, MAX_LINE, MAX_RECORD_LINES};
use super::lines::{Line, remark, trim};
use delimited::Delimited;
use json::Json;

/// How a line is split into fields.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Syntax {
    /// CSV, with this separator.
    Delimited(u8),
    /// Words with spaces between them, in quotes if they hold any.
    Words,
    /// `name=value` words.
    Pairs,
    /// nginx's and Apache's common and combined formats.
    AccessLog,
    /// JSON values, which may all be `enclosed` in one array.
    Json { enclosed: bool },
}

impl Syntax {
    /// Whether only a header can tell what the fields are called.
    pub(super) fn needs_header(self) -> bool {
        matches!(self, Self::Delimited(_) | Self::Words)
    }
}

/// A syntax, with what it must remember from line to line.
enum Parser {
    Delimited(Box<Delimited>),
    Words,
    Pairs,
    AccessLog,
    Json(Json),
}

/// A record that has not ended yet.
#[derive(Clone, Copy)]
struct Open {
    line: u64,
    bytes: usize,
}

/// Takes lines and gives rows. A row may span lines, and a line may hold several.
pub(super) struct Splitter {
    parser: Parser,
    open: Option<Open>,
    pub(super) names: Names,
    /// The rows that have been split, and not yet taken. None is empty unless its line is malformed.
    pub(super) rows: VecDeque<Row>,
}

impl Splitter {
    pub(super) fn new(syntax: Syntax) -> Self {
        let (parser, names) = match syntax {
            Syntax::Delimited(byte) => (Parser::Delimited(Box::new(Delimited::new(byte))), &[][..]),
            Syntax::Words => (Parser::Words, &[][..]),
            Syntax::Pairs => (Parser::Pairs, &[][..]),
            Syntax::AccessLog => (Parser::AccessLog, &words::ACCESS_LOG_FIELDS[..]),
            Syntax::Json { enclosed } => (Parser::Json(Json::new(enclosed)), &[][..]),
        };
        Self {
            parser,
            open: None,
            names: Names::new(names),
            rows: VecDeque::new(),
        }
    }

    pub(super) fn feed(&mut self, line: &Line) -> Result<(), AtLine> {
        let text = &line.text;
        if self.open.is_none() && (remark(text).is_some() || is_decoration(text)) {
            return Ok(());
        }
        let mut open = self.open.take().unwrap_or(Open {
            line: line.number,
            bytes: 0,
        });
        open.bytes += text.len();
        if open.bytes > MAX_LINE || line.number - open.line > MAX_RECORD_LINES {
            return Err((open.line, Fault::Unclosed));
        }
        let waiting = self.rows.len();
        let ended = self
            .split(text, open.line)
            .map_err(|fault| (open.line, fault))?;
        if !ended {
            if self.rows.len() > waiting {
                open = Open {
                    line: line.number,
                    bytes: text.len(),
                };
            }
            self.open = Some(open);
        }
        Ok(())
    }

    /// Returns false if a record goes on in the next line.
    fn split(&mut self, text: &str, line: u64) -> Result<bool, Fault> {
        let row = match &mut self.parser {
            Parser::Json(json) => return json.feed(text, line, &mut self.names, &mut self.rows),
            Parser::Delimited(delimited) => match delimited.feed(text, line) {
                None => return Ok(false),
                Some(row) if row.filled() == 0 => return Ok(true),
                Some(row) => row,
            },
            Parser::Words => Row::new(line, words::split(text).enumerate()),
            Parser::AccessLog => Row::new(line, access_log(text).into_iter().flatten().enumerate()),
            Parser::Pairs => {
                let column = |(name, value)| Some((self.names.column(name)?, value));
                Row::new(line, pairs(text).filter_map(column))
            }
        };
        self.rows.push_back(row);
        Ok(true)
    }

    /// Checks, at the end of the file, that no record is left open.
    pub(super) fn finish(&self) -> Result<(), AtLine> {
        self.open
            .map_or(Ok(()), |open| Err((open.line, Fault::Unclosed)))
    }
}

/// The rules and the row count with which databases and Markdown print a table.
fn is_decoration(line: &str) -> bool {
    let line = trim(line);
    let is_rule = line.contains("--") && line.chars().all(|c| "-+|=: ".contains(c));
    is_rule || (line.starts_with('(') && line.ends_with(" rows)"))
}

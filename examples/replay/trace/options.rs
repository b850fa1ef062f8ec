//! What the user can say about a trace, where its content does not tell.

use std::time::Duration;

use super::values::time_unit;

/// How to read a trace. With nothing set, all is told from its first lines.
#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Reading the trace")]
pub(crate) struct Reading {
    /// The field that holds the key: a name, or a column number from 1; several make one key
    #[arg(long, value_name = "FIELD", value_delimiter = ',', requires = "file")]
    pub(crate) key: Vec<String>,

    /// The field that holds each value's size; --size is then a limit on their sum
    #[arg(long, value_name = "FIELD", requires = "file")]
    pub(crate) weight: Option<String>,

    /// The field that holds the time that each key takes to load
    #[arg(long, value_name = "FIELD", requires = "file")]
    pub(crate) cost: Option<String>,

    /// The unit of a cost that names none: s, ms, us or ns [default: from the field's name, or ms]
    #[arg(long, value_name = "UNIT", requires = "cost", value_parser = unit)]
    pub(crate) cost_unit: Option<Duration>,

    /// Read the lines as these, whatever they look like
    #[arg(long, requires = "file", conflicts_with_all = ["key", "weight", "cost", "separator"])]
    pub(crate) format: Option<Format>,

    /// The character between fields; also `tab` or `space`
    #[arg(long, value_name = "CHAR", requires = "file", value_parser = separator)]
    pub(crate) separator: Option<u8>,

    /// Whether the first row holds the names of the columns
    #[arg(
        long,
        value_name = "yes|no",
        requires = "file",
        hide_possible_values = true
    )]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    pub(crate) header: Option<bool>,
}

/// The formats that have no fields.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    /// Each whole line is a key
    Keys,
    /// Each line is `KEY` or `KEY RUN`
    Runs,
}

impl Reading {
    /// The fields that the user has asked for.
    pub(super) fn fields(&self) -> impl Iterator<Item = &str> {
        let fields = self.key.iter().chain(&self.weight).chain(&self.cost);
        fields.map(String::as_str)
    }
}

fn unit(name: &str) -> Result<Duration, &'static str> {
    time_unit(name).ok_or("use s, ms, us or ns")
}

fn separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("a separator is one ASCII character other than a quote, or `tab`, or `space`"),
    }
}

//! JSON records: one a line, spread over lines, or the items of one array.
//!
//! Values stay as they were spelt, so that ids too long for a float stay distinct.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::fmt;

use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::super::error::Fault;
use super::super::lines::{is_space, trim};
use super::row::{Names, Row};

/// Objects nested deeper than this count as one field.
const MAX_DEPTH: usize = 4;

/// Whether a line starts a JSON record. Redis's `{user}:7` and a GUID in braces do not.
pub(in super::super) fn is_json(line: &str) -> bool {
    let line = trim(line);
    let item = line.strip_prefix('[').unwrap_or(line).trim_start();
    let member = item.strip_prefix('{').map(str::trim_start);
    item.is_empty()
        || member.is_some_and(|member| member.is_empty() || member.starts_with('"'))
        || is_whole_array(line)
}

/// Whether a file with this first line is one array of records, and not an array on each line.
pub(in super::super) fn is_enclosed(first_line: &str, is_only_line: bool) -> bool {
    let line = trim(first_line);
    let holds_objects = |items: &str| items.trim_start().starts_with('{');
    (line.strip_prefix('['))
        .is_some_and(|items| is_only_line || holds_objects(items) || !is_whole_array(line))
}

fn is_whole_array(line: &str) -> bool {
    serde_json::from_str::<Vec<IgnoredAny>>(line.trim_end_matches(',')).is_ok()
}

pub(super) struct Json {
    enclosed: bool,
    /// Whether the enclosing array has been opened and not closed.
    inside: bool,
    /// The start of a record that goes on in the next line.
    pending: String,
}

impl Json {
    pub(super) fn new(enclosed: bool) -> Self {
        Self {
            enclosed,
            inside: false,
            pending: String::new(),
        }
    }

    /// Adds the records that this line ends to `rows`. Returns false if one is left open.
    pub(super) fn feed(
        &mut self,
        text: &str,
        line: u64,
        names: &mut Names,
        rows: &mut VecDeque<Row>,
    ) -> Result<bool, Fault> {
        let text = std::mem::take(&mut self.pending) + text + "\n";
        let mut rest = &*text;
        loop {
            rest = rest.trim_start_matches(|c| c == ',' || is_space(c));
            let bracket = if self.inside { ']' } else { '[' };
            if let Some(after) = rest.strip_prefix(bracket).filter(|_| self.enclosed) {
                (rest, self.inside) = (after, !self.inside);
                continue;
            }
            let mut values = serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>();
            match values.next() {
                None => return Ok(true),
                Some(Ok(value)) => rows.push_back(row(value, line, names).map_err(not_json)?),
                Some(Err(error)) if error.is_eof() => {
                    self.pending = rest.to_owned();
                    return Ok(false);
                }
                Some(Err(error)) => return Err(not_json(error)),
            }
            rest = &rest[values.byte_offset()..];
        }
    }
}

/// Leaves out serde's line and column, which count from the record and not from the file.
fn not_json(error: serde_json::Error) -> Fault {
    let message = error.to_string();
    Fault::NotJson(
        message
            .split(" at line ")
            .next()
            .unwrap_or_default()
            .to_owned(),
    )
}

fn row(value: &RawValue, line: u64, names: &mut Names) -> serde_json::Result<Row> {
    let mut fields = Vec::new();
    if value.get().starts_with('{') {
        flatten(value, "", 1, names, &mut fields)?;
    } else if value.get().starts_with('[') {
        let items: Vec<&RawValue> = serde_json::from_str(value.get())?;
        fields.extend(items.into_iter().map(text).enumerate());
    } else {
        fields.push((0, text(value)));
    }
    Ok(Row::new(line, fields.into_iter()))
}

/// Adds an object's members to `fields`, those of inner objects under names such as `request.url`.
fn flatten<'a>(
    object: &'a RawValue,
    prefix: &str,
    depth: usize,
    names: &mut Names,
    fields: &mut Vec<(usize, Cow<'a, str>)>,
) -> serde_json::Result<()> {
    /// Keeps the names of an absurd object from taking far more memory than its text.
    const LONGEST_NAME: usize = 256;
    let Members(members) = serde_json::from_str(object.get())?;
    for (name, value) in members
        .into_iter()
        .filter(|(name, _)| name.len() <= LONGEST_NAME)
    {
        let name = format!("{prefix}{name}");
        if value.get().starts_with('{') && depth < MAX_DEPTH {
            flatten(value, &format!("{name}."), depth + 1, names, fields)?;
        } else if let Some(column) = names.column(&name) {
            fields.push((column, text(value)));
        }
    }
    Ok(())
}

/// A string's content, nothing for a null, and any other value as it was written.
fn text(value: &RawValue) -> Cow<'_, str> {
    match value.get() {
        "null" => "".into(),
        raw if raw.starts_with('"') => serde_json::from_str(raw).map_or(raw.into(), Cow::Owned),
        raw => raw.into(),
    }
}

/// An object's members in the order of the file, which `--key 2` counts by.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

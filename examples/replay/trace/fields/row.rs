//! A record's fields, and the names of their columns.

use std::collections::HashMap;

use super::super::lines::trim;

/// Further columns are ignored, so that an absurd line costs little.
const MAX_COLUMNS: usize = 1_000;

/// The fields of one record that are not empty, each with its column from 0.
#[derive(Clone)]
pub(in super::super) struct Row {
    pub(in super::super) line: u64,
    fields: Vec<(usize, Box<str>)>,
}

impl Row {
    pub(super) fn new<T: AsRef<str>>(line: u64, fields: impl Iterator<Item = (usize, T)>) -> Self {
        let fields = fields.take(MAX_COLUMNS).filter_map(|(column, text)| {
            let text = trim(text.as_ref());
            (!text.is_empty()).then(|| (column, text.into()))
        });
        Self {
            line,
            fields: fields.collect(),
        }
    }

    pub(in super::super) fn get(&self, column: usize) -> Option<&str> {
        self.fields()
            .find(|field| field.0 == column)
            .map(|field| field.1)
    }

    pub(in super::super) fn fields(&self) -> impl Iterator<Item = (usize, &str)> {
        self.fields.iter().map(|(column, text)| (*column, &**text))
    }

    /// How many fields are not empty.
    pub(in super::super) fn filled(&self) -> usize {
        self.fields.len()
    }

    /// How many columns there are up to the last field.
    pub(in super::super) fn width(&self) -> usize {
        self.fields()
            .map(|(column, _)| column + 1)
            .max()
            .unwrap_or(0)
    }
}

/// The columns of a syntax whose fields carry their names, in the order in which they were met.
pub(in super::super) struct Names {
    columns: HashMap<String, usize>,
    frozen: bool,
}

impl Names {
    pub(super) fn new(names: &[&str]) -> Self {
        let columns = names
            .iter()
            .enumerate()
            .map(|(column, &name)| (name.to_owned(), column));
        Self {
            columns: columns.collect(),
            frozen: false,
        }
    }

    pub(super) fn column(&mut self, name: &str) -> Option<usize> {
        let next = self.columns.len();
        match self.columns.get(name) {
            None if !self.frozen && next < MAX_COLUMNS => {
                self.columns.insert(name.to_owned(), next);
                Some(next)
            }
            known => known.copied(),
        }
    }

    /// Returns the names so far, as a header. Names that come later are ignored.
    pub(in super::super) fn freeze(&mut self) -> Row {
        self.frozen = true;
        Row::new(0, self.columns.iter().map(|(name, &column)| (column, name)))
    }
}

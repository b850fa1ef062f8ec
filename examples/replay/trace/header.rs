//! Finds the row that names a table's columns, and knows what such names usually mean.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::fields::Row;
use super::options::Reading;
use super::values::is_value;

/// The most lines that may stand above the data.
pub(super) const MAX_TITLES: usize = 10;

/// Names that leave no doubt, and names that a key often has. All as [`plain_name`] gives them.
pub(super) const KEY_NAMES: [&str; 3] = ["key", "cachekey", "k"];
pub(super) const LIKELY_KEY_NAMES: [&str; 10] = [
    "id",
    "objid",
    "objectid",
    "path",
    "url",
    "uri",
    "requesturi",
    "requestpath",
    "requesturl",
    "csuristem",
];
pub(super) const TIME_NAMES: [&str; 6] = ["time", "timestamp", "ts", "t", "date", "datetime"];
const OTHER_NAMES: [&str; 8] = [
    "keys", "ids", "urls", "size", "bytes", "status", "method", "userid",
];

/// A name without its case, spaces and punctuation.
pub(super) fn plain_name(name: &str) -> String {
    let letters = name.chars().filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase).collect()
}

/// `/id` is a path, though it has the letters of a name.
pub(super) fn is_known_name(name: &str) -> bool {
    let lists: [&[&str]; 4] = [&KEY_NAMES, &LIKELY_KEY_NAMES, &TIME_NAMES, &OTHER_NAMES];
    !is_value(name) && lists.concat().contains(&&*plain_name(name))
}

/// The most frequent number, the largest among equals, and its count.
pub(super) fn commonest(numbers: impl Iterator<Item = usize>) -> (usize, usize) {
    let mut counts = HashMap::new();
    numbers.for_each(|number| *counts.entry(number).or_insert(0) += 1);
    let best = counts
        .into_iter()
        .max_by_key(|&(number, count)| (count, number));
    best.unwrap_or_default()
}

/// The rows at the top of a table that are not requests.
#[derive(Default)]
pub(super) struct Heading {
    /// Which of them names the columns.
    pub(super) header: Option<usize>,
    /// How many there are: titles, the header, a row of units.
    pub(super) rows: usize,
}

/// What a table's rows of data look like.
struct Shape {
    filled: usize,
    /// The columns that mostly hold numbers, times or paths.
    valued: Vec<usize>,
}

impl Shape {
    fn of(rows: &[Row]) -> Self {
        // The later half is clear of any heading.
        let body = &rows[rows.len() / 2..];
        let is_valued = |&column: &usize| {
            let values = body
                .iter()
                .filter(|row| row.get(column).is_some_and(is_value));
            2 * values.count() > body.len()
        };
        let (width, _) = commonest(body.iter().map(Row::width));
        Self {
            filled: commonest(body.iter().map(Row::filled)).0,
            valued: (0..width).filter(is_valued).collect(),
        }
    }

    /// Whether a row could be one of data. If all columns are text, only its length tells.
    fn fits(&self, row: &Row) -> bool {
        let fields = self.valued.iter().filter_map(|&column| row.get(column));
        let (values, words): (Vec<&str>, Vec<&str>) = fields.partition(|field| is_value(field));
        match (self.valued.is_empty(), row.filled() == self.filled) {
            (true, is_full) => is_full,
            (false, true) => !values.is_empty() && values.len() >= words.len(),
            (false, false) => !values.is_empty() && words.is_empty(),
        }
    }
}

pub(super) fn find(rows: &[Row], reading: &Reading) -> Heading {
    if reading.header == Some(false) || rows.is_empty() {
        return Heading::default();
    }
    let shape = Shape::of(rows);
    let titles = rows
        .iter()
        .take(MAX_TITLES)
        .take_while(|row| !shape.fits(row))
        .count();

    let is_asked = |name: &str| {
        let mut names = reading
            .fields()
            .filter(|field| field.parse::<usize>().is_err());
        names.any(|field| plain_name(field) == plain_name(name))
    };
    // A header that looks like data can only be the first row that does, and needs a telling name.
    let rank = |(index, row): (usize, &Row)| {
        let names = || row.fields().map(|(_, name)| name);
        let asked = names().any(is_asked);
        let known =
            !names().any(is_value) && names().any(|name| name.len() > 1 && is_known_name(name));
        let is_full = row.filled() + 1 >= shape.filled && row.filled() >= shape.filled.min(2);
        let stands_out = index < titles && !names().any(is_value);
        let is_header = asked || is_full && (known || stands_out);
        let misfit = row.filled().abs_diff(shape.filled);
        is_header.then_some(((asked, Reverse(misfit), known, Reverse(index)), index))
    };
    let header = rows
        .iter()
        .enumerate()
        .take(titles + 1)
        .filter_map(rank)
        .max();
    let forced = reading.header.map(|_| titles.saturating_sub(1));
    let header = header.map(|(_, index)| index).or(forced);
    Heading {
        header,
        rows: titles.max(header.map_or(0, |index| index + 1)),
    }
}

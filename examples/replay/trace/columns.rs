//! Chooses the columns that hold the key, the weight and the cost.

use std::collections::HashSet;
use std::time::Duration;

use super::error::{Unclear, excerpt};
use super::fields::Row;
use super::header::{KEY_NAMES, LIKELY_KEY_NAMES, TIME_NAMES, plain_name};
use super::options::Reading;
use super::values::{are_times, time_unit};

/// An `id` that is different in each of this many rows may number the requests.
const ENOUGH_TO_REPEAT: usize = 10;
const MOST_CHOICES: usize = 40;

/// Columns, from 0.
pub(super) struct Columns {
    pub(super) key: Vec<usize>,
    pub(super) weight: Option<usize>,
    /// With the unit of a cost that names none.
    pub(super) cost: Option<(usize, Duration)>,
}

/// The first rows of a table, and the names of its columns if it has any.
pub(super) struct Sample<'a> {
    pub(super) header: Option<&'a Row>,
    pub(super) rows: &'a [Row],
}

impl Sample<'_> {
    pub(super) fn choose(
        &self,
        reading: &Reading,
        notes: &mut Vec<String>,
    ) -> Result<Columns, Unclear> {
        let find = |option, field: &Option<String>| {
            field.as_ref().map(|it| self.find(option, it)).transpose()
        };
        let (weight, cost) = (
            find("--weight", &reading.weight)?,
            find("--cost", &reading.cost)?,
        );
        let asked = reading.key.iter().map(|field| self.find("--key", field));
        let mut key = asked.collect::<Result<Vec<_>, _>>()?;
        if key.is_empty() {
            let column = self.guess_key([weight, cost]).ok_or_else(|| Unclear::Key {
                choices: self.choices("--key"),
            })?;
            if self.width() > 1 {
                notes.push(self.guess_note(column));
            }
            key.push(column);
        }
        let unit = |column| {
            reading
                .cost_unit
                .or_else(|| unit_in_name(self.name(column)?))
        };
        let cost = cost.map(|column| (column, unit(column).unwrap_or(Duration::from_millis(1))));
        Ok(Columns { key, weight, cost })
    }

    fn width(&self) -> usize {
        self.rows
            .iter()
            .chain(self.header)
            .map(Row::width)
            .max()
            .unwrap_or(0)
    }

    fn name(&self, column: usize) -> Option<&str> {
        self.header?.get(column)
    }

    fn values(&self, column: usize) -> Vec<&str> {
        self.rows.iter().filter_map(|row| row.get(column)).collect()
    }

    /// A column by its number, by its exact name, or by its name however that is spelt.
    fn find(&self, option: &str, field: &str) -> Result<usize, Unclear> {
        let named = |test: &dyn Fn(&str) -> bool| {
            (0..self.width()).find(|&it| self.name(it).is_some_and(test))
        };
        let column = match field.parse::<usize>() {
            Ok(number) => number
                .checked_sub(1)
                .filter(|&column| column < self.width()),
            Err(_) => named(&|name| name == field)
                .or_else(|| named(&|name| plain_name(name) == plain_name(field))),
        };
        column.ok_or_else(|| Unclear::NoSuchField {
            asked: field.to_owned(),
            choices: self.choices(option),
        })
    }

    /// The only column with a key's name, or else the only one that is neither a time nor `taken`.
    fn guess_key(&self, taken: [Option<usize>; 2]) -> Option<usize> {
        if self.width() == 1 {
            return Some(0);
        }
        let is_named = |column, names: &[&str]| {
            let last = self.name(column).and_then(|name| name.rsplit('.').next());
            last.is_some_and(|name| names.contains(&&*plain_name(name)))
        };
        let mut free: Vec<usize> = (0..self.width()).collect();
        free.retain(|&column| !taken.contains(&Some(column)) && !self.values(column).is_empty());
        let among = |test: &dyn Fn(usize) -> bool| -> Vec<usize> {
            free.iter()
                .copied()
                .filter(|&column| test(column))
                .collect()
        };
        let never_repeats = |column| {
            let values = self.values(column);
            values.len() >= ENOUGH_TO_REPEAT
                && values.iter().collect::<HashSet<_>>().len() == values.len()
        };
        let keys = among(&|column| is_named(column, &KEY_NAMES));
        let likely = among(&|column| is_named(column, &LIKELY_KEY_NAMES));
        let others =
            among(&|column| !is_named(column, &TIME_NAMES) && !are_times(&self.values(column)));
        match (&keys[..], &likely[..], &others[..]) {
            (&[column], ..) => Some(column),
            ([], &[column], _) if !(is_named(column, &["id"]) && never_repeats(column)) => {
                Some(column)
            }
            (_, _, &[column]) => Some(column),
            _ => None,
        }
    }

    fn guess_note(&self, column: usize) -> String {
        let example = excerpt(self.values(column)[0]);
        let field = match self.name(column) {
            Some(name) => format!("the field `{}`, such as `{example}`", excerpt(name)),
            None => format!(
                "column {}, such as `{example}`, since the rest is a timestamp or in use",
                column + 1
            ),
        };
        format!("note: the key is taken to be {field}; --key chooses another")
    }

    /// A line for each column: how to ask for it, and its first values.
    fn choices(&self, option: &str) -> String {
        let choice = |column: usize| {
            let values: Vec<String> = self
                .values(column)
                .into_iter()
                .take(3)
                .map(excerpt)
                .collect();
            let by_name = match self.name(column).map(excerpt) {
                Some(name) if name.contains(' ') => format!(" or {option} '{name}'"),
                Some(name) => format!(" or {option} {name}"),
                None => String::new(),
            };
            let ways = format!("{option} {}{by_name}", column + 1);
            format!("  {ways:<32} {}\n", values.join(", "))
        };
        let more =
            (self.width() > MOST_CHOICES).then(|| format!("  and so on up to {}\n", self.width()));
        (0..self.width().min(MOST_CHOICES))
            .map(choice)
            .chain(more)
            .collect()
    }
}

/// The unit that ends a name such as `latency_ms`, `durationMs` or `Time (s)`. nginx's times are seconds.
fn unit_in_name(name: &str) -> Option<Duration> {
    if matches!(name, "request_time" | "upstream_response_time") {
        return time_unit("s");
    }
    let name = name.trim_end_matches(|c: char| !c.is_alphabetic());
    let last_word = name.rsplit(|c: char| !c.is_alphabetic()).next()?;
    time_unit(last_word).or_else(|| time_unit(&last_word[last_word.rfind(char::is_uppercase)?..]))
}

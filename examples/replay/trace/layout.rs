//! Tells from its first lines how a trace is written.

use super::error::excerpt;
use super::fields::{Row, Splitter, Syntax, access_log, is_enclosed, is_json, pairs};
use super::header::{MAX_TITLES, commonest, is_known_name};
use super::lines::{Line, is_space, remark, trim};
use super::options::{Format, Reading};
use super::request::plain_number;
use super::runs::{self, Lookalike, lookalike};

/// From the least to the most likely to stand inside a field. The first wins a tie.
const SEPARATORS: [u8; 4] = *b"\t;|,";

#[derive(Clone, Copy)]
pub(super) enum Layout {
    Plain(Format),
    Fields(Syntax),
}

/// Returns the layout, and removes from `sample` the lines above the data that are no part of it.
/// What the user should know of the guess goes into `notes`.
pub(super) fn detect(sample: &mut Vec<Line>, reading: &Reading, notes: &mut Vec<String>) -> Layout {
    let announced = sample
        .first()
        .and_then(|line| announced_separator(&line.text));
    if announced.is_some() && reading.format.is_none() {
        sample.remove(0);
    }
    let mut lines = sample.clone();
    lines.retain(|line| remark(&line.text).is_none());
    let layout = match (reading.format, reading.separator.or(announced)) {
        (Some(format), _) => Layout::Plain(format),
        (_, Some(b' ')) => Layout::Fields(Syntax::Words),
        (_, Some(separator)) => Layout::Fields(Syntax::Delimited(separator)),
        _ => guess(&lines, reading, notes),
    };
    let titles = match layout {
        Layout::Plain(_) if reading.header == Some(true) => 1,
        _ if reading.header == Some(false) || reading.format.is_some() => 0,
        Layout::Plain(_) => titles_above_keys(&lines),
        Layout::Fields(Syntax::Json { .. }) => leading(&lines, |line| !is_json(line)),
        Layout::Fields(_) => 0,
    };
    for title in lines.iter().take(titles) {
        notes.push(title_note(title.number, &title.text));
        sample.retain(|line| line.number != title.number);
    }
    layout
}

pub(super) fn title_note(line: u64, text: &str) -> String {
    format!(
        "note: line {line} (`{}`) is taken for a heading; pass --header no if it is a request",
        excerpt(text)
    )
}

/// Excel's `sep=;`.
fn announced_separator(line: &str) -> Option<u8> {
    match line.trim_matches('"').strip_prefix("sep=")?.as_bytes() {
        &[separator] => Some(separator),
        _ => None,
    }
}

fn count(lines: &[Line], test: impl Fn(&str) -> bool) -> usize {
    lines.iter().filter(|line| test(&line.text)).count()
}

fn most(lines: &[Line], test: impl Fn(&str) -> bool) -> bool {
    2 * count(lines, test) > lines.len()
}

/// How many lines at the top pass `test`, if they are few enough to be titles.
fn leading(lines: &[Line], test: impl Fn(&str) -> bool) -> usize {
    let titles = lines.iter().take_while(|line| test(&line.text)).count();
    if titles <= MAX_TITLES && 2 * titles <= lines.len() {
        titles
    } else {
        0
    }
}

fn guess(lines: &[Line], reading: &Reading, notes: &mut Vec<String>) -> Layout {
    let starts_json = lines.first().is_some_and(|line| is_json(&line.text));
    let syntax = if starts_json || most(lines, is_json) {
        let enclosed = is_enclosed(&lines[0].text, lines.len() == 1);
        Syntax::Json { enclosed }
    } else if most(lines, |line| access_log(line).is_some()) {
        Syntax::AccessLog
    } else if most(lines, is_pairs) {
        Syntax::Pairs
    } else {
        let separator = separator(lines);
        let may_be_plain =
            reading.fields().next().is_none() && separator.is_none_or(|it| it == b'\t');
        if may_be_plain && are_runs(lines, notes) {
            return Layout::Plain(Format::Runs);
        }
        separator.map_or(Syntax::Words, Syntax::Delimited)
    };
    Layout::Fields(syntax)
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split(is_space).filter(|word| !word.is_empty())
}

fn is_pairs(line: &str) -> bool {
    pairs(line).nth(1).is_some()
}

/// The separator that nearly every line has, and that splits them most evenly.
fn separator(lines: &[Line]) -> Option<u8> {
    let evenness = |separator| {
        let mut splitter = Splitter::new(Syntax::Delimited(separator));
        // The fault is reported when the lines are split for good.
        _ = lines.iter().try_for_each(|line| splitter.feed(line));
        let rows = splitter.rows.make_contiguous();
        let titles = rows
            .iter()
            .take(MAX_TITLES)
            .take_while(|row| row.width() < 2)
            .count();
        let body = &rows[titles..];
        let unsplit = body.iter().filter(|row| row.width() < 2).count();
        let splits = !body.is_empty() && body.len() >= titles && unsplit <= body.len() / 5;
        splits.then(|| commonest(body.iter().map(Row::width)).1)
    };
    let has_decimal_times = most(lines, has_time_with_decimal_comma);
    let candidates = SEPARATORS
        .into_iter()
        .filter(|&it| it != b',' || !has_decimal_times);
    let scores = candidates.rev().filter_map(|it| Some((evenness(it)?, it)));
    scores
        .max_by_key(|&(score, _)| score)
        .map(|(_, separator)| separator)
}

/// `10:00:00,123 INFO`, as Python and log4j write it.
fn has_time_with_decimal_comma(line: &str) -> bool {
    let shape = excerpt(line).replace(|c: char| c.is_ascii_digit(), "9");
    shape.contains(":99,999 ")
}

/// Whether the lines are `KEY` or `KEY RUN`. Where they may be something else, `notes` says so.
fn are_runs(lines: &[Line], notes: &mut Vec<String>) -> bool {
    let fits = |line: &str| runs::parse(line).is_ok() && !line.starts_with('"');
    let in_pairs = most(lines, |line| words(line).count() == 2);
    // Two names above two numbers are a header, unless they are those of this format.
    let is_header = |line: &str| {
        let names: Vec<&str> = words(line).collect();
        !fits(line) && matches!(names[..], [_, second] if !second.eq_ignore_ascii_case("run"))
    };
    let has_header = in_pairs
        && lines
            .iter()
            .take_while(|line| !fits(&line.text))
            .any(|line| is_header(&line.text));
    if has_header || 2 * count(lines, fits) < lines.len() {
        return false;
    }
    let (likely, advice) = match lookalike(lines) {
        Some(Lookalike::Timestamps) => return false,
        Some(Lookalike::Counter) => (
            "a timestamp or a line number, and an id",
            "--key 2 (or --key 1, if the id comes first)",
        ),
        Some(Lookalike::Sizes) => (
            "an id and its size",
            "--key 1, and --weight 2 to use the sizes",
        ),
        None => {
            let holds = |&it: &u8| {
                most(lines, |line| {
                    trim(line)
                        .trim_end_matches(char::from(it))
                        .contains(char::from(it))
                })
            };
            if let Some(separator) = SEPARATORS[1..].iter().copied().find(holds).map(char::from) {
                notes.push(format!(
                    "warning: each whole line is taken for a key, though most hold a `{separator}`. \
                     If they have fields, pass --separator '{separator}' and --key; if not, --format keys"
                ));
            }
            return true;
        }
    };
    notes.push(format!(
        "warning: each line is read as `KEY RUN`, that is as RUN requests, but looks like {likely}. \
         If so, pass {advice}; if not, --format runs"
    ));
    true
}

/// The lines above a list of keys that are a title, or the name of the column.
fn titles_above_keys(lines: &[Line]) -> usize {
    let is_title =
        |line: &str| runs::parse(line).is_err() && trim(line).starts_with(char::is_alphabetic);
    let titles = leading(lines, |line| is_title(line) && words(line).count() > 1);
    let Some((first, rest)) = lines[titles..].split_first() else {
        return titles;
    };
    let name = trim(&first.text);
    let is_number = |line: &str| words(line).all(|word| plain_number(word).is_some());
    let stands_out = rest.len() > 2
        && name.starts_with(char::is_alphabetic)
        && count(rest, is_number) == rest.len();
    let recurs = count(rest, |line| trim(line) == name) > 0;
    // A short name such as `k` may well be a key.
    let is_name = name.len() > 1 && is_known_name(name) && !recurs;
    titles + usize::from(stands_out || is_name)
}

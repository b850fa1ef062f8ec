//! Turns the lines of a trace without fields into keys.

use std::ops::RangeInclusive;

use super::error::AtLine;
use super::lines::{Line, remark, trim};
use super::options::Format;
use super::request::Key;
use super::runs::{self, Keys};

pub(super) struct Plain {
    format: Format,
    /// What is left of the lines that told the layout.
    sample: std::vec::IntoIter<Line>,
    /// What is left of the latest `KEY RUN` line.
    run: Option<RangeInclusive<u64>>,
}

impl Plain {
    pub(super) fn new(format: Format, sample: Vec<Line>) -> Self {
        Self {
            format,
            sample: sample.into_iter(),
            run: None,
        }
    }

    pub(super) fn next(
        &mut self,
        lines: &mut impl Iterator<Item = Result<Line, AtLine>>,
    ) -> Result<Option<Key>, AtLine> {
        loop {
            if let Some(number) = self.run.as_mut().and_then(Iterator::next) {
                return Ok(Some(Key::Number(number)));
            }
            let Some(line) = self
                .sample
                .next()
                .map(Ok)
                .or_else(|| lines.next())
                .transpose()?
            else {
                return Ok(None);
            };
            let keys = match self.format {
                Format::Keys => runs::whole_key(trim(&line.text)).map(Keys::One),
                Format::Runs if remark(&line.text).is_some() => continue,
                Format::Runs => runs::parse(&line.text),
            };
            match keys.map_err(|fault| (line.number, fault))? {
                Keys::One(key) => return Ok(Some(key)),
                Keys::Run(run) => self.run = Some(run),
            }
        }
    }
}

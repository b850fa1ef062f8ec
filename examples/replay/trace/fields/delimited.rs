//! CSV and its kin, fed a line at a time so that an open quote cannot swallow the file.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::row::Row;

pub(super) struct Delimited {
    reader: Reader,
    /// The fields of the current record, one after the other, and where each ends.
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl Delimited {
    pub(super) fn new(separator: u8) -> Self {
        Self {
            reader: ReaderBuilder::new().delimiter(separator).build(),
            text: Vec::new(),
            ends: Vec::new(),
        }
    }

    /// Returns the record that this line ends, or `None` if it ends within quotes.
    pub(super) fn feed(&mut self, text: &str, line: u64) -> Option<Row> {
        let input = [text.as_bytes(), b"\n"].concat();
        let (mut rest, mut output) = (&input[..], vec![0; input.len()]);
        while !rest.is_empty() {
            if self.text.len() == self.ends.last().copied().unwrap_or(0) {
                // In `a, "b,c"` the quote is meant to open the field.
                rest = &rest[rest.iter().take_while(|&&byte| byte == b' ').count()..];
            }
            let (result, read, written) = self.reader.read_field(rest, &mut output);
            rest = &rest[read..];
            self.text.extend_from_slice(&output[..written]);
            if let ReadFieldResult::Field { record_end } = result {
                self.ends.push(self.text.len());
                if record_end {
                    return Some(self.take_row(line));
                }
            }
        }
        None
    }

    fn take_row(&mut self, line: u64) -> Row {
        let mut start = 0;
        let fields = self.ends.drain(..).map(|end| {
            String::from_utf8_lossy(&self.text[std::mem::replace(&mut start, end)..end])
        });
        let row = Row::new(line, fields.enumerate());
        self.text.clear();
        row
    }
}

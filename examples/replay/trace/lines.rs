//! Turns a file into lines of text, whatever its compression, encoding and line endings.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Fault;

/// Bounds the memory that a file with no line breaks can take.
pub(super) const MAX_LINE: usize = 64 * 1024;

type Bytes = Box<dyn Read + Send>;

pub(super) struct Lines {
    text: BufReader<Bytes>,
    line: Vec<u8>,
    number: u64,
    /// Whether the last line ended in CR, so that an LF straight after it ends no further line.
    after_cr: bool,
}

impl Lines {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let text = decode(decompress(Box::new(File::open(path)?))?)?;
        Ok(Self {
            text: BufReader::new(text),
            line: Vec::new(),
            number: 0,
            after_cr: false,
        })
    }

    /// The number, from 1, of the line last asked for.
    pub(super) fn number(&self) -> u64 {
        self.number
    }

    pub(super) fn next_line(&mut self) -> Result<Option<&str>, Fault> {
        self.number += 1;
        if !self.fill_line()? {
            return Ok(None);
        }
        // The UTF-16 decoder puts the replacement character where it met damage.
        let is_binary =
            |c: char| c == char::REPLACEMENT_CHARACTER || (c.is_control() && !c.is_whitespace());
        match str::from_utf8(&self.line) {
            Ok(line) if !line.contains(is_binary) => Ok(Some(line)),
            _ => Err(Fault::NotText),
        }
    }

    /// Reads up to the next LF, CRLF or CR. Returns false at the end of the file.
    fn fill_line(&mut self) -> Result<bool, Fault> {
        self.line.clear();
        if self.after_cr && self.text.fill_buf()?.first() == Some(&b'\n') {
            self.text.consume(1);
        }
        loop {
            let buffer = self.text.fill_buf()?;
            if buffer.is_empty() {
                return Ok(!self.line.is_empty());
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let length = end.unwrap_or(buffer.len());
            self.line.extend_from_slice(&buffer[..length]);
            if self.line.len() > MAX_LINE {
                return Err(Fault::TooLong);
            }
            if let Some(end) = end {
                self.after_cr = buffer[end] == b'\r';
                self.text.consume(end + 1);
                return Ok(true);
            }
            self.text.consume(length);
        }
    }
}

/// Goes by the content, not the name, so that pipes and renamed files work.
fn decompress(bytes: Bytes) -> io::Result<Bytes> {
    let (head, bytes) = peek(bytes)?;
    Ok(match head[..] {
        // A zstd frame, or the skippable frame that pzstd writes first.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            Box::new(zstd::Decoder::new(bytes)?)
        }
        _ => bytes,
    })
}

/// Transcodes UTF-16 to UTF-8. With no byte-order mark, a zero byte gives UTF-16 away.
fn decode(bytes: Bytes) -> io::Result<Bytes> {
    let (head, bytes) = peek(bytes)?;
    let unmarked = match head[..] {
        [1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    Ok(Box::new(
        decoder.encoding(unmarked).utf8_passthru(true).build(bytes),
    ))
}

/// Returns the first four bytes, and a reader that still begins with them.
fn peek(mut bytes: Bytes) -> io::Result<(Vec<u8>, Bytes)> {
    let mut head = Vec::new();
    bytes.by_ref().take(4).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(bytes))))
}

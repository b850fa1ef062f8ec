//! Undoes a file's compression and its UTF-16, going by the content so that pipes work too.

use std::io::{self, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

pub(super) type Bytes = Box<dyn Read + Send>;

pub(super) fn decompress(bytes: Bytes) -> io::Result<Bytes> {
    let (head, bytes) = peek(bytes)?;
    let foreign = |kind| {
        let advice =
            format!("it is {kind}; unpack or export it, and pass the text by a pipe to `-`");
        Err(io::Error::other(advice))
    };
    match head[..] {
        // A zstd frame, or the skippable frame that pzstd writes first.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Ok(Box::new(zstd::Decoder::new(bytes)?))
        }
        [0x1f, 0x8b, ..] => Ok(Box::new(MultiGzDecoder::new(bytes))),
        [b'P', b'K', 3, 4, ..] => foreign("a zip archive or a spreadsheet"),
        [b'B', b'Z', b'h', _, b'1', b'A'] => foreign("compressed with bzip2"),
        [0xfd, b'7', b'z', b'X', b'Z', 0] => foreign("compressed with xz"),
        _ => Ok(bytes),
    }
}

/// Transcodes UTF-16 to UTF-8, and says whether it does. With no byte-order mark, a zero byte
/// gives UTF-16 away.
pub(super) fn transcode(bytes: Bytes) -> io::Result<(Bytes, bool)> {
    let (head, bytes) = peek(bytes)?;
    let encoding = match head[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => UTF_16LE,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => UTF_16BE,
        _ => return Ok((bytes, false)),
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    Ok((
        Box::new(decoder.encoding(Some(encoding)).build(bytes)),
        true,
    ))
}

/// Returns the first six bytes, and a reader that still begins with them.
fn peek(mut bytes: Bytes) -> io::Result<(Vec<u8>, Bytes)> {
    let mut head = Vec::new();
    bytes.by_ref().take(6).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(bytes))))
}

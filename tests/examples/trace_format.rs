//! What `replay` reads, and what it says of a file that it cannot.

use crate::program::{error, json, replay};

/// Nine requests for five keys. The first and last lines repeat, so damage to either shows.
const SAMPLE: &str = "thé\n10 3\n11\n/a?b=1\n12 1\n10\nthé\n";

/// The requests and the distinct keys in a trace.
fn read(trace: impl AsRef<[u8]>) -> (u64, u64) {
    let outcome = json(replay(trace, "--size 100 --json"));
    (
        outcome["requests"].as_u64().unwrap(),
        outcome["keys_loaded"].as_u64().unwrap(),
    )
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

fn zstd(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    zstd::encode_all(bytes.as_ref(), 0).unwrap()
}

#[test]
fn the_way_a_file_was_saved_changes_nothing() {
    let marked = format!("\u{feff}{SAMPLE}");
    let windows = utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes);
    let variants: [(&str, Vec<u8>); 15] = [
        ("plain", SAMPLE.into()),
        ("byte-order mark", marked.clone().into()),
        (
            "marks from joined files",
            SAMPLE.replace('\n', "\n\u{feff}").into(),
        ),
        ("UTF-16 LE with CRLF", windows.clone()),
        ("UTF-16 BE", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16 LE, unmarked", utf16(SAMPLE, u16::to_le_bytes)),
        ("UTF-16 BE, unmarked", utf16(SAMPLE, u16::to_be_bytes)),
        ("CR", SAMPLE.replace('\n', "\r").into()),
        ("no last line break", SAMPLE.trim_end().into()),
        (
            "blank lines",
            format!("\n{}", SAMPLE.replace('\n', "\n\n \t\n")).into(),
        ),
        (
            "stray spaces",
            SAMPLE.replace(' ', " \t ").replace('\n', " \n  ").into(),
        ),
        (
            "no-break spaces",
            SAMPLE
                .replace(' ', "\u{a0}")
                .replace('\n', "\u{a0}\n")
                .into(),
        ),
        ("zstd", zstd(SAMPLE)),
        (
            "zstd in two frames",
            [zstd(&SAMPLE[..6]), zstd(&SAMPLE[6..])].concat(),
        ),
        ("zstd of UTF-16", zstd(windows)),
    ];
    for (name, bytes) in variants {
        assert_eq!(read(bytes), (9, 5), "{name}");
    }
}

#[test]
fn keys_differ_exactly_when_their_spelling_does() {
    assert_eq!(
        read("7\n007\n+7\n-7\n7.0\nTea\ntea\n99999999999999999999\n007\n"),
        (9, 8)
    );
}

#[test]
fn a_run_may_end_on_the_largest_key() {
    assert_eq!(read(format!("{} 2\n{}\n", u64::MAX - 1, u64::MAX)), (3, 2));
}

#[test]
fn a_bad_line_is_reported_with_its_file_and_number() {
    let long = "x".repeat(100_000);
    let lines: [(&[u8], &str); 11] = [
        (b"1 2 3", "found 3 words"),
        (b"1 many", "found `many`"),
        (b"1 0", "found `0`"),
        (b"1 -4", "found `-4`"),
        (b"1 18446744073709551615", "from 1 to 1000000000"),
        (b"1 99999999999999999999999", "from 1 to 1000000000"),
        (b"tea 3", "found `tea`"),
        (b"18446744073709551615 2", "passes the largest key"),
        (b"th\xe9", "not text"),
        (b"a\0b", "not text"),
        (long.as_bytes(), "longer than"),
    ];
    for (line, expected) in lines {
        let message = error(replay(
            [b"1\r\n\r\n", line, b"\r\n2\r\n"].concat(),
            "--size 5",
        ));
        assert!(
            message.contains(".trace:3: ") && message.contains(expected),
            "{message}"
        );
    }
}

#[test]
fn a_compressed_trace_that_was_cut_short_is_an_error() {
    let whole = zstd(
        (0..100_000)
            .map(|key| format!("{key}\n"))
            .collect::<String>(),
    );
    let message = error(replay(&whole[..whole.len() - 10], "--size 5"));
    assert!(
        message.contains(".trace:") && message.contains("cut short"),
        "{message}"
    );
}

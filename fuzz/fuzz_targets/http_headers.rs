//! The HTTP rules over any fields, and the decoding of a stored resource.
#![no_main]

use samovar::middleware::http::fuzz;

libfuzzer_sys::fuzz_target!(|data: &[u8]| match data {
    // A stored resource starts with its format number.
    [0, ..] => fuzz::stored_resource(data),
    _ => fuzz::exchange(data),
});

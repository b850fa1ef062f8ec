//! The formats that the disk and Redis tiers read back.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| samovar::tier::fuzz::stored_entry(data));

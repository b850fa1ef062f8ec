//! Counts, sizes and shares, as people write them.

use super::refusal::{Refusal, because, too_large};
use bytesize::ByteSize;

/// Reads `10000`, `10_000`, `10,000`, `1e4`, `10k` or `1.5M`.
pub(super) fn whole<T: TryFrom<u128>>(text: &str) -> Result<T, Refusal> {
    let text = text.replace('_', "").to_ascii_lowercase();
    let (digits, exponent) = split_exponent(text.strip_prefix('+').unwrap_or(&text))?;
    let (integer, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if exponent == 0 && fraction.len() == 3 {
        return Err(because(
            "the point could mark thousands or decimals, so leave it out",
        ));
    }
    // In 1,500k the comma is as likely a decimal one.
    let integer = match exponent {
        0 => ungroup(integer),
        _ => integer.to_owned(),
    };
    let fraction = fraction.trim_end_matches('0');
    let digits = integer + fraction;
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(None);
    }
    let zeros = usize::from(exponent).checked_sub(fraction.len());
    let scale = 10_u128.checked_pow(zeros.ok_or(None)? as u32);
    let number = (digits.parse::<u128>().ok().zip(scale))
        .and_then(|(digits, scale)| digits.checked_mul(scale)?.try_into().ok());
    number.ok_or_else(too_large)
}

/// Takes off the power of ten that ends a number, as in `10k` or `1e4`.
fn split_exponent(text: &str) -> Result<(&str, u8), Refusal> {
    let Some(start) = text.find(char::is_alphabetic) else {
        return Ok((text, 0));
    };
    let exponent = match &text[start..] {
        "k" | "thousand" => 3,
        "m" | "million" => 6,
        "g" | "billion" => 9,
        "b" | "kb" | "kib" | "mb" | "mib" | "gb" | "gib" => {
            return Err(because("a limit in bytes is `max_bytes`"));
        }
        other => (other.strip_prefix('e'))
            .and_then(|power| power.parse().ok())
            .ok_or(None)?,
    };
    Ok((text[..start].trim_end(), exponent))
}

/// Removes thousands separators, if they all stand where such separators do.
fn ungroup(integer: &str) -> String {
    let groups: Vec<&str> = integer.split([',', ' ', '\'']).collect();
    let leads = (1..=3).contains(&groups[0].len()) && !groups[0].starts_with('0');
    if leads && groups[1..].iter().all(|group| group.len() == 3) {
        groups.concat()
    } else {
        integer.to_owned()
    }
}

/// Reads a whole number, or one with a unit of bytes such as `64 MiB` or `2 gigabytes`.
pub(super) fn size(text: &str) -> Result<u64, Refusal> {
    if !text.ends_with(char::is_alphabetic) {
        return whole(text);
    }
    if text.contains(',') {
        return Err(because(
            "the comma could mark thousands or decimals; write decimals with a point",
        ));
    }
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = text[number.len()..].to_ascii_lowercase();
    let unit = match unit.strip_suffix("bytes").or(unit.strip_suffix("byte")) {
        None => &unit,
        Some("") => "b",
        Some("kilo") => "kb",
        Some("mega") => "mb",
        Some("giga") => "gb",
        Some("tera") => "tb",
        Some(_) => return Err(None),
    };
    match format!("{}{unit}", number.replace('_', "")).parse() {
        // The parser saturates.
        Ok(ByteSize(u64::MAX)) => Err(too_large()),
        Ok(ByteSize(bytes)) => Ok(bytes),
        Err(_) => Err(None),
    }
}

/// Reads `0.1`, `0,1` or `10%`.
pub(super) fn share(text: &str) -> Result<f64, Refusal> {
    let (number, whole) = match text.strip_suffix('%') {
        Some(percent) => (percent.trim_end(), 100.0),
        None => (text, 1.0),
    };
    let number = number.replace(',', ".").parse::<f64>().ok();
    (number.map(|number| number / whole))
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or(None)
}

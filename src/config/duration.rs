//! Durations, as people write them.

use super::refusal::{Refusal, because, too_large};
use humantime::DurationError;
use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);

/// Reads `0`, or terms with units in any case: `250ms`, `1H 30M`, `5 Minutes`, ISO 8601's `PT5M`.
pub(super) fn parse(text: &str) -> Result<Duration, Refusal> {
    if text.parse() == Ok(0.0_f64) {
        return Ok(Duration::ZERO);
    }
    let iso = text.strip_prefix("PT").or(text.strip_prefix("pt"));
    // No one writes months after hours, or in the part of an ISO duration that holds the time.
    let mut past_months = iso.is_some();
    // The terms are added up here, because humantime can panic on a sum that overflows.
    let (mut sum, mut rest) = (Duration::ZERO, iso.unwrap_or(text));
    loop {
        let (number, unit) = rest.split_at(rest.find(char::is_alphabetic).ok_or(None)?);
        rest = unit.trim_start_matches(char::is_alphabetic);
        let unit = &unit[..unit.len() - rest.len()];
        if unit == "M" && !past_months {
            return Err(because(
                r#""M" could be minutes or months, so write "m" or "months""#,
            ));
        }
        sum = sum.checked_add(term(number, unit)?).ok_or_else(too_large)?;
        if rest.is_empty() {
            return Ok(sum);
        }
        past_months |= term("1", unit) == Ok(HOUR);
    }
}

fn term(number: &str, unit: &str) -> Result<Duration, Refusal> {
    let unit = unit.to_ascii_lowercase();
    let unit = match unit.trim_end_matches('s') {
        "millisecond" => "ms",
        "microsecond" => "us",
        "nanosecond" => "ns",
        _ => &unit,
    };
    humantime::parse_duration(&format!("{number}{unit}")).map_err(|error| match error {
        DurationError::NumberOverflow => because("it is out of range"),
        DurationError::UnknownUnit { .. } => because(error),
        _ => None,
    })
}

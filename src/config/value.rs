//! The kinds of value that a setting takes.
//!
//! A number or a flag is read from its text, so it means the same when it arrives as a string.

use super::table::{Place, Reader};
use crate::Eviction;
use bytesize::ByteSize;
use serde::de::{self, Deserializer, Visitor};
use std::fmt;
use std::num::{IntErrorKind, ParseIntError};
use std::str::FromStr;
use std::time::Duration;

pub(super) struct Kind<T> {
    /// Ends the sentence "the field must be ...".
    expected: &'static str,
    parse: fn(&str) -> Result<T, Refusal>,
    strings_only: bool,
}

/// What there is to say of a bad value, beyond what was expected.
type Refusal = Option<String>;

impl<T> Kind<T> {
    const fn new(expected: &'static str, parse: fn(&str) -> Result<T, Refusal>) -> Self {
        Self {
            expected,
            parse,
            strings_only: false,
        }
    }
}

pub(super) const TEXT: Kind<String> = Kind {
    expected: "a string",
    parse: |text| Ok(text.to_owned()),
    strings_only: true,
};

pub(super) const FLAG: Kind<bool> = Kind::new("true or false", |text| {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err(None),
    }
});

pub(super) const COUNT: Kind<u64> = Kind::new("a whole number, 0 or more", whole);

pub(super) const LENGTH: Kind<usize> = Kind::new(COUNT.expected, whole);

pub(super) const AT_LEAST_ONE: Kind<usize> = Kind::new("a whole number, 1 or more", |text| {
    whole(text).and_then(|count| if count > 0 { Ok(count) } else { Err(None) })
});

pub(super) const SHARE: Kind<f64> = Kind::new("a number from 0 to 1", |text| {
    let share = text.parse().ok();
    share
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or(None)
});

pub(super) const SIZE: Kind<u64> =
    Kind::new(r#"a whole number, or a size such as "64 MiB""#, |text| {
        if !text.ends_with(char::is_alphabetic) {
            return whole(text);
        }
        match text.parse() {
            // The parser saturates.
            Ok(ByteSize(u64::MAX)) => Err(too_large()),
            Ok(ByteSize(bytes)) => Ok(bytes),
            Err(_) => Err(None),
        }
    });

pub(super) const EVICTION: Kind<Eviction> = Kind::new("the name of a policy", |text| {
    Eviction::from_str(text).map_err(|error| Some(error.to_string()))
});

/// For settings where "never" would read as "off" and mean "for ever".
pub(super) const DURATION: Kind<Duration> =
    Kind::new(r#"a duration with a unit, such as "30s""#, |text| {
        if is_never(text) {
            return Err(Some(r#"write "0s" for none, or a long time"#.to_owned()));
        }
        duration(text)
    });

pub(super) const DURATION_OR_NEVER: Kind<Duration> = Kind::new(
    r#"a duration with a unit, such as "30s" or "10m", or "never""#,
    |text| {
        if is_never(text) {
            return Ok(Duration::MAX);
        }
        duration(text)
    },
);

fn is_never(text: &str) -> bool {
    text.eq_ignore_ascii_case("never")
}

fn too_large() -> Refusal {
    Some("it is too large".to_owned())
}

fn whole<T: FromStr<Err = ParseIntError>>(text: &str) -> Result<T, Refusal> {
    let number = text.replace('_', "").parse();
    number.map_err(|error: ParseIntError| match error.kind() {
        IntErrorKind::PosOverflow => too_large(),
        _ => None,
    })
}

fn duration(text: &str) -> Result<Duration, Refusal> {
    // The terms are added up here, because humantime can panic on a sum that overflows.
    let (mut sum, mut rest) = (Duration::ZERO, text);
    loop {
        let unit_start = rest.find(char::is_alphabetic).ok_or(None)?;
        let after = rest[unit_start..].trim_start_matches(char::is_alphabetic);
        let term = &rest[..rest.len() - after.len()];
        // humantime would take "10M" for ten months.
        if &term[unit_start..] == "M" {
            return Err(Some(r#"write "m" for minutes, or "months""#.to_owned()));
        }
        let term = humantime::parse_duration(term).map_err(|error| match error {
            humantime::DurationError::NumberOverflow => Some("it is out of range".to_owned()),
            humantime::DurationError::UnknownUnit { .. } => Some(error.to_string()),
            _ => None,
        })?;
        sum = sum.checked_add(term).ok_or_else(too_large)?;
        if after.is_empty() {
            return Ok(sum);
        }
        rest = after;
    }
}

impl<T> Reader for Kind<T> {
    type Value = T;

    fn read<'de, D: Deserializer<'de>>(
        self,
        place: Place<'_>,
        deserializer: D,
    ) -> Result<Option<T>, D::Error> {
        deserializer.deserialize_any(Scalar { kind: self, place })
    }
}

struct Scalar<'a, T> {
    kind: Kind<T>,
    place: Place<'a>,
}

impl<T> Scalar<'_, T> {
    fn refuse<E: de::Error>(&self, given: impl fmt::Debug, refusal: Refusal) -> E {
        let (place, expected) = (self.place, self.kind.expected);
        let reason = refusal.map_or_else(String::new, |reason| format!(": {reason}"));
        E::custom(format_args!(
            "{place} must be {expected}, not {given:?}{reason}"
        ))
    }

    fn unquoted<E: de::Error>(self, given: impl fmt::Display + fmt::Debug) -> Result<Option<T>, E> {
        if self.kind.strings_only {
            return Err(self.refuse(given, None));
        }
        let value = (self.kind.parse)(&given.to_string());
        value.map(Some).map_err(|why| self.refuse(given, why))
    }
}

macro_rules! visit_unquoted {
    ($($method:ident: $type:ty),*) => {
        $(fn $method<E: de::Error>(self, given: $type) -> Result<Option<T>, E> {
            self.unquoted(given)
        })*
    };
}

impl<T> Visitor<'_> for Scalar<'_, T> {
    type Value = Option<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind.expected)
    }

    visit_unquoted!(
        visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128,
        visit_f64: f64
    );

    fn visit_str<E: de::Error>(self, given: &str) -> Result<Option<T>, E> {
        // Also turns the no-break space of a pasted "64 MiB" into a plain one.
        let words: Vec<_> = given.split_whitespace().collect();
        let value = (self.kind.parse)(&words.join(" "));
        value.map(Some).map_err(|why| self.refuse(given, why))
    }

    fn visit_unit<E: de::Error>(self) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_none<E: de::Error>(self) -> Result<Option<T>, E> {
        Ok(None)
    }
}

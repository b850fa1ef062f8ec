//! The kinds of value that a setting takes.
//!
//! A number or a flag is read from its text, so it means the same when it arrives as a string.

use super::refusal::{Refusal, because};
use super::table::{Place, Reader};
use super::{duration, number};
use crate::policy::{Eviction, MissCost};
use serde::de::{self, Deserializer, Visitor};
use std::fmt;
use std::time::Duration;

pub(super) struct Kind<T> {
    /// Ends the sentence "the field must be ...".
    expected: &'static str,
    parse: fn(&str) -> Result<T, Refusal>,
    strings_only: bool,
}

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
    if is_one_of(text, &["true", "1", "yes", "y", "on", "enabled"]) {
        Ok(true)
    } else if is_off(text) || is_one_of(text, &["0", "n"]) {
        Ok(false)
    } else {
        Err(None)
    }
});

pub(super) const COUNT: Kind<u64> = Kind::new("a whole number, 0 or more", number::whole);

pub(super) const LENGTH: Kind<usize> = Kind::new(COUNT.expected, number::whole);

pub(super) const LENGTH_OR_OFF: Kind<usize> = Kind::new(COUNT.expected, |text| {
    if is_off(text) {
        Ok(0)
    } else {
        number::whole(text)
    }
});

pub(super) const AT_LEAST_ONE: Kind<usize> = Kind::new("a whole number, 1 or more", |text| {
    number::whole(text).and_then(|count| if count > 0 { Ok(count) } else { Err(None) })
});

pub(super) const SHARE: Kind<f64> = Kind::new("a number from 0 to 1", number::share);

pub(super) const SIZE: Kind<u64> = Kind::new(
    r#"a whole number, or a size such as "64 MiB""#,
    number::size,
);

pub(super) const EVICTION: Kind<Eviction> =
    Kind::new("the name of a policy", |text| text.parse().map_err(because));

pub(super) const MISS_COST: Kind<MissCost> =
    Kind::new("the name of a cost", |text| text.parse().map_err(because));

/// For settings that are off at zero, where "never" would read as "off" and mean "for ever".
pub(super) const DURATION: Kind<Duration> =
    Kind::new(r#"a duration with a unit, such as "30s""#, |text| {
        if is_never(text) {
            Err(because(r#"write "0s" for none, or a long time"#))
        } else if is_off(text) {
            Ok(Duration::ZERO)
        } else {
            duration::parse(text)
        }
    });

/// For settings that are off when their time never comes, and act at once at zero.
pub(super) const DURATION_OR_NEVER: Kind<Duration> = Kind::new(
    r#"a duration with a unit, such as "30s" or "10m", or "never""#,
    |text| {
        if is_never(text) || is_off(text) {
            return Ok(Duration::MAX);
        }
        duration::parse(text)
    },
);

/// No load can meet a timeout of zero, so zero can only mean that there is none.
pub(super) const TIMEOUT: Kind<Duration> = Kind::new(DURATION_OR_NEVER.expected, |text| {
    let timeout = (DURATION_OR_NEVER.parse)(text)?;
    Ok(if timeout.is_zero() {
        Duration::MAX
    } else {
        timeout
    })
});

fn is_one_of(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(text))
}

fn is_never(text: &str) -> bool {
    text.eq_ignore_ascii_case("never")
}

/// With `false` among them, since YAML reads a bare `off` or `no` as that.
fn is_off(text: &str) -> bool {
    is_one_of(text, &["off", "false", "no", "none", "disabled"])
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
        if words.is_empty() {
            // An environment variable that is set to nothing.
            return Ok(None);
        }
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

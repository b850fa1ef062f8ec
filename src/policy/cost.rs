//! What a miss costs: the public choice, and the time of one load in a byte.

use std::fmt;
use std::num::NonZeroU8;
use std::str::FromStr;

/// What a miss costs you, and so which entries a full cache prefers to keep.
///
/// ```
/// use samovar::MissCost;
///
/// let miss_cost: MissCost = "load-time".parse()?;
/// assert_eq!(miss_cost, MissCost::LoadTime);
/// assert_eq!(MissCost::default().to_string(), "equal");
/// # Ok::<(), samovar::ParseMissCostError>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MissCost {
    /// Every miss costs the same, so the cache keeps the most requests hitting. Under a limit in
    /// weight it prefers many light entries to one heavy one. Named `equal`.
    #[default]
    Equal,
    /// A miss costs its value's weight, as when you pay by the byte. Named `weight`.
    Weight,
    /// A miss costs the time that its load took, so the cache keeps what saves the most waiting.
    /// Named `load-time`.
    LoadTime,
}

impl MissCost {
    const ALL: [Self; 3] = [Self::Equal, Self::Weight, Self::LoadTime];

    fn name(self) -> &'static str {
        match self {
            Self::Equal => "equal",
            Self::Weight => "weight",
            Self::LoadTime => "load-time",
        }
    }

    /// Whether entries differ in their cost for each unit of weight.
    pub(crate) fn varies(self, has_weigher: bool) -> bool {
        match self {
            Self::Equal => has_weigher,
            Self::Weight => false,
            Self::LoadTime => true,
        }
    }
}

impl fmt::Display for MissCost {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl FromStr for MissCost {
    type Err = ParseMissCostError;

    /// Reads a name in any case, with or without its hyphen.
    fn from_str(name: &str) -> Result<Self, ParseMissCostError> {
        Self::ALL
            .into_iter()
            .find(|cost| super::plain(cost.name()) == super::plain(name))
            .ok_or_else(|| ParseMissCostError { name: name.into() })
    }
}

/// A string is not the name of a [`MissCost`].
///
/// ```
/// let error = "money".parse::<samovar::MissCost>().unwrap_err();
/// assert_eq!(
///     error.to_string(),
///     r#"unknown miss cost "money": use one of equal, weight, load-time"#,
/// );
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "unknown miss cost {name:?}: use one of {}",
    MissCost::ALL.map(MissCost::name).join(", ")
)]
pub struct ParseMissCostError {
    name: Box<str>,
}

/// Steps of 9% then span from a microsecond to an hour.
const STEPS_PER_DOUBLING: f32 = 8.0;

/// How long a load took, on a log scale.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LoadTime(NonZeroU8);

impl LoadTime {
    pub(crate) fn from_nanos(nanos: u64) -> Self {
        let doublings = (nanos as f32 / 1000.0).max(1.0).log2();
        let steps = (doublings * STEPS_PER_DOUBLING).round() as u8;
        Self(NonZeroU8::MIN.saturating_add(steps))
    }

    /// How often a microsecond must be doubled to get this time.
    #[inline]
    pub(super) fn doublings(self) -> f32 {
        f32::from(self.0.get() - 1) / STEPS_PER_DOUBLING
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_kept_to_a_few_percent_and_saturates_at_both_ends() {
        let doublings = |nanos| LoadTime::from_nanos(nanos).doublings();
        for nanos in [1_000, 37_000, 1_000_000, 60_000_000_000] {
            let kept = 1000.0 * doublings(nanos).exp2();
            assert!((kept / nanos as f32 - 1.0).abs() < 0.05, "{nanos}");
        }
        assert_eq!(doublings(0), 0.0);
        assert_eq!(doublings(u64::MAX), doublings(10_000_000_000_000));
    }

    #[test]
    fn names_parse_back_however_they_are_spelt() {
        for cost in MissCost::ALL {
            assert_eq!(cost.to_string().parse(), Ok(cost));
            assert_eq!(format!("{cost:?}").parse(), Ok(cost));
        }
        assert_eq!("LOAD_TIME".parse(), Ok(MissCost::LoadTime));
        assert!("".parse::<MissCost>().is_err());
    }
}

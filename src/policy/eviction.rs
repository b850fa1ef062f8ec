//! The public choice of eviction policy.

use std::fmt;
use std::str::FromStr;

use super::classic::{Lfu, Order, SingleQueue};
use super::tinylfu::{ByUse, ByValue};
use super::{Policy, plain};

/// How a full cache chooses the entry to drop.
///
/// The default suits nearly every workload. The others are for matching a cache that is being
/// replaced, and for comparing on a trace of your own.
///
/// ```
/// use samovar::Eviction;
///
/// let eviction: Eviction = "lru".parse()?;
/// assert_eq!(eviction, Eviction::Lru);
/// assert_eq!(Eviction::default().to_string(), "w-tinylfu");
/// # Ok::<(), samovar::ParseEvictionError>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Eviction {
    /// Keeps what is used recently or often, and learns from the traffic which matters more.
    /// Scans and loops do not flush it. Named `w-tinylfu`.
    #[default]
    WTinyLfu,
    /// Drops the entry that was used longest ago. Named `lru`.
    Lru,
    /// Drops the entry that was inserted longest ago, however it is used. Named `fifo`.
    Fifo,
    /// Drops the entry with the fewest hits, and among equals the one used longest ago. Counts
    /// never fade. Named `lfu`.
    Lfu,
    /// Drops the oldest entry that has not been hit since it was last considered: nearly LRU,
    /// with cheaper hits. Named `clock`.
    Clock,
}

impl Eviction {
    /// Whether the policy goes by the hit counters in the entries.
    pub(crate) fn collects_hits(self) -> bool {
        matches!(self, Self::WTinyLfu | Self::Clock)
    }

    pub(super) const ALL: [Self; 5] = [
        Self::WTinyLfu,
        Self::Lru,
        Self::Fifo,
        Self::Lfu,
        Self::Clock,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::WTinyLfu => "w-tinylfu",
            Self::Lru => "lru",
            Self::Fifo => "fifo",
            Self::Lfu => "lfu",
            Self::Clock => "clock",
        }
    }

    /// An empty policy of this kind, for a total weight of `capacity`.
    pub(crate) fn build(self, capacity: u64) -> Box<dyn Policy> {
        match self {
            Self::WTinyLfu => Box::new(ByUse::new(capacity)),
            Self::Lru => Box::new(SingleQueue::new(Order::Lru)),
            Self::Fifo => Box::new(SingleQueue::new(Order::Fifo)),
            Self::Lfu => Box::new(Lfu::default()),
            Self::Clock => Box::new(SingleQueue::new(Order::Clock)),
        }
    }
}

/// All that decides which policy a cache has.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PolicyKind {
    pub(crate) eviction: Eviction,
    /// Whether entries differ in what a miss costs for each unit of their weight.
    pub(crate) by_value: bool,
}

impl PolicyKind {
    /// An empty policy for a total weight of `capacity`. Only W-TinyLFU can go by value.
    pub(crate) fn build(self, capacity: u64) -> Box<dyn Policy> {
        match self.eviction {
            Eviction::WTinyLfu if self.by_value => Box::new(ByValue::new(capacity)),
            eviction => eviction.build(capacity),
        }
    }
}

impl fmt::Display for Eviction {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl FromStr for Eviction {
    type Err = ParseEvictionError;

    /// Reads a policy's name, in any case and with or without hyphens. `tinylfu` is W-TinyLFU.
    fn from_str(name: &str) -> Result<Self, ParseEvictionError> {
        let given = plain(name);
        if matches!(&*given, "tinylfu" | "windowtinylfu") {
            return Ok(Self::WTinyLfu);
        }
        Self::ALL
            .into_iter()
            .find(|eviction| plain(eviction.name()) == given)
            .ok_or_else(|| ParseEvictionError { name: name.into() })
    }
}

/// A string is not the name of an [`Eviction`].
///
/// ```
/// let error = "mru".parse::<samovar::Eviction>().unwrap_err();
/// assert_eq!(
///     error.to_string(),
///     r#"unknown eviction policy "mru": use one of w-tinylfu, lru, fifo, lfu, clock"#,
/// );
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "unknown eviction policy {name:?}: use one of {}",
    Eviction::ALL.map(Eviction::name).join(", ")
)]
pub struct ParseEvictionError {
    name: Box<str>,
}

//! A cache's entries at one moment, for a warm start. docs/formats.md has the stored form.

use crate::clock::{NEVER, Nanos, nanos};
use crate::store::restore::Saved;
use crate::times::Spans;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

const NANOS_PER_MILLI: Nanos = 1_000_000;

/// The entries of a cache, with their ages and how much each was used, from
/// [`snapshot`](crate::AsyncCache::snapshot), which has an example.
///
/// With the feature `serde` it can be stored in any format. It carries a version, and later
/// releases will read it. Reading fails, and says why, if it is cut short, has lost an entry or a
/// field, or comes from a newer release. A value that was altered and is still valid goes unnoticed.
#[derive(Clone)]
#[cfg_attr(feature = "serde", derive(serde::Serialize), serde(transparent))]
pub struct Snapshot<K, V>(Contents<K, V>);

#[derive(Clone)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename = "Snapshot", deny_unknown_fields)
)]
struct Contents<K, V> {
    #[cfg(feature = "serde")]
    version: stored::Version,
    taken: Moment,
    #[cfg(feature = "serde")]
    count: u64,
    /// The one most worth keeping first.
    entries: Vec<Item<K, V>>,
}

/// A moment by the wall clock, and by a cache's clock, which only the same process can read.
#[derive(Clone, Copy)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(deny_unknown_fields)
)]
struct Moment {
    unix_ms: u64,
    process: u64,
    process_us: i64,
}

#[derive(Clone)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(deny_unknown_fields)
)]
struct Item<K, V> {
    key: K,
    value: V,
    age_ms: u64,
    idle_ms: u64,
    expires: Expires,
    uses: u8,
}

#[derive(Clone, Copy)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
enum Expires {
    Never,
    InMs(u64),
    /// By a lifetime that came with an insert.
    TtlNever,
    TtlInMs(u64),
}

impl Moment {
    fn at(now: Instant) -> Self {
        /// Few enough bits for any reader of JSON to keep.
        static PROCESS: LazyLock<(u64, Instant)> =
            LazyLock::new(|| (RandomState::new().hash_one(()) >> 11, Instant::now()));
        let (process, origin) = *PROCESS;
        let micros = |later: Instant, earlier| later.duration_since(earlier).as_micros() as i64;
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            unix_ms: wall.as_millis() as u64,
            process,
            process_us: micros(now, origin) - micros(origin, now),
        }
    }

    /// Within one process it follows the caches' clock, which a test may have moved.
    fn since(self, earlier: Self) -> Duration {
        match u64::try_from(self.process_us.saturating_sub(earlier.process_us)) {
            Ok(micros) if self.process == earlier.process => Duration::from_micros(micros),
            _ => Duration::from_millis(self.unix_ms.saturating_sub(earlier.unix_ms)),
        }
    }
}

impl<K, V> Snapshot<K, V> {
    /// Times are rounded so that no entry gains any.
    pub(crate) fn new(entries: Vec<Saved<K, V>>, now: Instant) -> Self {
        let item = |Saved {
                        key,
                        value,
                        spans,
                        uses,
                    }| Item {
            key,
            value,
            age_ms: spans.age.div_ceil(NANOS_PER_MILLI),
            idle_ms: spans.idle.div_ceil(NANOS_PER_MILLI),
            expires: match (spans.left, spans.is_given) {
                (NEVER, false) => Expires::Never,
                (NEVER, true) => Expires::TtlNever,
                (left, false) => Expires::InMs(left / NANOS_PER_MILLI),
                (left, true) => Expires::TtlInMs(left / NANOS_PER_MILLI),
            },
            uses,
        };
        Self(Contents {
            #[cfg(feature = "serde")]
            version: stored::Version,
            taken: Moment::at(now),
            #[cfg(feature = "serde")]
            count: entries.len() as u64,
            entries: entries.into_iter().map(item).collect(),
        })
    }

    /// The entries, and how long ago they were saved.
    pub(crate) fn open(self, now: Instant) -> (impl Iterator<Item = Saved<K, V>>, Nanos) {
        let span = |millis: u64| millis.saturating_mul(NANOS_PER_MILLI);
        let saved = move |item: Item<K, V>| Saved {
            key: item.key,
            value: item.value,
            spans: Spans {
                age: span(item.age_ms),
                idle: span(item.idle_ms),
                left: match item.expires {
                    Expires::Never | Expires::TtlNever => NEVER,
                    Expires::InMs(left) | Expires::TtlInMs(left) => span(left),
                },
                is_given: matches!(item.expires, Expires::TtlNever | Expires::TtlInMs(_)),
            },
            uses: item.uses,
        };
        let elapsed = nanos(Moment::at(now).since(self.0.taken));
        (self.0.entries.into_iter().map(saved), elapsed)
    }

    /// How many entries it holds.
    pub fn len(&self) -> usize {
        self.0.entries.len()
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.0.entries.is_empty()
    }
}

impl<K, V> fmt::Debug for Snapshot<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut snapshot = f.debug_struct("Snapshot");
        snapshot.field("len", &self.len()).finish_non_exhaustive()
    }
}

#[cfg(feature = "serde")]
mod stored {
    use super::{Contents, Snapshot};
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    const VERSION: u32 = 1;

    /// It comes first, so that a newer format is refused for what it is.
    #[derive(Clone, Copy)]
    pub(super) struct Version;

    impl Serialize for Version {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            VERSION.serialize(serializer)
        }
    }

    impl<'de> Deserialize<'de> for Version {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            match u32::deserialize(deserializer)? {
                VERSION => Ok(Self),
                other => Err(Error::custom(format_args!(
                    "the snapshot has format version {other}, and this release reads version \
                     {VERSION}: upgrade samovar, or start without it"
                ))),
            }
        }
    }

    impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Deserialize<'de> for Snapshot<K, V> {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            let contents = Contents::deserialize(deserializer)?;
            match (contents.count, contents.entries.len() as u64) {
                (saved, found) if saved == found => Ok(Self(contents)),
                (saved, found) => Err(Error::custom(format_args!(
                    "the snapshot is damaged: it was saved with {saved} entries, and has {found}"
                ))),
            }
        }
    }
}

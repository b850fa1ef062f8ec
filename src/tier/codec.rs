//! Keys and values as bytes, in postcard's format.

use std::fmt::Display;

use serde::{Serialize, de::DeserializeOwned};

use super::{TierError, TierErrorKind, vet::Vet};

/// A key or value that a tiered cache can hold. Every type with these bounds has it.
///
/// The encoding does not name fields or types, so it cannot serve `#[serde(flatten)]`, `untagged`,
/// `tag = ".."`, `skip_serializing_if` or `serde_json::Value`: keep such data as a string of JSON.
/// Keys that are equal must serialize alike, which a `HashSet` or a case-blind string does not, and
/// keys that differ must not.
///
/// ```
/// use samovar::{CacheBuilder, tier::{TieredCache, Tiers}};
///
/// #[derive(Clone, serde::Serialize, serde::Deserialize)]
/// struct User {
///     name: String,
/// }
///
/// let users: TieredCache<(String, u64), User> = CacheBuilder::new().build_tiered(Tiers::new("v1"))?;
/// # Ok::<(), samovar::BuildError>(())
/// ```
pub trait Storable: Serialize + DeserializeOwned + Clone + Send + Sync + 'static {}

impl<T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static> Storable for T {}

/// `what` is "key" or "value", for the error.
pub(super) fn encode<T: Serialize>(what: &str, item: &T) -> Result<Vec<u8>, TierError> {
    let refuse = |why: &dyn Display| {
        TierError::new(
            TierErrorKind::Encoding,
            format!("the {what} cannot be stored in a tier: {why}"),
        )
    };
    item.serialize(Vet).map_err(|why| refuse(&why))?;
    postcard::to_stdvec(item).map_err(|why| refuse(&why))
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    match postcard::take_from_bytes(bytes) {
        Ok((item, [])) => Ok(item),
        Ok(_) => {
            Err("it is longer than its type; change the schema tag when a type changes".into())
        }
        Err(error) => Err(format!("it does not decode: {error}")),
    }
}

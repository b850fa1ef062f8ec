//! The errors of the HTTP cache.

use std::error::Error;
use std::fmt;
use std::sync::Arc;

pub(super) type BoxError = Box<dyn Error + Send + Sync>;

/// The inner service's body failed. Its own error is the [source](std::error::Error::source).
///
/// ```
/// use std::{error::Error, io};
/// use samovar::middleware::http::BodyError;
///
/// fn was_reset(error: &BodyError) -> bool {
///     let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
///     causes.any(|cause| {
///         cause.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::ConnectionReset)
///     })
/// }
/// ```
#[derive(Debug)]
pub struct BodyError(Arc<dyn Error + Send + Sync>);

impl BodyError {
    pub(super) fn new(cause: impl Into<BoxError>) -> Self {
        Self(cause.into().into())
    }

    /// The same error, for another reader of the same body.
    pub(super) fn share(&self) -> Self {
        Self(self.0.clone())
    }
}

impl fmt::Display for BodyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the response body was cut short")
    }
}

impl Error for BodyError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&*self.0)
    }
}

/// A purge did not happen, or did not reach every tier.
///
/// ```
/// use samovar::middleware::http::{HttpCache, PurgeError};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), samovar::BuildError> {
/// let error = HttpCache::builder().build()?.purge("/menu").await.unwrap_err();
/// assert!(matches!(error, PurgeError::InvalidUrl { .. }));
/// # Ok(()) }
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PurgeError {
    /// The URL is not absolute, or has a user name.
    #[error(
        "cannot purge {url:?}: give a scheme, host and path and no user name, as in http://example.com/page"
    )]
    #[non_exhaustive]
    InvalidUrl {
        /// What was given.
        url: String,
    },
    /// No stored response could have this tag.
    #[error(
        "cannot purge the tag {tag:?}: give one tag, of 1 to 1,024 bytes, with no space or comma"
    )]
    #[non_exhaustive]
    InvalidTag {
        /// What was given.
        tag: String,
    },
    /// The cache reads no tags.
    #[error(
        "cannot purge by tag: build the cache with `tag_fields`, such as [\"Surrogate-Key\", \"Cache-Tag\"]"
    )]
    NoTagFields,
    /// Memory was purged, but a tier may still hold the response.
    #[cfg(any(feature = "disk", feature = "redis"))]
    #[error("the purge did not reach every tier")]
    Tier(#[from] crate::tier::TierError),
}

//! What a tier reports when it cannot do its job.

use std::{error::Error, fmt, sync::Arc};

/// A tier could not be opened, read or changed. The message names the cause.
///
/// ```
/// use samovar::tier::{TierError, TierErrorKind};
///
/// let error = TierError::new(TierErrorKind::Unavailable, "the bucket did not answer");
/// assert_eq!(error.kind(), TierErrorKind::Unavailable);
/// assert_eq!(error.to_string(), "the bucket did not answer");
/// ```
#[derive(Clone, Debug)]
pub struct TierError {
    kind: TierErrorKind,
    message: Arc<str>,
    source: Option<Arc<dyn Error + Send + Sync>>,
    is_lease_lost: bool,
}

/// The kinds of [`TierError`] that a caller may want to tell apart.
///
/// ```
/// use samovar::tier::TierErrorKind;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let prices: samovar::tier::TieredCache<String, u32> =
/// #     samovar::CacheBuilder::new().build_tiered(samovar::tier::Tiers::new("v1"))?;
/// # prices.close().await?;
/// match prices.invalidate("tea").await.map_err(|error| error.kind()) {
///     Ok(()) | Err(TierErrorKind::Closed) => {}
///     Err(kind) => eprintln!("other instances may still have the old price: {kind:?}"),
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TierErrorKind {
    /// A setting is wrong: a URL, a password, a namespace or a limit.
    Settings,
    /// The tier is down, slow, full or failing. It may recover.
    Unavailable,
    /// Another cache, in this process or another, has the folder open.
    FolderInUse,
    /// The folder holds files that are not the cache's.
    ForeignFolder,
    /// The folder was written by a later release.
    NewerFormat,
    /// The key or value cannot be serialized, or would not read back as itself.
    Encoding,
    /// A key, a value or its tags are over a limit.
    TooLarge,
    /// The cache has been closed.
    Closed,
}

impl TierError {
    /// Makes an error, for a [`Tier`](super::Tier) of your own.
    pub fn new(kind: TierErrorKind, message: impl Into<String>) -> Self {
        let message = message.into().into();
        Self {
            kind,
            message,
            source: None,
            is_lease_lost: false,
        }
    }

    /// Attaches the underlying error, which [`Error::source`] then returns.
    #[must_use]
    pub fn with_source(mut self, source: impl Error + Send + Sync + 'static) -> Self {
        self.source = Some(Arc::new(source));
        self
    }

    /// What went wrong, in broad terms.
    pub fn kind(&self) -> TierErrorKind {
        self.kind
    }

    pub(crate) fn settings(message: impl Into<String>) -> Self {
        Self::new(TierErrorKind::Settings, message)
    }

    pub(crate) fn unavailable(message: impl Into<String>) -> Self {
        Self::new(TierErrorKind::Unavailable, message)
    }

    /// A shared tier's answer to a fill whose fence has gone, with no record in its place, once it
    /// has reported every change up to then. Unless one of those was to this key, the fence was evicted.
    #[cfg(feature = "redis")]
    pub(crate) fn lease_lost() -> Self {
        Self {
            is_lease_lost: true,
            ..Self::unavailable("the key's lease was evicted, or outlasted by the load")
        }
    }

    pub(crate) fn is_lease_lost(&self) -> bool {
        self.is_lease_lost
    }

    /// `cause` names the limit that they break.
    pub(crate) fn refused_tags(cause: &str) -> Self {
        Self::new(
            TierErrorKind::TooLarge,
            format!("a cache cannot hold {cause}"),
        )
    }

    pub(crate) fn closed() -> Self {
        Self::new(TierErrorKind::Closed, "the cache's tiers have been closed")
    }
}

impl fmt::Display for TierError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for TierError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}

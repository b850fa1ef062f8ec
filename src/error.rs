//! What can go wrong in building a cache and in loading a value.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// Why [`CacheBuilder`](crate::CacheBuilder) refused its settings.
///
/// ```
/// use samovar::CacheBuilder;
///
/// let error = CacheBuilder::<u64, u64>::new().max_weight(1 << 20).build().unwrap_err();
/// assert_eq!(error.to_string(), "`max_weight` needs `weigher`: add that, or remove the setting");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BuildError {
    /// Two settings exclude each other.
    #[error("`{setting}` and `{other}` contradict each other: keep one of them")]
    #[non_exhaustive]
    Conflict {
        /// One of the settings.
        setting: &'static str,
        /// The other.
        other: &'static str,
    },
    /// A setting has no effect without another.
    #[error("`{setting}` needs `{needs}`: add that, or remove the setting")]
    #[non_exhaustive]
    Missing {
        /// The setting that was given.
        setting: &'static str,
        /// What it needs.
        needs: &'static str,
    },
    /// A setting's value is out of range.
    #[error("`{setting}` must be {expected}")]
    #[non_exhaustive]
    Invalid {
        /// The setting at fault.
        setting: &'static str,
        /// The values it takes.
        expected: &'static str,
    },
}

/// Why a load gave no value. Every caller that shared the load gets the same error.
///
/// It is a [`std::error::Error`] whenever `E` is `Debug + Display`, so `?` also works when `E` is
/// `anyhow::Error` or a boxed error. For that reason `E` is reached through
/// [`loader_error`](Self::loader_error) and not through `source`.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), samovar::BuildError> {
/// let numbers = samovar::CacheBuilder::new()
///     .build_loading(|text: String| async move { text.parse::<u8>() })?;
/// let error = numbers.get("300").await.unwrap_err();
/// assert_eq!(error.loader_error().unwrap().kind(), &std::num::IntErrorKind::PosOverflow);
/// # Ok(()) }
/// ```
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoadError<E: ?Sized> {
    /// The loader returned this error.
    Failed(Arc<E>),
    /// The key does not exist: [`load_all`](crate::CacheLoader::load_all) left it out, or
    /// [`is_not_found`](crate::CacheLoader::is_not_found) said so of the loader's error.
    NotFound,
    /// The loader panicked, with this message.
    Panicked(Arc<str>),
    /// The load outlasted this [`load_timeout`](crate::CacheBuilder::load_timeout).
    TimedOut(Duration),
    /// The load would have waited for itself, directly or through other loads.
    Recursive,
    /// The queue of loads was full, or too slow for the load to end within its timeout.
    #[non_exhaustive]
    Overloaded {
        /// How many may run at once.
        running: usize,
        /// How many may wait.
        queued: usize,
    },
    /// The runtime shut down before the work was done.
    Cancelled,
}

impl<E: ?Sized> LoadError<E> {
    /// The loader's own error, if that is what ended the load.
    pub fn loader_error(&self) -> Option<&E> {
        match self {
            Self::Failed(error) => Some(error),
            _ => None,
        }
    }

    /// The same failure with the loader's error as another type, if `convert` can make it one.
    pub(crate) fn convert<F: ?Sized>(
        self,
        convert: impl FnOnce(Arc<E>) -> Option<Arc<F>>,
    ) -> Option<LoadError<F>> {
        Some(match self {
            Self::Failed(error) => LoadError::Failed(convert(error)?),
            Self::NotFound => LoadError::NotFound,
            Self::Panicked(message) => LoadError::Panicked(message),
            Self::TimedOut(limit) => LoadError::TimedOut(limit),
            Self::Recursive => LoadError::Recursive,
            Self::Overloaded { running, queued } => LoadError::Overloaded { running, queued },
            Self::Cancelled => LoadError::Cancelled,
        })
    }

    /// A word for the log, free of anything that could hold a key.
    pub(crate) fn label(&self) -> &'static str {
        match self {
            Self::Failed(_) => "loader error",
            Self::NotFound => "not found",
            Self::Panicked(_) => "panic",
            Self::TimedOut(_) => "timeout",
            Self::Recursive => "recursion",
            Self::Overloaded { .. } => "overload",
            Self::Cancelled => "cancelled",
        }
    }
}

impl<E: ?Sized> Clone for LoadError<E> {
    fn clone(&self) -> Self {
        match *self {
            Self::Failed(ref error) => Self::Failed(Arc::clone(error)),
            Self::NotFound => Self::NotFound,
            Self::Panicked(ref message) => Self::Panicked(Arc::clone(message)),
            Self::TimedOut(limit) => Self::TimedOut(limit),
            Self::Recursive => Self::Recursive,
            Self::Overloaded { running, queued } => Self::Overloaded { running, queued },
            Self::Cancelled => Self::Cancelled,
        }
    }
}

impl<E: fmt::Display + ?Sized> fmt::Display for LoadError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failed(error) => {
                f.write_str("the loader failed: ")?;
                // Passes `{:#}` on, with which anyhow prints its whole chain.
                error.fmt(f)
            }
            Self::NotFound => f.write_str("the loader did not find the key"),
            Self::Panicked(message) => write!(f, "the loader panicked: {message}"),
            Self::TimedOut(limit) => {
                write!(
                    f,
                    "the load timed out after its `load_timeout` of {limit:?}"
                )
            }
            Self::Recursive => f.write_str(
                "recursive load: a loader asked for a key that is waiting for that loader; \
                 break the recursion",
            ),
            Self::Overloaded { running, queued } => write!(
                f,
                "too many loads: {running} running and {queued} queued; retry later, or raise \
                 `max_concurrent_loads` or `max_concurrent_refreshes`"
            ),
            Self::Cancelled => f.write_str("the load was cancelled because its runtime shut down"),
        }
    }
}

impl<E: fmt::Debug + fmt::Display + ?Sized> std::error::Error for LoadError<E> {}

//! Why the disk could not be used, which decides whether its entries are kept.

use std::{
    error::Error,
    io::{self, ErrorKind},
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    sync::Arc,
};

use crate::tier::error::{TierError, TierErrorKind};

#[derive(Clone, Debug)]
pub(super) struct Failure {
    pub(super) cause: Cause,
    error: Arc<dyn Error + Send + Sync>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// The files were read, and are not what was written.
    Damage,
    /// There is no room, and only deleting the log will make some.
    Full,
    /// Someone else has the folder or the engine's files.
    InUse,
    /// It says nothing of the files: too few descriptors or threads, a lack of rights, a faulty device.
    Other,
}

impl Failure {
    pub(super) fn new(cause: Cause, error: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self {
            cause,
            error: error.into().into(),
        }
    }

    pub(super) fn damage(what: &str) -> Self {
        Self::new(Cause::Damage, what)
    }

    pub(super) fn to_error(&self, folder: &Path) -> TierError {
        let kind = match self.cause {
            Cause::InUse => TierErrorKind::FolderInUse,
            _ => TierErrorKind::Unavailable,
        };
        let message = format!("the disk tier in {} failed: {self}", folder.display());
        TierError::new(kind, message).with_source(Arc::clone(&self.error))
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.error.fmt(f)
    }
}

fn cause_of(error: &io::Error) -> Cause {
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => Cause::Full,
        // A file is missing, misplaced or short, or holds an offset that cannot be sought.
        ErrorKind::NotFound
        | ErrorKind::AlreadyExists
        | ErrorKind::IsADirectory
        | ErrorKind::NotADirectory
        | ErrorKind::UnexpectedEof
        | ErrorKind::InvalidData
        | ErrorKind::InvalidInput => Cause::Damage,
        _ => Cause::Other,
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::new(cause_of(&error), error)
    }
}

impl From<fjall::Error> for Failure {
    fn from(error: fjall::Error) -> Self {
        let mut sources = std::iter::successors(error.source(), |&error| error.source());
        if let Some(io) = sources.find_map(|source| source.downcast_ref::<io::Error>()) {
            return Self::new(cause_of(io), io::Error::new(io.kind(), io.to_string()));
        }
        match error {
            fjall::Error::Locked => Self::new(Cause::InUse, "its log is locked by another"),
            fjall::Error::Poisoned => Self::new(Cause::Other, "a write in the background failed"),
            // Apart from I/O, the storage layer reports only what it could not make sense of.
            fjall::Error::Storage(_)
            | fjall::Error::JournalRecovery(_)
            | fjall::Error::InvalidVersion(_)
            | fjall::Error::Decompress(_)
            | fjall::Error::InvalidTrailer
            | fjall::Error::InvalidTag(_)
            | fjall::Error::Unrecoverable => Self::new(Cause::Damage, error),
            _ => Self::new(Cause::Other, error),
        }
    }
}

/// fjall meets some kinds of damage with a panic.
pub(super) fn without_panic<T>(work: impl FnOnce() -> Result<T, Failure>) -> Result<T, Failure> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Failure::damage("the storage engine panicked")))
}

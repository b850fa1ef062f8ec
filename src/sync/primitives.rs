//! The locks, atomics and statics of an ordinary build. `shuttle/primitives.rs` has the same names.

pub(super) use crossbeam_utils::Backoff;
pub(crate) use foldhash::fast::RandomState as HashSeed;
pub(crate) use parking_lot::{Mutex, MutexGuard};
pub(super) use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
pub(crate) use std::sync::atomic;
pub(crate) use std::thread_local;

/// Declares statics that hold these primitives, and that a model must make anew for each run.
macro_rules! statics {
    ($($declaration:item)*) => { $($declaration)* };
}
pub(super) use statics;

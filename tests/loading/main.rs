//! Loading that protects a backend, through the public API and on paused time.

mod backend;
mod bad_keys;
mod batching;
mod compute;
mod failures;
mod get_all;
mod limit;
mod mixed;
mod nesting;
mod overload;
mod refresh;
mod refresh_queue;
mod stale;
mod together;

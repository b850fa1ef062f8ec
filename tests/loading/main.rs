//! Loading that protects a backend, through the public API and on paused time.

mod backend;
mod batching;
mod compute;
mod failures;
mod get_all;
mod limit;
mod nesting;
mod refresh;
mod refresh_queue;
mod stale;
mod together;

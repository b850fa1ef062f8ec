//! The calls for everyday jobs: tags, a cached value, warm starts, other keys, and no `await`.

mod atomic;
mod blocking;
mod keys;
mod snapshot;
#[path = "../behaviour/support/mod.rs"]
#[expect(dead_code, unused_imports, reason = "shared with `behaviour`")]
mod support;
mod tags;
mod value;

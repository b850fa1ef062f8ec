//! The textbook policies.

mod lfu;
mod single_queue;

pub(super) use lfu::Lfu;
pub(super) use single_queue::{Order, SingleQueue};

/// Each of these policies has one queue, and evicts from its front.
const QUEUE: usize = 0;

//! Which primary has which keys.

use std::sync::Arc;

use redis::ConnectionAddr;

use super::{
    node::Node,
    slots::{Slots, slot_of},
};
use crate::tier::error::TierError;

pub(super) struct Routes {
    pub(super) is_cluster: bool,
    pub(super) nodes: Vec<Arc<Node>>,
    /// In order, and without overlap.
    ranges: Vec<(Slots, Arc<Node>)>,
    /// Why a key has no node.
    cause: String,
}

impl Routes {
    pub(super) fn none(cause: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            ..Self::new(false, Vec::new())
        }
    }

    pub(super) fn new(is_cluster: bool, mut ranges: Vec<(Slots, Arc<Node>)>) -> Self {
        ranges.sort_by_key(|(slots, _)| *slots.start());
        let mut nodes = Vec::new();
        for (_, node) in &ranges {
            if !nodes.iter().any(|known| Arc::ptr_eq(known, node)) {
                nodes.push(Arc::clone(node));
            }
        }
        Self {
            is_cluster,
            nodes,
            ranges,
            cause: "no node of the cluster serves the key".into(),
        }
    }

    pub(super) fn owner(&self, key: &[u8]) -> Result<&Arc<Node>, TierError> {
        let owner = if self.is_cluster {
            let slot = slot_of(key);
            let at = self
                .ranges
                .partition_point(|(slots, _)| *slots.end() < slot);
            let range = self.ranges.get(at);
            range.and_then(|(slots, node)| slots.contains(&slot).then_some(node))
        } else {
            self.nodes.first()
        };
        owner.ok_or_else(|| self.no_node())
    }

    pub(super) fn no_node(&self) -> TierError {
        TierError::unavailable(format!("Redis is unavailable: {}", self.cause))
    }

    pub(super) fn at(&self, address: &ConnectionAddr) -> Option<&Arc<Node>> {
        let mut nodes = self.nodes.iter();
        nodes.find(|node| node.client.get_connection_info().addr() == address)
    }

    /// The slots of the nodes that pass a test, in order.
    pub(super) fn slots(&self, test: impl Fn(&Arc<Node>) -> bool) -> Vec<Slots> {
        let ranges = self.ranges.iter().filter(|(_, node)| test(node));
        ranges.map(|(slots, _)| slots.clone()).collect()
    }

    pub(super) fn slots_of(&self, node: &Arc<Node>) -> Vec<Slots> {
        self.slots(|owner| Arc::ptr_eq(owner, node))
    }
}

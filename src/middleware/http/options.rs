//! The settings of a cache that has been built.

use std::time::Duration;

use super::rules::head::Settings;
use super::rules::ignored::Ignored;
use super::store::resource::Bounds;

#[derive(Debug)]
pub(super) struct Options {
    pub(super) name: String,
    pub(super) settings: Settings,
    pub(super) ignored: Ignored,
    pub(super) allow_cookie: bool,
    pub(super) ignore_request_directives: bool,
    pub(super) max_body_size: u64,
    pub(super) max_variants: usize,
    /// The most that the variants of one URL weigh together.
    pub(super) max_resource_weight: u64,
    pub(super) max_wait: Duration,
    pub(super) background_timeout: Duration,
    /// Whether other instances can purge, which a fetch learns only when it comes to store.
    pub(super) has_peers: bool,
    pub(super) estimate_sizes: bool,
}

impl Options {
    pub(super) fn bounds(&self) -> Bounds {
        Bounds {
            variants: self.max_variants,
            weight: self.max_resource_weight,
            stale: self.settings.stale,
            tag_fields: self.settings.tag_fields.clone(),
        }
    }
}

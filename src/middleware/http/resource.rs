//! What is stored for one URL, and how a response changes it.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;

use super::rules::vary::Matcher;
use super::rules::{Timestamp, reuse};
use super::variant::Variant;

/// The variants of one URL, newest first, each with a different selector.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Resource(pub(super) Arc<[Arc<Variant>]>);

/// What a response from the origin does to a [`Resource`].
pub(super) enum Edit {
    /// Adds `new`, in place of the variant its request would have had.
    Add {
        new: Arc<Variant>,
        old: Option<Arc<Variant>>,
    },
    /// Like `Add`, but `new` has the body of `old`, so it must not outlive a purge of `old`.
    Freshen {
        new: Arc<Variant>,
        old: Arc<Variant>,
    },
    Remove(Arc<Variant>),
}

/// The bounds on one [`Resource`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Bounds {
    pub(super) variants: usize,
    pub(super) weight: u64,
    pub(super) keep_stale: Duration,
}

impl Resource {
    /// The newest variant that was made for a request like this one.
    pub(super) fn select(&self, request: &HeaderMap) -> Option<&Arc<Variant>> {
        let mut matcher = Matcher::new(request);
        self.0
            .iter()
            .find(|v| matcher.matches(&v.head.selector) && reuse::is_visible(&v.head, request))
    }

    pub(super) fn weight(&self) -> u64 {
        self.0.iter().map(|variant| variant.weight()).sum()
    }

    pub(super) fn time_to_keep(&self, now: Timestamp, keep_stale: Duration) -> Duration {
        self.0
            .iter()
            .map(|v| v.head.time_to_keep(now, keep_stale))
            .max()
            .unwrap_or_default()
    }

    /// The resource after `edit`, or `None` if a later response has overtaken it.
    pub(super) fn edited(&self, edit: &Edit, bounds: Bounds, now: Timestamp) -> Option<Self> {
        let holds = |old: &Variant| self.0.iter().any(|variant| variant.is(old));
        let (new, old) = match edit {
            Edit::Add { new, old } => (Some(new), old.as_ref()),
            Edit::Freshen { new, old } => holds(old).then_some((Some(new), Some(old)))?,
            Edit::Remove(old) => holds(old).then_some((None, Some(old)))?,
        };
        let is_rival = |v: &Variant| new.is_some_and(|new| new.head.selector == v.head.selector);
        // One asked for in the future is not newer: the clock has been set back.
        let asked = |variant: &Variant| variant.head.freshness.timing.requested;
        let is_newer =
            |v: &Variant| asked(v) <= now && new.is_some_and(|new| asked(v) > asked(new));
        if self
            .0
            .iter()
            .any(|variant| is_rival(variant) && is_newer(variant))
        {
            return None;
        }
        let others = self.0.iter().filter(|variant| {
            let replaced = is_rival(variant) || old.is_some_and(|old| old.is(variant));
            !replaced && !variant.head.time_to_keep(now, bounds.keep_stale).is_zero()
        });
        let mut weight = 0;
        let fits = |(index, variant): &(usize, &Arc<Variant>)| {
            weight += variant.weight();
            *index == 0 || weight <= bounds.weight
        };
        let kept = new
            .into_iter()
            .chain(others)
            .take(bounds.variants)
            .enumerate()
            .take_while(fits);
        Some(Self(kept.map(|(_, variant)| variant.clone()).collect()))
    }
}

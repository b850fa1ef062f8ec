//! How long past its lifetime a response is kept, and may be served (section 4.2.4, and RFC 5861).

use std::time::Duration;

use super::directives::{Directives, Seconds};

/// The user's choices about stale responses.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct StaleRules {
    /// How long a response is kept for validation.
    pub(crate) keep: Duration,
    /// The `stale-if-error` of a response that names none.
    pub(crate) default_if_error: Option<Duration>,
    pub(crate) despite_s_maxage: bool,
}

impl StaleRules {
    /// Whether a response with these directives has no grace period of any kind.
    pub(crate) fn forbid(&self, response: &Directives) -> bool {
        let mut response = *response;
        response.s_maxage.take_if(|_| self.despite_s_maxage);
        response.forbids_stale()
    }

    /// How long it may be served stale while it is validated.
    pub(crate) fn while_revalidating(&self, response: &Directives) -> Option<Duration> {
        let grace = response.stale_while_revalidate.map(Seconds::get);
        grace.filter(|_| !self.forbid(response))
    }
}

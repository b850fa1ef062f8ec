//! `Cache-Status` (RFC 9211): what the cache did with a request.

use http::{HeaderMap, StatusCode};

use super::fields::CACHE_STATUS;
use super::head::Refusal;
use super::syntax;

/// Why a request went towards the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Forward {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Request,
    Stale,
}

/// This cache's member of the field. The default is a hit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CacheStatus {
    pub(crate) forward: Option<Forward>,
    /// The origin's status, if the client gets another response.
    pub(crate) forward_status: Option<StatusCode>,
    pub(crate) ttl: Option<i64>,
    pub(crate) stored: bool,
    /// Set if the request waited for another: whether it could use that response.
    pub(crate) collapsed: Option<bool>,
    pub(crate) refusal: Option<Refusal>,
}

impl CacheStatus {
    pub(crate) fn forwarded(reason: Forward) -> Self {
        Self {
            forward: Some(reason),
            ..Self::default()
        }
    }

    /// Adds the member after those of caches nearer the origin. `name` is a token.
    pub(crate) fn append_to(&self, headers: &mut HeaderMap, name: &str) {
        let mut member = String::with_capacity(name.len() + 32);
        member.push_str(name);
        member.push_str(match self.forward {
            None => "; hit",
            Some(Forward::Bypass) => "; fwd=bypass",
            Some(Forward::Method) => "; fwd=method",
            Some(Forward::UriMiss) => "; fwd=uri-miss",
            Some(Forward::VaryMiss) => "; fwd=vary-miss",
            Some(Forward::Request) => "; fwd=request",
            Some(Forward::Stale) => "; fwd=stale",
        });
        if let Some(status) = self.forward_status {
            member.extend(["; fwd-status=", status.as_str()]);
        }
        if let Some(ttl) = self.ttl {
            member.extend(["; ttl=", itoa::Buffer::new().format(ttl)]);
        }
        if self.stored {
            member.push_str("; stored");
        }
        if let Some(reused) = self.collapsed {
            member.push_str(if reused {
                "; collapsed"
            } else {
                "; collapsed=?0"
            });
        }
        if let Some(refusal) = self.refusal {
            member.extend(["; detail=", detail(refusal)]);
        }
        let member = syntax::generated(member);
        match headers.get_mut(CACHE_STATUS) {
            Some(placeholder) if placeholder.is_empty() => *placeholder = member,
            // A map that is full goes without.
            _ => drop(headers.try_append(CACHE_STATUS, member)),
        }
    }
}

fn detail(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::Status => "status",
        Refusal::NoStore => "no-store",
        Refusal::Private => "private",
        Refusal::Authorization => "authorization",
        Refusal::SetCookie => "set-cookie",
        Refusal::Vary => "vary",
        Refusal::Stream => "stream",
        Refusal::NoLifetime => "no-lifetime",
        Refusal::TooLarge => "too-large",
        Refusal::BuffersFull => "buffers-full",
        Refusal::Tags => "tags",
    }
}

/// Whether `name` is a token of a structured field (RFC 8941, section 3.3.4).
pub(crate) fn is_token(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/".contains(&byte))
}

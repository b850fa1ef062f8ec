//! The path that a client asked for, where axum's `Router::nest` has taken its prefix off.
//!
//! Without the prefix, `/users/1/profile` and `/users/2/profile` would be one key.

use axum::extract::{NestedPath, OriginalUri};
use http::Request;

/// Returns `None` if the path was nested and also rewritten, so that no URL names it.
pub(super) fn whole_path<B>(request: &Request<B>) -> Option<&str> {
    let uri = request.uri();
    let Some(prefix) = request.extensions().get::<NestedPath>() else {
        return Some(uri.path());
    };
    let OriginalUri(original) = request.extensions().get()?;
    if uri.authority() != original.authority() {
        // A handler is passing the request on to another server, at a URL that is whole.
        return Some(uri.path());
    }
    // The prefix is a pattern, such as `/users/{id}`, so only its depth is of use.
    let depth = prefix.as_str().trim_end_matches('/').matches('/').count();
    let path = original.path();
    let rest = path.match_indices('/').nth(depth);
    (uri.path() == rest.map_or("/", |(start, _)| &path[start..])).then_some(path)
}

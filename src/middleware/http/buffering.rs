//! Whole HTTP responses as the values of a `CacheLayer`.

use bytes::Bytes;
use http::header::{SET_COOKIE, TRAILER};
use http::{Response, StatusCode};
use http_body::Body;
use http_body_util::{BodyExt, Limited};

use super::error::BoxError;
use super::rules::directives::Directives;
use super::rules::freshness::is_heuristically_cacheable;
use crate::middleware::transparent::Conversion;

pub(in crate::middleware) fn conversion<B>(
    max_body_size: u64,
) -> Conversion<Response<Bytes>, Response<B>>
where
    B: Body<Data: Send, Error: Into<BoxError>> + From<Bytes> + Send + 'static,
{
    Conversion {
        to_value: Box::new(move |response| Box::pin(buffer(response, max_body_size))),
        to_response: Box::new(|response| response.map(B::from)),
        timed_out: Some(|| empty(StatusCode::GATEWAY_TIMEOUT)),
    }
}

/// A body of unknown size is left alone: it may never end, and its start could not be given back.
async fn buffer<B>(response: Response<B>, max_size: u64) -> Result<Response<Bytes>, Response<B>>
where
    B: Body<Error: Into<BoxError>> + From<Bytes>,
{
    let size = response.body().size_hint().upper();
    let size = size.filter(|&size| size <= max_size && is_shareable(&response));
    let Some(size) = size.and_then(|size| usize::try_from(size).ok()) else {
        return Err(response);
    };
    let (head, body) = response.into_parts();
    match Limited::new(body, size).collect().await {
        Ok(body) => Ok(Response::from_parts(head, body.to_bytes())),
        Err(error) => {
            tracing::warn!(target: "samovar", error, "a route's body failed");
            Err(empty(StatusCode::INTERNAL_SERVER_ERROR))
        }
    }
}

fn is_shareable<B>(response: &Response<B>) -> bool {
    let (headers, status) = (response.headers(), response.status());
    let directives = Directives::parse(headers);
    let is_personal = directives.no_store || directives.private || headers.contains_key(SET_COOKIE);
    is_heuristically_cacheable(status) && !is_personal && !headers.contains_key(TRAILER)
}

fn empty<B: From<Bytes>>(status: StatusCode) -> Response<B> {
    let mut response = Response::new(Bytes::new().into());
    *response.status_mut() = status;
    response
}

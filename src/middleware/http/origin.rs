//! What the cache asks of the service inside it.

use http::{Request, Response};
use http_body::Body;
use tower_service::Service;

use super::BoxError;

/// A name for the bounds on the inner service.
pub(super) trait Origin<In>:
    Service<Request<In>, Response = Response<Self::Body>, Future: Send, Error: Send>
    + Clone
    + Send
    + 'static
{
    type Body: Body<Error: Into<BoxError>> + Send + 'static;
}

impl<S, In, Out> Origin<In> for S
where
    S: Service<Request<In>, Response = Response<Out>, Future: Send, Error: Send>
        + Clone
        + Send
        + 'static,
    Out: Body<Error: Into<BoxError>> + Send + 'static,
{
    type Body = Out;
}

//! Collects a body for the store while it streams to its client.
//!
//! The body is read at the origin's pace, so a slow or departed client does not hold up those who
//! wait for the same response. That is safe because reading stops at the size cap.

use std::future::poll_fn;
use std::pin::{Pin, pin};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{Either, select};
use http::HeaderMap;
use http_body::Body;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::background::BACKGROUND_TIMEOUT;
use super::body::{Piece, poll_bytes};
use super::fetch::Fetch;
use super::flights::Outcome;
use super::resource::Edit;
use super::rules::fields::shareable_fields;
use super::rules::head::Head;
use super::rules::syntax;
use super::variant::Variant;
use super::{BodyError, BoxError, CacheBody};

/// Why a body was not collected.
enum Stop {
    TooLarge,
    Failed(BodyError),
}

/// Starts to collect `body`, and returns the client's copy of it.
pub(super) fn start<B>(fetch: Fetch, head: Head, body: B) -> CacheBody<B>
where
    B: Body<Error: Into<BoxError>> + Send + 'static,
{
    let length = body.size_hint().exact();
    let (client, pieces) = unbounded_channel();
    let mut task = Box::pin(run(fetch, head, Box::pin(body), client));
    // A body that is already whole needs no task.
    if (&mut task).now_or_never().is_none() {
        tokio::spawn(task);
    }
    CacheBody::relayed(pieces, length)
}

async fn run<B>(fetch: Fetch, head: Head, mut body: Pin<Box<B>>, client: UnboundedSender<Piece<B>>)
where
    B: Body<Error: Into<BoxError>>,
{
    let promised = syntax::content_length(&head.headers).or(body.size_hint().exact());
    let collected = {
        let collecting = pin!(collect(
            body.as_mut(),
            fetch.lookup.shared.options.max_body_size,
            &client
        ));
        let deserted = pin!(
            client
                .closed()
                .then(|()| tokio::time::sleep(BACKGROUND_TIMEOUT))
        );
        match select(collecting, deserted).await {
            Either::Left((collected, _)) => collected,
            Either::Right(_) => return,
        }
    };
    let last = match collected {
        Ok((data, trailers)) if promised.is_none_or(|length| length == data.len() as u64) => {
            let (new, old) = (Variant::new(head, data, trailers), fetch.stored.clone());
            fetch.keep(new.clone(), Edit::Add { new, old }).await;
            Piece::End(Ok(()))
        }
        // Not the length it promised. The client can tell that as well as we can.
        Ok(_) => {
            fetch.ticket.finish(Outcome::Failed);
            Piece::End(Ok(()))
        }
        Err(Stop::Failed(error)) => {
            fetch.ticket.finish(Outcome::Failed);
            Piece::End(Err(error))
        }
        Err(Stop::TooLarge) => {
            fetch.refuse(head.status).await;
            Piece::Rest(body)
        }
    };
    // Sent last, so that a client who has read to the end finds the response stored.
    let _ = client.send(last);
}

async fn collect<B: Body<Error: Into<BoxError>>>(
    mut body: Pin<&mut B>,
    max_size: u64,
    client: &UnboundedSender<Piece<B>>,
) -> Result<(Bytes, Option<Box<HeaderMap>>), Stop> {
    // A frame takes memory however little it holds.
    let mut frames_left = 1024 + max_size / 32;
    let (mut chunks, mut size, mut trailers) = (Vec::new(), 0, None);
    while !body.is_end_stream()
        && let Some(frame) = poll_fn(|cx| poll_bytes(body.as_mut(), cx)).await
    {
        let frame = frame.map_err(Stop::Failed)?;
        if let Some(data) = frame.data_ref() {
            size += data.len() as u64;
            chunks.push(data.clone());
        } else if let Some(fields) = frame.trailers_ref() {
            trailers = Some(Box::new(shareable_fields(fields)));
        }
        let _ = client.send(Piece::Frame(frame));
        frames_left -= 1;
        if size > max_size || frames_left == 0 {
            return Err(Stop::TooLarge);
        }
    }
    // A copy, since the chunks may be slices of much larger buffers.
    Ok((chunks.concat().into(), trailers))
}

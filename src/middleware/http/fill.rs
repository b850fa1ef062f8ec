//! Reads a body from the origin into its relay, and from there into the store.
//!
//! It is read at the origin's pace, so a slow or departed client does not hold up those who wait for
//! the same response. That is safe because the size cap and the budget both stop it. What is left of
//! a body that they have stopped is read at its clients' pace.

use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{Either, select};
use http::HeaderMap;
use http_body::Body;
use tokio::task::coop::consume_budget;
use tokio::time::{Instant, timeout, timeout_at};

use super::body::poll_bytes;
use super::body::relay::{Demand, End, Relay};
use super::error::{BodyError, BoxError};
use super::flights::Arriving;
use super::hints::Hint;
use super::rules::fields::shareable_fields;
use super::rules::head::{Head, Refusal};
use super::rules::reuse::Reuse;
use super::rules::syntax;
use super::store::variant::Variant;
use super::writer::Writer;

/// A body that gives this many frames in a row with nothing in them is taken to be endless.
const MAX_EMPTY_FRAMES: u32 = 1024;

/// The origin's body, and the relay that it feeds. Dropped early, it fails the relay's readers.
struct Feed<B> {
    body: Pin<Box<B>>,
    relay: Arc<Relay>,
    trailers: Option<HeaderMap>,
}

/// Why a body was not collected.
enum Stop {
    /// With the frame that was not taken.
    Refused(Refusal, Bytes),
    Failed(BodyError),
}

pub(super) fn start<B>(mut writer: Writer, head: Head, body: B, relay: Arc<Relay>)
where
    B: Body<Error: Into<BoxError>> + Send + 'static,
{
    if writer.request.is_reusable(&head) == Reuse::No {
        // It is stored only to be validated, so nobody need wait for its body.
        writer.give_up(Hint::Unshareable, &head.headers);
    }
    let feed = Feed {
        body: Box::pin(body),
        relay,
        trailers: None,
    };
    let mut task = Box::pin(run(writer, head, feed));
    // A body that is already whole needs no task.
    if (&mut task).now_or_never().is_none() {
        tokio::spawn(task);
    }
}

async fn run<B: Body<Error: Into<BoxError>>>(mut writer: Writer, head: Head, mut feed: Feed<B>) {
    let (shared, relay) = (writer.request.shared.clone(), feed.relay.clone());
    let options = &shared.options;
    let promised = syntax::content_length(&head.headers).or(relay.length().map(|n| n as u64));
    let collected = {
        let mut collecting = pin!(feed.collect(options.max_body_size));
        match collecting.as_mut().now_or_never() {
            Some(collected) => collected,
            None => {
                writer.ticket.announce(|| Arriving {
                    head: head.clone(),
                    purges: writer.ticket.purges().clone(),
                    relay: relay.clone(),
                    since: Instant::now(),
                    is_finite: promised.is_some() || writer.stored.is_some(),
                });
                let deserted = pin!(deserted(&relay, options.background_timeout));
                match select(collecting, deserted).await {
                    Either::Left((collected, _)) => collected,
                    Either::Right(_) => Err(Stop::Failed(BodyError::new("nobody was reading it"))),
                }
            }
        }
    };
    let end = match collected {
        Ok(()) if promised.is_none_or(|length| length == relay.received()) => {
            let trailers = feed
                .trailers
                .as_ref()
                .map(|t| Box::new(shareable_fields(t)));
            writer
                .keep(Variant::new(head, relay.seal(), trailers))
                .await;
            End::Complete(feed.trailers.take())
        }
        Ok(()) => {
            writer.fail(None);
            End::WrongLength
        }
        Err(Stop::Failed(error)) => {
            writer.fail(None);
            End::Failed(error)
        }
        Err(Stop::Refused(refusal, frame)) => {
            relay.pass(frame);
            writer.refuse(head.status, &head.headers, refusal).await;
            drop(writer);
            let window = options.max_body_size.saturating_mul(4);
            match feed.pass_on(window, options.max_wait).await {
                Ok(()) => End::Complete(feed.trailers.take()),
                Err(error) => End::Failed(error),
            }
        }
    };
    // Told last, so that a client who has read to the end finds the response stored.
    relay.end(end);
}

/// Returns once the body has had no reader for `limit`.
async fn deserted(relay: &Relay, limit: Duration) {
    loop {
        if relay.has_readers() {
            relay.readers_changed().await;
        } else if timeout(limit, relay.readers_changed()).await.is_err() && !relay.has_readers() {
            return;
        }
    }
}

impl<B: Body<Error: Into<BoxError>>> Feed<B> {
    /// The data of the next frame, which is empty if that has none.
    async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        consume_budget().await;
        let polling = poll_fn(|cx| match self.body.is_end_stream() {
            true => std::task::Poll::Ready(None),
            false => poll_bytes(self.body.as_mut(), cx),
        });
        let polled = AssertUnwindSafe(polling).catch_unwind().await;
        let polled = polled.map_err(|_| BodyError::new("the origin's body panicked"))?;
        Ok(polled.transpose()?.map(|frame| {
            frame.into_data().unwrap_or_else(|other| {
                self.trailers = other.into_trailers().ok();
                Bytes::new()
            })
        }))
    }

    async fn collect(&mut self, max_size: u64) -> Result<(), Stop> {
        let (mut size, mut empty_frames) = (0, 0);
        while let Some(data) = self.next().await.map_err(Stop::Failed)? {
            size += data.len() as u64;
            empty_frames = if data.is_empty() { empty_frames + 1 } else { 0 };
            if size > max_size || empty_frames > MAX_EMPTY_FRAMES {
                return Err(Stop::Refused(Refusal::TooLarge, data));
            } else if !self.relay.collect(&data, max_size) {
                return Err(Stop::Refused(Refusal::BuffersFull, data));
            }
        }
        Ok(())
    }

    /// Passes on the rest as the readers ask for it. One that has fallen `window` behind another,
    /// and then reads nothing for `patience`, is cut off.
    async fn pass_on(&mut self, window: u64, patience: Duration) -> Result<(), BodyError> {
        let relay = self.relay.clone();
        let mut held_up = None;
        loop {
            match relay.demand(window) {
                Demand::NoReaders => return Ok(()),
                Demand::NotYet => relay.readers_changed().await,
                Demand::HeldUpAt(position) => {
                    let same = held_up.filter(|&(at, _)| at == position);
                    let (_, deadline) =
                        *held_up.insert(same.unwrap_or((position, Instant::now() + patience)));
                    if timeout_at(deadline, relay.readers_changed()).await.is_err() {
                        relay.cut_off(position);
                    }
                }
                Demand::More => {
                    held_up = None;
                    let left = pin!(deserted(&relay, Duration::ZERO));
                    match select(pin!(self.next()), left).await {
                        Either::Left((Ok(Some(data)), _)) => relay.pass(data),
                        Either::Left((Err(error), _)) => return Err(error),
                        _ => return Ok(()),
                    }
                }
            }
        }
    }
}

impl<B> Drop for Feed<B> {
    fn drop(&mut self) {
        if !self.relay.has_ended() {
            let cause = BodyError::new("the runtime that was reading it shut down");
            self.relay.end(End::Failed(cause));
        }
    }
}

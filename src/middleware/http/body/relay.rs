//! The buffer between one body from the origin and the clients who read it as it arrives.
//!
//! While the body may still be stored, all of it is kept, and new readers can start from its
//! beginning. Once it may not, only what some reader has yet to read is kept.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::budget::Reservation;
use crate::middleware::http::error::BodyError;
use crate::middleware::http::rules::fields::shareable_fields;

/// The most that a reader is handed at once, so that what a stalled client holds stays counted here.
const FRAME: usize = 64 << 10;

/// What a chunk costs besides its bytes.
const PER_CHUNK: u64 = 64;

/// The reader whose request the origin answered.
const OWNER: u64 = 0;

/// Its memory is covered by a reservation, apart from the one frame that it was last given.
#[derive(Debug)]
pub(crate) struct Relay {
    state: Mutex<State>,
    /// Tells the writer that a reader has come, gone or moved.
    readers_changed: Notify,
    /// The length that the origin stated.
    declared: Option<u64>,
}

#[derive(Debug)]
struct State {
    content: Content,
    length: u64,
    end: Option<End>,
    readers: HashMap<u64, Cursor>,
    next_reader: u64,
    reservation: Reservation,
}

#[derive(Debug)]
enum Content {
    /// In one allocation, since a frame takes memory however little it holds, and may be a slice of
    /// a much larger buffer.
    Collecting(Vec<u8>),
    Whole(Bytes),
    /// Chunks with their offsets, and their total cost.
    Passing(VecDeque<(u64, Bytes)>, u64),
}

#[derive(Debug)]
pub(crate) enum End {
    /// With its trailers.
    Complete(Option<HeaderMap>),
    WrongLength,
    Failed(BodyError),
}

#[derive(Debug, Default)]
struct Cursor {
    position: u64,
    /// Set while the reader waits for more.
    waker: Option<Waker>,
}

/// What the readers of a body that will not be stored want of its writer.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Demand {
    NoReaders,
    NotYet,
    More,
    /// One wants more, but there is no room until those at this offset move on.
    HeldUpAt(u64),
}

/// One client's place in the body.
#[derive(Debug)]
pub(crate) struct Reader {
    relay: Arc<Relay>,
    id: u64,
    position: u64,
    /// The end of the range that it asked for.
    limit: Option<u64>,
}

impl Relay {
    /// Returns the relay and its owner's reader, or `None` if the budget has no room for the
    /// `declared` length.
    pub(crate) fn new(
        declared: Option<u64>,
        mut reservation: Reservation,
    ) -> Option<(Arc<Self>, Reader)> {
        let (expected, mut buffer) = (declared.unwrap_or(0), Vec::new());
        reservation.resize(expected).then_some(())?;
        buffer.try_reserve_exact(expected.try_into().ok()?).ok()?;
        let relay = Arc::new(Self {
            state: Mutex::new(State {
                content: Content::Collecting(buffer),
                length: 0,
                end: None,
                readers: HashMap::new(),
                next_reader: OWNER,
                reservation,
            }),
            readers_changed: Notify::new(),
            declared,
        });
        let owner = relay.follow()?;
        Some((relay, owner))
    }

    /// A reader from the beginning, unless the body is known not to be stored.
    pub(crate) fn follow(self: &Arc<Self>) -> Option<Reader> {
        let mut state = self.state.lock();
        if matches!(state.content, Content::Passing(..)) {
            return None;
        }
        let id = state.next_reader;
        state.next_reader += 1;
        state.readers.insert(id, Cursor::default());
        self.readers_changed.notify_one();
        Some(Reader {
            relay: self.clone(),
            id,
            position: 0,
            limit: None,
        })
    }

    /// The length of the whole body, if that is known yet.
    pub(crate) fn length(&self) -> Option<usize> {
        match &self.state.lock().content {
            Content::Whole(body) => Some(body.len()),
            Content::Collecting(_) => self.declared?.try_into().ok(),
            Content::Passing(..) => None,
        }
    }

    pub(crate) fn may_be_stored(&self) -> bool {
        !matches!(self.state.lock().content, Content::Passing(..))
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.state.lock().end.is_some()
    }

    pub(crate) fn received(&self) -> u64 {
        self.state.lock().length
    }

    pub(crate) fn has_readers(&self) -> bool {
        !self.state.lock().readers.is_empty()
    }

    pub(crate) async fn readers_changed(&self) {
        self.readers_changed.notified().await;
    }

    /// Adds `data` to a body that is to be stored, and has at most `max_size` bytes with it.
    /// Returns false, and adds nothing, if the budget has no room.
    pub(crate) fn collect(&self, data: &[u8], max_size: u64) -> bool {
        self.update(|state| {
            let Content::Collecting(buffer) = &mut state.content else {
                return false;
            };
            let length = state.length + data.len() as u64;
            if length > buffer.capacity() as u64 {
                let capacity = length.max(2 * buffer.capacity() as u64).min(max_size);
                let more = usize::try_from(capacity - state.length).unwrap_or(usize::MAX);
                if !state.reservation.resize(capacity) || buffer.try_reserve_exact(more).is_err() {
                    return false;
                }
            }
            buffer.extend_from_slice(data);
            state.length = length;
            true
        })
    }

    /// The whole body, once all of it has been collected.
    pub(crate) fn seal(&self) -> Bytes {
        let mut state = self.state.lock();
        let Content::Collecting(buffer) = &mut state.content else {
            return Bytes::new();
        };
        let body = Bytes::from(std::mem::take(buffer).into_boxed_slice());
        state.content = Content::Whole(body.clone());
        // One that goes out in a single frame is no more to hold than a hit is.
        let held = if body.len() > FRAME { state.length } else { 0 };
        state.reservation.resize(held);
        body
    }

    /// Adds `data` to a body that will not be stored.
    pub(crate) fn pass(&self, data: Bytes) {
        self.update(|state| {
            state.stop_collecting();
            if let (Content::Passing(chunks, cost), 1..) = (&mut state.content, data.len()) {
                *cost += data.len() as u64 + PER_CHUNK;
                let start = state.length;
                state.length += data.len() as u64;
                chunks.push_back((start, data));
            }
        });
    }

    /// Frees what every reader has passed. Readers may be up to `window` bytes apart.
    pub(crate) fn demand(&self, window: u64) -> Demand {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let hindmost = state.readers.values().map(|cursor| cursor.position).min();
        let (Some(hindmost), Content::Passing(chunks, cost)) = (hindmost, &mut state.content)
        else {
            return Demand::NoReaders;
        };
        let is_passed = |(start, data): &mut (u64, Bytes)| *start + data.len() as u64 <= hindmost;
        // Dropped after the lock, since the origin's buffers may have a `Drop` of their own.
        let passed: Vec<_> = std::iter::from_fn(|| chunks.pop_front_if(is_passed)).collect();
        let freed = passed.iter().map(|(_, data)| data.len() as u64 + PER_CHUNK);
        *cost -= freed.sum::<u64>();
        let has_room = (*cost == 0 || *cost <= window) && state.reservation.resize(*cost);
        let demand = match state.readers.values().any(|cursor| cursor.waker.is_some()) {
            false => Demand::NotYet,
            true if has_room => Demand::More,
            true => Demand::HeldUpAt(hindmost),
        };
        drop(guard);
        demand
    }

    /// Fails the readers that have not moved past `position`.
    pub(crate) fn cut_off(&self, position: u64) {
        let mut state = self.state.lock();
        state.readers.retain(|_, cursor| cursor.position > position);
    }

    /// Tells the readers how the body ended.
    pub(crate) fn end(&self, end: End) {
        self.update(|state| {
            state.stop_collecting();
            state.end = Some(end);
        });
    }

    /// Makes a change, and wakes the readers that wait for one.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let cursors = state.readers.values_mut();
        let wakers: Vec<_> = cursors.filter_map(|cursor| cursor.waker.take()).collect();
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
        result
    }
}

impl State {
    fn stop_collecting(&mut self) {
        if let Content::Collecting(buffer) = &mut self.content {
            let beginning = Bytes::from(std::mem::take(buffer).into_boxed_slice());
            self.reservation.resize(self.length);
            self.content = Content::Passing([(0, beginning)].into(), self.length + PER_CHUNK);
        }
    }

    /// Some of the bytes in `wanted`, which is not empty and has been received, from its start on.
    fn read(&self, wanted: Range<u64>) -> Bytes {
        let within = |start: u64, length: usize| {
            let first = (wanted.start - start) as usize;
            let count = (wanted.end - wanted.start).min(FRAME as u64) as usize;
            first..length.min(first + count)
        };
        match &self.content {
            Content::Collecting(buffer) => Bytes::copy_from_slice(&buffer[within(0, buffer.len())]),
            Content::Whole(body) => body.slice(within(0, body.len())),
            Content::Passing(chunks, _) => {
                let after = chunks.partition_point(|(start, _)| *start <= wanted.start);
                let (start, data) = &chunks[after - 1];
                data.slice(within(*start, data.len()))
            }
        }
    }
}

impl Reader {
    /// Narrows a reader that has read nothing yet to one range of the body.
    pub(crate) fn only(mut self, part: Range<usize>) -> Self {
        (self.position, self.limit) = (part.start as u64, Some(part.end as u64));
        self
    }

    pub(crate) fn remaining(&self) -> Option<u64> {
        let end = self.limit.or(self.relay.declared)?;
        Some(end.saturating_sub(self.position))
    }

    /// Anything but data is its last frame.
    pub(crate) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        if Some(self.position) == self.limit {
            return Poll::Ready(None);
        }
        let mut state = self.relay.state.lock();
        let available = state.length.min(self.limit.unwrap_or(u64::MAX));
        let failure = |cause| Some(Err(BodyError::new(cause)));
        if !state.readers.contains_key(&self.id) {
            return Poll::Ready(failure(
                "its client stalled, and held up others who shared it",
            ));
        }
        let is_owner = self.id == OWNER && self.limit.is_none();
        let polled = match &state.end {
            _ if self.position < available => {
                let data = state.read(self.position..available);
                self.position += data.len() as u64;
                Poll::Ready(Some(Ok(Frame::data(data))))
            }
            None => Poll::Pending,
            Some(End::Complete(trailers)) => Poll::Ready(trailers.as_ref().map(|fields| {
                let copy = if is_owner {
                    HeaderMap::clone
                } else {
                    shareable_fields
                };
                Ok(Frame::trailers(copy(fields)))
            })),
            // It has the origin's own head, and so can tell as well as we can.
            Some(End::WrongLength) if is_owner => Poll::Ready(None),
            Some(End::WrongLength) => Poll::Ready(failure("it is not the length that it declared")),
            Some(End::Failed(error)) => Poll::Ready(Some(Err(error.share()))),
        };
        let cursor = Cursor {
            position: self.position,
            waker: polled.is_pending().then(|| cx.waker().clone()),
        };
        let _replaced = state.readers.insert(self.id, cursor);
        let is_passing = matches!(state.content, Content::Passing(..));
        drop(state);
        if is_passing {
            self.relay.readers_changed.notify_one();
        }
        polled
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let _cursor = self.relay.state.lock().readers.remove(&self.id);
        self.relay.readers_changed.notify_one();
    }
}

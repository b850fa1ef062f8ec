//! All that a cache can be seen to do, logged in order, and the loader that a case holds and releases.

use super::case::{Call, Key, Nanos, Plan, Traits};
use crate::{CacheLoader, Entry, LoadError, RemovalCause, async_trait};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use tokio::sync::oneshot;
use tokio::time::Instant;

/// No two have the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Value {
    pub(super) number: u32,
    pub(super) traits: Traits,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Failure {
    Failed,
    NotFound,
    Panicked,
    TimedOut,
}

impl From<LoadError<Failure>> for Failure {
    fn from(error: LoadError<Failure>) -> Self {
        match error {
            LoadError::Failed(_) => Self::Failed,
            LoadError::NotFound => Self::NotFound,
            LoadError::Panicked(_) => Self::Panicked,
            LoadError::TimedOut(_) => Self::TimedOut,
            other => panic!("no case gives cause for {other:?}"),
        }
    }
}

/// A value, its age, and whether it is stale.
pub(super) type Seen = (Value, Option<Nanos>, bool);

pub(super) fn seen(entry: Entry<Value>) -> Seen {
    let age = entry.age().map(|age| age.as_nanos() as Nanos);
    (*entry.value(), age, entry.is_stale())
}

/// What any call returns, in order of keys. Calls that give no age have it blank.
pub(super) type Answer = Result<Vec<Seen>, Failure>;

/// How a load or a compute ended. No value is a compute's `Keep`.
pub(super) type Ending = Result<Vec<Value>, Failure>;

#[derive(Debug)]
pub(super) enum Event {
    Polled(usize),
    Answered(usize, Answer),
    /// A loader or a compute was called, with these keys and this old value.
    Began(u32, Vec<Key>, Option<Value>),
    Ended(u32, Ending),
    /// The predicate of `invalidate_if` said yes.
    Matched(Key),
    Removed(Key, Value, RemovalCause),
}

#[derive(Default)]
pub(super) struct State {
    pub(super) events: Vec<(Nanos, Event)>,
    pub(super) held: Vec<oneshot::Sender<Plan>>,
    /// The plan by which the next load ends without waiting.
    pub(super) ready: Option<Plan>,
    numbers: u32,
}

#[derive(Clone)]
pub(super) struct Log {
    start: Instant,
    pub(super) state: Arc<Mutex<State>>,
}

/// Logs the end of a load, however it comes. One that is dropped has run out of time or is of no
/// more use, and the reference knows which.
struct Running<'a>(&'a Log, u32, Ending);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.push(Event::Ended(self.1, self.2.clone()));
    }
}

impl Log {
    pub(super) fn new() -> Self {
        Self {
            start: Instant::now(),
            state: Arc::default(),
        }
    }

    pub(super) fn now(&self) -> Nanos {
        self.start.elapsed().as_nanos() as Nanos
    }

    pub(super) fn push(&self, event: Event) {
        self.state.lock().events.push((self.now(), event));
    }

    fn number(&self) -> u32 {
        let mut state = self.state.lock();
        state.numbers += 1;
        state.numbers
    }

    pub(super) fn value(&self, traits: Traits) -> Value {
        let number = self.number();
        Value { number, traits }
    }

    /// The body of every loader and compute.
    pub(super) async fn work(&self, call: Call, keys: Vec<Key>, old: Option<Value>) -> Ending {
        let mut running = Running(self, self.number(), Err(Failure::TimedOut));
        self.push(Event::Began(running.1, keys.clone(), old));
        let (release, released) = oneshot::channel();
        let ready = self.state.lock().ready.take();
        match ready {
            Some(plan) => release.send(plan).unwrap(),
            None => self.state.lock().held.push(release),
        }
        running.2 = match (released.await.unwrap(), call) {
            (Plan::Value(traits), _) => Ok(keys.iter().map(|_| self.value(traits)).collect()),
            (Plan::Keep, Call::Compute) => Ok(Vec::new()),
            (_, Call::GetAll) => Err(Failure::NotFound),
            (Plan::Absent, call) if call != Call::GetOrLoad => Err(Failure::NotFound),
            (Plan::Panic, _) => Err(Failure::Panicked),
            _ => Err(Failure::Failed),
        };
        if running.2 == Err(Failure::Panicked) {
            // Unlike `panic!`, this prints nothing.
            std::panic::resume_unwind(Box::new("planned"));
        }
        running.2.clone()
    }
}

#[async_trait]
impl CacheLoader<Key, Value> for Log {
    type Error = Failure;

    async fn load(&self, key: Key) -> Result<Value, Failure> {
        Ok(self.work(Call::Get, vec![key], None).await?[0])
    }

    async fn reload(&self, key: Key, old: Value) -> Result<Value, Failure> {
        Ok(self.work(Call::Refresh, vec![key], Some(old)).await?[0])
    }

    async fn load_all(&self, keys: Vec<Key>) -> Result<HashMap<Key, Value>, Failure> {
        let values = self.work(Call::GetAll, keys.clone(), None).await;
        Ok(keys.into_iter().zip(values.unwrap_or_default()).collect())
    }

    fn is_not_found(&self, error: &Failure) -> bool {
        *error == Failure::NotFound
    }
}

/// The same loader without its `load_all`.
pub(super) struct OneByOne(pub(super) Log);

#[async_trait]
impl CacheLoader<Key, Value> for OneByOne {
    type Error = Failure;

    async fn load(&self, key: Key) -> Result<Value, Failure> {
        self.0.load(key).await
    }

    async fn reload(&self, key: Key, old: Value) -> Result<Value, Failure> {
        self.0.reload(key, old).await
    }

    fn is_not_found(&self, error: &Failure) -> bool {
        self.0.is_not_found(error)
    }
}

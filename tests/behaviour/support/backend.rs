//! A loader whose every call is held until the test answers it, and a cache in front of it.

use super::{Builder, Executor, start};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use samovar::{AsyncLoadingCache, CacheLoader, LoadError, async_trait};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use tokio::sync::{Mutex, mpsc, oneshot};

pub(crate) type Cache = AsyncLoadingCache<u64, u64, Down>;
type Answer = Result<u64, LoadError<Down>>;

/// A loader's error, deliberately not `Clone`.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the backend is down")]
pub(crate) struct Down;

impl Down {
    pub(crate) fn answer() -> Answer {
        Err(LoadError::Failed(Arc::new(Self)))
    }
}

/// One call of the loader, which waits for one of these methods.
pub(crate) struct Call {
    pub(crate) key: u64,
    /// The value that a reload was given.
    pub(crate) old: Option<u64>,
    reply: oneshot::Sender<Option<Result<u64, Down>>>,
}

impl Call {
    pub(crate) fn answer(self, value: u64) {
        self.end(Some(Ok(value)));
    }

    pub(crate) fn fail(self) {
        self.end(Some(Err(Down)));
    }

    pub(crate) fn panic(self) {
        self.end(None);
    }

    fn end(self, reply: Option<Result<u64, Down>>) {
        assert!(self.reply.send(reply).is_ok(), "the load was dropped");
    }

    /// Whether the loader's future has been dropped.
    pub(crate) fn is_dropped(&self) -> bool {
        self.reply.is_closed()
    }
}

pub(crate) struct Backend {
    calls: AtomicUsize,
    sender: mpsc::UnboundedSender<Call>,
    receiver: Mutex<mpsc::UnboundedReceiver<Call>>,
}

impl Backend {
    pub(crate) const PANIC: &str = "the backend blew up";

    pub(crate) fn new() -> Arc<Self> {
        let (sender, receiver) = mpsc::unbounded_channel();
        Arc::new(Self {
            calls: AtomicUsize::new(0),
            sender,
            receiver: Mutex::new(receiver),
        })
    }

    /// How many calls have begun.
    pub(crate) fn calls(&self) -> usize {
        self.calls.load(SeqCst)
    }

    /// Waits for the next call.
    pub(crate) async fn call(&self) -> Call {
        self.receiver.lock().await.recv().await.unwrap()
    }

    /// The calls that have begun and that the test has not yet taken.
    pub(crate) fn held(&self) -> Vec<Call> {
        let mut receiver = self.receiver.try_lock().unwrap();
        std::iter::from_fn(|| receiver.try_recv().ok()).collect()
    }

    async fn fetch(&self, key: u64, old: Option<u64>) -> Result<u64, Down> {
        let (reply, replied) = oneshot::channel();
        self.calls.fetch_add(1, SeqCst);
        assert!(self.sender.send(Call { key, old, reply }).is_ok());
        match replied.await {
            Ok(Some(result)) => result,
            Ok(None) => panic!("{}", Self::PANIC),
            Err(_never_answered) => std::future::pending().await,
        }
    }
}

#[async_trait]
impl CacheLoader<u64, u64> for Backend {
    type Error = Down;

    async fn load(&self, key: u64) -> Result<u64, Down> {
        self.fetch(key, None).await
    }

    async fn reload(&self, key: u64, old: u64) -> Result<u64, Down> {
        self.fetch(key, Some(old)).await
    }
}

/// The two ways to ask for a value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Way {
    Get,
    GetOrLoad,
}

impl Way {
    pub(crate) fn each() -> impl Iterator<Item = Self> {
        [Self::Get, Self::GetOrLoad]
            .into_iter()
            .inspect(|way| println!("by {way:?}"))
    }
}

/// A cache, its backend, and the way in which the test asks it.
#[derive(Clone)]
pub(crate) struct Rig {
    pub(crate) cache: Cache,
    pub(crate) backend: Arc<Backend>,
    way: Way,
}

impl Rig {
    pub(crate) fn new(builder: Builder, way: Way) -> Self {
        let backend = Backend::new();
        let cache = builder.build_with_loader(Arc::clone(&backend)).unwrap();
        Self {
            cache,
            backend,
            way,
        }
    }

    /// Runs `test` in both ways on every executor.
    pub(crate) fn everywhere(test: impl AsyncFn(Way) + Copy + Send + 'static) {
        for executor in Executor::ALL {
            Way::each().for_each(|way| executor.run(async move || test(way).await));
        }
    }

    /// A request that has yet to be polled.
    pub(crate) fn ask(&self, key: u64) -> BoxFuture<'static, Answer> {
        let Self {
            cache,
            backend,
            way,
        } = self.clone();
        async move {
            match way {
                Way::Get => cache.get(&key).await,
                Way::GetOrLoad => cache.get_or_load(&key, || backend.load(key)).await,
            }
        }
        .boxed()
    }

    /// A request that has begun or joined a load, and goes on by itself.
    pub(crate) fn start(&self, key: u64) -> BoxFuture<'static, Answer> {
        start(self.ask(key))
    }

    pub(crate) fn start_many(&self, key: u64, callers: usize) -> Vec<BoxFuture<'static, Answer>> {
        (0..callers).map(|_| self.start(key)).collect()
    }

    /// Checks that a request for `key` makes one call, and that its `value` is returned and stored.
    pub(crate) async fn assert_loads(&self, key: u64, value: u64) {
        let calls = self.backend.calls();
        let caller = self.start(key);
        assert_eq!(self.backend.calls(), calls + 1, "no load began");
        self.backend.call().await.answer(value);
        assert_eq!(caller.await, Ok(value));
        assert_eq!(self.cache.get_if_present(&key), Some(value));
    }
}

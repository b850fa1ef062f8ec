//! The names and shapes that outside programs compile against.

use crate::support::allocations::Meter;
use crate::support::{Down, Executor, HOUR, MINUTE, SECOND, policies};
use futures_util::FutureExt;
use samovar::{
    AsyncCache, AsyncLoadingCache, CacheBuilder, CacheLoader, Eviction, LoadError, RemovalCause,
};
use std::error::Error;
use std::fmt::Debug;
use std::sync::Arc;

type BoxError = Box<dyn Error + Send + Sync>;

#[derive(Clone, Debug, PartialEq)]
struct User(u64);

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("no user {0}")]
struct DbError(u64);

#[derive(Clone)]
struct Db;

impl Db {
    async fn user(&self, id: u64) -> Result<User, DbError> {
        if id == 0 {
            Err(DbError(id))
        } else {
            Ok(User(id))
        }
    }
}

#[async_trait::async_trait]
impl CacheLoader<u64, User> for Db {
    type Error = DbError;

    async fn load(&self, id: u64) -> Result<User, DbError> {
        self.user(id).await
    }
}

#[tokio::test]
#[expect(unused_variables, reason = "the listener is spelt as users spell it")]
async fn loading_cache_is_built_and_used_as_promised() -> Result<(), Box<dyn Error>> {
    let (db, ten_minutes, one_minute, five_seconds) = (Db, 10 * MINUTE, MINUTE, 5 * SECOND);
    let users: AsyncLoadingCache<u64, User, DbError> = CacheBuilder::new()
        .max_entries(10_000)
        .expire_after_write(ten_minutes)
        .refresh_after_write(one_minute)
        .load_timeout(five_seconds)
        .on_removal(|key: u64, value: User, cause: RemovalCause| { /* ... */ })
        .record_stats()
        .build_loading(move |id: u64| {
            let db = db.clone();
            async move { db.user(id).await }
        })?;

    let user = users.get(&7).await?;
    assert_eq!(user, User(7));
    let error: LoadError<DbError> = users.get(&0).await.unwrap_err();
    assert_eq!(error.loader_error(), Some(&DbError(0)));

    let (): () = users.insert(8, User(8));
    let (): () = users.invalidate(&7);
    let (): () = users.run_pending_tasks().await;
    let sizes: (u64, u64) = (users.entry_count(), users.weighted_size());
    assert_eq!((users.get_if_present(&8), sizes), (Some(User(8)), (1, 1)));
    let (): () = users.invalidate_all();
    assert_eq!((users.entry_count(), users.stats().hits()), (0, 1));
    Ok(())
}

#[tokio::test]
async fn plain_cache_is_built_and_used_as_promised() -> anyhow::Result<()> {
    let texts: AsyncCache<String, String> = CacheBuilder::new()
        .max_weight(100)
        .weigher(|k: &String, v: &String| -> u64 { (k.len() + v.len()) as u64 })
        .expire_after_access(HOUR)
        .build()?;
    let (mut calls, local) = (0, std::rc::Rc::new("warm"));
    let text = texts.get_or_load("tea", || async {
        calls += 1;
        Ok::<_, Down>(local.to_string())
    });
    assert_eq!(text.await?, "warm");
    assert_eq!((calls, texts.weighted_size()), (1, 7));
    assert_eq!(
        texts.get_if_present(&"tea".to_owned()).as_deref(),
        Some("warm")
    );
    texts.invalidate("tea");
    assert_eq!(texts.get_if_present("tea"), None);
    Ok(())
}

#[tokio::test]
async fn loader_may_be_a_trait_object_with_default_methods() -> Result<(), BoxError> {
    let loader: Arc<dyn CacheLoader<u64, User, Error = DbError>> = Arc::new(Db);
    let users: AsyncLoadingCache<u64, User, DbError> =
        CacheBuilder::new().build_with_loader(loader)?;
    assert_eq!(users.get(&1).await?, User(1));
    users.insert(2, User(0));
    assert_eq!(users.refresh(&2).await?, User(2));
    assert_eq!(users.get_all([3, 4]).await?[&4], User(4));
    Ok(())
}

#[tokio::test]
async fn question_mark_takes_any_load_error_into_anyhow_and_boxes() {
    macro_rules! assert_converts {
        ($error:expr => $($target:ty),*) => {$({
            let cache = CacheBuilder::<u64, u64>::new().build_loading(|_| async { Err($error) }).unwrap();
            let convert = async || -> Result<u64, $target> { Ok(cache.get(&1).await?) };
            let message = convert().await.unwrap_err().to_string();
            assert!(message.contains(&Down.to_string()), "{message}");
        })*};
    }
    assert_converts!(Down => anyhow::Error, Box<dyn Error>, BoxError);
    assert_converts!(anyhow::Error::new(Down) => anyhow::Error, Box<dyn Error>, BoxError);
    assert_converts!(BoxError::from(Down) => anyhow::Error, Box<dyn Error>, BoxError);
}

#[tokio::test]
async fn loader_error_can_be_reached_after_question_mark() {
    let cache = CacheBuilder::<u64, u64>::new().build().unwrap();
    let fail = async || Err(anyhow::Error::new(Down).context("fetching"));
    let error = anyhow::Error::from(cache.get_or_load(&1, fail).await.unwrap_err());
    let inner = error
        .downcast_ref::<LoadError<anyhow::Error>>()
        .and_then(LoadError::loader_error);
    assert_eq!(inner.unwrap().downcast_ref(), Some(&Down));
}

#[tokio::test]
async fn handles_are_clone_send_sync_and_debug_whatever_they_hold() {
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Opaque;
    struct OpaqueError;
    fn describe_clone<T: Clone + Send + Sync + Debug + Unpin + 'static>(handle: &T) -> String {
        let meter = Meter::start();
        let clone = handle.clone();
        assert_eq!(meter.allocated(), 0);
        format!("{clone:?}")
    }
    let loading = CacheBuilder::new()
        .build_loading(|_: Opaque| async { Err(OpaqueError) })
        .unwrap();
    let plain: AsyncCache<Opaque, Opaque> = CacheBuilder::new().build().unwrap();
    loading.clone().insert(Opaque, Opaque);
    assert!(loading.get(&Opaque).await.is_ok());
    assert!(describe_clone(&loading).starts_with("AsyncLoadingCache"));
    assert!(describe_clone(&plain).starts_with("AsyncCache"));
}

#[tokio::test]
async fn futures_can_be_spawned_with_borrowed_keys_and_loaders() -> anyhow::Result<()> {
    let lengths = CacheBuilder::new()
        .build_loading(|text: String| async move { Ok::<_, Down>(text.len()) })?;
    let task = tokio::spawn(async move {
        let text = String::from("samovar tea");
        let (first, second) = text.split_at(7);
        let mut total = lengths.get(first).await?;
        total += lengths
            .get_or_load(second, || async { Ok(second.len()) })
            .await?;
        total += lengths.refresh(first).await?;
        total += lengths.get_entry(second).await?.into_value();
        lengths.run_pending_tasks().await;
        Ok::<_, LoadError<Down>>(total)
    });
    assert_eq!(task.await??, 22);
    Ok(())
}

#[test]
fn hit_by_str_neither_allocates_nor_waits() {
    type Settings = fn(CacheBuilder<String, u64>) -> CacheBuilder<String, u64>;
    const SETTINGS: [Settings; 3] = [
        |builder| builder,
        |builder| {
            builder
                .expire_after_write(HOUR)
                .refresh_after_write(HOUR)
                .record_stats()
        },
        |builder| builder.expire_after_access(HOUR),
    ];
    async fn check(eviction: Eviction, settings: Settings) {
        let builder = settings(CacheBuilder::new().eviction(eviction).max_entries(100));
        // No task of the cache's own can come between, and leave this thread more work to do.
        let cache = builder
            .without_background_task()
            .build_loading(|_| async { Ok::<_, Down>(1) })
            .unwrap();
        assert_eq!(cache.get("tea").await, Ok(1));
        let hit = || {
            assert_eq!(cache.get("tea").now_or_never(), Some(Ok(1)));
            assert_eq!(
                cache
                    .get_or_load("tea", || async { Err(Down) })
                    .now_or_never(),
                Some(Ok(1))
            );
            assert_eq!(cache.get_if_present("tea"), Some(1));
        };
        // The buffers that keep reads in order grow once.
        if matches!(eviction, Eviction::Lru | Eviction::Lfu) {
            (0..100).for_each(|_| hit());
        }
        hit();
        let meter = Meter::start();
        (0..300).for_each(|_| hit());
        assert_eq!(meter.allocated(), 0);
    }
    for executor in Executor::ALL {
        executor.run(async || {
            for eviction in policies() {
                for settings in SETTINGS {
                    check(eviction, settings).await;
                }
            }
        });
    }
}

//! Gathers concurrent lookups of single rows into a few SQLite queries.
//!
//! Run with `cargo run --example batch`.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use rusqlite::{Connection, params_from_iter};
use samovar::{CacheBuilder, CacheLoader, async_trait};

const USERS: i64 = 1000;

/// A table of users that counts the queries it answers.
#[derive(Clone)]
struct Users {
    database: Arc<Mutex<Connection>>,
    queries: Arc<AtomicUsize>,
}

impl Users {
    fn create() -> Result<Self> {
        let database = Connection::open_in_memory()?;
        database.execute(
            "CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT NOT NULL)",
            (),
        )?;
        for id in 0..USERS {
            database.execute(
                "INSERT INTO users VALUES (?, ?)",
                (id, format!("user-{id}")),
            )?;
        }
        Ok(Self {
            database: Arc::new(Mutex::new(database)),
            queries: Arc::default(),
        })
    }

    fn select(&self, ids: &[i64]) -> Result<HashMap<i64, String>> {
        self.queries.fetch_add(1, Ordering::Relaxed);
        let slots = vec!["?"; ids.len()].join(",");
        let database = self.database.lock();
        let mut query =
            database.prepare(&format!("SELECT id, name FROM users WHERE id IN ({slots})"))?;
        let rows = query.query_map(params_from_iter(ids), |row| Ok((row.get(0)?, row.get(1)?)))?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    /// The queries since the last call.
    fn take_queries(&self) -> usize {
        self.queries.swap(0, Ordering::Relaxed)
    }
}

#[async_trait]
impl CacheLoader<i64, String> for Users {
    type Error = anyhow::Error;

    async fn load(&self, id: i64) -> Result<String> {
        self.load_all(vec![id])
            .await?
            .remove(&id)
            .with_context(|| format!("no user {id}"))
    }

    async fn load_all(&self, ids: Vec<i64>) -> Result<HashMap<i64, String>> {
        let users = self.clone();
        tokio::task::spawn_blocking(move || users.select(&ids)).await?
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let users = Users::create()?;

    let plain = CacheBuilder::new()
        .max_entries(10_000)
        .build_with_loader(users.clone())?;
    let batching = CacheBuilder::new()
        .max_entries(10_000)
        .batch_loads(100, Duration::from_millis(5))
        .build_with_loader(users.clone())?;

    // Each lookup asks for one user, as the handlers of separate requests would.
    let ids: Vec<i64> = (0..USERS).collect();
    let names = try_join_all(ids.iter().map(|id| plain.get(id))).await?;
    let singly = users.take_queries();
    println!("{USERS} lookups, queries without batching: {singly}");

    let batched_names = try_join_all(ids.iter().map(|id| batching.get(id))).await?;
    ensure!(batched_names == names, "batching changed the answers");
    let batched = users.take_queries();
    println!("{USERS} lookups, queries with batching: {batched}");
    println!("queries saved: {}", singly - batched);

    // A caller that knows all its keys needs no delay: `get_all` loads what is missing at once.
    plain.invalidate_all();
    let page = plain.get_all(0..50).await?;
    println!(
        "get_all of {} users, queries: {}",
        page.len(),
        users.take_queries()
    );
    Ok(())
}

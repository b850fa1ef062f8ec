//! The shop's database: SQLite in memory, filled at start.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use rusqlite::{Connection, OptionalExtension, Row};
use serde::Serialize;

pub(crate) const PRODUCTS: u32 = 2_000;
pub(crate) const CATEGORIES: u32 = 50;
const REVIEWS: u32 = 100_000;

const RATED_PRODUCTS: &str = "SELECT p.id, p.name, count(r.stars), avg(r.stars)
    FROM products p LEFT JOIN reviews r ON r.product = p.id";

#[derive(Clone, Serialize)]
pub(crate) struct Product {
    id: u32,
    name: String,
    reviews: u32,
    rating: Option<f64>,
}

impl Product {
    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            id: row.get(0)?,
            name: row.get(1)?,
            reviews: row.get(2)?,
            rating: row.get(3)?,
        })
    }
}

#[derive(Clone)]
pub(crate) struct Db {
    connection: Arc<Mutex<Connection>>,
    queries: Arc<AtomicU64>,
}

impl Db {
    pub(crate) fn create() -> anyhow::Result<Self> {
        let connection = Connection::open_in_memory()?;
        connection.execute_batch(&format!(
            "CREATE TABLE products (id INTEGER PRIMARY KEY, name TEXT, category INTEGER);
             CREATE TABLE reviews (product INTEGER, stars INTEGER);
             WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n LIMIT {PRODUCTS})
                 INSERT INTO products SELECT i, 'Tea no. ' || i, i % {CATEGORIES} FROM n;
             WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n LIMIT {REVIEWS})
                 INSERT INTO reviews SELECT i % {PRODUCTS}, 1 + i * i / 997 % 5 FROM n;
             CREATE INDEX by_category ON products (category);
             CREATE INDEX by_product ON reviews (product);"
        ))?;
        Ok(Self {
            connection: Arc::new(Mutex::new(connection)),
            queries: Arc::default(),
        })
    }

    pub(crate) fn queries(&self) -> u64 {
        self.queries.load(Ordering::Relaxed)
    }

    pub(crate) async fn product(&self, id: u32) -> anyhow::Result<Option<Product>> {
        self.query(move |db| {
            let sql = format!("{RATED_PRODUCTS} WHERE p.id = ? GROUP BY p.id");
            db.prepare_cached(&sql)?
                .query_row([id], Product::from_row)
                .optional()
        })
        .await
    }

    /// The ten best-rated products of a category.
    pub(crate) async fn best_of(&self, category: u32) -> anyhow::Result<Vec<Product>> {
        self.query(move |db| {
            let sql = format!(
                "{RATED_PRODUCTS} WHERE p.category = ? GROUP BY p.id ORDER BY 4 DESC LIMIT 10"
            );
            db.prepare_cached(&sql)?
                .query_map([category], Product::from_row)?
                .collect()
        })
        .await
    }

    /// Adds a review, and returns the product's category if there is such a product.
    pub(crate) async fn review(&self, product: u32, stars: u8) -> anyhow::Result<Option<u32>> {
        self.query(move |db| {
            let sql = "INSERT INTO reviews SELECT id, ?2 FROM products WHERE id = ?1
                RETURNING (SELECT category FROM products WHERE id = ?1)";
            db.prepare_cached(sql)?
                .query_row((product, stars), |row| row.get(0))
                .optional()
        })
        .await
    }

    async fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        self.queries.fetch_add(1, Ordering::Relaxed);
        let connection = self.connection.clone();
        let run = move || query(&connection.lock().unwrap_or_else(PoisonError::into_inner));
        Ok(tokio::task::spawn_blocking(run).await??)
    }
}

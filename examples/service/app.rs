//! The shop's routes. Products come through a loading cache, and category pages through the HTTP layer.

use std::time::Duration;

use axum::extract::{Path, Query, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use http::StatusCode;
use http::header::{CACHE_CONTROL, LOCATION};
use metrics_exporter_prometheus::PrometheusHandle;
use samovar::middleware::http::HttpCache;
use samovar::{AsyncLoadingCache, CacheBuilder};
use serde::Deserialize;

use crate::db::{Db, Product};

#[derive(Clone)]
struct Shop {
    db: Db,
    products: Option<AsyncLoadingCache<u32, Option<Product>, anyhow::Error>>,
}

pub(crate) fn without_cache(db: Db) -> Router {
    routes(Shop { db, products: None })
}

pub(crate) fn with_cache(db: Db, prometheus: PrometheusHandle) -> anyhow::Result<Router> {
    let source = db.clone();
    let products = CacheBuilder::new()
        .name("products")
        .max_entries(10_000)
        .expire_after_write(Duration::from_secs(600))
        .refresh_after_write(Duration::from_secs(60))
        .record_stats()
        .build_loading(move |id: u32| {
            let db = source.clone();
            async move { db.product(id).await }
        })?;
    let pages = HttpCache::builder()
        .name("pages")
        .max_bytes(16 << 20)
        .build()?;

    let shop = routes(Shop {
        db: db.clone(),
        products: Some(products.clone()),
    })
    .layer(pages.clone());
    let metrics = async move || {
        products.run_pending_tasks().await;
        let stats = pages.stats();
        for (result, count) in [
            ("hit", stats.hits()),
            ("collapsed", stats.collapsed()),
            ("miss", stats.misses()),
            ("bypass", stats.bypassed()),
        ] {
            metrics::counter!("shop_http_cache_requests_total", "result" => result).absolute(count);
        }
        metrics::counter!("shop_queries_total").absolute(db.queries());
        prometheus.render()
    };
    Ok(shop.route("/metrics", get(metrics)))
}

fn routes(shop: Shop) -> Router {
    Router::new()
        .route("/products/{id}", get(product))
        .route("/products/{id}/reviews", post(review))
        .route("/categories/{id}", get(category))
        .with_state(shop)
}

/// States no lifetime, so the HTTP layer leaves it alone.
async fn product(State(shop): State<Shop>, Path(id): Path<u32>) -> Result<Response, Failure> {
    let product = match &shop.products {
        Some(products) => products.get(&id).await?,
        None => shop.db.product(id).await?,
    };
    Ok(product
        .map(Json)
        .ok_or(StatusCode::NOT_FOUND)
        .into_response())
}

async fn category(State(shop): State<Shop>, Path(id): Path<u32>) -> Result<Response, Failure> {
    let lifetime = [(CACHE_CONTROL, "max-age=30, stale-while-revalidate=30")];
    Ok((lifetime, Json(shop.db.best_of(id).await?)).into_response())
}

#[derive(Deserialize)]
struct Review {
    stars: u8,
}

async fn review(
    State(shop): State<Shop>,
    Path(id): Path<u32>,
    Query(Review { stars }): Query<Review>,
) -> Result<Response, Failure> {
    if !(1..=5).contains(&stars) {
        return Ok((StatusCode::BAD_REQUEST, "stars must be 1 to 5\n").into_response());
    }
    let Some(category) = shop.db.review(id, stars).await? else {
        return Ok(StatusCode::NOT_FOUND.into_response());
    };
    if let Some(products) = &shop.products {
        products.invalidate(&id);
    }
    // The HTTP layer invalidates the page that the response to a POST points to.
    Ok((
        StatusCode::SEE_OTHER,
        [(LOCATION, format!("/categories/{category}"))],
    )
        .into_response())
}

struct Failure(anyhow::Error);

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        eprintln!("a request failed: {:#}", self.0);
        StatusCode::INTERNAL_SERVER_ERROR.into_response()
    }
}

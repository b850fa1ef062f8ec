//! Any TOML is refused with the name of the field at fault, or gives a cache that works.
#![no_main]

use std::convert::Infallible;
use std::time::Duration;

use samovar::{AsyncLoadingCache, CacheBuilder, CacheConfig, CacheLoader, LoadError};
use tokio::time::{advance, timeout};
use toml::{Table, Value};

libfuzzer_sys::fuzz_target!(|text: &str| check(text));

fn check(text: &str) {
    let Ok(table) = text.parse::<Table>() else {
        return;
    };
    let config = match toml::from_str::<CacheConfig>(text) {
        Ok(config) => config,
        Err(error) => return assert_names_a_field(error.message(), &table),
    };
    assert_eq!(with_strings(&table).try_into().as_ref(), Ok(&config));

    // From here on a field is known by its letters alone.
    let table: Table = (table.into_iter())
        .map(|(name, value)| (letters(&name), value))
        .collect();
    let mut builder = CacheBuilder::new().config(&config);
    if gives(&table, "max_weight") || gives(&table, "max_bytes") {
        builder = builder.weigher(|_, _| 1);
    }
    match builder.build_with_loader(Double) {
        Ok(cache) => tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap()
            .block_on(exercise(cache, &table)),
        Err(error) => assert_names_a_field(&error.to_string(), &table),
    }
}

fn letters(text: &str) -> String {
    text.replace(['_', '-', ' '], "").to_ascii_lowercase()
}

fn gives(table: &Table, field: &str) -> bool {
    let is_blank = |value: &Value| value.as_str().is_some_and(|text| text.trim().is_empty());
    table
        .get(&letters(field))
        .is_some_and(|value| !is_blank(value))
}

fn assert_names_a_field(message: &str, table: &Table) {
    let is_named = |field: &String| letters(message).contains(&format!("`{}", letters(field)));
    assert!(table.keys().any(is_named), "{message}");
}

/// The same settings as environment variables would give them.
fn with_strings(table: &Table) -> Table {
    let convert = |value: &Value| match value {
        Value::Table(inner) => Value::Table(with_strings(inner)),
        Value::String(_) => value.clone(),
        Value::Float(number) => Value::String(number.to_string()),
        other => Value::String(other.to_string()),
    };
    let fields = table.iter();
    fields.map(|(k, v)| (k.clone(), convert(v))).collect()
}

struct Double;

#[samovar::async_trait]
impl CacheLoader<u64, u64> for Double {
    type Error = Infallible;

    async fn load(&self, key: u64) -> Result<u64, Infallible> {
        tokio::task::yield_now().await;
        Ok(key * 2)
    }
}

async fn exercise(cache: AsyncLoadingCache<u64, u64, Infallible>, table: &Table) {
    let has = |field| gives(table, field);
    for (key, seconds) in [(1, 0), (2, 1), (1, 60), (3, 0), (2, 86_400), (3, 0)] {
        match timeout(Duration::from_secs(1), cache.get(&key)).await {
            Ok(Ok(value)) => assert_eq!(value, key * 2),
            Ok(Err(LoadError::TimedOut(_))) => assert!(has("load_timeout")),
            Ok(Err(LoadError::Overloaded { .. })) => assert!(has("max_concurrent_loads")),
            Ok(Err(error)) => panic!("{error}"),
            Err(_) => assert!(has("batch_loads"), "a load hangs"),
        }
        advance(Duration::from_secs(seconds)).await;
    }
    cache.run_pending_tasks().await;
    let limit = ["maxentries", "maxweight", "maxbytes"]
        .into_iter()
        .find_map(|field| table.get(field)?.as_integer());
    if let Some(limit) = limit {
        assert!(cache.entry_count() <= limit.unsigned_abs());
    }
    assert!(cache.hot_keys().len() <= 3);
    cache.invalidate_all();
    assert_eq!(cache.iter().count(), 0);
}

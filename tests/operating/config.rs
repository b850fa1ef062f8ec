//! Settings from TOML, JSON and strings.

use crate::{builder, pass, secs};
use samovar::{CacheBuilder, CacheConfig, CacheLoader, LoadError, async_trait};
use serde::Deserialize;
use serde::de::value::{Error, MapDeserializer};
use std::collections::HashMap;
use std::time::Duration;
use tokio::time::Instant;

fn from_toml(text: &str) -> CacheConfig {
    toml::from_str(text).unwrap()
}

/// What each format says of `value`, which is valid in both. TOML's quotation of the line is left out.
fn errors(field: &str, value: &str) -> [String; 2] {
    let toml = toml::from_str::<CacheConfig>(&format!("{field} = {}", value.replace("\":", "\"=")));
    let json = serde_json::from_str::<CacheConfig>(&format!("{{\"{field}\": {value}}}"));
    let accepted = format!("{field} took {value}");
    [
        toml.expect_err(&accepted).message().to_owned(),
        json.expect_err(&accepted).to_string(),
    ]
}

#[track_caller]
fn assert_refused(field: &str, value: &str, expected: &str) {
    for error in errors(field, value) {
        assert!(error.contains(expected), "{field} = {value}: {error}");
    }
}

/// Takes as many seconds as the key says. Key 1 does not exist, and key 2 fails.
struct Source;

#[async_trait]
impl CacheLoader<u64, u64> for Source {
    type Error = u64;

    async fn load(&self, key: u64) -> Result<u64, u64> {
        pass(key).await;
        if matches!(key, 1 | 2) {
            Err(key)
        } else {
            Ok(key)
        }
    }

    async fn load_all(&self, keys: Vec<u64>) -> Result<HashMap<u64, u64>, u64> {
        Ok(keys.into_iter().map(|key| (key, key)).collect())
    }

    fn is_not_found(&self, error: &u64) -> bool {
        *error == 1
    }
}

fn loading(text: &str) -> samovar::AsyncLoadingCache<u64, u64, u64> {
    builder()
        .config(&from_toml(text))
        .build_with_loader(Source)
        .unwrap()
}

async fn seconds_taken(future: impl Future) -> u64 {
    let start = Instant::now();
    future.await;
    start.elapsed().as_secs()
}

#[test]
fn toml_json_and_strings_mean_the_same() {
    let toml = from_toml(
        "max_weight = '64 MiB'\nmax_entries = 10_000\nload_timeout = '1m 30s'\njitter = 0.5\nrecord_stats = true",
    );
    let json = r#"{"max_weight": 67108864, "max_entries": 1e4, "load_timeout": "90s", "jitter": 0.5,
        "record_stats": true, "name": null, "batch_loads": null}"#;
    assert_eq!(serde_json::from_str::<CacheConfig>(json).unwrap(), toml);
    let variables = [
        ("max_weight", "64\u{a0}mib"),
        ("max_entries", " 10000\r"),
        ("load_timeout", "90 seconds"),
        ("jitter", "0.5"),
        ("record_stats", "TRUE"),
    ];
    let strings = CacheConfig::deserialize(MapDeserializer::<_, Error>::new(variables.into_iter()));
    assert_eq!(strings.unwrap(), toml);
    assert_ne!(toml, CacheConfig::default());
    assert_eq!(from_toml(""), CacheConfig::default());
}

#[test]
fn it_can_be_a_section_or_be_flattened() {
    #[derive(Deserialize)]
    struct Service {
        port: u16,
        users: CacheConfig,
        #[serde(flatten)]
        pages: CacheConfig,
    }
    let service: Service =
        toml::from_str("port = 80\nmax_entries = 1\n[users]\nmax_entries = 2").unwrap();
    assert_eq!(
        (service.port, service.pages, service.users),
        (
            80,
            from_toml("max_entries = 1"),
            from_toml("max_entries = 2")
        )
    );
}

#[test]
fn every_bad_value_is_refused_by_its_field_s_name() {
    let wrong_type = ["[1]", r#"{"a":1}"#];
    let bad_number = [
        "-1",
        "1.5",
        "true",
        r#""ten""#,
        r#""""#,
        r#""1,000""#,
        "18446744073709551616",
        "1e999",
        "1e40",
        &"9".repeat(50),
    ];
    let bad_size = [
        r#""-1 MiB""#,
        r#""64 MiBs""#,
        r#""1,5 GiB""#,
        r#""99999 EiB""#,
        r#""MiB""#,
    ];
    let bad_duration = [
        "30",
        "0",
        "1.5",
        r#""30""#,
        r#""-1s""#,
        r#""10 parsecs""#,
        r#""10M""#,
        r#""""#,
        r#""9999999999999999999y""#,
        r#""18446744073709551615s 1000ms""#,
    ];
    let cases: [(&str, &[&str]); 8] = [
        (
            "max_entries max_weight track_hot_keys max_concurrent_refreshes",
            &bad_number,
        ),
        ("max_weight", &bad_size),
        ("track_hot_keys max_concurrent_refreshes", &["0"]),
        (
            "expire_after_write expire_after_access refresh_after_write load_timeout stale_if_slow stale_if_error cache_errors cache_not_found",
            &bad_duration,
        ),
        (
            "stale_if_error cache_errors cache_not_found",
            &[r#""never""#],
        ),
        ("jitter", &["-0.1", "1.1", r#""NaN""#]),
        (
            "record_stats refresh_ahead without_background_task eviction",
            &["2", r#""maybe""#],
        ),
        ("name max_concurrent_loads batch_loads", &["5", "true"]),
    ];
    for (fields, values) in cases {
        for field in fields.split(' ') {
            for value in values.iter().chain(&wrong_type) {
                assert_refused(field, value, &format!("`{field}"));
            }
        }
    }
}

#[test]
fn errors_say_what_to_write() {
    assert_refused(
        "load_timeout",
        "5",
        r#"`load_timeout` must be a duration with a unit, such as "30s" or "10m", or "never", not 5"#,
    );
    assert_refused("max_weight", r#""99999 EiB""#, "too large");
    assert_refused("eviction", r#""mru""#, "w-tinylfu, lru");
    assert_refused(
        "max_entires",
        "5",
        "unknown field `max_entires`, expected one of `name`, `max_entries`",
    );
    assert_refused(
        "batch_loads",
        r#"{"max_key":5}"#,
        "unknown field `batch_loads.max_key`",
    );
    assert_refused(
        "batch_loads",
        r#"{"max_keys":5}"#,
        "`batch_loads.max_delay` is missing",
    );
    assert_refused(
        "batch_loads",
        r#"{"max_delay":5}"#,
        "`batch_loads.max_delay` must be a duration",
    );
    assert_refused(
        "max_concurrent_loads",
        r#"{"running":0}"#,
        "`max_concurrent_loads.running` must be",
    );
    let twice = serde_json::from_str::<CacheConfig>(r#"{"jitter": 0, "jitter": 1}"#);
    assert!(
        twice
            .unwrap_err()
            .to_string()
            .contains("`jitter` is given twice")
    );
    let on_its_line = toml::from_str::<CacheConfig>("name = 'a'\njitter = 2").unwrap_err();
    assert!(on_its_line.to_string().contains("line 2"), "{on_its_line}");
}

#[test]
fn contradictions_are_named_when_the_cache_is_built() {
    let cases = [
        ("max_weight = 1", "`max_weight` needs `weigher`"),
        (
            "max_weight = 1\nmax_entries = 1",
            "`max_entries` and `max_weight`",
        ),
        (
            "refresh_ahead = true\nwithout_background_task = true",
            "`refresh_ahead` and `without_background_task`",
        ),
        (
            "max_concurrent_refreshes = 1",
            "`max_concurrent_refreshes` needs",
        ),
    ];
    for (text, expected) in cases {
        let error = builder().config(&from_toml(text)).build().unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn it_overrides_earlier_calls_and_gives_way_to_later_ones() {
    let config = from_toml("expire_after_write = 'never'\nrecord_stats = false\nname = 'file'");
    let defaults = builder()
        .max_entries(1)
        .expire_after_write(secs(1))
        .record_stats();
    let cache = defaults.config(&config).name("code").build().unwrap();
    cache.insert(1, 1);
    cache.insert(2, 2);
    pass(100).await;
    assert_eq!(
        (
            cache.get_if_present(&2),
            cache.entry_count(),
            cache.stats().hits()
        ),
        (Some(2), 1, 0)
    );
    assert!(format!("{cache:?}").contains("code"));
}

#[test]
fn a_size_is_the_limit_of_weight() {
    let weighed = CacheBuilder::new().weigher(|_: &u8, &weight: &u64| weight);
    let cache = weighed
        .config(&from_toml("max_weight = '1.5 KiB'"))
        .build()
        .unwrap();
    cache.insert(1, 1_536);
    cache.insert(2, 1_537);
    assert_eq!(cache.iter().collect::<Vec<_>>(), [(1, 1_536)]);
}

#[cfg(feature = "byte-size")]
#[test]
fn a_size_overrides_a_default_in_bytes() {
    let measured = CacheBuilder::new().max_bytes(1 << 30);
    let cache = measured
        .config(&from_toml("max_weight = '1 MiB'"))
        .build()
        .unwrap();
    cache.insert(1_u8, "x".repeat(1 << 19));
    cache.insert(2, "x".repeat(1 << 21));
    assert_eq!(
        (cache.contains_key(&1), cache.contains_key(&2)),
        (true, false)
    );
}

#[tokio::test(start_paused = true)]
async fn size_and_operating_fields_take_effect() {
    let cache = loading(
        "name = 'users'\nmax_entries = 2\neviction = 'FIFO'\nrecord_stats = true\ntrack_hot_keys = 1",
    );
    cache.insert(1, 1);
    cache.insert(2, 2);
    assert_eq!(
        (0..1_000).filter_map(|_| cache.get_if_present(&1)).count(),
        1_000
    );
    cache.insert(3, 3);
    assert_eq!(
        (
            cache.contains_key(&1),
            cache.stats().hits(),
            cache.hot_keys().len()
        ),
        (false, 1_000, 1)
    );
    assert!(format!("{cache:?}").contains("users"));
}

#[tokio::test(start_paused = true)]
async fn time_fields_take_effect() {
    for (text, kept_by_a_read) in [
        ("expire_after_write = '10s'", false),
        ("expire_after_access = '10s'", true),
    ] {
        let cache = loading(text);
        cache.insert(0, 0);
        pass(9).await;
        assert_eq!(cache.get_if_present(&0), Some(0));
        pass(9).await;
        assert_eq!(cache.contains_key(&0), kept_by_a_read);
        pass(1).await;
        assert!(!cache.contains_key(&0));
    }
    let cache = loading("refresh_after_write = '10s'\nrefresh_ahead = true");
    cache.insert(0, 9);
    cache.get_if_present(&0);
    pass(9).await;
    assert_eq!(cache.get_if_present(&0), Some(0));

    let cache = loading("expire_after_write = '10s'\njitter = 1");
    (0..200).for_each(|key| cache.insert(key, key));
    pass(5).await;
    assert!((1..200).contains(&cache.iter().count()));
}

#[tokio::test(start_paused = true)]
async fn loading_fields_take_effect() {
    assert_eq!(
        loading("load_timeout = '3s'").get(&9).await,
        Err(LoadError::TimedOut(secs(3)))
    );
    let cache = loading("batch_loads = { max_keys = 2, max_delay = '4s' }");
    assert_eq!(seconds_taken(cache.get(&0)).await, 4);

    let cache = loading("[max_concurrent_loads]\nrunning = '1'\nqueued = 0");
    let (_, refused) = tokio::join!(cache.get(&3), cache.get(&4));
    assert!(matches!(
        refused,
        Err(LoadError::Overloaded {
            running: 1,
            queued: 0,
            ..
        })
    ));

    for (text, expected) in [
        ("cache_not_found = '1m'", [0, 2]),
        ("cache_errors = '1m'", [1, 0]),
    ] {
        let cache = loading(text);
        let _ = tokio::join!(cache.get(&1), cache.get(&2));
        assert_eq!(
            [
                seconds_taken(cache.get(&1)).await,
                seconds_taken(cache.get(&2)).await
            ],
            expected
        );
    }

    let cache = loading("stale_if_error = '1m'\nstale_if_slow = '3s'");
    cache.insert_with_ttl(9, 0, Duration::ZERO);
    assert_eq!(seconds_taken(cache.get(&9)).await, 3);
}

//! The warnings that caches have logged. The subscriber is global, because `tracing` remembers for
//! the whole process whether anyone listens to a call site.

use std::fmt::Debug;
use std::sync::{Mutex, Once};
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

static LINES: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct Recorder;

impl<S: Subscriber> Layer<S> for Recorder {
    fn on_event(&self, event: &Event<'_>, _context: Context<'_, S>) {
        let mut line = String::new();
        event
            .record(&mut |field: &Field, value: &dyn Debug| line += &format!("{field}={value:?} "));
        LINES.lock().unwrap().push(line);
    }
}

/// Starts recording, and returns a way to read the warnings of the cache called `name`.
pub(crate) fn of(name: &str) -> impl Fn() -> Vec<String> + use<> {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let recorder = Recorder.and_then(LevelFilter::from_level(Level::WARN));
        let subscriber = tracing_subscriber::registry().with(recorder);
        tracing::subscriber::set_global_default(subscriber).unwrap();
    });
    tracing::callsite::rebuild_interest_cache();
    let field = format!("cache={name:?}");
    move || {
        let lines = LINES.lock().unwrap();
        lines
            .iter()
            .filter(|line| line.contains(&field))
            .cloned()
            .collect()
    }
}

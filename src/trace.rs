//! Spans and log events, which vanish without the `tracing` feature. None holds a key or a value.

#[cfg(feature = "tracing")]
mod imp {
    /// The span that one load runs in. Boxed, so that one that is filtered out costs nothing to move.
    pub(crate) struct Span(Option<Box<tracing::Span>>);

    impl Span {
        #[inline]
        fn new(span: tracing::Span) -> Self {
            Self((!span.is_disabled()).then(|| Box::new(span)))
        }

        /// A child of the caller's span.
        #[inline(always)]
        pub(crate) fn load(cache: &str, kind: &'static str) -> Self {
            Self::new(tracing::info_span!(target: "samovar", "samovar.load", cache, kind))
        }

        /// A root that follows from the caller's span, since the caller does not wait for it.
        pub(crate) fn refresh(cache: &str) -> Self {
            let span = tracing::info_span!(
                target: "samovar", parent: None, "samovar.load", cache, kind = "refresh"
            );
            span.follows_from(tracing::Span::current());
            Self::new(span)
        }

        pub(crate) fn current() -> Self {
            Self::new(tracing::Span::current())
        }

        /// Ties a child of the first of `callers` to the others. Filtered out, it becomes the first.
        pub(crate) fn share_among(&mut self, callers: Vec<Self>) {
            let mut callers = callers.into_iter().map(|caller| caller.0);
            let first = callers.next().flatten();
            let Some(span) = &self.0 else {
                self.0 = first;
                return;
            };
            for caller in callers.flatten() {
                span.follows_from(&*caller);
            }
        }

        /// Where our own span is filtered out, takes the caller's along to another task.
        pub(crate) fn outlive_caller(&mut self) {
            if self.0.is_none() {
                *self = Self::current();
            }
        }

        #[inline]
        pub(crate) fn in_scope<T>(&self, run: impl FnOnce() -> T) -> T {
            let _entered = self.0.as_ref().map(|span| span.enter());
            run()
        }
    }

    pub(crate) fn warn(cache: &str, what: &str, cause: &str) {
        tracing::warn!(target: "samovar", cache, cause, "{what}");
    }
}

#[cfg(not(feature = "tracing"))]
mod imp {
    pub(crate) struct Span;

    impl Span {
        pub(crate) fn load(_cache: &str, _kind: &'static str) -> Self {
            Self
        }

        pub(crate) fn refresh(_cache: &str) -> Self {
            Self
        }

        pub(crate) fn current() -> Self {
            Self
        }

        pub(crate) fn share_among(&mut self, _callers: Vec<Self>) {}

        pub(crate) fn outlive_caller(&mut self) {}

        pub(crate) fn in_scope<T>(&self, run: impl FnOnce() -> T) -> T {
            run()
        }
    }

    pub(crate) fn warn(_cache: &str, _what: &str, _cause: &str) {}
}

pub(crate) use imp::{Span, warn};

/// Runs a user's callback, and logs `what` if it panics. The panic's text may hold a key, so it
/// is left to the panic hook.
pub(crate) fn contain<T>(cache: &str, what: &str, callback: impl FnOnce() -> T) -> Option<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(callback))
        .map_err(|_| warn(cache, what, "panic"))
        .ok()
}

//! The tags that a response gives itself, in `Surrogate-Key`, `Cache-Tag` or the like.

use std::sync::Arc;

use http::{HeaderMap, HeaderName};

use crate::table::tags::check_tags;

/// The fields that hold tags. With none, no response has any.
#[derive(Clone, Debug, Default)]
pub(crate) struct TagFields(Arc<[HeaderName]>);

impl TagFields {
    pub(crate) fn new(names: Vec<HeaderName>) -> Self {
        Self(names.into())
    }

    pub(crate) fn names(&self) -> &[HeaderName] {
        &self.0
    }

    /// The tags of all these responses, sorted and without repeats.
    pub(crate) fn read<'a>(
        &self,
        responses: impl IntoIterator<Item = &'a HeaderMap>,
    ) -> Vec<String> {
        let lines = |response: &'a HeaderMap| self.0.iter().flat_map(|name| response.get_all(name));
        let tags = (responses.into_iter().flat_map(lines))
            .flat_map(|line| line.as_bytes().split(is_separator))
            .filter(|tag| !tag.is_empty());
        let mut tags = Vec::from_iter(tags.map(|tag| String::from_utf8_lossy(tag).into_owned()));
        tags.sort_unstable();
        tags.dedup();
        tags
    }

    /// Whether one entry of the store can have all the tags of these responses.
    pub(crate) fn fit<'a>(&self, responses: impl IntoIterator<Item = &'a HeaderMap>) -> bool {
        self.0.is_empty() || check_tags(&self.read(responses)).is_ok()
    }
}

/// Whether a stored response could have this tag.
pub(crate) fn is_tag(text: &str) -> bool {
    !text.is_empty()
        && !text.as_bytes().iter().any(is_separator)
        && check_tags(&[text.into()]).is_ok()
}

/// `Surrogate-Key` has spaces and `Cache-Tag` has commas. Each takes the other's too, since a tag
/// that is misread is a purge that does nothing.
fn is_separator(byte: &u8) -> bool {
    *byte == b',' || byte.is_ascii_whitespace()
}
